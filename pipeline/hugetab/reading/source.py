"""What every format provides: a header, parts that workers can read on their own, and batches of rows."""

import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

from hugetab.errors import InputError, suggest
from hugetab.notices import Notice
from hugetab.plain import Json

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


class Source:
    """One file or frame. Making one reads no more than its head."""

    name: str
    columns: list[str]
    delimiter: str | None = None
    width = 1  # about how many words a row takes once it is coded; parts of wide rows are shorter

    def __init__(self, name: str) -> None:
        self.name = name
        self.value_labels: dict[str, Mapping[str, str]] = {}  # for a column, each code's label
        self.guesses: dict[str, Json] = {}
        self.notices: list[Notice] = []

    def plan(self) -> dict[str, Json]:
        """Split the source: {"parts": [...]} and whatever else was learnt, all fit for JSON. May read it whole."""
        raise NotImplementedError

    def adopt(self, plan: Mapping[str, Json]) -> None:
        """Take note of what `plan` learnt, perhaps on another machine."""

    def batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        raise NotImplementedError

    def first_rows(self, columns: Sequence[str]) -> dict[str, set[str]]:
        """The texts in the first few rows, for a rough idea of the sizes."""
        from hugetab.reading.values import encode

        for part in self.plan()["parts"][:1]:
            for batch in self.batches(part, columns):
                table = batch.table.slice(0, 100_000)
                return {name: set(encode(table[name]).distinct.to_pylist()) for name in columns}
        return {name: set() for name in columns}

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

    return unicodedata.normalize("NFC", name).strip().casefold()


def numbered(first: int, word: str = "row") -> Callable[[int], str]:
    return lambda row: f"{word} {first + row + 1}"
