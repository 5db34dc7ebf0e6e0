"""Terms scored by their evidence under the smoothing prior, so that each is charged only for what it uses.

With r and h a cell's score and information, a term of variance σ² raises the log marginal likelihood by about

    Σ [r² / (h + 1 / σ²) − log(1 + h σ²)] / 2      over its cells (MacKay, 1992).

Both come from the pseudo-likelihood, which needs no normaliser. A term pays if that exceeds the price of its variance.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hugetab.fitting.likelihoods.tabular import Conditional
from hugetab.fitting.solvers.smoothing import STEPS_A_ROUND, Effort, Mode, find_mode
from hugetab.kernels import Array
from hugetab.models.factor import Factor, independence, ratio
from hugetab.models.smoothing import Strengths, occam_factor, used_parameters, with_odd_levels
from hugetab.models.spectrum import Spectrum, ordered_levels
from hugetab.plain import Json
from hugetab.selection import limits
from hugetab.selection.path import Step
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.stepwise import Context, Stepwise
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, size


class Evidence(NamedTuple):
    gain: float  # in log marginal likelihood
    variance: float
    used: float = 0.0  # effective parameters


class Scored(NamedTuple):
    mode: Mode
    evidence: dict[Move, Evidence]


def _without_margins(values: Array, information: Array) -> Array:
    """Less the weighted mean along each axis in turn, which lower-order terms would take."""
    for axis in range(values.ndim):
        values = values - information * ratio(values.sum(axis, keepdims=True), information.sum(axis, keepdims=True))
    return values


def evidence_for(scores: Array, information: Array) -> Evidence:
    """At the best of some variances."""
    squares = _without_margins(scores, information) ** 2
    best = Evidence(0.0, limits.TRIED_VARIANCES[0])
    for variance in reversed(limits.TRIED_VARIANCES):
        fit = float((squares / (information + 1 / variance)).sum()) / 2
        if fit <= best.gain:  # no smaller variance can do better
            break
        best = max(best, Evidence(fit - occam_factor(information, variance), variance))
    return best._replace(used=used_parameters(information, best.variance)) if best.gain else best


def _as_trend(scores: Array, information: Array, axis: int, ordered: Sequence[int]) -> tuple[Array, Array]:
    """The same for a straight line along an ordered axis, as if that had two levels."""
    scores, information = (np.moveaxis(table, axis, -1)[..., ordered] for table in (scores, information))
    places = np.linspace(-1, 1, len(ordered))
    places = places - ratio(information @ places, information.sum(axis=-1))[..., None]
    slope, precision = (scores * places).sum(axis=-1), (information * places**2).sum(axis=-1)
    return np.stack([-slope, slope], axis) / 2, np.stack([precision, precision], axis) / 2


class BySmoothing(Stepwise[Move, Scored]):
    activity = "weighing the evidence for pairs and triples"

    def __init__(self, search: Context, stage: Stage) -> None:
        super().__init__(search, stage)
        self.effects, self.strengths = independence(self.problem.one_way), Strengths()
        self.gone: Counter[Scope] = Counter()
        self.gained, self.has_faded = 0.0, False  # by all the additions; and whether no new triple may come

    def propose(self) -> list[Move]:
        if self.is_over:
            return []
        moves = self.space.moves(self.path.model)
        return [move for move in moves if move.action == "drop" or self._may_come(move.term)]

    def _may_come(self, term: Scope) -> bool:
        cells = size(self.problem.shape, term)
        if len(term) == 2:
            return self.gone[term] < limits.MOST_DROPS and cells <= limits.DENSE_CELLS
        return len(term) == 3 and not (self.gone[term] or self.has_faded) and cells <= limits.SCREENED_CELLS

    def _pass_cost(self, scopes: Sequence[Scope]) -> float:
        shape = self.problem.shape
        visits = self.search.thinned.table.occupied * sum(shape[v] for scope in scopes for v in scope)
        return limits.COUNT_COST * visits + sum(
            limits.SPECTRUM_COST * size(shape, s) + limits.MOVE_COST for s in scopes
        )

    def cost(self, moves: Sequence[Move]) -> float:
        fitting = 2 * (STEPS_A_ROUND + 4) * self._pass_cost(self.path.model.generators)
        return fitting + self._pass_cost([move.term for move in moves]) + limits.EVIDENCE_COST * len(moves)

    def score(self, moves: Sequence[Move]) -> Scored:
        (table, _, noise), model = self.search.thinned, self.path.model
        strengths = with_odd_levels(self.strengths, table, model.edges)
        spectrum = Spectrum(table.domain, model, strengths.odd_levels)
        likelihood = Conditional(table, spectrum.generators, self.problem.fixed, np.float32)
        effort = Effort(1, STEPS_A_ROUND, 0.0, limits.SMOOTHED_TOLERANCE)
        mode = find_mode(
            likelihood, spectrum, spectrum.of(self.effects), strengths, self.criterion.effect + noise, effort
        )
        evidence = dict(self._of_drops(mode, [move for move in moves if move.action == "drop"]))
        for additions in _in_passes([move for move in moves if move.action == "add"], self.problem.shape):
            stack = Stack(self.problem.shape, [move.term for move in additions])
            residuals = likelihood.residuals(mode.tables, stack)
            for move, scores, information in zip(additions, *map(stack.split, residuals), strict=True):
                repeats = (self.criterion.effect_on(move.term).mean + noise) * likelihood.repeats(move.term)
                evidence[move] = self._of_addition(move.term, scores / repeats, information / repeats)
        return Scored(mode, evidence)

    def _of_addition(self, term: Scope, scores: Array, information: Array) -> Evidence:
        """A trend along ordered variables uses few parameters, and would be lost among the others."""
        evidence, trend = evidence_for(scores, information), (_without_margins(scores, information), information)
        orders = [(axis, ordered_levels(self.problem.table.domain[v])) for axis, v in enumerate(term)]
        for axis, ordered in (order for order in orders if order[1]):
            trend = _as_trend(*trend, axis, ordered)
        return max(evidence, evidence_for(*trend)) if trend[1] is not information else evidence

    def _of_drops(self, mode: Mode, drops: Sequence[Move]) -> Iterator[tuple[Move, Evidence]]:
        """Of a term that is in: β'(H + P)β / 2, less its Occam factor."""
        prior, wanted = mode.posterior.prior, {move.term: move for move in drops}
        effects, informations = prior.spectrum.centred(mode.beta), prior.informations(mode.diagonal)
        squares, charges = prior.by_term(prior.squares(mode.beta)), prior.occam_factors(mode.diagonal)
        used = prior.by_term(prior.determined(mode.diagonal))
        for t, term in enumerate(prior.spectrum.terms.scopes):
            if term in wanted:
                pulls = _without_margins(informations[t] * effects[t], informations[t])
                fit = (ratio(pulls**2, informations[t]).sum() + squares[t]) / 2
                fit *= mode.design_effect / (self.criterion.effect_on(term).mean + self.search.thinned.noise)
                yield wanted[term], Evidence(float(fit - charges[t]), prior.variances[t], used[t])

    def _price(self, term: Scope) -> float:
        """One parameter's. A triple also pays for being picked from so many."""
        choice = math.log(math.comb(len(self.space.variables), 3)) if len(term) > 2 else 0.0
        return self.criterion.penalty / self.criterion.effect / 2 + choice

    def take(self, scored: Scored) -> None:
        prior, model, steps = scored.mode.posterior.prior, self.path.model, list[Step]()
        self.effects, variances = prior.spectrum.factors(scored.mode.beta), dict(prior.strengths.variances)
        joined, left = Counter[int](), set[int]()
        net = {move: move.sign * (evidence.gain - self._price(move.term)) for move, evidence in scored.evidence.items()}
        for move in sorted((move for move in net if net[move] > 0), key=lambda move: (-round(net[move], 6), move)):
            if len(steps) == self.stage.batch or self.space.move(model, move.term) != move:
                continue
            if move.action == "drop":
                # Two terms that stand in for each other leave together, and come back. Then only one may go.
                if self.gone[move.term] and left.intersection(move.term):
                    continue
                self.gone[move.term] += 1
                left.update(move.term)
            elif (
                min(joined[v] for v in move.term) >= limits.ADDITIONS_A_ROUND
                or max(joined[v] for v in move.term) >= 3 * limits.ADDITIONS_A_ROUND
            ):
                continue
            else:
                joined.update(move.term)
                variances[move.term] = scored.evidence[move].variance
            model = move.apply(model)
            gain, _, used = scored.evidence[move]
            steps.append(Step(move, 2 * self.criterion.effect * max(gain, 0.0), float(used), exact=False))
        self.strengths = replace(prior.strengths, variances={t: x for t, x in variances.items() if t in model})
        self.path.take_round(steps, model)
        gained = sum(net[step.move] for step in steps if step.move.action == "add")
        self.gained, self.has_faded = self.gained + gained, gained < limits.SMOOTHED_FADED * self.gained
        self.is_over = not steps
        self.search.budget.reserved = self.search.fit_cost(model)

    def has_tried_pairs(self) -> bool:
        return self.space.direction != "backward"

    def estimates(self) -> list[Factor]:
        return self.effects

    def standing(self) -> str:
        triples = sum(len(scope) == 3 for scope in self.path.model.generators)
        return f"{len(self.path.model.edges):,} edges and {triples:,} three-way terms"

    def state(self) -> dict[str, Json]:
        return super().state() | {
            "effects": [(effect.scope, effect.values.tolist()) for effect in self.effects],
            "strengths": self.strengths.to_json(),
            "gone": list(self.gone.items()),
            "gained": (self.gained, self.has_faded),
        }

    def restore(self, state: dict[str, Json]) -> None:
        super().restore(state)
        self.effects = [Factor(tuple(scope), np.array(values)) for scope, values in state["effects"]]
        self.strengths = Strengths.from_json(state["strengths"])
        self.gone = Counter({tuple(term): times for term, times in state["gone"]})
        self.gained, self.has_faded = state["gained"]


def _in_passes(moves: Sequence[Move], shape: Sequence[int]) -> Iterator[list[Move]]:
    """As many at a time as one task's memory holds."""
    group, cells = list[Move](), 0
    for move in moves:
        group.append(move)
        cells += size(shape, move.term)
        if cells >= limits.DENSE_CELLS or move is moves[-1]:
            yield group
            group, cells = [], 0
