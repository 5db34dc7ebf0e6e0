"""Real values for banded numbers that were missing: each comes from a record in the band that was drawn for it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.kernels import Array
from hugetab.tables.cells import COUNT
from hugetab.tables.domain import Domain
from hugetab.tables.rows import Rows
from hugetab.tables.sampling import generator
from hugetab.tables.stream import stream
from hugetab.tables.table import Table

DONORS = 10_000  # kept of each band
STREAM = 1 << 42  # of random numbers, apart from those of the copies


class Donors(NamedTuple):
    """A priority sample of each band (Duffield, Lund and Thorup, 2007), sorted by band and then by priority."""

    bands: Array
    values: Array
    weights: Array
    priorities: Array

    def sampled(self) -> "Donors":
        order = np.lexsort([-self.priorities, self.bands])
        ranks = np.arange(len(order)) - np.searchsorted(self.bands[order], self.bands[order])
        return Donors(*(column[order[ranks <= DONORS]] for column in self))

    def resampled(self, rng: np.random.Generator) -> "Donors":
        """By the Bayesian bootstrap, so that copies differ as much as the values within a band are uncertain."""
        return self._replace(weights=self.weights * rng.standard_exponential(len(self.weights)))

    def weighted(self) -> "Donors":
        """With weights by which the sample stands for its band. The one donor too many sets their floor."""
        is_last = np.arange(len(self.bands)) - np.searchsorted(self.bands, self.bands) == DONORS
        floors = np.zeros(self.bands.max(initial=0) + 1)
        floors[self.bands[is_last]] = self.priorities[is_last]
        return self._replace(weights=np.where(is_last, 0, np.maximum(self.weights, floors[self.bands])))

    def draw(self, bands: Array, rng: np.random.Generator) -> Array:
        """NaN for a band that has no donor."""
        first, stop = np.searchsorted(self.bands, bands), np.searchsorted(self.bands, bands, side="right")
        sums = np.concatenate([[0.0], np.cumsum(self.weights)])
        targets = sums[first] + rng.random(len(bands)) * (sums[stop] - sums[first])
        picked = np.clip(np.searchsorted(sums, targets, side="right") - 1, first, stop - 1)
        return np.where(stop > first, np.append(self.values, np.nan)[picked], np.nan)


def _merged(left: Mapping[int, Donors], right: Mapping[int, Donors]) -> Mapping[int, Donors]:
    if not (left and right):
        return left or right
    return {v: Donors(*map(np.concatenate, zip(left[v], right[v], strict=True))).sampled() for v in left}


def _of_batch(domain: Domain, v: int, rows: Rows, rng: np.random.Generator) -> Donors:
    assert rows.numbers is not None
    values, weights = rows.numbers(domain.names[v]), rows.values[:, COUNT]
    gives = (rows.codes[v] < domain.shape[v]) & np.isfinite(values) & (weights > 0)
    priorities = weights[gives] / (1 - rng.random(np.count_nonzero(gives)))
    return Donors(rows.codes[v, gives], values[gives], weights[gives], priorities).sampled()


def _of_part(
    domain: Domain, banded: Sequence[int], seed: int, number: int, batches: Iterator[Rows]
) -> Mapping[int, Donors]:
    rng = generator(seed, STREAM, number)
    donors: Mapping[int, Donors] = {}
    for rows in batches:
        donors = _merged(donors, {v: _of_batch(domain, v, rows, rng) for v in banded})
    return donors


def donors_of(table: Table, variables: Sequence[int], seed: int) -> dict[int, Donors]:
    """For those of the variables that have `bins`, if the table still has its rows."""
    records, domain = table.records, table.domain
    declared = (records.options.variables or {}) if records and records.has_rows else {}
    banded = [v for v in variables if domain.names[v] in declared and declared[domain.names[v]].bins]
    if not banded:
        return {}
    found = tasks.total(stream(table, domain, partial(_of_part, domain, banded, seed)), _merged)
    return {v: donors.weighted() for v, donors in found.items()}
