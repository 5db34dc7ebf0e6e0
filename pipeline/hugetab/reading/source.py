"""What every format provides: a header, parts that workers can read on their own, and batches of rows."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, TypeAlias

from hugetab.errors import InputError, suggest
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.wording import usual_form

if TYPE_CHECKING:
    import pyarrow as pa

Spec: TypeAlias = Json  # where one part of a source lies, in terms that only its format knows
BATCH_ROWS = 1 << 20
BATCH_FIELDS = 1 << 24


def batch_rows(columns: int) -> int:
    return max(min(BATCH_ROWS, BATCH_FIELDS // max(columns, 1)), 1)


@dataclass(frozen=True)
class Batch:
    table: "pa.Table"
    place: Callable[[int], str]  # names a row as the user would look for it
    skipped: Mapping[str, int] = field(default_factory=dict)  # lines that are not rows, by reason


class Layout(Protocol):
    """One step from the rows as they are stored towards one row for each record or cell."""

    @property
    def is_sequential(self) -> bool:
        """Whether a row depends on all those above, so that the source cannot be read in parts."""

    def columns(self, before: Sequence[str]) -> list[str]: ...

    def needs(self, columns: Sequence[str]) -> list[str]:
        """The columns from which these are made."""

    def apply(self, batches: Iterator[Batch], columns: Sequence[str]) -> Iterator[Batch]: ...


class Source:
    """One file or frame. Making one reads no more than its head."""

    name: str
    columns: list[str]
    delimiter: str | None = None
    count: str | None = None  # the column of counts, if the format has one
    unknown_counts: Sequence[str] = ()  # the format's symbols for a count that is not given
    measures: Sequence[str] = ()  # columns whose levels are different things measured
    unit = ""  # what the file says that its numbers are
    weight: str | None = None  # the column that the codebook weights by
    width = 1  # about how many words a row takes once it is coded; parts of wide rows are shorter

    def __init__(self, name: str) -> None:
        self.name = name
        self.value_labels: dict[str, Mapping[str, str]] = {}  # for a column, each code's label
        self.special_codes: dict[str, Mapping[str, str]] = {}  # for an amount, what the codebook says of some values
        self.titles: dict[str, str] = {}  # what the file says that a column is
        self.totals: dict[str, Sequence[str]] = {}  # for a column, the codes that the file says are sums of others
        self.units: dict[str, Mapping[str, str]] = {}  # for one of the measures, the unit of each code's numbers
        self.layouts: list[Layout] = []
        self.guesses: dict[str, Json] = {}
        self.notices: list[Notice] = []

    def plan(self) -> dict[str, Json]:
        """Split the source: {"parts": [...]} and whatever else was learnt, all fit for JSON. May read it whole."""
        raise NotImplementedError

    def adopt(self, plan: Mapping[str, Json]) -> None:
        """Take note of what `plan` learnt, perhaps on another machine."""

    def stored_batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        raise NotImplementedError

    def add_layout(self, layout: Layout) -> None:
        self.set_columns(layout.columns(self.columns))
        self.layouts.append(layout)

    @property
    def is_sequential(self) -> bool:
        return any(layout.is_sequential for layout in self.layouts)

    def batches(self, parts: Sequence[Spec], columns: Sequence[str]) -> Iterator[Batch]:
        """Of consecutive parts, as the layouts leave them."""
        needed = [list(columns)]
        for layout in reversed(self.layouts):
            needed.insert(0, layout.needs(needed[0]))
        batches: Iterator[Batch] = (batch for part in parts for batch in self.stored_batches(part, needed[0]))
        for layout, made in zip(self.layouts, needed[1:], strict=True):
            batches = layout.apply(batches, made)
        return batches

    def first_part(self) -> Sequence[Spec]:
        """One that is quick to find, if the source has any."""
        return self.plan()["parts"][:1]

    def first_rows(self, columns: Sequence[str]) -> dict[str, set[str]]:
        """The texts in the first few rows, for a rough idea of the sizes."""
        from hugetab.reading.values import encode

        source = copy.copy(self)  # what it guesses from so few rows must not outlast this
        for batch in source.batches(source.first_part(), columns):
            table = batch.table.slice(0, 100_000)
            return {name: set(encode(table[name], self.about(name)).distinct.to_pylist()) for name in columns}
        return {name: set() for name in columns}

    def about(self, column: str) -> str:
        """How a message about a column begins."""
        return f"{self.name}: the column {column}"

    def check_unchanged(self) -> None:
        """Raise if the data is no longer what the run began with."""

    def find(self, name: str) -> str | None:
        """The column of this name, whatever its case and padding."""
        if name in self.columns:
            return name
        matches = [column for column in self.columns if fold(column) == fold(name)]
        if len(matches) > 1:
            raise InputError(f"{self.name}: {name!r} could be any of {matches}. Spell it as the header does.")
        return matches[0] if matches else None

    def column(self, name: str) -> str:
        spelt = self.find(name)
        if spelt is None:
            raise InputError(f"{self.name} has no column {name!r}. {suggest(name, self.columns)}")
        return spelt

    def set_columns(self, names: Sequence[str]) -> None:
        seen: set[str] = set()
        for name in filter(None, names):
            if name in seen:
                raise InputError(
                    f"{self.name}: the column name {name!r} stands twice in the header (a duplicate). Rename one."
                )
            seen.add(name)
        self.columns = list(filter(None, names))


def fold(name: str) -> str:
    return usual_form(name).strip().casefold()


def numbered(first: int, word: str = "row") -> Callable[[int], str]:
    return lambda row: f"{word} {first + row + 1}"
