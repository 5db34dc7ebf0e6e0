"""Coefficients on trial: the draws from their model, and what those and the data say of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hugetab.fitting.engines.sampled import check
from hugetab.fitting.engines.sampled.batches import Batch, draw_batch
from hugetab.fitting.engines.sampled.boost import plan_boost
from hugetab.fitting.engines.sampled.progress import FEWEST_DRAWS
from hugetab.fitting.engines.sampled.reference import Reference, fit_reference, is_drawable
from hugetab.fitting.likelihoods.objective import Objective
from hugetab.fitting.likelihoods.sample import SampleLikelihood
from hugetab.fitting.problem import Annealing, Problem
from hugetab.fitting.solvers.starts import starting_beta
from hugetab.kernels import Array
from hugetab.models.curvature import Curvature
from hugetab.models.drawing import annealing
from hugetab.models.drawing.annealing import Tuned
from hugetab.models.factor import Factor, shifted
from hugetab.notices import Notice
from hugetab.surveys.variance import Rows
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

PILOT, RECORDS, CHECK = 3, 4, 5  # streams of random numbers, after those of a batch
FEWEST_CHECKING, MOST_CHECKING = 1e5, 2e7  # draws, for an estimate that was made without them


@dataclass(frozen=True)
class Observed:
    """What the records say under some coefficients."""

    table: Table  # with any gaps filled by draws
    totals: Array  # X'n: one row, or a row for each group of draws
    log_mass: float  # Σ n log Σ exp(η), the inner sum being over the cells that a record allows; up to a constant
    se: float = 0.0  # of log_mass
    hidden: Objective | None = None  # the observed-data likelihood less that of `table`


@dataclass(frozen=True)
class Information:
    matrix: Array  # its upper triangle, with the user's ridge
    checking: Curvature  # the same with the leash, which keeps a rare stray draw from counting as a large excess
    unresolved: Array | None = None  # as `Covariance.null`: directions in which the draws cannot tell it from zero
    notices: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class Setting:
    """What all the trials of one fit share. This one is for a complete table."""

    problem: Problem
    zeros: list[Factor]  # cells fitted at zero

    @property
    def margins(self) -> list[Array]:
        """Of the generators."""
        return self.problem.margins

    @cached_property
    def reference(self) -> Reference:
        return fit_reference(self.problem)

    def starts(self, warm: Sequence[Factor] | None) -> list[Array]:
        """The first trials: the reference, and any estimates that are at hand."""
        return [starting_beta(self.problem, near) for near in (self.reference.effects, warm) if near]

    def observe(self, trial: "Trial") -> Observed:
        totals = self.problem.design.totals(self.margins)
        return Observed(self.problem.table, totals[None], float(totals @ trial.beta))

    def ceiling(self, beta: Array, loglik: float) -> float | None:
        """The log total at which β would be worse than the log-likelihood by a nat for each unit."""
        return (float(self.problem.design.totals(self.margins) @ beta) - loglik) / self.problem.table.total + 1

    def information(
        self, trial: "Trial", likelihood: SampleLikelihood, stiffness: float, complete: Array, leashed: Curvature
    ) -> Information:
        """That of the records. `complete` is the sample's over its stiffness, and without gaps that is all."""
        penalty = self.problem.penalty
        return Information(complete if penalty is None else np.asarray(complete + penalty), leashed)

    def score_rows(self, trial: "Trial") -> Rows:
        return self.problem.design.rows


@dataclass(frozen=True)
class Trial:
    """Nothing is drawn until it is wanted, and the same number always gives the same draws."""

    setting: Setting
    number: int
    beta: Array
    draws: float
    ceiling: float | None = None  # a log total that shows it to be a runaway, which is not worth long chains

    @property
    def seeds(self) -> tuple[int, int]:
        return self.setting.problem.options.seed or 0, self.number

    @cached_property
    def factors(self) -> list[Factor]:
        problem = self.setting.problem
        return problem.design.factors(self.beta) + problem.fixed + self.setting.zeros

    @cached_property
    def tuned(self) -> Tuned:
        problem = self.setting.problem
        if is_drawable(problem):
            return annealing.exact(problem.shape, self.factors)
        rng = generator(*self.seeds, PILOT)
        return annealing.tune(
            problem.shape, self.setting.reference.factors, self.factors, rng, self.ceiling or math.inf
        )

    def _draw(self, draws: float, seeds: tuple[int, ...]) -> Batch:
        setting, problem = self.setting, self.setting.problem
        margins = list(map(Factor, problem.model.generators, setting.margins))
        boost = plan_boost(problem.shape, margins, setting.zeros, draws, self.tuned.sampler.draws_a_chain)
        one_way = problem.one_way
        return draw_batch(self.observed.table.domain, self.factors, self.tuned, boost, one_way, seeds)

    @cached_property
    def batch(self) -> Batch:
        return self._draw(self.draws, self.seeds)

    @cached_property
    def observed(self) -> Observed:
        return self.setting.observe(self)

    @cached_property
    def drawn_normaliser(self) -> check.Normaliser:
        """However few draws the user allows the sample, the check has enough of its own."""
        batch = self.batch if self.draws >= FEWEST_DRAWS else self._draw(FEWEST_DRAWS, (*self.seeds, CHECK))
        return check.by_draws(self.observed.table, self.setting.problem.design.generators, batch)

    @cached_property
    def normaliser(self) -> check.Normaliser:
        problem = self.setting.problem
        return check.by_messages(problem, self.factors) if check.is_exact(problem) else self.drawn_normaliser

    def scores(self, normaliser: check.Normaliser) -> Array:
        """Of the whole likelihood, less the ridge's pull: a row for each independent estimate."""
        problem = self.setting.problem
        scores = self.observed.totals - problem.table.total * (normaliser.margins @ problem.design.spread)
        return scores if problem.penalty is None else scores - problem.penalty @ self.beta

    @property
    def loglik(self) -> float:
        """Less the ridge, and up to a constant."""
        problem = self.setting.problem
        ridge = 0.0 if problem.penalty is None else float(self.beta @ (problem.penalty @ self.beta)) / 2
        return self.observed.log_mass - problem.table.total * self.normaliser.log_total - ridge

    @property
    def loglik_se(self) -> float:
        return math.hypot(self.setting.problem.table.total * self.normaliser.se, self.observed.se)

    @property
    def effects(self) -> list[Factor]:
        """With the fixed factors and the zeros they sum to log p."""
        effects = self.setting.problem.design.factors(self.beta)
        # An effect means nothing under an empty margin, and may be large there. The exact engines put zeros there too.
        # Not in a structured model, whose other cells share their parameters with those.
        empty = {zero.scope: zero.values for zero in self.setting.zeros if not self.setting.problem.model.structure}
        effects = [Factor(effect.scope, effect.values + empty.get(effect.scope, 0.0)) for effect in effects]
        return shifted(effects, -self.normaliser.log_total)

    @property
    def annealing(self) -> Annealing | None:
        if check.is_exact(self.setting.problem):
            return None
        return Annealing(self.setting.reference.factors, self.normaliser.se)


def one_trial(setting: Setting, beta: Array) -> Trial:
    """For an estimate that has no normaliser of its own."""
    draws = setting.problem.options.zeros.fixed_ratio * setting.problem.table.occupied
    return Trial(setting, 0, beta, min(max(draws, FEWEST_CHECKING), MOST_CHECKING))
