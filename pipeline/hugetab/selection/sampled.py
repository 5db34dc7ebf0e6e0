"""The stepwise search for tangled models. Likelihoods are comparable on one sample only, so one is drawn for all.

A round screens every candidate in one pass, gets the information of the best ones in a second, chooses moves on the
quadratic approximation, refits, and is kept only if the criterion improves.
"""

import logging
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from hugetab.fitting import ipf
from hugetab.fitting.curvature import MOST_PARAMETERS, Curvature, parameter_limit, require_room
from hugetab.fitting.irwls import Sample, SampleLikelihood
from hugetab.fitting.newton import Optimum, Penalised, maximise
from hugetab.fitting.problem import Problem
from hugetab.fitting.sampled.proposal import chain_of_logits
from hugetab.fitting.sampled.recipe import kind_of, level
from hugetab.fitting.zeros import Uniform, draw_sample
from hugetab.kernels import Array
from hugetab.models.design import Design, symmetric
from hugetab.models.factor import Factor, ratio
from hugetab.models.model import Model
from hugetab.selection.atoms import UNDERSTATEMENT
from hugetab.selection.quadratic import Quadratic
from hugetab.selection.space import Move, Space
from hugetab.selection.stepwise import Criterion, Path, Step
from hugetab.tables.margins import Stack, size

log = logging.getLogger("hugetab")
RIDGE = 1e-2  # keeps the coefficients of empty margins finite, so that the sample need not change with the model
TOLERANCE = 1e-2
SHORTLIST = 900  # parameters
SCREENED_CELLS = 1 << 16

EXTREME = 4.0  # a coefficient beyond this makes the Wald statistic far too small
FADED = 0.01  # of all the rounds' gains
STREAM = 100  # of random numbers, apart from those of the final fit


def search_sample(problem: Problem) -> tuple[Sample, list[Factor] | None]:
    """The sample, and the factors of a start near the problem's model if the proposal suggests one."""
    options, table, seed = problem.options, problem.table, problem.options.seed or 0
    adapted = (
        None if options.zeros.proposal == "uniform" else chain_of_logits(table, problem.model, seed, anywhere=True)
    )
    proposal = adapted.chain if adapted else Uniform(problem.basis)
    kind = kind_of(table, options)
    sample = draw_sample(table, proposal, problem.fixed, options.zeros.fixed_ratio, kind, [seed, STREAM])
    if adapted and problem.has_closed_form:
        return sample, ipf.closed_form(problem.tree, problem.model.generators, [n + 0.1 for n in problem.margins])
    return sample, adapted.start if adapted else None


def starting_beta(problem: Problem, objective: SampleLikelihood, factors: Sequence[Factor] | None) -> Array:
    beta = objective.design.beta(factors) if factors else np.zeros(objective.design.size)
    beta[0] += math.log(problem.table.total) - (0 if factors else sum(math.log(len(used)) for used in problem.basis))
    return level(objective, beta, problem.options.zeros.fixed_ratio * problem.table.occupied) if factors else beta


class SampledSearch:
    def __init__(self, problem: Problem, path: Path, space: Space, criterion: Criterion) -> None:
        require_room(problem.parameters, "A sampled search")
        self.problem, self.path, self.space, self.criterion = problem, path, space, criterion
        self.sample, start = search_sample(problem)
        saved = path.resume("sampled")
        self.objective, path.unscored = self._likelihood(path.model), saved.get("unscored", path.unscored)
        self.ratios: dict[str, float] = saved.get("ratios", {})  # of each evaluated statistic to its screen
        self.failed: set[str] = set(saved.get("failed", ()))
        self.truncated, self.gains = False, saved.get("gains", [])
        if "beta" in saved:
            self.beta, self.value = np.array(saved["beta"]), saved["value"]
        else:
            found = maximise(
                self._penalised(self.objective), starting_beta(problem, self.objective, start), tolerance=TOLERANCE
            )
            self.beta, self.value = found.beta, found.value

    def _likelihood(self, model: Model) -> SampleLikelihood:
        return SampleLikelihood(
            self.sample, Design(self.problem.shape, model, self.problem.basis), self.problem.offsets
        )

    def _penalised(self, objective: SampleLikelihood) -> Penalised:
        return Penalised(objective, scipy.sparse.diags_array(RIDGE * (np.arange(objective.design.size) > 0)))

    def _screen(self, moves: Sequence[Move]) -> dict[Move, tuple[float, float]]:
        """Σ (Σ residual)² / Σ weight over a candidate's table, a lower bound on its score statistic; and the factor
        that turns such a Pearson form into the deviance form, which rare cells do not inflate."""
        shape = self.problem.shape
        scopes = list(dict.fromkeys(s for move in moves for s in move.generators if size(shape, s) <= SCREENED_CELLS))
        if not scopes:
            return {}
        stack = Stack(shape, scopes)
        residuals, weights = self.objective.residuals(self.beta, stack)
        weights += RIDGE
        observed = np.maximum(weights + residuals, 1e-12)
        pearson = np.add.reduceat(residuals**2 / weights, stack.offsets[:-1])
        deviance = np.add.reduceat(2 * (observed * np.log(observed / weights) - observed + weights), stack.offsets[:-1])
        found = dict(zip(scopes, zip(deviance.tolist(), ratio(deviance, pearson).tolist(), strict=True), strict=True))
        return {
            move: max(found[s] for s in move.generators) for move in moves if all(s in found for s in move.generators)
        }

    def _shortlist(self, screens: dict[Move, tuple[float, float]]) -> list[Move]:
        def promise(move: Move) -> float:
            known = self.ratios.get(repr(move))
            hoped = screens[move][0] * (UNDERSTATEMENT if known is None else 1.1 * known)
            return hoped - self.criterion.penalty * self.space.parameters(move)

        hopeful = sorted((move for move in screens if promise(move) > 0), key=promise, reverse=True)
        costs, usual = [self.space.parameters(move) for move in hopeful], max(SHORTLIST, len(self.beta) // 2)
        wanted = min(len(self.beta) + max([min(sum(costs), usual), *costs]), MOST_PARAMETERS)
        limit, chosen, used = parameter_limit(wanted) - len(self.beta), list[Move](), 0
        fitting = [move for move in hopeful if self.space.parameters(move) <= limit]
        self.path.unscored = len(hopeful) - len(fitting)
        for move in fitting:
            used += self.space.parameters(move)
            if chosen and used > min(usual, limit):
                break
            chosen.append(move)
        self.truncated = any(repr(move) not in self.ratios for move in fitting[len(chosen) :])
        return chosen

    def _refit(
        self, wide: Design, beta: Array, information: Array, moves: Sequence[Move]
    ) -> tuple[SampleLikelihood, Optimum]:
        model = self.path.model
        for move in moves:
            model = move.apply(model)
        objective, kept = self._likelihood(model), wide.columns(model.terms)
        gone = np.setdiff1d(np.arange(wide.size), kept)
        curvature = Curvature(information[np.ix_(kept, kept)])
        start = beta[kept] + curvature.solve(information[np.ix_(kept, gone)] @ beta[gone])
        return objective, maximise(self._penalised(objective), start, curvature, TOLERANCE)

    def round(self, batch: int) -> bool:
        """False when nothing is left to try."""
        model, design = self.path.model, self.objective.design
        moves = [move for move in self.space.moves(model) if repr(move) not in self.failed]
        screens = self._screen([move for move in moves if move.action == "add"])
        adds, drops = self._shortlist(screens), [move for move in moves if move.action == "drop"]
        if not (adds or drops):
            return False
        extended = self._likelihood(model.add(scope for move in adds for scope in move.generators))
        wide, beta = extended.design, np.zeros(extended.design.size)
        beta[wide.columns(model.terms)] = self.beta
        gradient = self._penalised(extended).evaluate(beta)[1]
        information = symmetric(self._penalised(extended).information(beta))
        quadratic = Quadratic(
            wide, model, beta, gradient, information, self.criterion.penalty, self.space, adds + drops
        )
        for move in adds:
            self.ratios[repr(move)] = quadratic.statistic(move) * screens[move][1] / screens[move][0]
        risky = [
            m for m in drops if m in quadratic.blocks and np.abs(self.beta[design.columns(m.terms)]).max() > EXTREME
        ]
        risky = [
            move for move in risky if quadratic.statistic(move) < self.criterion.penalty * self.space.parameters(move)
        ]
        chosen = quadratic.choose({move: screens[move][1] for move in adds} | dict.fromkeys(risky, math.inf), batch)
        for attempt in [chosen] if chosen else [[(move, 1.0)] for move in risky]:
            while attempt:
                if self._accept(attempt, *self._refit(wide, beta, information, [move for move, _ in attempt])):
                    return True
                if len(attempt) == 1:
                    self.failed.add(repr(attempt[0][0]))
                attempt = attempt[: len(attempt) // 2]
        self.gains.append(0.0)
        return bool(chosen) or self.truncated

    def _accept(self, chosen: Sequence[tuple[Move, float]], objective: SampleLikelihood, found: Optimum) -> bool:
        gained = 2 * (found.value - self.value)
        if gained - self.criterion.penalty * (len(found.beta) - len(self.beta)) <= 2 * TOLERANCE:
            return False
        # The round's true change is shared among its moves in proportion to their approximate statistics.
        signs = np.array([1 if move.action == "add" else -1 for move, _ in chosen])
        changes = np.array([change for _, change in chosen]) + 1e-9
        changes += signs * changes * (gained - signs @ changes) / changes.sum()
        number = self.path.rounds + 1
        for (move, _), change in zip(chosen, changes.tolist(), strict=True):
            self.path.take(Step(move, max(change, 0.0), self.space.parameters(move), number, exact=False))
        self.gains.append(gained - self.criterion.penalty * (len(found.beta) - len(self.beta)))
        self.objective, self.beta, self.value = objective, found.beta, found.value
        log.info("Search round %d: %d moves, %d edges", number, len(chosen), len(self.path.model.edges))
        return True

    def _has_faded(self, batch: int) -> bool:
        """Whether the last rounds, though free to take more moves, gained less than sampling itself costs."""
        moves = sum(step.round == self.path.rounds for step in self.path.steps)
        noise = self.criterion.effect * len(self.beta) / self.problem.options.zeros.fixed_ratio
        if not self.gains or moves >= batch:
            return False
        return 0 < self.gains[-1] < min(noise, FADED * sum(self.gains)) or (
            len(self.gains) >= 3 and sum(self.gains[-3:]) < noise
        )

    def run(self, batch: int) -> list[Factor]:
        while not self._has_faded(batch) and self.round(batch):
            self.path.save(
                "sampled",
                beta=self.beta.tolist(),
                value=self.value,
                ratios=self.ratios,
                failed=sorted(self.failed),
                gains=self.gains,
                unscored=self.path.unscored,
            )
        return self.objective.design.factors(self.beta)
