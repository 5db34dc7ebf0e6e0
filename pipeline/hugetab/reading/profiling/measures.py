"""A column of a table's numbers, as offices print them: with flags, symbols, and here and there a percentage."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.kernels import Array
from hugetab.reading import values
from hugetab.reading.profiling.looking import MOST_SYMBOLS, Looked
from hugetab.reading.sums.keys import Column

DAMAGED_SHARE = 0.25  # of the rows, above which texts with digits in them are labels
SYMBOL = re.compile(r"\D*|[<>≤≥] ?\d+|[-−][\d.,]+|#.*")


@dataclass(frozen=True)
class Measure:
    """Each array has a value for each row."""

    texts: Column  # without their flags
    numbers: Array  # NaN for a symbol
    is_percent: Array

    @staticmethod
    def of(column: Column, looked: Looked) -> "Measure":
        bare = values.without_flags(pa.array(column.labels, pa.string()))
        digits = pc.replace_substring_regex(bare, r"(\d)\s*%$", r"\1")
        is_percent = pc.not_equal(digits, bare).to_numpy(zero_copy_only=False)
        mark = looked.given.decimal or values.decimal_mark(bare, looked.source.delimiter, whole=True)[0] or "."
        numbers = values.parse_numbers(digits, mark)
        numbers = np.where(
            is_percent & np.isnan(numbers), values.parse_numbers(digits, "," if mark == "." else "."), numbers
        )
        return Measure(Column.of(values.Encoded(column.codes, bare)), numbers[column.codes], is_percent[column.codes])

    @staticmethod
    def stacked(measures: Sequence["Measure"]) -> "Measure":
        """Row by row, as `wide` does."""
        labels = pa.array([label for one in measures for label in one.texts.labels], pa.string())
        offsets = np.cumsum([0, *(len(one.texts.labels) for one in measures)])
        codes = np.column_stack([one.texts.codes for one in measures]) + offsets[:-1]
        numbers = np.column_stack([one.numbers for one in measures])
        is_percent = np.column_stack([one.is_percent for one in measures])
        return Measure(Column.of(values.Encoded(codes.ravel(), labels)), numbers.ravel(), is_percent.ravel())

    def take(self, rows: Array) -> "Measure":
        return Measure(self.texts.take(rows), self.numbers[rows], self.is_percent[rows])

    @cached_property
    def symbols(self) -> list[str]:
        """A negative number is one too, as no count is. A damaged number is none, and the reader will refuse it."""
        texts = (self.texts.labels[code] for code in np.unique(self.texts.codes[~(self.numbers >= 0)]))
        return list(filter(SYMBOL.fullmatch, texts))

    @property
    def is_numeric(self) -> bool:
        words = np.unique(self.texts.codes[np.isnan(self.numbers)])
        if len(words) > MOST_SYMBOLS + 1 or len(words) == len(self.texts.labels):
            return False
        damaged = [code for code in words if not SYMBOL.fullmatch(self.texts.labels[code])]
        if self.texts.sizes[damaged].sum() > DAMAGED_SHARE * len(self.numbers):
            return False
        return len(self.texts.labels) >= 2 * len(words) or all(len(self.texts.labels[code]) <= 3 for code in words)

    @property
    def could_be_counts(self) -> bool:
        return len(np.unique(self.numbers[self.numbers < 0])) <= 2 and not self.is_percent.all()

    @property
    def is_fraction(self) -> Array:
        return self.is_percent | (self.numbers % 1 > 0)
