"""How many units of each type each area should have, before rounding.

An area's weights are its region's, times exp(x'λ), where λ has the multipliers of its own controls and of those of the
larger areas that it lies in. Given the latter, the areas are independent. So each solves for its own, and Newton's
method on the larger areas' multipliers uses the curvature that is left after that (a Schur complement).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import logsumexp

from hugetab.cluster import tasks
from hugetab.controls import dual
from hugetab.controls.sample import Types
from hugetab.kernels import Array, SparseMatrix, kernel

UNITS_COLUMN = -1  # of an area's controls: the number of its units
LARGER_STEPS = 30  # each solves every area again; what they leave, the swaps take up


class Batch(NamedTuple):
    """Areas of one region, which one task works on."""

    areas: Array
    types: tasks.Handle[Types]


@kernel
def _grams(starts: Array, controls: Array, amounts: Array, weights: Array, width: int) -> Array:
    """Σ w x x' for several areas at once, which lie innermost so that the loop over them is vectorised."""
    grams = np.zeros((width, width, weights.shape[1]))
    for unit in range(len(weights)):
        own = weights[unit]
        for k in range(starts[unit], starts[unit + 1]):
            for other in range(k, starts[unit + 1]):
                sums, load = grams[controls[k], controls[other]], amounts[k] * amounts[other]
                for area in range(len(own)):
                    sums[area] += load * own[area]
    for j in range(width):
        for i in range(j):
            grams[j, i] = grams[i, j]
    return grams


@dataclass(frozen=True)
class AreaMoments:
    types: Types
    rows: SparseMatrix  # the types' entries
    sizes: Array  # about how many units each area has

    @staticmethod
    def of(types: Types, sizes: Array) -> "AreaMoments":
        return AreaMoments(types, types.entries.matrix, sizes)

    def weights(self, problems: Array, multipliers: Array) -> Array:
        """Types x areas."""
        weights = self.rows @ (
            multipliers.T + np.eye(multipliers.shape[1])[:, [UNITS_COLUMN]] * np.log(self.sizes[problems])
        )
        np.exp(weights, out=weights)
        weights *= self.types.shares[:, None]
        return weights

    def totals(self, problems: Array, multipliers: Array) -> Array:
        return (self.rows.T @ self.weights(problems, multipliers)).T

    def curvatures(self, problems: Array, multipliers: Array) -> list[Array | SparseMatrix]:
        starts, controls, amounts, width = self.types.entries
        return list(np.moveaxis(_grams(starts, controls, amounts, self.weights(problems, multipliers), width), -1, 0))


def _solve_areas(sizes: Array, goals: dual.Goals, start: Array, types: Types) -> dual.Multipliers:
    """The larger areas' multipliers may have moved far, so each area is first brought back to its size."""
    moments, start = AreaMoments.of(types, sizes), start.copy()
    start[:, UNITS_COLUMN] -= logsumexp(moments.rows @ start.T + np.log(types.shares)[:, None], axis=0)
    return dual.solve(moments, goals, start)


def _schur(
    sizes: Array, goals: dual.Goals, multipliers: Array, places: Array, width: int, types: Types
) -> SparseMatrix:
    """Summed over the batch. `places` numbers the larger areas' controls, and is −1 for an area's own."""
    curvatures = np.array(AreaMoments.of(types, sizes).curvatures(np.arange(len(sizes)), multipliers))
    larger, scaling = np.flatnonzero(places[0] >= 0), goals.scaling
    across = curvatures[:, :, larger]
    answers = dual.solve_scaled(curvatures, scaling, goals.ridge * scaling**2 + 1e-12, across)
    left = across[:, larger] - across.transpose(0, 2, 1) @ answers
    rows, columns = np.broadcast_arrays(places[:, larger, None], places[:, None, larger])
    return scipy.sparse.csr_array((left.ravel(), (rows.ravel(), columns.ravel())), (width, width))


class Allocation:
    """The moments of the larger areas' controls, with each area's own controls met."""

    def __init__(self, batches: Sequence[Batch], sizes: Array, goals: dual.Goals, index: Array, is_own: Array) -> None:
        """`index` and `is_own` are those of `AreaControls`."""
        self.batches, self.sizes, self.is_own = batches, sizes, is_own
        own = dual.Goals(*(values[0][index] for values in vars(goals).values()))
        self.own_goals = replace(own, targets=np.where(is_own, own.targets, np.nan))
        larger, numbers = np.unique(index[:, ~is_own], return_inverse=True)
        self.goals = dual.Goals(*(values[:, larger] for values in vars(goals).values()))
        self.places = np.full(index.shape, -1)
        self.places[:, ~is_own] = numbers.reshape(len(index), -1)
        self.multipliers, self.area_totals = np.zeros(index.shape), np.zeros(index.shape)
        self.is_settled = np.ones(len(index), bool)
        self.solved_at: Array | None = None

    def _solve_at(self, larger: Array) -> None:
        if self.solved_at is not None and np.array_equal(larger, self.solved_at):
            return
        self.multipliers[:, ~self.is_own] = larger[self.places[:, ~self.is_own]]
        solved = tasks.gather(
            [
                tasks.submit(
                    partial(_solve_areas, self.sizes[areas], self.own_goals.of(areas), self.multipliers[areas]), types
                )
                for areas, types in self.batches
            ]
        )
        for (areas, _), one in zip(self.batches, solved, strict=True):
            self.multipliers[areas] = one.values
            self.area_totals[areas] = one.totals
            self.is_settled[areas] = one.is_settled
        self.solved_at = larger.copy()

    def totals(self, problems: Array, multipliers: Array) -> Array:
        self._solve_at(multipliers[0])
        shared = ~self.is_own
        return np.bincount(self.places[:, shared].ravel(), self.area_totals[:, shared].ravel(), multipliers.size)[None]

    def curvatures(self, problems: Array, multipliers: Array) -> list[Array | SparseMatrix]:
        self._solve_at(multipliers[0])
        jobs = [
            partial(
                _schur,
                self.sizes[areas],
                self.own_goals.of(areas),
                self.multipliers[areas],
                self.places[areas],
                multipliers.size,
            )
            for areas, _ in self.batches
        ]
        return [tasks.total(tasks.submit(job, batch.types) for job, batch in zip(jobs, self.batches, strict=True))]

    def solve(self) -> None:
        """Leaves each area's `multipliers` and `area_totals`."""
        larger = np.zeros(self.goals.targets.shape)
        if larger.size and self.batches:
            larger = dual.solve(
                self, replace(self.goals, tolerance=20 * self.goals.tolerance), larger, LARGER_STEPS
            ).values
        self._solve_at(larger[0])
