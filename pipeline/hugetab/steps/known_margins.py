"""What `calibrate`, `update` and `populate` share: reading their margins, and their finding."""

from __future__ import annotations

import difflib
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from hugetab import files
from hugetab.controls import notices
from hugetab.controls.options import MarginOptions, ToMargins
from hugetab.errors import InputError, suggest
from hugetab.options import parse
from hugetab.steps.given import Given
from hugetab.steps.step import Check, Outline
from hugetab.wording import counted, some

if TYPE_CHECKING:
    import pandas as pd

    from hugetab.controls.known import Listing
    from hugetab.notices import Notice
    from hugetab.reading.further import FurtherColumns
    from hugetab.reading.margin_files import Opened
    from hugetab.results import Result
    from hugetab.tables.domain import Domain
    from hugetab.tables.rows import RowSource
    from hugetab.tables.table import Table

Entry = tuple[MarginOptions, object]  # with its frame, or None if it names files


def _entry(number: int, entry: object) -> Entry:
    settings = dict(entry) if isinstance(entry, Mapping) else {"path": entry}
    data = settings.pop("path", None)
    listed: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
    if all(isinstance(path, str | os.PathLike) for path in listed):
        settings["path"], data = [files.absolute(path) for path in listed], None
    try:
        return parse(MarginOptions, settings), data
    except InputError as error:
        raise InputError(f"margin {number}: {error}") from None


def entries_of(margins: object) -> dict[str, object]:
    """What a call in Python gives, as `Given.frames`."""
    listed = margins if isinstance(margins, list | tuple) else [margins]
    return {"margins": [_entry(number, entry) for number, entry in enumerate(listed, 1)]}


def _require_some(margins: Sequence[object]) -> None:
    if not margins:
        raise InputError("margins is missing. List the files of known totals there.")


def _require_path(number: int, margin: MarginOptions) -> None:
    if not margin.path:
        raise InputError(f"margin {number} has no `path`. Name its file there.")


def checks(options: ToMargins, outline: Outline) -> Iterator[Check]:
    yield Check("margins", partial(_require_some, options.margins))
    for number, margin in enumerate(options.margins, 1):
        yield Check("margins", partial(_require_path, number, margin))


def plan(options: ToMargins, names: Sequence[str], shape: Sequence[int]) -> str:
    return counted(len(options.margins), "margin")


@dataclass(frozen=True)
class MarginReader:
    seed: Domain
    reading: RowSource | None
    takes_new_variables: bool = False  # else a column that is no variable and no area is passed over
    doubts: list[Notice] = field(default_factory=list)

    def _columns(self, opened: Opened, figures: Collection[str | None]) -> tuple[dict[str, str], list[str]]:
        """The variable of each column of labels; and the columns that are passed over."""
        from hugetab.reading.source import fold

        known = {fold(name): name for name in self.seed.names}
        filters = set(map(fold, opened.given.where))
        columns = [column for column in opened.source.columns if column not in figures]
        named = {column: known[fold(column)] for column in columns if fold(column) in known}
        others = [column for column in columns if column not in named and fold(column) not in filters]
        return (named | {column: column for column in others}, []) if self.takes_new_variables else (named, others)

    def _refuse_repeats(self, source: str, labels: pd.DataFrame, unused: Sequence[str]) -> None:
        repeats = labels[labels.duplicated()] if len(labels.columns) else labels.iloc[1:]
        if not len(repeats):
            return
        cell = ", ".join(f"{name}={label}" for name, label in repeats.iloc[0].items()) or "its total"
        hint = ""
        if unused:
            hint = f" No variable is named {some(map(repr, unused), 3)}. {suggest(unused[0], self.seed.names)}"
        raise InputError(f"{source} has several rows for {cell}.{hint} Keep one, or choose with `where`.")

    def _meant(self, column: str, labels: set[str]) -> str | None:
        """A variable with nearly the column's name, or with its labels if those are words."""
        if close := difflib.get_close_matches(column.casefold(), map(str.casefold, self.seed.names), 1, cutoff=0.8):
            return self.seed.names[self.seed.index(close[0])]
        if len(labels) < 2 or all(label.isdigit() for label in labels):
            return None
        return next((variable.name for variable in self.seed.variables if labels <= set(variable.levels)), None)

    def _refuse_unmatched_areas(self, listings: Sequence[Listing]) -> None:
        """With no list of areas, one that two margins label differently would be counted twice."""
        from hugetab.controls.known import likely_match

        for name in dict.fromkeys(name for one in listings for name in one.labels if name not in self.seed.names):
            areas = [(one.source, set(one.labels[name])) for one in listings if name in one.labels]
            fullest, known = max(areas, key=lambda pair: len(pair[1]))
            for source, own in areas:
                if strays := sorted(own - known):
                    raise InputError(
                        f"{source} has {name} = {some(map(repr, strays), 5)}, which {fullest} lacks. "
                        f"{strays[0]!r}: {likely_match(strays[0], sorted(known - own))} Correct the labels; or, if the "
                        "areas do differ, let one margin list them all, with an empty count where it has none."
                    )

    def _listing(self, number: int, options: MarginOptions, frame: object) -> Listing:
        import numpy as np

        from hugetab.controls.known import Listing
        from hugetab.reading.margin_files import Wanted, as_levels, open_table, read_table

        if frame is None:
            _require_path(number, options)
        opened = open_table(frame, options, [*self.seed.names, options.count or "count"], f"margin {number}")
        source, given = opened.source, opened.given
        name = given.wide.count if given.wide else given.count or "count"
        count = source.find(name)
        if count is None:
            raise InputError(
                f"{opened.name} has no column {name!r}. Name it with `count`. {suggest(name, source.columns)}"
            )
        se = None if "se" in self.seed.names else source.find("se")
        named, unused = self._columns(opened, (count, se))
        labels, (counts, errors) = read_table(opened, Wanted(list(named), count, se, bool(options.of)))
        labels = labels.rename(columns=named)
        self._refuse_repeats(opened.name, labels, unused)
        for name in labels.columns.difference(self.seed.names):
            if meant := self._meant(name, set(labels[name])):
                self.doubts.append(notices.variable_may_be_misspelt(name, meant))
        for name in set(labels) & set(self.seed.names):
            labels[name] = as_levels(labels[name], self.seed[self.seed.index(name)], self.reading)
        self.doubts.extend([*opened.notices, *[notices.margin_columns_unused(opened.name, unused)] * bool(unused)])
        return Listing(opened.name, labels, counts, np.nan_to_num(errors), options.of, options.per == "household")

    def listings(self, given: Given, options: ToMargins) -> list[Listing]:
        entries = cast(list[Entry], given.frames.get("margins") or [(margin, None) for margin in options.margins])
        _require_some(entries)
        listings = [self._listing(number, *entry) for number, entry in enumerate(entries, 1)]
        self._refuse_unmatched_areas(listings)
        return listings


def further_columns(table: Table, listings: Sequence[Listing]) -> FurtherColumns:
    """What the margins need of the input beside its variables. Refuses what the table cannot give."""
    from hugetab.options import InputOptions
    from hugetab.reading.further import FurtherColumns
    from hugetab.reading.records import Records

    records = table.records
    given = records.options.input if records else InputOptions()
    numeric = list(dict.fromkeys(listing.of for listing in listings if listing.of))
    for listing in listings:
        if listing.per_household and not given.household:
            raise InputError(f"{listing.source} is per household, so name the column of households in input.household.")
        for variable in table.domain.variables:
            if variable.coarse and variable.name in listing.labels:
                raise InputError(
                    f"{listing.source} is by {variable.name}, which some records do not give in full. "
                    "Use missing: drop, or missing: level with a row for `(missing)` in the margin."
                )
    if given.household and given.count:
        raise InputError("input.household needs a row for each record. Leave out `count`, or `household`.")
    if not (isinstance(records, Records) and records.has_rows):
        if given.household or numeric:
            raise InputError("`of` and `household` need the input's rows, which a loaded table lacks. Tabulate again.")
        return FurtherColumns(given, ())
    return FurtherColumns(given, numeric)


def how_near(result: Result) -> str:
    summary = result.summary
    if summary["met"]:
        return f"All {summary['controls']:,} controls are met." if summary["controls"] > 1 else "The control is met."
    return f"Not all controls are met: {summary['controls_missed']:,} missed, by up to {summary['largest_miss']:,.6g}."
