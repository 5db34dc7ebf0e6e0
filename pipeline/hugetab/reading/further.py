"""Columns of the input that are no variables of its table: numeric ones to be totalled, and the household."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.errors import InputError, suggest
from hugetab.kernels import Array
from hugetab.options import InputOptions
from hugetab.reading import values
from hugetab.reading.source import fold
from hugetab.tables.rows import Rows


def _spelt(rows: Rows, name: str) -> str:
    names = rows.table.column_names
    matches = [name] if name in names else [column for column in names if fold(column) == fold(name)]
    if not matches:
        raise InputError(f"The input has no column {name!r}. {suggest(name, names)}")
    return matches[0]


@dataclass(frozen=True)
class FurtherColumns:
    given: InputOptions
    numeric: Sequence[str]

    @property
    def household(self) -> str | None:
        return self.given.household

    def _numbers(self, rows: Rows, name: str) -> Array:
        assert rows.numbers
        numbers = rows.numbers(_spelt(rows, name))
        codes = values.parse_numbers(pa.array(self.given.missing, pa.string()), ".")
        if (is_bad := ~np.isfinite(numbers) | np.isin(numbers, codes[codes < 0])).any():
            cure = "Fill it in, or leave the row out with input.exclude."
            raise rows.fault(int(np.argmax(is_bad)), f"a margin totals {name}, but here it is no amount. {cure}")
        return numbers

    def amounts(self, rows: Rows) -> Array:
        return np.column_stack([np.zeros((len(rows.table), 0)), *(self._numbers(rows, name) for name in self.numeric)])

    def households(self, rows: Rows) -> Array | None:
        if not self.household:
            return None
        coded = values.encode(rows.table[_spelt(rows, self.household)])
        if (is_blank := values.is_blank(coded.distinct)[coded.indices]).any():
            raise rows.fault(int(np.argmax(is_blank)), f"{self.household} is empty. Every row needs its household.")
        texts = pc.utf8_trim_whitespace(coded.distinct).to_numpy(zero_copy_only=False)
        return pd.util.hash_array(texts, categorize=False)[coded.indices]
