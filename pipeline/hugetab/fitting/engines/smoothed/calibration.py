"""Main effects that give a pseudo-likelihood fit the data's one-way margins.

Conditionals say little of how the mass is shared between groups that no single change of level connects, such as
children and adults. So the main effects are fitted again, by the likelihood itself, on weighted draws from the model
(Geyer and Thompson, 1992).
"""

import logging
import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse

from hugetab.cluster import tasks
from hugetab.fitting import notices
from hugetab.fitting.engines.sampled.batches import draw_batch
from hugetab.fitting.engines.sampled.boost import Boost, plan_boost
from hugetab.fitting.engines.sampled.reference import Reference, is_drawable
from hugetab.fitting.likelihoods.objective import Penalised
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers.newton import maximise
from hugetab.kernels import Array
from hugetab.models.curvature import Curvature
from hugetab.models.design import Design, total_gram
from hugetab.models.drawing import annealing
from hugetab.models.drawing.annealing import GROUPS
from hugetab.models.factor import Factor, Sum
from hugetab.models.model import Model, summed_margins
from hugetab.notices import Notice
from hugetab.tables.cells import COUNT, Cells
from hugetab.tables.margins import Stack
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")
PILOT_DRAWS, DRAWS_A_UNIT, FEWEST_DRAWS, MOST_DRAWS = 3e4, 16, 1e5, 4e5
MOST_ROUNDS = 10
NEAR = 0.1  # nats by which the last round may move the distribution: its draws then still stand for it
LEASH = 1.0  # draws' worth of ridge on a round's move, which leaves a level that was hardly drawn where it is
MISSED_SHARE = 0.02  # of the units, beyond chance, by which a two-way margin may differ from the data's
CALIBRATION = 6  # a stream of random numbers


def _unboosted(boost: Boost, scale: float, cells: Cells) -> Cells:
    return replace(cells, values=scale * cells.values / boost(cells.codes())[:, None])


def _tilted(tilt: Sum, cells: Cells) -> Cells:
    return replace(cells, values=cells.values * np.exp(np.minimum(tilt(cells.codes()), 300.0))[:, None])


def _totals(design: Design, cells: Cells) -> Array:
    """X'w."""
    flat = np.zeros(design.generators.size)
    for block in cells.blocks():
        design.generators.scatter(block.codes(), block.counts, flat)
    return np.asarray(design.spread.T @ flat)


def _carried(design: Design, stack: Stack, tables: Array, cells: Cells) -> Array:
    """X'W times the change in η that each column of tables makes."""
    sums, columns = np.zeros((design.size, tables.shape[1])), np.ascontiguousarray(tables.T, dtype=float)
    for block in cells.blocks():
        codes = block.codes()
        changes = np.column_stack([stack.lookup(codes, column) for column in columns])
        sums += design.rows(codes).T @ (block.counts[:, None] * changes)
    return sums


@dataclass(frozen=True)
class _Tilting:
    """The Poisson likelihood of a change in the main effects."""

    design: Design
    totals: Array
    draws: Table
    information_cost = 20.0

    def after(self, beta: Array) -> Table:
        return self.draws.map(partial(_tilted, Sum(self.design.shape, self.design.factors(beta))))

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        fitted = self.after(beta).reduce(partial(_totals, self.design))
        return float(self.totals @ beta - fitted[0]), self.totals - fitted

    def information(self, beta: Array) -> Array:
        return total_gram(self.after(beta), partial(self.design.gram, column=COUNT))


@dataclass(frozen=True)
class Calibrated:
    problem: Problem
    design: Design  # of the main effects
    tilt: Array  # in its coordinates: added to the fit, this gives log p
    draws: Table  # from the result, weighted to the data's total; the first chunks are the independent pieces
    pieces: int
    leash: float
    converged: bool

    @cached_property
    def _group_errors(self) -> Array:
        """Columns whose products estimate the covariance of the draws' X'w."""
        pieces = self.draws.chunks[: self.pieces]
        totals = np.array(tasks.gather([tasks.submit(partial(_totals, self.design), piece) for piece in pieces]))
        groups = totals.reshape(-1, GROUPS, self.design.size).sum(axis=0)
        return (groups - groups.mean(axis=0)).T * math.sqrt(GROUPS / (GROUPS - 1))

    @property
    def normaliser_se(self) -> float:
        return float(np.linalg.norm(self._group_errors[0])) / self.problem.table.total

    def response(self, stack: Stack, errors: Array, in_totals: Array, rng: np.random.Generator) -> Array:
        """How the tilt moves with errors in the generators' tables and in the data's X'n, and with the draws' own."""
        information = total_gram(self.draws, partial(self.design.gram, column=COUNT))
        curvature = Curvature(information + self.leash * np.diag(np.arange(self.design.size) > 0))
        monte_carlo = self._group_errors @ rng.normal(size=(GROUPS, errors.shape[1]))
        carried = self.draws.reduce(partial(_carried, self.design, stack, errors))
        return curvature.solve(in_totals + monte_carlo - carried)

    def doubts(self) -> list[Notice]:
        """Nothing holds the two-way margins to the data's, so they are a check."""
        problem, edges, worst = self.problem, self.problem.model.edges, (0.0, 0.0, (0, 0))
        observed = summed_margins(problem.model, problem.margins, edges)
        for edge, seen, drawn in zip(edges, observed, self.draws.margins(edges) if edges else [], strict=True):
            distance = float(np.abs(seen - drawn).sum()) / 2 / problem.table.total
            chance = float(np.sqrt(drawn * (1 + self.leash)).sum()) / 2 / problem.table.total
            worst = max(worst, (distance - chance, distance, edge))
        excess, distance, edge = worst
        return [notices.margin_missed(problem.table.domain.named(edge), distance)] if excess > MISSED_SHARE else []


def calibrate_margins(problem: Problem, effects: list[Factor], reference: Reference) -> Calibrated:
    shape, total, seed = problem.shape, problem.table.total, problem.options.seed or 0
    design = Design(shape, Model.of(len(shape)), problem.basis)
    one_way = [total * counts / counts.sum() for counts in problem.one_way]
    margins = [Factor((v,), counts) for v, counts in enumerate(one_way)]
    tilt, is_near = np.zeros(design.size), False
    for number in range(MOST_ROUNDS):
        is_last, seeds = is_near or number == MOST_ROUNDS - 1, (seed, CALIBRATION, number)
        target = effects + design.factors(tilt) + problem.fixed
        tuned = (
            annealing.exact(shape, target)
            if is_drawable(problem)
            else annealing.tune(shape, reference.factors, target, generator(*seeds))
        )
        wanted = float(np.clip(DRAWS_A_UNIT * total, FEWEST_DRAWS, MOST_DRAWS)) if is_last else PILOT_DRAWS
        boost = plan_boost(shape, margins, [], wanted, tuned.sampler.draws_a_chain)
        batch = draw_batch(problem.table.domain, target, tuned, boost, one_way, seeds)
        drawn = Table(problem.table.domain, (*batch.pieces, *batch.scouted), round(batch.draws), 0.0)
        mass = drawn.map(partial(_unboosted, boost, 1 / batch.worth)).total
        tilting = _Tilting(
            design, design.totals(one_way), drawn.map(partial(_unboosted, boost, total / mass / batch.worth))
        )
        leash = LEASH * total / batch.worth
        ridge = scipy.sparse.diags_array(leash * (np.arange(design.size) > 0))
        optimum = maximise(Penalised(tilting, ridge), np.zeros(design.size), tolerance=1e-4 * leash)
        tilt += optimum.beta
        tilt[0] -= batch.log_scale + math.log(mass)
        moved = optimum.value / total + 1 - (design.size - 1) / batch.worth / 2  # less what chance would move it
        log.debug(
            "Calibration %d: %d steps a chain, worth %.0f, moved %.3g", number, tuned.sampler.steps, batch.worth, moved
        )
        is_near = optimum.converged and moved <= NEAR
        if is_last:
            break
    return Calibrated(problem, design, tilt, tilting.after(optimum.beta), len(batch.pieces), leash, is_near)
