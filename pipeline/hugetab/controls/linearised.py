"""A calibrated sample's design, as replicate totals whose deviations are those of the linearised estimator.

A calibrated total varies as Σ w (z − B'x), B being the regression of z on the controls (Deville and Särndal, 1992).
That is linear in z, so it can be written as a change u of the weights: for a change u₀ that stands for sampling,

    u = u₀ − d x' (Σ d x x' + ρ)⁻¹ (Σ u₀ x − the noise of the targets).

Each replicate changes the weights of one group of sampling units, less their strata's means. With a group for each
unit, the squared deviations sum to the usual variance exactly. Replicates then serve every later step as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hugetab.cluster import tasks
from hugetab.controls.dual import Goals, solve_scaled
from hugetab.controls.members import Chunk, Grouping, Members, hashes
from hugetab.controls.units import Units
from hugetab.controls.weights import Calibrated
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.factor import ratio
from hugetab.surveys.variance import Groups
from hugetab.tables.cells import UNITS
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

FEWEST_REPLICATES, MOST_REPLICATES = 50, 1000
MOST_VALUES = 1 << 25  # cells x replicates


class _Sampled(NamedTuple):
    """A chunk's units."""

    weights: Array
    clusters: Array  # the PSU, or else the stratum
    roots: Array  # √Σ w² over the records that a unit stands for
    draws: Array  # how many times it was sampled: once for a household, and once for each record of a cell
    records: Array
    ranks: Array  # in an order that depends on the data alone


def _sampled(groups: Groups, calibrated: Calibrated, members: Members, units: Units) -> _Sampled:
    grouping, cells = Grouping.of(members), members.cells
    factors = calibrated.factors(units)[0]
    weights = factors * units.weights[0]
    ranks = np.argsort(np.argsort(hashes(members)[grouping.firsts], kind="stable"))
    clusters = groups.codes(cells)[grouping.firsts]
    if members.households is None:
        return _Sampled(weights, clusters, factors * np.sqrt(cells.squares), cells.units, cells.units, ranks)
    return _Sampled(weights, clusters, weights, np.ones(len(weights)), np.bincount(grouping.owners), ranks)


def _by_cluster(clusters: int, sampled: _Sampled) -> Array:
    columns = [ratio(sampled.weights, sampled.roots) ** 2, sampled.draws, sampled.records]
    return np.array([np.bincount(sampled.clusters, column, clusters) for column in columns])


def _size(sampled: _Sampled) -> int:
    return len(sampled.weights)


@dataclass(frozen=True)
class _Plan:
    """The sampling units are numbered: PSUs, or else the units chunk after chunk. Unit k is in group k mod `count`."""

    groups: Groups
    count: int
    strata: Array  # of each cluster
    seed: int

    def signs(self, first: int, size: int) -> Array:
        return generator(self.seed, first, size).choice([-1.0, 1.0], size)

    def own(self, first: int, sampled: _Sampled) -> SparseMatrix:
        """The change of each unit's weight in its own group: units x replicates."""
        size, inflation = len(sampled.weights), np.sqrt(self.groups.inflation)[sampled.clusters]
        if self.groups.is_by_record:
            numbers, changes = first + sampled.ranks, self.signs(first, size)[sampled.ranks] * sampled.roots
        else:
            numbers, changes = sampled.clusters, self.signs(0, len(self.strata))[sampled.clusters] * sampled.weights
        return scipy.sparse.csr_array(
            (inflation * changes, (np.arange(size), numbers % self.count)), (size, self.count)
        )

    def in_strata(self, sampled: _Sampled, values: Array) -> SparseMatrix:
        """Units x strata."""
        places = np.arange(len(values)), self.strata[sampled.clusters]
        return scipy.sparse.csr_array((values, places), (len(values), self.strata.max() + 1))


def _starts(calibrated: Calibrated, sampled: _Sampled, units: Units) -> Array:
    return calibrated.weighing.start(units) * (sampled.weights != 0)


def _moments(
    plan: _Plan, calibrated: Calibrated, first: int, sampled: _Sampled, units: Units
) -> tuple[SparseMatrix, SparseMatrix, SparseMatrix, Array | SparseMatrix]:
    """Σ x times the own changes; Σ w x in each stratum; the strata's loads on each replicate; and Σ d x x'."""
    own, across = plan.own(first, sampled), units.entries.matrix.T
    loads = plan.in_strata(sampled, ratio(sampled.weights, sampled.roots**2)).T @ own
    totals = across @ plan.in_strata(sampled, sampled.weights)
    return across @ own, totals, loads, units.entries.gram(_starts(calibrated, sampled, units))


def _shifts_of_psus(plan: _Plan) -> Array:
    """Strata x replicates: what takes each stratum's mean from its PSUs. One that stands alone keeps its total."""
    groups, count = plan.groups, len(plan.strata)
    shares = plan.signs(0, count) * np.sqrt(groups.inflation) * (groups.units > 1) / groups.units
    places = plan.strata, np.arange(count) % plan.count
    return scipy.sparse.coo_array((shares, places), (plan.strata.max() + 1, plan.count)).toarray()


def _centring(groups: Groups, sums: Array) -> Array:
    """κ of each stratum, such that (I − κ v v')² = I − v v' / m, for its m draws and v = w / root."""
    lengths, draws, records = sums
    size = groups.units * ratio(draws, records)
    fixed = np.clip(ratio(lengths, size), 0, 1) * (size > 1)
    return ratio(1 - np.sqrt(1 - fixed), lengths)


@dataclass(frozen=True)
class Linearised:
    plan: _Plan
    calibrated: Calibrated
    firsts: Sequence[int]  # the number of each chunk's first unit
    shifts: Array  # strata x replicates
    coefficients: Array  # controls x replicates
    is_exact: bool

    def replicate_totals(self, number: int, sums: SparseMatrix, members: Members, units: Units) -> Array:
        """Σ (w + u) in each cell, after room for the first columns of `Cells.values`. `sums` is cells x units."""
        sampled = _sampled(self.plan.groups, self.calibrated, members, units)
        starts = scipy.sparse.diags_array(_starts(self.calibrated, sampled, units))
        explained = scipy.sparse.hstack([self.plan.in_strata(sampled, sampled.weights), starts @ units.entries.matrix])
        loads = np.pad(np.vstack([1 - self.shifts, -self.coefficients]), ((0, 0), (UNITS + 1, 0)))
        totals = (sums @ explained) @ loads
        own = (sums @ self.plan.own(self.firsts[number], sampled)).tocoo()
        totals[own.row, UNITS + 1 + own.col] += own.data
        return totals


def linearise(
    table: Table,
    chunks: Sequence[Chunk],
    calibrated: Calibrated,
    goals: Goals,
    se: Array,
    seed: int,
) -> Linearised | None:
    """None if the table has no room for enough replicates. A target with an error is one more source of variance."""
    groups = Groups.of(table)
    strata = np.array(groups.survey.strata or range(groups.size))
    room = min(MOST_VALUES // max(table.occupied, len(se), strata.max() + 1), MOST_REPLICATES)
    if room < FEWEST_REPLICATES:
        return None
    sampled = [tasks.submit(partial(_sampled, groups, calibrated), *chunk) for chunk in chunks]
    firsts = np.cumsum([0, *tasks.gather([tasks.submit(_size, chunk) for chunk in sampled])]).tolist()
    sampling_units, noisy = firsts[-1] if groups.is_by_record else groups.size, np.flatnonzero(se)
    plan = _Plan(groups, max(min(sampling_units + len(noisy), room), 2), strata, seed)
    own, totals, loads, gram = tasks.total(
        tasks.submit(partial(_moments, plan, calibrated, first), chunk, units)
        for first, chunk, (_, units) in zip(firsts, sampled, chunks, strict=False)
    )
    if groups.is_by_record:
        sums = tasks.total(tasks.submit(partial(_by_cluster, groups.size), chunk) for chunk in sampled)
        shifts = _centring(groups, sums)[:, None] * loads.toarray()
    else:
        shifts = _shifts_of_psus(plan)
    changes = own.toarray() - totals @ shifts
    changes[noisy, (sampling_units + np.arange(len(noisy))) % plan.count] -= (
        plan.signs(sampling_units, len(noisy)) * se[noisy]
    )
    scaling = goals.scaling[0]
    coefficients = solve_scaled(gram, scaling, goals.ridge[0] * scaling**2 + 1e-11, changes)
    return Linearised(plan, calibrated, firsts, shifts, coefficients, sampling_units + len(noisy) <= room)
