"""Looking at the first parts of some files: the texts of each column, and the first rows themselves."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.options import InputOptions, TableOptions
from hugetab.reading import head, values
from hugetab.reading.coder import Coder
from hugetab.reading.parts import split_files
from hugetab.reading.pieces import Part
from hugetab.reading.profiling import vocabulary
from hugetab.reading.profiling.repeats import Sample
from hugetab.reading.source import Source, Spec
from hugetab.reading.sums.keys import Column

MOST_FILES, MOST_PARTS = 64, 4  # of the files, or of the parts of a single one
MOST_DISTINCT = 50_000
FIRST_VALUES = 1 << 24  # rows times columns, that are kept
MOST_SYMBOLS = 5  # distinct texts in a column of numbers


@dataclass(frozen=True)
class Texts:
    """Of one column, in the rows looked at."""

    name: str
    title: str
    counted: Counter[str]  # in the order in which they first come, without the blank one
    gaps: int
    labels: Mapping[str, str]
    special_codes: Mapping[str, str]
    mark: str  # the decimal one

    @cached_property
    def counts(self) -> Array:
        return np.array(list(self.counted.values()), int)

    @property
    def rows(self) -> int:
        return int(self.counts.sum()) + self.gaps

    @cached_property
    def numbers(self) -> Array:
        """NaN for a text that is none."""
        return values.parse_numbers(pa.array(list(self.counted), pa.string()), self.mark)

    @cached_property
    def symbols(self) -> list[str]:
        return [text for text, number in zip(self.counted, self.numbers, strict=True) if math.isnan(number)]

    @property
    def known(self) -> Array:
        return self.numbers[~np.isnan(self.numbers)]

    @property
    def is_numeric(self) -> bool:
        return len(self.symbols) <= MOST_SYMBOLS and len(self.known) >= max(len(self.symbols), 1)

    @property
    def is_whole(self) -> bool:
        return self.is_numeric and not (self.known % 1).any()

    @cached_property
    def is_padded(self) -> bool:
        return any(re.fullmatch(r"0\d+", text) for text in self.counted)

    @cached_property
    def is_worded(self) -> bool:
        """Whether the file has a word or a date for most of its values."""
        worded = sum(not re.match(r"\d+(?!\d|-[QHW\d]\d?\d?$)", self.labels.get(text, "0")) for text in self.counted)
        return 2 * worded >= max(len(self.counted), 1)

    def is_named(self, *kinds: str) -> bool:
        """By its name or its title."""
        return vocabulary.is_named(self.name, *kinds) or any(vocabulary.is_titled(self.title, kind) for kind in kinds)


@dataclass(frozen=True)
class Looked:
    source: Source  # the first
    given: InputOptions
    rows: int
    is_whole: bool  # whether those were all the rows
    texts: dict[str, Texts]  # of the columns that can be read
    hashes: dict[str, Array]  # of rows at even steps
    first: dict[str, Column]  # the first rows

    def numbers(self, name: str) -> Array:
        """In the first rows."""
        column = self.first[name]
        return values.parse_numbers(pa.array(column.labels, pa.string()), self.texts[name].mark)[column.codes]


class _Seen(NamedTuple):
    rows: int
    texts: dict[str, Counter[str]]
    hashes: Array
    first: dict[str, list[pa.DictionaryArray]]


def _look(given: InputOptions, columns: Sequence[str], most: int, source: Source, specs: Sequence[Spec]) -> _Seen:
    rows, seen, sample = 0, {name: Counter[str]() for name in columns}, Sample(len(columns))
    first: dict[str, list[pa.DictionaryArray]] = {name: [] for name in columns}
    coder = Coder(source, TableOptions(input=given))
    for batch in source.batches(specs, [source.column(name) for name in columns]):
        table = coder.selected(batch)
        hashes = [np.arange(rows, rows + len(table), dtype=np.uint64)] * len(columns)  # unless counted below
        for k, (name, column) in enumerate(zip(columns, table.columns, strict=True)):
            if name not in seen or (len(seen[name]) >= MOST_DISTINCT and rows >= most):
                continue
            try:
                encoded = values.encode(column)
            except values.Unreadable:
                del seen[name]
                continue
            counts = np.bincount(encoded.indices, minlength=len(encoded.distinct))
            used = np.flatnonzero(counts)[: max(MOST_DISTINCT - len(seen[name]), len(seen[name]))]
            for text, count in zip(encoded.distinct.take(used).to_pylist(), counts[used].tolist(), strict=True):
                seen[name][text.strip()] += count
            hashes[k] = pd.util.hash_array(encoded.distinct.to_numpy(zero_copy_only=False))[encoded.indices]
            if rows < most:
                first[name].append(pa.DictionaryArray.from_arrays(encoded.indices[: most - rows], encoded.distinct))
        rows += len(table)
        sample.add(hashes)
    return _Seen(rows, seen, sample.values, first)


def _texts(name: str, counted: Counter[str], source: Source, given: InputOptions) -> Texts:
    spelt, gaps = source.column(name), counted.pop("", 0)
    labels, special = source.value_labels.get(spelt, {}), source.special_codes.get(spelt, {})
    mark = given.decimal or values.decimal_mark(pa.array(list(counted), pa.string()), source.delimiter, False)[0]
    return Texts(name, source.titles.get(spelt, ""), counted, gaps, labels, special, mark or ".")


def some_parts(sources: Sequence[Source]) -> tuple[list[Part], bool]:
    """Those to look at, and whether they are all."""
    chosen = sources[:: -(-len(sources) // MOST_FILES)]  # evenly, since partitions differ
    parts = split_files(chosen)
    looked_at = parts[:MOST_PARTS]
    if len(chosen) > 1:
        looked_at = [part for k, part in enumerate(parts) if k == 0 or part.source is not parts[k - 1].source]
    return looked_at, len(chosen) == len(sources) and len(looked_at) == len(parts)


def look(sources: Sequence[Source], given: InputOptions) -> Looked:
    """At the columns that every source has."""
    parts, is_whole = some_parts(sources)
    names = [name for name in sources[0].columns if all(source.find(name) for source in sources)]
    if not names:
        raise InputError(f"No column is in all of the files, from {sources[0].name} on. Name those of one table.")
    most = max(FIRST_VALUES // len(names) // max(len(parts), 1), 1)
    selecting = InputOptions(where=given.where, exclude=given.exclude)
    seen = tasks.gather([part.submit(partial(_look, selecting, names, most)) for part in parts])
    if not (rows := sum(one.rows for one in seen)):
        raise InputError(f"{sources[0].name} has a header but no rows: it is empty. Check the file.")
    readable = [name for name in names if all(name in one.texts for one in seen)]
    texts = {
        name: _texts(name, sum((one.texts[name] for one in seen), Counter()), sources[0], given) for name in readable
    }
    first = {
        name: Column.of(values.encode(pa.chunked_array([piece for one in seen for piece in one.first[name]])))
        for name in readable
    }
    if any(one.rows > most for one in seen) or (not is_whole and len(sources) == 1):
        kept = head.whole_slices(first)
        first = {name: column.take(kept) for name, column in first.items()} if len(kept) else first
    hashes = dict(zip(names, np.hstack([one.hashes for one in seen]), strict=True))
    return Looked(sources[0], given, rows, is_whole, texts, hashes, first)
