"""The margins nearest to some controls that a fit can be scaled to.

Scaling needs margins that are complete, exact and consistent. Any others are first calibrated to, with the cells of
the fit's own table over their variables as the units. What that table then adds up to can be met by construction.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.controls.distances import Distance
from hugetab.controls.known import Controls
from hugetab.controls.members import Incidence, Members
from hugetab.controls.seed import Seed
from hugetab.controls.units import Units
from hugetab.fitting.fitted import Fitted
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.models.junction.beliefs import any_margin
from hugetab.models.junction.tree import TREE_CELLS
from hugetab.tables.cells import Cells
from hugetab.tables.domain import key_layout
from hugetab.tables.frames import grid
from hugetab.tables.sampling import generator

MOST_UNITS, CHUNK_UNITS = 1 << 24, 1 << 19
DRAWS = 1 << 20  # that stand for a table too large to list
NOTHING = 1e-13  # of the total: a reconciled count below this is one that the controls drive to 0


class Support(NamedTuple):
    """The seed's table over the variables that it shares with the controls."""

    codes: Array
    shares: Array


def support_of(fitted: Fitted, controls: Controls, seed: int) -> Support:
    """Its codes are in the order of the controls' variables."""
    domain = fitted.domain
    order = [domain.index(name) for name in controls.domain.names if name in domain.names]
    scope = tuple(sorted(order))
    if not fitted.is_tangled and math.prod(domain.shape[v] for v in scope) <= MOST_UNITS:
        joint = any_margin(domain.shape, fitted.factors, TREE_CELLS, scope)
        if joint is not None:
            shares = joint.transpose([scope.index(v) for v in order]).ravel()
            return Support(grid(tuple(domain.shape[v] for v in order))[:, shares > 0], shares[shares > 0])
    drawn = fitted.inference(seed).simulate(DRAWS, generator(seed))
    codes = np.pad(drawn[order], ((0, 1), (0, 0)))
    cells = Cells.from_codes(codes, np.ones(DRAWS), key_layout([*(domain.shape[v] for v in order), 1])).distinct()
    return Support(cells.codes()[:-1], cells.counts / DRAWS)


def _units(controls: Controls, is_new: Array, support: Support, areas: Array, totals: Array) -> Units:
    """Each cell of the support, in each of some areas with these totals."""
    cells, count = len(support.shares), areas.shape[1]
    codes = np.empty((len(is_new), cells * count), np.int32)
    codes[is_new] = np.repeat(areas, cells, axis=1)
    codes[~is_new] = np.tile(support.codes, count)
    layout = key_layout([*controls.domain.shape, 1])  # a key needs some variable, and a bare total has none
    weighted = Cells.from_codes(np.pad(codes, ((0, 1), (0, 0))), np.outer(totals, support.shares).ravel(), layout)
    return Incidence(controls.stack, range(len(codes)), controls.margins, ()).units(Members.of_cells(1.0, weighted))


def _relative_sizes(controls: Controls, expected: Array, v: int) -> Array:
    """Of the areas that are a variable's levels: what their known cells hold, over what is expected in those cells."""
    wanted, held = np.zeros((2, controls.domain.shape[v]))
    for number in (k for k, margin in enumerate(controls.margins) if v in margin.scope):
        span, codes = controls.span(number), controls.codes(number)[v]
        counts = np.maximum(controls.targets[span], controls.se[span])
        wanted += np.bincount(codes, np.nan_to_num(counts), len(wanted))
        held += np.bincount(codes, expected[span] * np.isfinite(counts), len(held))
    sizes = ratio(wanted, held)
    if not sizes.any():
        return np.ones(len(sizes))
    # An area with nothing known is average. One with only zeros is small, but its other cells may hold some.
    sizes = np.where(held > 0, np.maximum(sizes, sizes[sizes > 0].min() / 2), sizes[held > 0].mean())
    return np.asarray(sizes / sizes.mean())


class Start(NamedTuple):
    before: Array  # the controls' totals if all areas were alike
    sized: Seed


def seed_of(fitted: Fitted, controls: Controls, support: Support, total: float, sample_size: float) -> Start | None:
    """None if there would be too many units.

    The smallest areas start at the sizes that their controls suggest. Otherwise a cell that is withheld or noisy would
    be drawn towards that of an area of average size.
    """
    is_new = np.array([name not in fitted.domain.names for name in controls.domain.names], bool)
    shape = tuple(np.compress(is_new, controls.domain.shape).tolist())
    if math.prod(shape) * len(support.shares) > MOST_UNITS:
        return None
    areas, step = grid(shape), max(CHUNK_UNITS // len(support.shares), 1)
    job = partial(_units, controls, is_new, support)

    def seed_with(totals: Array) -> Seed:
        runs = [slice(k, k + step) for k in range(0, len(totals), step)]
        chunks = [tasks.submit(partial(job, areas[:, run], totals[run])) for run in runs]
        return Seed.of(controls, chunks, total / sample_size, may_inflate=True)

    totals = np.full(areas.shape[1], total / areas.shape[1])
    if not shape:
        seed = seed_with(totals)
        return Start(seed.powers[0], seed)
    before, smallest = seed_with(totals).powers[0], int(np.argmax(shape))
    sizes = _relative_sizes(controls, before, int(np.flatnonzero(is_new)[smallest]))
    return Start(before, seed_with(totals * sizes[areas[smallest]]))


class Reconciled(NamedTuple):
    targets: Array
    multipliers: Array  # near those that take the fit to them
    is_settled: bool


def reconcile(seed: Seed) -> Reconciled:
    """Controls that conflict drive their multipliers apart without end, so those are found again afterwards."""
    nearest, has_units = seed.solve(Distance()), seed.powers[1] > 0
    totals = nearest.totals[0]
    targets = np.where(totals > NOTHING * totals.max(), totals, 0.0)
    controls = replace(seed.controls, targets=targets, se=np.zeros(len(targets)))
    goals = replace(seed.goals, targets=np.where(has_units, targets, np.nan)[None], ridge=controls.se[None])
    again = replace(seed, controls=controls, goals=goals).solve(Distance())
    return Reconciled(targets, np.where(targets == 0, -np.inf, again.values[0]), bool(nearest.is_settled[0]))
