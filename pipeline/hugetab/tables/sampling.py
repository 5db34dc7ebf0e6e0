"""Random subsets and resamples of a table. Each depends on the seed and the cells, not on their order."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.kernels import Array
from hugetab.tables import keys
from hugetab.tables.cells import UNITS, Cells, concatenate
from hugetab.tables.margins import Stack, join
from hugetab.tables.table import Table

THINNED_CHUNKS = 4


def generator(*seeds: int) -> np.random.Generator:
    return np.random.default_rng([len(seeds), *seeds])


def uniforms(cells: Cells, salt: int) -> Array:
    """A number in [0, 1) that belongs to each cell."""
    return (keys.hashes(cells.keys, cells.mask(), 1000 + salt % (1 << 62)) >> np.uint64(11)) * 2.0**-53


def in_order(cells: Cells, *seeds: int) -> tuple[Cells, np.random.Generator]:
    """The chunk in a fixed order, and its own random numbers."""
    values = keys.hashes(cells.keys, cells.mask(), 0)
    return cells.take(np.argsort(values)), generator(*seeds, int(values.min(initial=2**63)))


def _thin(rate: float, importance: Callable[[Array], Array] | None, salt: int, cells: Cells) -> Cells:
    sizes = cells.counts * (join([importance(block.codes()) for block in cells.blocks()]) if importance else 1.0)
    chance = np.minimum(sizes * rate, 1.0)
    kept = uniforms(cells, salt) < chance
    return Cells(cells.keys[kept], (cells.counts[kept] / chance[kept])[:, None], cells.layout)


def _sorted(*pieces: Cells) -> Cells:
    return in_order(concatenate(*pieces))[0]


def _thinned(
    table: Table, size: int, importance: Callable[[Array], Array] | None, total: float, salt: int
) -> tasks.Handle:
    rate = size / total if table.occupied > size else 1e200
    return tasks.submit(
        _sorted, *(tasks.submit(partial(_thin, rate, importance, salt), chunk) for chunk in table.light)
    )


def thin(table: Table, size: int, salt: int = 0) -> tasks.Handle:
    """One chunk of about `size` cells, picked in proportion to their counts and weighted to stand for the table."""
    return _thinned(table, size, None, table.total, salt)


def rarity(margins: Array) -> Array:
    """Summed over a model's generators, it is about a record's leverage."""
    return 1 / (margins + 0.5)


def thin_by_rarity(table: Table, size: int, stack: Stack, margins: Array) -> tasks.Handle:
    """As `thin`, but every cell of these margins gets about as many, so that a rare one keeps all its own."""
    packing = table.packing(stack)
    importance = partial(packing.outer.lookup, flat=packing.spread(rarity(margins)))
    return _thinned(table, size, importance, float(margins @ rarity(margins)), 0)


def _noise(rate: float, cells: Cells) -> float:
    return float(cells.counts @ np.maximum(1 / rate - cells.counts, 0))


def _part(part: slice, cells: Cells) -> Cells:
    return cells.take(np.arange(len(cells))[part])


def thinned(table: Table, size: int) -> tuple[Table, float]:
    """The same as a table of a few chunks, and what the thinning adds to the design effect."""
    if table.occupied <= size:
        return table, 0.0
    cells = thin(table, size)
    chunks = tuple(tasks.submit(partial(_part, slice(k, None, THINNED_CHUNKS)), cells) for k in range(THINNED_CHUNKS))
    occupied, total = tasks.gather([tasks.submit(Cells.extent, cells)])[0]
    return Table(table.domain, chunks, occupied, total), table.reduce(partial(_noise, size / table.total)) / table.total


class Reservoir:
    """A sample of fixed size from a stream of weighted cells, by priority (Duffield, Lund and Thorup, 2007)."""

    def __init__(self, size: int, layout: Array, rng: np.random.Generator) -> None:
        self.size, self.layout, self.rng = size, layout, rng
        self.threshold, self.held = 0.0, [Cells.from_codes(np.zeros((len(layout), 0)), np.zeros((0, 3)), layout)]

    def offer(self, codes: Array, weights: Array, importances: Array) -> None:
        priorities = weights * importances / (1 - self.rng.random(len(weights)))
        taken = np.flatnonzero(priorities > self.threshold)
        values = np.column_stack([weights[taken], importances[taken], priorities[taken]])
        self.held.append(Cells.from_codes(codes.take(taken, axis=1), values, self.layout))
        if sum(map(len, self.held)) > 2 * self.size:
            self._prune()

    def _prune(self) -> Cells:
        cells = concatenate(*self.held)
        if len(cells) > self.size:
            self.threshold = float(np.partition(cells.values[:, 2], -self.size - 1)[-self.size - 1])
        self.held = [cells.take(cells.values[:, 2] > self.threshold)]
        return self.held[0]

    def cells(self) -> Cells:
        """Weighted to stand for all that were offered."""
        cells = self._prune()
        return replace(cells, values=np.maximum(cells.values[:, :1], self.threshold / cells.values[:, 1:2]))


class CellSet:
    """Tells which of some cells are among those that it was made from, by their hashes."""

    def __init__(self, cells: Cells) -> None:
        self.layout, self.mask = cells.layout, cells.mask()
        self.slots = keys.hash_set(keys.hashes(cells.keys, self.mask, 0))

    def holds(self, codes: Array) -> Array:
        return keys.is_in(keys.hashes(keys.pack(codes, self.layout), self.mask, 0), self.slots)


def _resample(seeds: tuple[int, ...], smooth: bool, cells: Cells) -> Cells:
    cells, rng = in_order(cells, *seeds)
    drawn = np.maximum(rng.gamma(cells.units), 1e-8) if smooth else rng.poisson(cells.units)
    return replace(cells, values=cells.values * (drawn / cells.units)[:, None]).take(drawn > 0)


def _reweight(times: Array, cells: Cells) -> Cells:
    cell_times = times[cells.codes([len(cells.layout) - 1])[0]]
    values = cells.values * cell_times[:, None]
    values[:, UNITS] = cells.units
    return replace(cells, values=values).take(cell_times > 0)


def _follow_replicates(loads: Array, scales: Array, cells: Cells) -> Cells:
    """A random sum of the replicates' deviations, made positive as a lognormal factor of the same variance."""
    deviations = cells.replicate_deviations / cells.counts[:, None]
    variances = np.maximum(deviations**2 @ scales, 1e-300)
    log_variances = np.log1p(variances)
    factors = np.exp(deviations @ loads * np.sqrt(log_variances / variances) - log_variances / 2)
    values = cells.values * factors[:, None]
    values[:, UNITS] = cells.units
    return replace(cells, values=values)


def resample(table: Table, *seeds: int, smooth: bool = False) -> Table:
    """A bootstrap sample: of PSUs within strata (Rao and Wu) if there are any, along any replicates, else of records.

    With `smooth`, the Bayesian bootstrap, which never empties a cell.
    """
    survey = table.survey
    if survey and survey.replicates:
        loads = np.sqrt(survey.replicate_scales) * generator(*seeds).normal(size=survey.replicates)
        return table.map(partial(_follow_replicates, loads, survey.replicate_scales))
    if not (survey and survey.split and survey.strata):
        plain = replace(table, survey=survey and replace(survey, split=None, sizes=(), fractions=()))
        return plain.map(partial(_resample, seeds, smooth))
    strata, rng = np.array(survey.strata), generator(*seeds)
    times = np.ones(len(strata))
    for stratum in np.flatnonzero(np.bincount(strata) > 1):
        size = np.count_nonzero(strata == stratum)
        times[strata == stratum] = rng.multinomial(size - 1, np.full(size, 1 / size)) * size / (size - 1)
    times = 1 + np.sqrt(survey.unsampled) * (times - 1)
    split = survey.split.map(partial(_reweight, times))
    joined = split.recode(table.domain, [(v, np.arange(width)) for v, width in enumerate(table.domain.widths)])
    return replace(joined, survey=replace(survey, split=split))
