"""Monte Carlo EM, for a model with gaps that no junction tree holds: the sampled engine on completed records."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hugetab.errors import InputError, some
from hugetab.fitting.curvature import Curvature, require_room
from hugetab.fitting.facial import open_directions
from hugetab.fitting.irwls import SampleLikelihood
from hugetab.fitting.newton import maximise, penalise
from hugetab.fitting.problem import Problem, Solution, level_counts
from hugetab.fitting.reference import Reference, tractable_part
from hugetab.fitting.sampled.engine import solution_of
from hugetab.fitting.sampled.rounds import Rounds
from hugetab.fitting.sampled.trial import RECORDS, Information, Observed, Setting, Trial
from hugetab.fitting.support import possible_in
from hugetab.fitting.survey import Rows
from hugetab.incomplete.completed import Hidden, complete
from hugetab.incomplete.em import EM, IMPOSSIBLE_RECORD, independence
from hugetab.kernels import Array
from hugetab.models.annealing import Sampler
from hugetab.models.completions import Completer
from hugetab.models.design import Design, symmetric
from hugetab.models.factor import Factor, forbid, ratio
from hugetab.tables.domain import Domain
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


def _unseen_cells(problem: Problem, observed: Array, rng: np.random.Generator) -> tuple[Array, list[str]]:
    """Random directions, as `Covariance.null`, that move the margin cells which may belong at zero; and a warning.

    No record is known to lie in such a cell, and all together tell less of it than one that was. The rounds take its
    count towards zero without getting there, so its coefficients would look finite.
    """
    design, generators, names = problem.design, problem.model.generators, []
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
    warning = (
        f"The estimate may lie on the boundary: no record is known to lie in {len(names):,} margin cell(s), such as "
        f"{some(names, 3)}, and their coefficients are left empty. Merge levels, or set `ridge`."
    )
    return null, [warning] if names else []


def _expected_rows(sampler: Sampler, domain: Domain, design: Design, seeds: Sequence[int], codes: Array) -> Array:
    chains, rng = np.array(SCORE_CHAINS), generator(*seeds, int(codes.sum()))
    blocks = Completer(sampler, domain).blocks(codes, chains, chains, 1, rng)
    return np.concatenate([block.means(design) for _, block in blocks])


@dataclass(frozen=True)
class GappedSetting(Setting):
    rough_margins: list[Array]

    @property
    def margins(self) -> list[Array]:
        return self.rough_margins

    @cached_property
    def reference(self) -> Reference:
        options = self.problem.options.model_copy(update={"ridge": 0.0, "flatten": START_FLATTEN})
        part = tractable_part(replace(self.problem, options=options), self.rough_margins)
        return Reference(EM(part).climb(independence(part), 1.0, START_STEPS).effects, part.fixed)

    def observe(self, trial: Trial) -> Observed:
        table, design = self.problem.table, self.problem.design
        filled = complete(table, design.generators, trial.tuned.sampler, trial.draws / 2, (*trial.seeds, RECORDS))
        if not math.isfinite(filled.log_mass):
            raise InputError(IMPOSSIBLE_RECORD)
        hidden = Hidden(filled.pieces, design, trial.beta)
        return Observed(filled.table, filled.margins @ design.spread, filled.log_mass, filled.se, hidden)

    def ceiling(self, beta: Array, loglik: float) -> None:
        """The records' own mass is not known until they are completed."""

    def information(
        self, trial: Trial, likelihood: SampleLikelihood, stiffness: float, complete: Array, leashed: Curvature
    ) -> Information:
        """The complete-data information less what the gaps hide (Louis, 1982).

        Both are sums over draws, so their difference cannot be told from zero where it is a small share of either.
        Such directions are given that much, and the coefficients that they dominate are left empty.
        """
        problem, hidden = self.problem, trial.observed.hidden
        assert hidden is not None
        # At the sample's own maximum its margins are the completed table's, and most of their noise cancels.
        start = trial.beta.copy()
        start[0] += math.log(problem.table.total) - trial.normaliser.log_total
        matched = maximise(penalise(likelihood, problem.penalty), start, leashed.times(stiffness), 1e-3 * leashed.rank)
        whole = symmetric(likelihood.information(matched.beta)) / stiffness
        whole = whole if problem.penalty is None else np.asarray(whole + problem.penalty)
        curvature, observed = Curvature(whole), whole + symmetric(hidden.information(trial.beta))
        shares, vectors = np.linalg.eigh(curvature.whiten(curvature.whiten(observed).T))
        least_share = min(math.sqrt(curvature.rank / trial.draws), 0.5)
        is_weak, rng = shares < least_share, np.random.default_rng(0)
        unresolved, warnings = _unseen_cells(problem, observed, rng)
        weak = curvature.unwhiten(vectors[:, is_weak])
        loadings = whole @ weak
        observed += loadings * (least_share - shares[is_weak]) @ loadings.T
        raised = Curvature(observed)
        if is_weak.any():
            is_open = (weak**2).sum(axis=1) / least_share > raised.covariance.matrix.diagonal() / 2
            unresolved += is_open[:, None] * rng.normal(size=unresolved.shape)
            warnings.append(
                f"{is_weak.sum():,} combination(s) of the parameters hold under {least_share:.0%} of the information "
                "that complete records would, which the draws cannot tell from none. The model may not be identified "
                "there; coefficients that rest on them are left empty. Leave out terms of variables that are seldom "
                "answered together, or set `ridge`."
            )
        return Information(observed, raised, unresolved if warnings else None, tuple(warnings))

    def score_rows(self, trial: Trial) -> Rows:
        return partial(_expected_rows, trial.tuned.sampler, self.problem.table.domain, self.problem.design, trial.seeds)


def refuse_unsupported(problem: Problem) -> None:
    options, cure = problem.options, "Use a model that a junction tree can hold, with engine: exact."
    if any(variable.latent for variable in problem.table.domain.variables):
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
    pairs = [] if problem.options.ridge else zip(problem.model.generators, margins, strict=True)
    zeros = [forbid(scope, counts == 0) for scope, counts in pairs if not counts.all()]
    setting = GappedSetting(problem, zeros, margins)
    starts = [problem.design.beta(factors) for factors in (setting.reference.effects, warm) if factors]
    verdict = Rounds(setting).climb(starts)
    directions = None
    if errors and not problem.options.ridge:
        directions = open_directions(verdict.trial.observed.table, problem.design)
    solution = solution_of(verdict, len(starts), directions, errors)
    identified = True if verdict.information and verdict.information.unresolved is None else None
    return replace(solution, facts=(*solution.facts, ("identified", identified))), verdict.trial
