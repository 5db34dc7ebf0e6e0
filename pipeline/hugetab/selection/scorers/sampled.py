"""The stepwise search on sampled zeros, as in Vinciotti and Wit. Likelihoods are comparable on one sample only, so
one is drawn for all.

A round screens every candidate in one pass, gets the information of the best ones in a second, chooses moves on the
quadratic approximation, refits, and is kept only if the criterion improves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hugetab.fitting.engines.sampled.proposal import chain_of_logits
from hugetab.fitting.engines.sampled.recipe import kind_of, published_condition, start_on_sample
from hugetab.fitting.likelihoods.empty_cells import Uniform, draw_sample
from hugetab.fitting.likelihoods.objective import Penalised
from hugetab.fitting.likelihoods.sample import Sample, SampleLikelihood
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers import ipf
from hugetab.fitting.solvers.newton import maximise
from hugetab.kernels import Array
from hugetab.models.curvature import MOST_PARAMETERS, Curvature, require_room
from hugetab.models.design import Design, symmetric
from hugetab.models.factor import Factor, ratio
from hugetab.models.model import Model
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.selection import limits
from hugetab.selection.final_fit import fit_cost
from hugetab.selection.path import Step, after
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.quadratic import Quadratic
from hugetab.selection.scorers.stepwise import Context, Stepwise
from hugetab.selection.space import Move
from hugetab.tables.margins import Stack, size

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


class Screen(NamedTuple):
    """What one pass says of a candidate, before its information is known."""

    lower_bound: float  # on its score statistic
    deflation: float  # turns a statistic of Pearson's form into the deviance's, which rare cells do not inflate


class SampleFit(NamedTuple):
    beta: Array
    loglik: float


class Accepted(NamedTuple):
    steps: list[Step]
    fit: SampleFit
    gain: float  # in the criterion, on the scale of the deviance


class BySample(Stepwise[Move, Accepted | None]):
    activity = "scoring moves on the sampled zeros"

    def __init__(self, search: Context, stage: Stage) -> None:
        super().__init__(search, stage)
        self.problem = replace(self.problem, model=self.path.model)
        require_room(self.problem.parameters, "A sampled search")
        self.understatements: dict[Move, float] = {}  # statistic ÷ lower bound, when it was last scored in full
        self.failed: set[Move] = set()
        self.gains: list[float] = []  # of each round
        self.has_untried = False  # whether the last round left a candidate that may yet gain

    @cached_property
    def _drawn(self) -> tuple[Sample, list[Factor] | None]:
        return search_sample(self.problem)

    @cached_property
    def fit(self) -> SampleFit:
        start = start_on_sample(self.problem.of_model(self.path.model), *self._drawn)
        return self._maximise(self._likelihood(self.path.model), start)

    def _likelihood(self, model: Model) -> SampleLikelihood:
        design = Design(self.problem.shape, model, self.problem.basis)
        return SampleLikelihood(self._drawn[0], design, self.problem.offsets)

    def _penalised(self, objective: SampleLikelihood) -> Penalised:
        """The ridge keeps the coefficients of empty margins finite, so the sample need not change with the model."""
        return Penalised(objective, scipy.sparse.diags_array(limits.RIDGE * (np.arange(objective.design.size) > 0)))

    def _maximise(self, objective: SampleLikelihood, start: Array, curvature: Curvature | None = None) -> SampleFit:
        optimum = maximise(self._penalised(objective), start, curvature, limits.SAMPLE_TOLERANCE)
        return SampleFit(optimum.beta, optimum.value)

    def _price(self, move: Move) -> float:
        return self.criterion.threshold(move, self.space.parameters(move))

    def propose(self) -> list[Move]:
        if self.is_over or self._has_faded():
            return []
        return [move for move in self.space.moves(self.path.model) if move not in self.failed]

    def _has_faded(self) -> bool:
        """Whether the last rounds, though free to take more moves, gained less than sampling itself costs."""
        if not self.gains or sum(step.round == self.path.rounds for step in self.path.steps) == self.stage.batch:
            return False
        noise = self.criterion.effect * len(self.fit.beta) / self.problem.options.zeros.fixed_ratio
        if 0 < self.gains[-1] < min(noise, limits.FADED * sum(self.gains)):
            return True
        return len(self.gains) >= 3 and sum(self.gains[-3:]) < noise

    def cost(self, moves: Sequence[Move]) -> float:
        cells = self.problem.table.occupied * (1 + self.problem.options.zeros.fixed_ratio)
        generators, parameters = self.path.model.generators, self.path.model.parameters(self.space.levels)
        a_cell = limits.COUNT_COST * (len(moves) + limits.LOGIT_PASSES * len(generators))
        return cells * a_cell + parameters**3 / 10 + limits.MOVE_COST * len(moves)

    def _screen(self, objective: SampleLikelihood, moves: Sequence[Move]) -> dict[Move, Screen]:
        """By Σ (Σ residual)² / Σ weight over a candidate's table."""
        shape = self.problem.shape
        moves = [
            move for move in moves if all(size(shape, scope) <= limits.SCREENED_CELLS for scope in move.generators)
        ]
        if not moves:
            return {}
        stack = Stack(shape, list(dict.fromkeys(scope for move in moves for scope in move.generators)))
        residuals, weights = objective.residuals(self.fit.beta, stack)
        weights += limits.RIDGE
        observed = np.maximum(weights + residuals, 1e-12)
        pearson = np.add.reduceat(residuals**2 / weights, stack.offsets[:-1])
        deviance = np.add.reduceat(2 * (observed * np.log(observed / weights) - observed + weights), stack.offsets[:-1])
        screens = dict(
            zip(stack.scopes, map(Screen, deviance.tolist(), ratio(deviance, pearson).tolist()), strict=True)
        )
        return {move: max(screens[scope] for scope in move.generators) for move in moves}

    def _optimistic_gain(self, move: Move, screen: Screen) -> float:
        last = self.understatements.get(move)
        return screen.lower_bound * (limits.UNDERSTATEMENT if last is None else limits.DOUBT * last) - self._price(move)

    def _shortlist(self, screens: dict[Move, Screen]) -> list[Move]:
        hopes = {move: self._optimistic_gain(move, screen) for move, screen in screens.items()}
        hopeful = sorted((move for move in hopes if hopes[move] > 0), key=hopes.__getitem__, reverse=True)
        room = MOST_PARAMETERS - len(self.fit.beta)
        fitting = [move for move in hopeful if self.space.nominal_parameters(move) <= room]
        totals = np.cumsum([self.space.nominal_parameters(move) for move in fitting])
        count = max(int(np.sum(totals <= min(limits.SAMPLE_SHORTLIST, room))), 1)
        self.unscored = len(hopeful) - len(fitting)
        self.has_untried = any(move not in self.understatements for move in fitting[count:])
        return fitting[:count]

    def score(self, moves: Sequence[Move]) -> Accepted | None:
        model = self.path.model
        screens = self._screen(self._likelihood(model), [move for move in moves if move.action == "add"])
        additions, drops = self._shortlist(screens), [move for move in moves if move.action == "drop"]
        extended = self._penalised(wide := self._likelihood(model.add(s for m in additions for s in m.generators)))
        beta = np.zeros(wide.design.size)
        beta[wide.design.columns(model.terms)] = self.fit.beta
        gradient, information = extended.evaluate(beta)[1], symmetric(extended.information(beta))
        quadratic = Quadratic(information[None], gradient[None], beta[None], wide.design.columns(model.terms))
        columns = {move: wide.design.columns(move.terms) for move in additions + drops}
        for move in additions:
            statistic = quadratic.statistic(columns[move]) * screens[move].deflation
            self.understatements[move] = statistic / screens[move].lower_bound
        # A very large coefficient makes the Wald statistic far too small, so such a drop is tried only on its own.
        extreme = [move for move in drops if np.abs(beta[columns[move]]).max() > limits.EXTREME]
        risky = [[(move, 1.0)] for move in extreme if quadratic.statistic(columns[move]) < self._price(move)]
        chosen = self._choose(quadratic, {move: columns[move] for move in columns if move not in extreme}, screens)
        self.has_untried |= bool(chosen)
        for attempt in [chosen] if chosen else risky:
            while attempt:
                if accepted := self._try(attempt, wide.design, beta, information):
                    return accepted
                if len(attempt) == 1:
                    self.failed.add(attempt[0][0])
                attempt = attempt[: len(attempt) // 2]
        return None

    def _choose(
        self, quadratic: Quadratic, columns: dict[Move, Array], screens: dict[Move, Screen]
    ) -> list[tuple[Move, float]]:
        """Greedily, the moves that gain, each with its statistic given those before it."""
        model, chosen, open_moves = self.path.model, list[tuple[Move, float]](), list(columns)
        while len(chosen) != self.stage.batch:
            statistics = {move: quadratic.statistic(columns[move]) for move in open_moves}
            statistics |= {move: statistics[move] * screens[move].deflation for move in open_moves if move in screens}
            gains = {move: move.sign * (statistic - self._price(move)) for move, statistic in statistics.items()}
            if not (open_moves := [move for move in open_moves if gains[move] > 0]):
                break
            best = max(open_moves, key=gains.__getitem__)
            chosen.append((best, statistics[best]))
            quadratic.eliminate(columns[best])
            model = best.apply(model)
            open_moves = [move for move in open_moves if self.space.move(model, move.term) == move]
        return chosen

    def _try(
        self, attempt: Sequence[tuple[Move, float]], wide: Design, beta: Array, information: Array
    ) -> Accepted | None:
        steps = [Step(move, change + 1e-9, self.space.parameters(move), exact=False) for move, change in attempt]
        model = after(self.path.model, steps)
        kept = wide.columns(model.terms)
        gone = np.setdiff1d(np.arange(wide.size), kept)
        curvature = Curvature(information[np.ix_(kept, kept)])
        start = beta[kept] + curvature.solve(information[np.ix_(kept, gone)] @ beta[gone])
        fit = self._maximise(self._likelihood(model), start, curvature)
        change = 2 * (fit.loglik - self.fit.loglik)
        gain = change - sum(step.move.sign * self._price(step.move) for step in steps)
        if gain <= 2 * limits.SAMPLE_TOLERANCE:
            return None
        # The round's true change is shared among its moves in proportion to their approximate statistics.
        excess = (change - sum(step.move.sign * step.change for step in steps)) / sum(step.change for step in steps)
        steps = [step._replace(change=max(step.change * (1 + step.move.sign * excess), 0.0)) for step in steps]
        return Accepted(steps, fit, gain)

    def take(self, accepted: Accepted | None) -> None:
        self.gains.append(accepted.gain if accepted else 0.0)
        self.is_over = accepted is None and not self.has_untried
        if accepted:
            self.fit = accepted.fit
            self.path.take_round(accepted.steps, after(self.path.model, accepted.steps))
            self.search.budget.reserved = fit_cost(self.problem, self.path.model)

    def estimates(self) -> list[Factor] | None:
        return self._likelihood(self.path.model).design.factors(self.fit.beta) if self.gains else None

    def doubts(self) -> list[Notice]:
        if not self.gains:
            return []
        eta = self._likelihood(self.path.model).eta(self.fit.beta)
        return published_condition(self._drawn[0], eta, self.problem.options)

    def state(self) -> dict[str, Json]:
        return super().state() | {
            "beta": self.fit.beta.tolist(),
            "loglik": self.fit.loglik,
            "understatements": list(self.understatements.items()),
            "failed": sorted(self.failed),
            "gains": self.gains,
        }

    def restore(self, state: dict[str, Json]) -> None:
        super().restore(state)
        self.fit, self.gains = SampleFit(np.array(state["beta"]), state["loglik"]), state["gains"]
        self.understatements = {Move.from_json(move): times for move, times in state["understatements"]}
        self.failed = set(map(Move.from_json, state["failed"]))
