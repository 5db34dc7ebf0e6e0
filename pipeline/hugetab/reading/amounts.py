"""The counts and weights of a batch of rows, and the account of them."""

from collections import Counter
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.options import InputOptions
from hugetab.reading import values
from hugetab.reading.design import replicate_tally
from hugetab.reading.source import Source
from hugetab.tables.domain import MISSING
from hugetab.tables.matching import Matcher

REPLICATE_SAMPLE = 2000  # rows of a batch whose replicate weights are set against their weight
MILLION = 10**6  # the tally holds whole numbers
LONGEST_SYMBOL = 4  # characters
CURES = {
    "count": "If the cell is suppressed, list {text} under input.missing; if it is empty, under input.exclude.",
    "weight": "If the row is outside the sample, list {text} under input.missing.",
}


class Rows(Protocol):
    table: pa.Table

    def fault(self, row: int, text: str) -> InputError: ...


def unflagged(column: values.Encoded) -> values.Encoded:
    return values.Encoded(column.indices, values.without_flags(column.distinct))


def lenient_numbers(column: pa.ChunkedArray, source: Source, given: InputOptions) -> Array:
    """NaN for whatever is not a number, or is listed as missing."""
    encoded = unflagged(values.encode(column))
    mark: str | None = "." if values.is_numeric(column.type) else given.decimal
    mark = mark or values.decimal_mark(encoded.distinct, source.delimiter, whole=bool(given.count))[0]
    numbers = values.parse_numbers(encoded.distinct, mark or ".")
    return np.where(_is_listed(encoded.distinct, numbers, given), np.nan, numbers)[encoded.indices]


def _is_listed(texts: pa.Array, numbers: Array, given: InputOptions) -> Array:
    """Under input.missing. A code such as 9 is meant for the variables, so a number is only if it is negative."""
    matcher, is_listed = Matcher(given.missing, given.exact_labels), np.zeros(len(texts), bool)
    for k in np.flatnonzero(~(numbers >= 0)) if given.missing else ():
        text = texts[k].as_py()
        is_listed[k] = matcher.find(text, text.strip() or MISSING) is not None
    return is_listed


class Amounts:
    """Reads the numbers of the rows that a coder holds."""

    def __init__(self, rows: Rows, source: Source, given: InputOptions, tally: Counter[str]) -> None:
        self.rows, self.source, self.given, self.tally = rows, source, given, tally
        self.marks: dict[str, str] = {}  # the decimal mark taken for each column where it mattered

    def parse(self, name: str, column: values.Encoded, whole: bool) -> Array:
        """Of the distinct texts. They are counts if they are meant to be `whole`."""
        kind = self.rows.table[self.source.column(name)].type
        if values.is_numeric(kind.value_type if pa.types.is_dictionary(kind) else kind):
            return values.parse_numbers(column.distinct, ".")
        if whole:
            column = self._without_flags(column)
        if self.given.decimal:
            return values.parse_numbers(column.distinct, self.given.decimal)
        mark, at = values.decimal_mark(column.distinct, self.source.delimiter, whole)
        if mark is None or (mark and self.marks.setdefault(name, mark) != mark):
            raise self.rows.fault(
                int(np.argmax(column.indices == at)),
                f"in {name}, {column.distinct[at].as_py()!r} may have a decimal mark or a thousands separator. "
                'Say which with input.decimal: "." or ",".',
            )
        return values.parse_numbers(column.distinct, mark or ".")

    def _without_flags(self, counts: values.Encoded) -> values.Encoded:
        bare = unflagged(counts)
        is_flagged = pc.not_equal(bare.distinct, counts.distinct).to_numpy(zero_copy_only=False)
        if is_flagged.any():
            self.tally["flagged"] += int(is_flagged[counts.indices].sum())
        return bare

    def _column(self, name: str) -> pa.ChunkedArray:
        return self.rows.table[self.source.column(name)]

    def _numbers(self, name: str, role: str) -> Array:
        column = self._column(name)
        if values.is_numeric(column.type):
            return column.cast(pa.float64(), safe=False).to_numpy()
        encoded = values.encode(column, self.source.about(name))
        return self.parse(name, encoded, whole=role == "count")[encoded.indices]

    def is_absent(self, name: str, empty_too: bool) -> Array | None:
        """Which rows hold a text that the analysis lists as missing. None if no row does."""
        column = self._column(name)
        if values.is_numeric(column.type) and (column.cast(pa.float64(), safe=False).to_numpy() >= 0).all():
            return None
        encoded = values.encode(column, self.source.about(name))
        is_absent = values.is_blank(encoded.distinct) & empty_too
        if self.given.missing:
            numbers = np.fmax(*(values.parse_numbers(encoded.distinct, mark) for mark in ".,"))
            is_absent |= _is_listed(encoded.distinct, numbers, self.given)
            is_absent |= _is_listed(values.without_flags(encoded.distinct), numbers, self.given)
        rows = is_absent[encoded.indices] if is_absent.any() else None
        return rows if rows is not None and rows.any() else None

    def of(self, name: str, role: str) -> Array:
        """A suppressed count is NaN."""
        amounts = self._numbers(name, role)
        # The Census Bureau's replicate weights can be negative.
        is_bad = ~np.isfinite(amounts) | ((amounts < 0) & (role != "replicate weight"))
        if role == "count" and is_bad.any() and (is_suppressed := self.is_absent(name, empty_too=False)) is not None:
            amounts, is_bad = np.where(is_suppressed, np.nan, amounts), is_bad & ~is_suppressed
        if is_bad.any():
            row = int(np.argmax(is_bad))
            shown = values.encode(self._column(name).slice(row, 1))
            text = shown.distinct[shown.indices[0]].as_py()
            what = "negative" if amounts[row] < 0 else "not a number" if text.strip() else "empty"
            cure = CURES.get(role, "Leave the row out with input.exclude.").format(text=repr(text.strip() or MISSING))
            if row in (0, len(amounts) - 1) or len(text) > LONGEST_SYMBOL:
                cure += " If the row is no record, set input.description_rows or footer_rows."
            raise self.rows.fault(row, f"the {role} in {name}, {text!r}, is {what}. {cure}")
        return amounts

    def cell_values(self) -> Array | None:
        """See tables.cells. None when every row is one unit."""
        given = self.given
        if not (given.count or given.is_survey):
            return None
        units = self.of(given.count, "count") if given.count else np.ones(len(self.rows.table))
        self.tally["fractional"] += int(np.count_nonzero(units % 1 > 0))
        self.tally["zero_count"] += int(np.count_nonzero(units == 0))
        if not given.is_survey:
            return units[:, None]
        weights = self.of(given.weight, "weight") if given.weight else np.ones(len(units))
        self.tally["zero_weight"] += int(np.count_nonzero((weights == 0) & (units > 0)))
        replicates = [units * self.of(name, "replicate weight") for name in given.replicates]
        if replicates:
            self._tally_replicates(units * weights, units, replicates)
        return np.column_stack([units * weights, units * weights**2, units * (weights > 0), *replicates])

    def _tally_replicates(self, weights: Array, units: Array, replicates: list[Array]) -> None:
        rows = np.flatnonzero(weights)[:REPLICATE_SAMPLE]
        sample = np.array([column[rows] for column in replicates])
        factors = sample / weights[rows]
        self.tally["replicate_squares"] += round(((factors - 1) ** 2).sum() * MILLION)
        self.tally["replicate_records"] += factors.size * MILLION
        is_like_weight = ~np.isin(sample, (0, 1)).all(axis=1) | (weights[rows].max(initial=0) <= 1)
        is_like_weight |= ~sample.any(axis=1)  # a small domain may lie wholly in what the replicate leaves out
        self.tally.update({f"flag\0{self.given.replicates[k]}": 1 for k in np.flatnonzero(~is_like_weight)})
        self.tally.update(replicate_tally(weights[rows], units[rows], sample))
        self.tally["replicate_batches"] += bool(len(rows))
