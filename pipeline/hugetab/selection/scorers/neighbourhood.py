"""What one variable's logit on the others says of the moves that involve it.

Under a log-linear model that logit holds just the terms that hold the variable, so a move is a test between two
logits. Margins screen every addition, score statistics rank the best of those, and Wald statistics pick out the
terms that might go. Only a refit decides: with rare cells both statistics can be far off.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hugetab.fitting.solvers.logits import Coefficients, Logit, Records
from hugetab.fitting.solvers.newton import maximise
from hugetab.kernels import Array
from hugetab.models import graph as graphs
from hugetab.models.conditionals import Conditionals
from hugetab.models.design import Basis
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.models.terms import dimension, subsets
from hugetab.selection import limits
from hugetab.selection.criterion import Criterion
from hugetab.selection.scorers.quadratic import Quadratic, part
from hugetab.selection.space import Move, Space
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack
from hugetab.tables.packing import Packing


@dataclass(frozen=True)
class Question:
    """What a round asks of every variable."""

    model: Model
    space: Space
    criterion: Criterion
    shape: tuple[int, ...]
    basis: Basis
    known: list[Factor]
    noise: float  # the variance that thinning the table adds to a count, as a multiple of the count's own
    higher_moves: Mapping[int, Sequence[Move]]  # for each variable, those on terms of three or more
    barred: frozenset[Scope]
    most_additions: int
    cells: int  # that the logits see

    @cached_property
    def one_way(self) -> Packing:
        return Packing(Stack(self.shape, [(v,) for v in range(len(self.shape))]), 4 * self.cells)

    def contexts(self, v: int) -> list[Scope]:
        """The model's terms that hold the variable, without it."""
        return sorted({term for bits in self.model.masks[v] for term in subsets(graphs.members(bits & ~(1 << v)))})


class Answer(NamedTuple):
    coefficients: Coefficients
    additions: dict[Move, float]  # with their statistics, each given those before it
    drops: dict[Move, float]  # each on its own
    deviance: float


class Expansion(NamedTuple):
    """All that score statistics need but the score."""

    conditionals: Conditionals
    places: Array  # of the coefficients, among its values
    information: Array
    present: Array  # the model's own columns
    columns: dict[Move, Array]


def records_of(cells: Cells) -> Records:
    return Records(cells.codes(), np.ascontiguousarray(cells.counts))


def columns_of(space: Space, model: Model, v: int) -> int:
    """Of the design of the variable's logit."""
    return dimension(space.levels, [graphs.members(bits & ~(1 << v)) for bits in model.masks[v]])


def room_of(space: Space, model: Model, v: int) -> int:
    """The columns that the variable's logit could still take; negative if it is too large to fit."""
    if space.levels[v] > limits.LOGIT_LEVELS:
        return -1
    return math.isqrt(limits.LOGIT_ENTRIES // space.levels[v]) - columns_of(space, model, v)


class Estimate(NamedTuple):
    columns: Array  # of the design: those in the model
    beta: Array  # of the whole design
    loglik: float


class LevelBlocks:
    """The inverse of each level's block of the information."""

    def __init__(self, blocks: Array) -> None:
        self.inverse = np.linalg.inv(blocks)
        self.scale = 1 / np.sqrt(np.diagonal(blocks, axis1=1, axis2=2)).T.ravel()

    def solve(self, right: Array) -> Array:
        return (self.inverse @ right.reshape(-1, len(self.inverse)).T[..., None])[..., 0].T.ravel()


@dataclass(frozen=True)
class Submodel:
    """A logit with only some columns of its design, as an objective."""

    logit: Logit
    columns: Array
    information_cost = 8.0

    def padded(self, beta: Array) -> Array:
        whole = np.zeros((self.logit.rows, len(self.logit.levels)))
        whole[self.columns] = beta.reshape(len(self.columns), -1)
        return whole.ravel()

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, gradient = self.logit.evaluate(self.padded(beta))
        return value, gradient.reshape(self.logit.rows, -1)[self.columns].ravel()

    def information(self, beta: Array) -> Array:
        return part(self.logit.level_blocks(self.padded(beta)), self.columns, self.columns)


class Neighbourhood:
    def __init__(self, question: Question, variable: int, records: Records) -> None:
        self.question, self.variable, self.space = question, variable, question.space
        self.records = records
        self.contexts = question.contexts(variable)
        self._room = room_of(self.space, question.model, variable)

    def answer(self, start: Coefficients) -> Answer:
        """`start` is the last answer's, which is near enough for the screens and the information."""
        own = self._logit(self.contexts)
        columns = np.arange(own.rows)
        beta = own.start(start) if start else self._refit(own, columns, own.start({}), None).beta
        moves = self._moves(own, beta)
        shortlist = self._shortlist(own, beta, [move for move in moves if move.action == "add"])
        new = [context for move in shortlist for context in self._without_variable(move.terms)]
        logit = self._logit(list(dict.fromkeys(self.contexts + new))) if new else own
        beta = Submodel(logit, columns).padded(beta)
        information = logit.level_blocks(beta)
        fit = self._refit(logit, columns, beta, information)
        gradient = logit.evaluate(fit.beta)[1]
        by_level = (logit.rows, len(logit.levels))
        quadratic = Quadratic(information, gradient.reshape(by_level).T, fit.beta.reshape(by_level).T, columns)
        additions, larger = self._additions(logit, fit, information, quadratic, shortlist)
        # An addition would change the variable's terms, and it would be asked again before any could go.
        drops = [move for move in moves if move.action == "drop" and not additions]
        coefficients = {context: rows for context, rows in logit.coefficients(larger.beta).items() if rows.any()}
        return Answer(coefficients, additions, self._drops(logit, fit, information, quadratic, drops), -2 * fit.loglik)

    def expansion(self) -> Expansion:
        """Of the logit with the two-way terms that show most promise, about its estimate without them."""
        own = self._logit(self.contexts)
        fit = self._refit(own, np.arange(own.rows), own.start({}), None)
        moves = [move for move in self._moves(own, fit.beta) if self._width(move) <= self._room]
        moves = [m for m, used in zip(moves, accumulate(map(self._width, moves)), strict=True) if used <= self._room]
        logit = self._logit([*self.contexts, *self._without_variable([move.term for move in moves])])
        beta = Submodel(logit, fit.columns).padded(fit.beta)
        # A cell that thinning emptied may hold as many units as one kept cell stands for.
        information = logit.level_blocks(beta) + limits.RARE_VARIANCE * self.question.noise * np.eye(logit.rows)
        columns = {move: self._columns(logit, move) for move in moves}
        return Expansion(logit.at(beta), logit.places, information, fit.columns, columns)

    def _logit(self, contexts: Sequence[Scope]) -> Logit:
        question, v = self.question, self.variable
        known = [factor for factor in question.known if v in factor.scope]
        precision = limits.RIDGE * (1 + question.noise)
        return Logit(question.shape, v, contexts, self.records, precision, known, question.basis)

    def _without_variable(self, scopes: Sequence[Scope]) -> list[Scope]:
        return [tuple(v for v in scope if v != self.variable) for scope in scopes]

    def _columns(self, logit: Logit, move: Move) -> Array:
        return np.r_[tuple(logit.spans[context] for context in self._without_variable(move.terms))]

    def _threshold(self, move: Move) -> float:
        return self.question.criterion.threshold(move, self.space.parameters(move), self.question.noise)

    def _refit(self, logit: Logit, columns: Array, start: Array, information: Array | None) -> Estimate:
        submodel = Submodel(logit, columns)
        optimum = maximise(
            submodel,
            start.reshape(logit.rows, -1)[columns].ravel(),
            curvature=None if information is None else LevelBlocks(part(information, columns, columns)),
            tolerance=limits.LOGIT_TOLERANCE * self.question.criterion.penalty * (1 + self.question.noise),
            factorise=LevelBlocks,
            most_steps=limits.LOGIT_STEPS,
        )
        return Estimate(columns, submodel.padded(optimum.beta), optimum.value)

    def _screens(self, scores: Array, variances: Array, tables: Stack) -> Array:
        """Σ score² / variance over each table. It understates the score statistic, by as much as the model's own terms
        can stand in for the table's."""
        squares = scores**2 / (variances + limits.RARE_VARIANCE * (1 + self.question.noise))
        return np.add.reduceat(squares.sum(axis=1), tables.offsets[:-1])

    def _partners(self, logit: Logit, beta: Array) -> list[int]:
        """The variables whose two-way terms show most promise."""
        question, v, one_way = self.question, self.variable, self.question.one_way
        ranked = self.space.variables
        if len(ranked) > limits.SHORTLIST_COLUMNS:
            packed = logit.margins(beta, one_way.outer, logit.variance)
            scores, variances = (np.column_stack([one_way.gather(row) for row in sums.T.copy()]) for sums in packed)
            promise = self._screens(scores, variances, one_way.inner) / np.maximum(np.array(self.space.levels) - 1, 1)
            ranked = np.array(ranked)[np.argsort(-promise[ranked].round(4), kind="stable")].tolist()
        partners = []
        for u in ranked:
            pair = (min(u, v), max(u, v))
            is_new = u != v and not question.model.graph[v] >> u & 1
            if is_new and pair not in question.barred and pair not in self.space.forbid:
                partners.append(u)
            if len(partners) == limits.SHORTLIST_COLUMNS:
                break
        return partners

    def _moves(self, logit: Logit, beta: Array) -> list[Move]:
        question, v, graph = self.question, self.variable, self.question.model.graph
        near = graph[v] | graphs.mask(self._partners(logit, beta))
        for u in graphs.members(graph[v]) if self.space.completes_cliques else ():
            near |= graph[u]
        pairs = [(min(u, v), max(u, v)) for u in graphs.members(near & ~(1 << v))]
        moves = [*self.space.moves_on(question.model, pairs), *question.higher_moves.get(v, ())]
        return [move for move in moves if move.term not in question.barred]

    def _width(self, move: Move) -> int:
        return self.space.nominal_parameters(move) // (self.space.levels[self.variable] - 1)

    def _shortlist(self, logit: Logit, beta: Array, additions: Sequence[Move]) -> list[Move]:
        """Those that promise most for their price."""
        contexts = {
            move: self._without_variable(move.generators) for move in additions if self._width(move) <= self._room
        }
        tables = Stack(self.question.shape, list(dict.fromkeys(scope for each in contexts.values() for scope in each)))
        if not tables.scopes:
            return []
        scores, variances = logit.margins(beta, tables, logit.variance)
        screens = dict(zip(tables.scopes, self._screens(scores, variances, tables).tolist(), strict=True))
        promise = {move: sum(screens[scope] for scope in contexts[move]) / self._threshold(move) for move in contexts}
        hopeful = [move for move in promise if limits.UNDERSTATEMENT * promise[move] > 1]
        hopeful.sort(key=lambda move: -round(promise[move], 4))
        columns = np.cumsum([self._width(move) for move in hopeful])
        return hopeful[: max(int(np.sum(columns <= limits.SHORTLIST_COLUMNS)), limits.SHORTEST_LIST)]

    def _drops(
        self, logit: Logit, fit: Estimate, information: Array, quadratic: Quadratic, moves: Sequence[Move]
    ) -> dict[Move, float]:
        """Those whose statistic is nearer to what chance gives than to their price."""
        criterion, noise, statistics = self.question.criterion, self.question.noise, {}
        for move in moves:
            gone, df = self._columns(logit, move), self.space.parameters(move)
            threshold = (criterion.effect_on(move.term).mean * df + criterion.threshold(move, df)) / 2 + noise * df
            if quadratic.statistic(gone) < limits.DOUBT * threshold:
                smaller = self._refit(logit, np.setdiff1d(fit.columns, gone), fit.beta, information)
                if (statistic := 2 * (fit.loglik - smaller.loglik)) < threshold:
                    statistics[move] = max(statistic - noise * df, 0.0)
        return statistics

    def _additions(
        self, logit: Logit, fit: Estimate, information: Array, quadratic: Quadratic, shortlist: Sequence[Move]
    ) -> tuple[dict[Move, float], Estimate]:
        """Their score statistics, scaled to what a refit gains. If that is far less, the weakest are left out."""
        noise, scores = self.question.noise, dict[Move, float]()
        columns = {move: self._columns(logit, move) for move in shortlist}
        thresholds = {move: self._threshold(move) for move in shortlist}
        while shortlist and len(scores) < self.question.most_additions:
            untried = {
                move: quadratic.statistic(columns[move], limits.RARE_VARIANCE * (1 + noise)) for move in shortlist
            }
            best = max(untried, key=lambda move: round(untried[move] / thresholds[move], 4))
            if untried[best] * (1 if scores else limits.DOUBT) < thresholds[best]:
                break
            scores[best] = untried.pop(best)
            quadratic.eliminate(columns[best])
            shortlist = [
                m for m in untried if limits.DOUBT * untried[m] > thresholds[m] and not self._is_rival(best, m)
            ]
        while scores:
            wider = np.concatenate([fit.columns, *(columns[move] for move in scores)])
            larger = self._refit(logit, wider, fit.beta, information)
            scale = 2 * (larger.loglik - fit.loglik) / sum(scores.values())
            if all(scale * score > thresholds[move] for move, score in scores.items()):
                return {m: scale * score - noise * self.space.parameters(m) for m, score in scores.items()}, larger
            scores = dict(list(scores.items())[: len(scores) // 2])
        return {}, fit

    def _is_rival(self, move: Move, other: Move) -> bool:
        """Whether the one edge gives the other a common neighbour, and so further terms."""
        ends = tuple(sorted({*move.term, *other.term} - {self.variable}))
        return self.space.completes_cliques and ends in self.question.model


def answer_all(question: Question, starts: Mapping[int, Coefficients], cells: Cells) -> dict[int, Answer]:
    records = records_of(cells)
    return {v: Neighbourhood(question, v, records).answer(start) for v, start in starts.items()}
