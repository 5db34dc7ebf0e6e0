"""Looking at the first parts of some files, and proposing how to read them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.options import InputOptions, TableOptions, Wide
from hugetab.reading import head, roles, values
from hugetab.reading.layouts import add_asked_layouts
from hugetab.reading.parts import split_files
from hugetab.reading.pieces import Part
from hugetab.reading.profiling.cells import as_table
from hugetab.reading.profiling.columns import BANDS, Column, Texts, judge, replicate_series
from hugetab.reading.profiling.repeats import Sample, functions_of
from hugetab.reading.source import Source, Spec
from hugetab.tables.columns import free_name
from hugetab.tables.domain import MISSING

MOST_FILES, MOST_PARTS = 16, 4  # of the files, or of the parts of a single one
MOST_DISTINCT = 50_000


@dataclass(frozen=True)
class Profile:
    columns: list[Column]
    rows: int
    is_whole: bool  # whether those were all the rows
    fill_down: list[str]
    replicates: list[list[str]]  # each series
    reading: InputOptions  # with the counts, the symbols among them, and the totals to leave out


def _count_texts(
    columns: Sequence[str], source: Source, specs: Sequence[Spec]
) -> tuple[int, dict[str, Counter[str]], Array]:
    """The rows, the texts of each column that can be read, and hashes of some rows."""
    rows, seen, sample = 0, {name: Counter[str]() for name in columns}, Sample(len(columns))
    for batch in source.batches(specs, [source.column(name) for name in columns]):
        rows += len(batch.table)
        hashes = [np.arange(rows - len(batch.table), rows, dtype=np.uint64)] * len(columns)  # unless counted below
        for k, (name, column) in enumerate(zip(columns, batch.table.columns, strict=True)):
            if name not in seen or len(seen[name]) >= MOST_DISTINCT:
                continue
            try:
                encoded = values.encode(column)
            except values.Unreadable:
                del seen[name]
                continue
            counts = np.bincount(encoded.indices, minlength=len(encoded.distinct))[:MOST_DISTINCT]
            for text, count in zip(encoded.distinct[:MOST_DISTINCT].to_pylist(), counts.tolist(), strict=True):
                seen[name][text.strip()] += count
            hashes[k] = pd.util.hash_array(encoded.distinct.to_numpy(zero_copy_only=False))[encoded.indices]
        sample.add(hashes)
    return rows, seen, sample.values


def _repeat(column: Column, twin: Column) -> Column:
    if column.distinct == twin.distinct:
        reason = f"repeats {twin.name} under other labels"
    elif column.distinct < twin.distinct:
        reason = f"only joins levels of {twin.name}"
    else:
        reason = f"is already grouped in {twin.name}"
    return replace(column, role="left out", reason=reason)


def _without_repeats(columns: list[Column], sample: Array) -> list[Column]:
    """Of two categories the finer is kept, or the first. An amount gives way to the file's own bands of it."""
    places = [k for k, column in enumerate(columns) if column.is_variable]
    determines = dict(zip(places, functions_of(sample[places]), strict=True))
    columns = list(columns)
    for k in sorted(places, key=lambda k: (columns[k].role != "amount", -columns[k].distinct, k)):
        for j in sorted(places[place] for place in determines[k]):
            fine, coarse = columns[k], columns[j]
            if not (fine.is_variable and coarse.is_variable):
                continue
            if (fine.role, coarse.role) == ("amount", "category") and coarse.distinct >= BANDS:
                columns[k] = _repeat(fine, coarse)
            elif fine.role == coarse.role and (fine.role == "category" or fine.distinct == coarse.distinct):
                columns[j] = _repeat(coarse, fine)
    return columns


def _texts(name: str, counters: Sequence[Counter[str]], source: Source) -> Texts:
    counted, spelt = sum(counters, Counter[str]()), source.column(name)
    gaps, labels, special = counted.pop("", 0), source.value_labels.get(spelt, {}), source.special_codes.get(spelt, {})
    return Texts(name, source.titles.get(spelt, ""), counted, gaps, labels, special, source.delimiter)


def _with_counts(columns: Mapping[str, Column], part: Part) -> InputOptions:
    count = next((name for name, column in columns.items() if column.role == "count"), None)
    levels = [name for name, column in columns.items() if column.role == "wide"]
    if not (count or levels):
        return InputOptions()
    wide = Wide(name=free_name("column", columns), columns=levels) if levels else None
    symbols = {text or MISSING for name in levels or [count or ""] for text in columns[name].odd}
    given = InputOptions(count=count, wide=wide, missing=sorted(symbols))
    add_asked_layouts(part.source, given)
    variables = [name for name, column in columns.items() if column.is_variable] + ([wide.name] if wide else [])
    options = roles.resolve(
        TableOptions.model_validate({"input": given, "variables": variables or None}), [part.source]
    )
    (totals,) = tasks.gather([part.submit(partial(head.find_totals, options))])
    return given.model_copy(update={"exclude": totals})


def _parts(sources: Sequence[Source]) -> tuple[list[Part], list[str], bool]:
    """Those to look at, the columns that had to be filled down, and whether the parts are all."""
    chosen = sources[:: -(-len(sources) // MOST_FILES)]  # evenly, since partitions differ
    parts = split_files(chosen)
    stubs = tasks.gather([parts[0].submit(head.find_stubs)])[0] if parts else []
    if stubs:
        for source in chosen:
            add_asked_layouts(source, InputOptions(fill_down=stubs))
        parts = split_files(chosen)
    looked_at = parts[:MOST_PARTS]
    if len(chosen) > 1:
        looked_at = [part for k, part in enumerate(parts) if k == 0 or part.source is not parts[k - 1].source]
    return looked_at, stubs, len(chosen) == len(sources) and len(looked_at) == len(parts)


def profile(sources: Sequence[Source]) -> Profile:
    """Of the columns that every source has."""
    parts, stubs, is_whole = _parts(sources)
    names = [name for name in sources[0].columns if all(source.find(name) for source in sources)]
    if not names:
        raise InputError(f"No column is in all of the files, from {sources[0].name} on. Name those of one table.")
    counted = tasks.gather([part.submit(partial(_count_texts, names)) for part in parts])
    if not (rows := sum(count for count, _, _ in counted)):
        raise InputError(f"{sources[0].name} has a header but no rows: it is empty. Check the file.")
    sample = np.hstack([hashes for _, _, hashes in counted])
    readable = [name for name in names if all(name in seen for _, seen, _ in counted)]
    texts = {name: _texts(name, [seen[name] for _, seen, _ in counted], sources[0]) for name in readable}
    columns = {name: Column(name, "left out", "holds neither labels nor numbers") for name in names}
    columns |= {name: judge(column) for name, column in texts.items()}
    series = replicate_series(texts)
    columns |= {name: Column(name, "replicate", "looks like a replicate weight") for one in series for name in one}
    columns |= as_table(texts, {name: columns[name] for name in readable}, dict(zip(names, sample, strict=True)))
    columns = {column.name: column for column in _without_repeats(list(columns.values()), sample)}
    return Profile(list(columns.values()), rows, is_whole, stubs, series, _with_counts(columns, parts[0]))
