"""A model on trial: the draws from it, and what those and the data say of it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.engines.sampled import stream
from hugetab.fitting.engines.sampled.reference import Reference, drawable_cells, fit_reference
from hugetab.fitting.engines.sampled.strata import stratify
from hugetab.fitting.engines.sampled.stream import Drawn, Normaliser, Stream
from hugetab.fitting.likelihoods.local import Local
from hugetab.fitting.problem import Annealing, Problem
from hugetab.fitting.solvers.coordinates import Coefficients, Coordinates, Equations, TermCells
from hugetab.kernels import Array
from hugetab.models.factor import Factor, factors_of, independence, shifted, uniform, zeros_of
from hugetab.models.inference import ByTree, Inference, infer
from hugetab.models.potentials import Potentials
from hugetab.models.smoothing import Prior
from hugetab.notices import Notice
from hugetab.surveys.variance import Rows
from hugetab.tables.cells import Cells
from hugetab.tables.domain import without_gaps
from hugetab.tables.margins import Stack, join
from hugetab.tables.sampling import generator, rarity, thin_by_rarity
from hugetab.tables.table import Table

PILOT, RECORDS = 3, 4  # streams of random numbers, after those of the draws
FEWEST_DRAWS = 1 << 14
FEWEST_KEPT, KEPT_A_PARAMETER = 1 << 15, 24  # of the draws, for the information
UNSEEN_COUNT = 0.5  # taken for an empty margin cell that is not fitted at zero
CHECKING_WORK = 5e7  # cells swept, up to which messages are a quicker check than draws


class Correction(Protocol):
    def evaluate(self, change: Array) -> tuple[float, Array]: ...

    def information(self) -> Array: ...


@dataclass(frozen=True)
class Observed:
    """What the records say under the model on trial."""

    table: Table  # with any gaps filled by draws
    margins: Array  # of the generators: one row, or a row for each group of draws
    own: tasks.Handle[Cells]  # the occupied cells that stand for themselves, with counts that stand for the table's
    log_mass: float  # Σ n log Σ exp(η), the inner sum being over the cells that a record allows; up to a constant
    se: float = 0.0  # of log_mass
    hidden: Correction | None = None  # the observed-data likelihood less that of `table`


class Information(NamedTuple):
    """That of records with gaps."""

    matrix: Array  # with the user's ridge
    equations: Equations
    unresolved: Array | None  # as `Covariance.null`: directions in which the draws cannot tell it from zero
    notices: tuple[Notice, ...]


@dataclass(frozen=True)
class Setting:
    """What all the trials of one fit share. This one is for a complete table."""

    problem: Problem
    zeros: list[Factor]  # cells fitted at zero
    prior: Prior | None = None
    effective_parameters: float | None = None  # under that prior
    prior_centre: Array | float = 0.0  # in the prior's own coordinates

    @cached_property
    def generators(self) -> Stack:
        return Stack(self.problem.shape, self.problem.model.generators)

    @cached_property
    def margins(self) -> Array:
        return join(self.problem.margins)

    @cached_property
    def coordinates(self) -> Coordinates:
        is_plain = self.problem.is_scalable and not self.problem.has_gaps
        return TermCells(self.problem, self.prior) if is_plain else Coefficients(self.problem)

    @cached_property
    def centre(self) -> Array | float:
        """Of the prior, in the coordinates."""
        if self.prior is None or isinstance(self.prior_centre, float):
            return 0.0
        return self.coordinates.of(self.prior.spectrum.factors(self.prior_centre))

    @cached_property
    def parameters(self) -> float:
        """Those that the data determines: about all but the intercept and one for each empty margin cell."""
        if self.effective_parameters is not None:
            return max(self.effective_parameters, 1.0)
        design = self.problem.design
        is_empty = (design.spread.T @ self.margins == 0) & design.is_indicator
        return max(design.size - 1 - int(is_empty.sum()), 1)

    @cached_property
    def reference(self) -> Reference:
        return fit_reference(self.problem)

    @cached_property
    def stratum_counts(self) -> Array:
        """The margins, as a guide to which cells need chains of their own. A prior holds the empty ones in place."""
        inside = [zero for zero in zeros_of(self.zeros) if zero.scope in self.problem.model]
        is_possible = np.isfinite(Potentials.within(self.generators, inside).values)
        return np.where(self.margins > 0, self.margins, UNSEEN_COUNT * is_possible * (self.prior is None))

    @property
    def kept(self) -> int:
        return round(max(FEWEST_KEPT, KEPT_A_PARAMETER * self.parameters))

    def own_cells(self, table: Table) -> tasks.Handle[Cells]:
        """Every occupied cell of a small table, and else a sample in which the rare ones are sure to be."""
        return thin_by_rarity(table, max(self.kept // 2, FEWEST_KEPT), self.generators, self.margins)

    @cached_property
    def _own(self) -> tasks.Handle[Cells]:
        return self.own_cells(self.problem.table)

    def observe(self, trial: "Trial") -> Observed:
        return Observed(self.problem.table, self.margins[None], self._own, float(self.margins @ trial.tables))

    def ceiling(self, tables: Array, loglik: float) -> float | None:
        """The log total at which the tables would be worse than the log-likelihood by a nat for each unit."""
        return (float(self.margins @ tables) - loglik) / self.problem.table.total + 1

    def observed_information(self, trial: "Trial", local: Local, matched: Array) -> Information | None:
        """None without gaps, since the sample's is then all there is."""
        return None

    def score_rows(self, trial: "Trial") -> Rows:
        return self.problem.design.rows


@dataclass(frozen=True)
class Trial:
    """Nothing is drawn until it is wanted, and the same number always gives the same draws."""

    setting: Setting
    number: int
    tables: Array  # the generators'
    draws: float
    ceiling: float | None = None  # a log total that shows it to be a runaway, which is not worth long chains

    @property
    def problem(self) -> Problem:
        return self.setting.problem

    @property
    def seeds(self) -> tuple[int, int]:
        return self.problem.options.seed or 0, self.number

    @cached_property
    def factors(self) -> list[Factor]:
        return factors_of(self.setting.generators, self.tables) + self.problem.fixed + self.setting.zeros

    @cached_property
    def inference(self) -> Inference:
        return infer(
            self.problem.shape,
            self.factors,
            largest_tree=drawable_cells(self.problem),
            reference=lambda: self.setting.reference.factors,
            rng=generator(*self.seeds, PILOT),
            ceiling=self.ceiling or math.inf,
        )

    @cached_property
    def observed(self) -> Observed:
        return self.setting.observe(self)

    @cached_property
    def drawn(self) -> Drawn:
        setting, problem, inference = self.setting, self.problem, self.inference
        strata = stratify(
            setting.generators, setting.stratum_counts, problem.table.total, self.draws, inference.draws_a_chain
        )
        domain = without_gaps(problem.table.domain)
        source = Stream(
            domain, inference, inference.log_total, setting.generators, rarity(setting.margins), strata, setting.kept
        )
        scout_starts = [independence(problem.one_way), uniform(problem.one_way)]
        return stream.draw(source, self.observed.own, scout_starts, self.seeds)

    @cached_property
    def _by_tree(self) -> ByTree:
        return ByTree(self.problem.shape, self.factors)

    @cached_property
    def normaliser(self) -> Normaliser:
        """For the check. However few draws the user allows the steps, it has enough of its own."""
        problem = self.problem
        if not problem.is_tangled and problem.tree.work(problem.model.generators) <= CHECKING_WORK:
            beliefs = self._by_tree.beliefs
            margins = join([beliefs.margin(scope) for scope in problem.model.generators])
            return Normaliser(beliefs.log_total, 0.0, margins[None])
        if self.draws < FEWEST_DRAWS:
            return Trial(self.setting, self.number + (1 << 20), self.tables, FEWEST_DRAWS).normaliser
        return self.drawn.normaliser

    @property
    def log_probabilities(self) -> Potentials:
        """Of possible cells, but for the offsets, which all trials share."""
        return Potentials.of(
            self.problem.shape, shifted(factors_of(self.setting.generators, self.tables), -self.normaliser.log_total)
        )

    def residuals(self, normaliser: Normaliser) -> Array:
        """The score by the generators' tables: a row for each independent estimate."""
        return self.observed.margins - self.problem.table.total * normaliser.margins

    @property
    def loglik(self) -> float:
        """Up to a constant, and without any prior."""
        return self.observed.log_mass - self.problem.table.total * self.normaliser.log_total

    @property
    def loglik_se(self) -> float:
        return math.hypot(self.problem.table.total * self.normaliser.se, self.observed.se)

    @property
    def log_total(self) -> float:
        """The best that can be had, for handing over. The same goes for the next three."""
        return self.normaliser.log_total if self.problem.is_tangled else self._by_tree.log_total

    @property
    def annealing(self) -> Annealing | None:
        return Annealing(self.setting.reference.factors, self.normaliser.se) if self.problem.is_tangled else None

    @property
    def reported_se(self) -> float | None:
        """Of the log-likelihood."""
        return (self.loglik_se if self.problem.is_tangled else self.observed.se) or None

    @property
    def effects(self) -> list[Factor]:
        """With the fixed factors and the zeros they sum to log p."""
        effects = factors_of(self.setting.generators, self.tables)
        # An effect means nothing under an empty margin, and may be large there. The exact engines put zeros there too.
        # Not in a structured model, whose other cells share their parameters with those.
        empty = {zero.scope: zero.values for zero in self.setting.zeros if not self.problem.model.structure}
        effects = [Factor(effect.scope, effect.values + empty.get(effect.scope, 0.0)) for effect in effects]
        return shifted(effects, -self.log_total)


def one_trial(setting: Setting, beta: Array) -> Trial:
    """For the design's coefficients, if they were estimated without a normaliser."""
    problem = setting.problem
    draws = np.clip(problem.options.zeros.fixed_ratio * problem.table.occupied, 1e5, 2e7)
    return Trial(setting, 0, problem.design.spread @ beta, float(draws))
