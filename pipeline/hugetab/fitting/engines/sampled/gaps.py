"""Monte Carlo EM, for a model with gaps that no junction tree holds: the sampled engine on completed records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting import notices
from hugetab.fitting.engines.sampled.completed import Hidden, complete
from hugetab.fitting.engines.sampled.engine import climb
from hugetab.fitting.engines.sampled.errors import errors_of
from hugetab.fitting.engines.sampled.reference import Reference, tractable_part
from hugetab.fitting.engines.sampled.trial import RECORDS, Information, Observed, Setting, Trial
from hugetab.fitting.inference.facial import open_directions
from hugetab.fitting.inference.support import possible_in
from hugetab.fitting.likelihoods.local import Local
from hugetab.fitting.problem import Problem, Solution, level_counts
from hugetab.fitting.solvers.coordinates import Equations
from hugetab.fitting.solvers.em import EM, IMPOSSIBLE_RECORD
from hugetab.fitting.solvers.starts import starting_effects
from hugetab.kernels import Array
from hugetab.models.curvature import Curvature, require_room
from hugetab.models.design import Design, symmetric
from hugetab.models.drawing.completions import Completer
from hugetab.models.factor import Factor, ratio
from hugetab.models.inference import Inference
from hugetab.models.model import empty_margins
from hugetab.notices import Notice
from hugetab.surveys.variance import Rows
from hugetab.tables.domain import Domain
from hugetab.tables.margins import join
from hugetab.tables.sampling import generator

START_STEPS = 30  # of exact EM on the reference
START_FLATTEN = 1.0  # keeps the reference off the boundary, which the whole model need not be on
SCORE_CHAINS = 64  # for each record's score in a survey; they add about 1 / 64 of the hidden variance


def _shared_out(problem: Problem) -> list[Array]:
    """The generators' margins, each coarse answer being shared among its levels as the one-way margin is."""
    sharing = []
    for variable, counts in zip(problem.table.domain.variables, level_counts(problem.table), strict=True):
        allowed = np.array([np.isin(np.arange(len(counts)), levels) for levels in variable.meanings]) * counts
        sharing.append(ratio(allowed, allowed.sum(axis=1, keepdims=True)))
    margins = []
    for scope, counts in zip(problem.model.generators, problem.table.margins(problem.model.generators), strict=True):
        for v in scope:  # each product moves the first axis to the end
            counts = np.tensordot(counts, sharing[v], (0, 0))
        margins.append(counts)
    return margins


def _unseen_cells(problem: Problem, observed: Array, rng: np.random.Generator) -> tuple[Array, list[Notice]]:
    """Random directions, as `Covariance.null`, that move the margin cells which may belong at zero; and a warning.

    No record is known to lie in such a cell, and all together tell less of it than one that was. The rounds take its
    count towards zero without getting there, so its coefficients would look finite.
    """
    design, generators, names = problem.design, problem.model.matched, []
    null = np.zeros((design.size, 2))
    for scope, counts in (
        [] if problem.options.ridge else zip(generators, problem.table.margins(generators), strict=True)
    ):
        shape = [problem.shape[v] for v in scope]
        is_unseen = counts[tuple(map(slice, shape))] == 0
        if is_unseen.any():
            is_unseen &= possible_in(problem.shape, problem.fixed, scope)
        for cell in np.argwhere(is_unseen):
            indicator = np.zeros(shape)
            indicator[tuple(cell)] = 1.0
            direction = design.beta([Factor(scope, indicator)])
            moved = np.flatnonzero(direction)
            if direction[moved] @ observed[np.ix_(moved, moved)] @ direction[moved] < 1:
                null += np.outer(direction, rng.normal(size=2))
                names.append(problem.table.domain.describe(scope, cell))
    warning = notices.maybe_on_boundary(len(names), names[:3])
    return null, [warning] if names else []


def _expected_rows(inference: Inference, domain: Domain, design: Design, seeds: Sequence[int], codes: Array) -> Array:
    chains, rng = np.array(SCORE_CHAINS), generator(*seeds, int(codes.sum()))
    blocks = Completer(inference, domain).blocks(codes, chains, chains, 1, rng)
    return np.concatenate([block.means(design) for _, block in blocks])


@dataclass(frozen=True, kw_only=True)
class GappedSetting(Setting):
    rough_margins: list[Array]

    @cached_property
    def margins(self) -> Array:
        return join(self.rough_margins)

    @cached_property
    def reference(self) -> Reference:
        options = self.problem.options.model_copy(update={"ridge": 0.0, "flatten": START_FLATTEN})
        part = tractable_part(replace(self.problem, options=options), self.rough_margins)
        return Reference(EM(part).climb(starting_effects(part), 1.0, START_STEPS).effects, part.fixed)

    def observe(self, trial: Trial) -> Observed:
        table, design = self.problem.table, self.problem.design
        filled = complete(table, design.generators, trial.inference, trial.draws / 2, (*trial.seeds, RECORDS))
        if not math.isfinite(filled.log_mass):
            raise InputError(IMPOSSIBLE_RECORD)
        own, hidden = self.own_cells(filled.table), Hidden(filled.pieces, design)
        return Observed(filled.table, filled.margins, own, filled.log_mass, filled.se, hidden)

    def ceiling(self, tables: Array, loglik: float) -> None:
        """The records' own mass is not known until they are completed."""

    def observed_information(self, trial: Trial, local: Local, matched: Array) -> Information:
        """The complete-data information less what the gaps hide (Louis, 1982).

        Both are sums over draws, so their difference cannot be told from zero where it is a small share of either.
        Such directions are given that much, and the coefficients that they dominate are left empty.
        """
        problem, hidden = self.problem, trial.observed.hidden
        assert hidden is not None
        whole = symmetric(replace(local, damping=0.0).gram(problem.design.features, matched))
        whole = whole if problem.penalty is None else np.asarray(whole + problem.penalty)
        curvature, observed = Curvature(whole), whole + symmetric(hidden.information())
        shares, vectors = np.linalg.eigh(curvature.whiten(curvature.whiten(observed).T))
        least_share = min(math.sqrt(curvature.rank / trial.draws), 0.5)
        is_weak, rng = shares < least_share, np.random.default_rng(0)
        unresolved, doubts = _unseen_cells(problem, observed, rng)
        weak = curvature.unwhiten(vectors[:, is_weak])
        loadings = whole @ weak
        observed += loadings * (least_share - shares[is_weak]) @ loadings.T
        raised = Curvature(observed)
        if is_weak.any():
            is_open = (weak**2).sum(axis=1) / least_share > raised.covariance.matrix.diagonal() / 2
            unresolved += is_open[:, None] * rng.normal(size=unresolved.shape)
            doubts.append(notices.maybe_not_identified(int(is_weak.sum()), least_share))
        return Information(observed, Equations.of_curvature(raised), unresolved if doubts else None, tuple(doubts))

    def score_rows(self, trial: Trial) -> Rows:
        return partial(_expected_rows, trial.inference, self.problem.table.domain, self.problem.design, trial.seeds)


def refuse_unsupported(problem: Problem) -> None:
    options, cure = problem.options, "Use a model that a junction tree can hold, with engine: exact."
    if problem.table.domain.has_latent:
        raise InputError(f"Sampled EM cannot fit latent variables. {cure}")
    if options.nuggets:
        raise InputError(f"Sampled EM takes no `nuggets`. Use `ridge`. Or else: {cure}")
    if options.asks_for_recipe:
        raise InputError("Uniform zeros and `likelihood` are for complete tables. With gaps, leave them out.")
    problem.refuse_flatten("sampled")
    require_room(problem.parameters, "Sampled EM")


def solve_sampled(problem: Problem, warm: Sequence[Factor] | None, errors: bool = True) -> tuple[Solution, Trial]:
    """The solution, and the trial that it is."""
    margins = _shared_out(problem)
    # No record allows these margin cells, so the likelihood wants them at zero.
    zeros = [] if problem.options.ridge else empty_margins(problem.model, margins)
    outcome, solution = climb(GappedSetting(problem, zeros, rough_margins=margins), warm)
    checked = outcome.checked
    if errors:
        directions = None if problem.options.ridge else open_directions(checked.trial.observed.table, problem.design)
        solution = errors_of(solution, checked, directions)
    identified = True if checked.information and checked.information.unresolved is None else None
    return replace(solution, facts=(*solution.facts, ("identified", identified))), checked.trial
