"""From the layouts in which tables are published to one row for each record or cell, whatever the format."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.errors import InputError
from hugetab.options import InputOptions
from hugetab.reading import values
from hugetab.reading.formats.printed import JOINT
from hugetab.reading.source import Batch, Source


def _with(batch: Batch, made: Mapping[str, pa.Array], columns: Sequence[str]) -> Batch:
    return replace(batch, table=pa.table({name: made[name] if name in made else batch.table[name] for name in columns}))


@dataclass(frozen=True)
class Partition:
    """Columns given by folders such as `year=2020`, or by a table's log."""

    labels: Mapping[str, str]
    counted_by: str  # a stored column, read if no other is
    is_sequential: bool = False

    def columns(self, before: Sequence[str]) -> list[str]:
        return [*before, *self.labels]

    def needs(self, columns: Sequence[str]) -> list[str]:
        return [name for name in columns if name not in self.labels] or [self.counted_by]

    def apply(self, batches: Iterator[Batch], columns: Sequence[str]) -> Iterator[Batch]:
        for batch in batches:
            zeros = np.zeros(len(batch.table), np.int32)
            yield _with(batch, {k: pa.DictionaryArray.from_arrays(zeros, [x]) for k, x in self.labels.items()}, columns)


@dataclass(frozen=True)
class Joined:
    """Eurostat's first column, headed as in `unit,sex,geo\\TIME_PERIOD`, holds a label for each of those names."""

    file: str
    heading: str
    is_sequential: bool = False

    @property
    def names(self) -> list[str]:
        return self.heading.partition("\\")[0].split(",")

    def columns(self, before: Sequence[str]) -> list[str]:
        return [*self.names, *before[1:]]

    def needs(self, columns: Sequence[str]) -> list[str]:
        return [self.heading, *(name for name in columns if name not in self.names)]

    def apply(self, batches: Iterator[Batch], columns: Sequence[str]) -> Iterator[Batch]:
        for batch in batches:
            labels = pc.split_pattern(batch.table[self.heading].cast(pa.string()), ",")
            if len(odd := np.flatnonzero(pc.list_value_length(labels).to_numpy() != len(self.names))):
                raise InputError(
                    f"{self.file}, {batch.place(int(odd[0]))}: the first field does not hold one label for each of "
                    f"{self.heading}. Download the file again."
                )
            yield _with(batch, {name: pc.list_element(labels, k) for k, name in enumerate(self.names)}, columns)


@dataclass(frozen=True)
class NoDeletions:
    """In SDMX-CSV a row with the action D withdraws an observation, perhaps one that another row gives."""

    file: str
    action: str
    is_sequential: bool = False

    def columns(self, before: Sequence[str]) -> list[str]:
        return list(before)

    def needs(self, columns: Sequence[str]) -> list[str]:
        return list(dict.fromkeys([*columns, self.action]))

    def apply(self, batches: Iterator[Batch], columns: Sequence[str]) -> Iterator[Batch]:
        for batch in batches:
            actions = values.encode(batch.table[self.action])
            is_deletion = np.array([text.strip().upper() == "D" for text in actions.distinct.to_pylist()], bool)
            if len(rows := np.flatnonzero(is_deletion[actions.indices])):
                raise InputError(
                    f"{self.file}, {batch.place(int(rows[0]))}: the action D deletes an observation, so the file lists "
                    "changes to a table. Download the table itself; or, if no other row gives a deleted observation, "
                    f"set input.exclude: {{{self.action}: [D]}}."
                )
            yield _with(batch, {}, columns)


@dataclass(frozen=True)
class Rewritten:
    """Columns whose distinct texts are each put in another form."""

    rewriters: Mapping[str, Callable[[str], str]]
    is_sequential: bool = False

    def columns(self, before: Sequence[str]) -> list[str]:
        return list(before)

    def needs(self, columns: Sequence[str]) -> list[str]:
        return list(columns)

    def apply(self, batches: Iterator[Batch], columns: Sequence[str]) -> Iterator[Batch]:
        for batch in batches:
            made = {}
            for name in self.rewriters.keys() & columns:
                column = values.encode(batch.table[name])
                texts = pa.array(map(self.rewriters[name], column.distinct.to_pylist()), pa.string())
                made[name] = pa.DictionaryArray.from_arrays(column.indices, texts)
            yield _with(batch, made, columns)


@dataclass(frozen=True)
class FilledDown:
    names: Sequence[str]
    is_sequential: bool = True

    def columns(self, before: Sequence[str]) -> list[str]:
        return list(before)

    def needs(self, columns: Sequence[str]) -> list[str]:
        return list(columns)

    def apply(self, batches: Iterator[Batch], columns: Sequence[str]) -> Iterator[Batch]:
        above = {name: "" for name in self.names if name in columns}
        for batch in batches:
            made = {}
            for name in above if len(batch.table) else ():
                column = values.encode(batch.table[name], f"input.fill_down: {name}")
                texts = pa.concat_arrays([column.distinct, pa.array([above[name]])])
                rows = np.arange(len(column.indices))
                printed = np.maximum.accumulate(np.where(values.is_blank(column.distinct)[column.indices], -1, rows))
                indices = np.where(printed < 0, len(texts) - 1, column.indices[printed])
                made[name] = pa.DictionaryArray.from_arrays(indices, texts, ordered=column.ordered)
                above[name] = texts[indices[-1]].as_py()
            yield _with(batch, made, columns)


@dataclass(frozen=True)
class Stacked:
    """A column of counts for each level of one variable becomes a row for each."""

    name: str
    count: str
    levels: Sequence[str]
    outer: Sequence[str] = ()  # the variables of the upper rows of a header
    is_sequential: bool = False

    def columns(self, before: Sequence[str]) -> list[str]:
        return [*(name for name in before if name not in self.levels), *self.outer, self.name, self.count]

    def needs(self, columns: Sequence[str]) -> list[str]:
        return [*(name for name in columns if name not in (*self.outer, self.name, self.count)), *self.levels]

    def _labels(self, levels: np.ndarray) -> dict[str, pa.Array]:
        """A heading that spans the rows below it, as a last column of totals has, is the label in each."""
        headings = [level.split(JOINT, len(self.outer)) for level in self.levels]
        made = {}
        for k, name in enumerate([*self.outer, self.name]):
            labels = pa.array([parts[min(k, len(parts) - 1)] for parts in headings]).dictionary_encode()
            made[name] = pa.DictionaryArray.from_arrays(labels.indices.take(levels), labels.dictionary, ordered=True)
        return made

    def _place(self, place: Callable[[int], str], row: int) -> str:
        return f"{place(row // len(self.levels))}, column {self.levels[row % len(self.levels)]}"

    def apply(self, batches: Iterator[Batch], columns: Sequence[str]) -> Iterator[Batch]:
        for batch in batches:
            rows, levels = np.divmod(np.arange(len(batch.table) * len(self.levels)), len(self.levels))
            counts = [batch.table[level].combine_chunks() for level in self.levels]
            if all(values.is_numeric(column.type) for column in counts):
                counts = [column.cast(pa.float64(), safe=False) for column in counts]
            else:
                encoded = [values.encode(column, "input.wide: a column") for column in counts]
                counts = [column.distinct.take(column.indices) for column in encoded]
            made = self._labels(levels) | {self.count: pa.concat_arrays(counts).take(levels * len(batch.table) + rows)}
            others = batch.table.drop_columns(list(self.levels)).take(rows)
            yield _with(Batch(others, partial(self._place, batch.place), batch.skipped), made, columns)


def add_asked_layouts(source: Source, options: InputOptions) -> None:
    """As far as the source has their columns: new rows for a fit need not be laid out as its input was."""
    if names := [column for name in options.fill_down if (column := source.find(name))]:
        source.add_layout(FilledDown(names))
    if (wide := options.wide) and any(map(source.find, wide.columns)):
        levels = list(dict.fromkeys(map(source.column, wide.columns)))
        for name in (wide.name, *wide.outer):
            if (taken := source.find(name)) and taken not in levels:
                raise InputError(f"input.wide.name: {source.name} has a column {taken} already. Choose another name.")
        if wide.outer and not any(level.count(JOINT) >= len(wide.outer) for level in levels):
            raise InputError(f"input.wide.outer: {source.name} has fewer rows of headings. Check input.header_rows.")
        source.add_layout(Stacked(wide.name, wide.count, levels, wide.outer))
