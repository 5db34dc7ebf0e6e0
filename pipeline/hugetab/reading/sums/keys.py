"""Columns of labels, and those of them that tell a table's rows apart."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hugetab.kernels import Array
from hugetab.reading import values


@dataclass(frozen=True)
class Column:
    codes: Array  # numbered in the order in which they first come
    labels: list[str]  # the blank one is ""

    @staticmethod
    def of(encoded: values.Encoded) -> "Column":
        same, distinct = encoded.distinct.to_pandas().str.strip().factorize()
        return Column(same, distinct.tolist()).take(encoded.indices)

    def take(self, rows: Array) -> "Column":
        codes, used = pd.factorize(self.codes[rows])
        return Column(codes, [self.labels[code] for code in used.tolist()])

    def holds(self, labels: Iterable[str]) -> Array:
        chosen = set(labels)
        return np.array([label in chosen for label in self.labels], bool)[self.codes]

    @property
    def is_blank(self) -> Array:
        return self.holds([""])

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)


def _hashes(column: Column, place: int) -> Array:
    """Their sum over columns stands for a row's combination of labels."""
    return np.random.default_rng(place).integers(1 << 63, size=len(column.labels), dtype=np.uint64)[column.codes]


def groups(columns: Sequence[Column], rows: int) -> Array:
    """A number for each combination of labels, from 0."""
    return pd.factorize(sum(map(_hashes, columns, range(len(columns))), np.zeros(rows, np.uint64)))[0]


def determine(columns: Sequence[Column], other: Column) -> bool:
    rows = len(other.codes)
    return bool(groups(columns, rows).max() == groups([*columns, other], rows).max())


def by_size(columns: Mapping[str, Column]) -> list[str]:
    """The order in which columns are found to be spare: those with most labels first, and codes before their words."""

    places = {name: place for place, name in enumerate(columns)}

    def rank(name: str) -> tuple[int, bool, int]:
        return -len(columns[name].labels), sum(map(str.islower, columns[name].labels[0])) > 1, -places[name]

    return sorted(columns, key=rank)


def key_columns(columns: Mapping[str, Column], order: Sequence[str]) -> list[str]:
    """Those left when each in turn is dropped if the rest tell as many rows apart: no flags, twins or other numbers."""
    places = {name: place for place, name in enumerate(columns) if len(columns[name].labels) > 1}
    if not places:
        return []
    combined = sum(_hashes(columns[name], place) for name, place in places.items())
    distinct = len(pd.unique(combined))
    for name in (name for name in order if name in places):
        without = combined - _hashes(columns[name], places[name])
        if len(pd.unique(without)) == distinct:
            combined = without
            del places[name]
    return list(places)
