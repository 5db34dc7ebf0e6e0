"""What one variable's logit on the others says of the moves that involve it.

Under a log-linear model that logit holds just the terms that hold the variable, so a move is a test between two
logits. Residuals screen every addition, score statistics rank the best of those, and Wald statistics pick out the
terms that might go. Only a refit decides: with rare cells both statistics can be far off.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.fitting.solvers.newton import maximise
from hugetab.kernels import Array, kernel
from hugetab.models import graph as graphs
from hugetab.models.conditionals import Conditionals
from hugetab.models.design import Basis, Features
from hugetab.models.factor import Factor
from hugetab.selection import limits
from hugetab.selection.scorers import logit
from hugetab.selection.scorers.logit import LevelBlocks, Logit, Regression, part
from hugetab.selection.space import Move
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, locate
from hugetab.tables.table import Table

Coefficients = dict[Scope, Array]  # for each context, equations x its columns


class Candidate(NamedTuple):
    move: Move
    threshold: float  # the statistic above which its terms belong in the model
    columns: int  # that it adds to the logit's design
    rivals: int = 0  # a bit mask: once the variable is joined to one of these, the move would have other terms


@dataclass(frozen=True)
class Question:
    variable: int
    contexts: list[Scope]  # the model's terms that hold the variable, without it
    additions: list[Candidate]
    drops: list[Candidate]
    start: Coefficients
    most_additions: int

    def without(self, scopes: Sequence[Scope]) -> list[Scope]:
        return [tuple(v for v in scope if v != self.variable) for scope in scopes]


class Answer(NamedTuple):
    coefficients: Coefficients
    additions: dict[Move, float]  # with their statistics, each given those before it
    drops: dict[Move, float]  # each on its own
    deviance: float


@dataclass(frozen=True)
class Setting:
    basis: Basis
    known: list[Factor]
    tolerance: float  # of a fit, in deviance


class Fit(NamedTuple):
    columns: Array
    coefficients: Array  # equations x columns
    loglik: float


class Layout:
    """The design of a logit with the given contexts, on the table's margin of their variables."""

    def __init__(self, setting: Setting, table: Table, variable: int, contexts: Sequence[Scope]) -> None:
        known = [factor for factor in setting.known if variable in factor.scope]
        scope = tuple(sorted({variable}.union(*contexts, *(factor.scope for factor in known))))
        number = {v: k for k, v in enumerate(scope)}
        shape, basis = [table.domain.shape[v] for v in scope], [setting.basis[v] for v in scope]
        features, spans = Features.of_terms(shape, [tuple(number[v] for v in term) for term in contexts], basis)
        known = [Factor(tuple(number[v] for v in factor.scope), factor.values) for factor in known]
        weights = Conditionals(shape, [(number[variable], known)]) if known else None
        self.spans = dict(zip(contexts, spans, strict=True))
        self.regression = Regression(scope, number[variable], np.array(setting.basis[variable]), features, weights)
        if math.prod(shape) < limits.PROJECTED * table.occupied:
            on_margin = replace(self.regression, scope=tuple(range(len(scope))))
            self.logit = Logit.of(on_margin, table.project(scope))
        else:
            self.logit = Logit.of(self.regression, table)

    def columns(self, contexts: Sequence[Scope]) -> Array:
        return np.array([k for scope in contexts for k in self.spans[scope]], np.int64)


def _sum_moments(regression: Regression, fit: Fit, tables: Stack, seen: Scope, cells: Cells) -> Array:
    sums = np.zeros((tables.size, 2 * regression.equations))
    for block in cells.blocks(limits.LOGIT_BLOCK):
        moments = logit.moments(fit.columns, fit.coefficients, regression.rows(block))
        _scatter_rows(block.codes(seen), moments, tables.arrays, sums)
    return sums


@kernel
def _scatter_rows(codes: Array, values: Array, stack: tuple[Array, ...], sums: Array) -> None:
    offsets, places, width = stack[3], np.empty(codes.shape[1], np.uint32), values.shape[1]
    for table in range(len(offsets) - 1):
        locate(codes, stack, table, places)
        table_sums = sums[offsets[table] : offsets[table + 1]]
        for k in range(0, width, 2):
            for i in range(len(places)):
                table_sums[places[i], k] += values[i, k]
                table_sums[places[i], k + 1] += values[i, k + 1]


class Neighbourhood:
    def __init__(self, setting: Setting, table: Table, question: Question) -> None:
        self.setting, self.table, self.question = setting, table, question

    def answer(self) -> Answer:
        question = self.question
        layout = Layout(self.setting, self.table, question.variable, question.contexts)
        fit, information = self._first_fit(layout)
        drops = self._drops(layout, fit, information)
        shortlist = self._shortlist(self._screen(layout, fit))
        additions = self._additions(fit, shortlist) if shortlist else {}
        coefficients = {scope: fit.coefficients[:, span] for scope, span in layout.spans.items()}
        return Answer(coefficients, additions, drops, -2 * fit.loglik)

    def _refit(self, logit: Logit, start: Array, curvature: LevelBlocks | None) -> Fit:
        optimum = maximise(
            logit, start.ravel(), curvature, self.setting.tolerance, None, LevelBlocks, limits.LOGIT_STEPS
        )
        return Fit(logit.columns, optimum.beta.reshape(start.shape), optimum.value)

    def _first_fit(self, layout: Layout) -> tuple[Fit, Array]:
        start = np.zeros((layout.regression.equations, len(layout.logit.columns)))
        for scope, coefficients in self.question.start.items():
            if scope in layout.spans:
                start[:, layout.spans[scope]] = coefficients
        fit = self._refit(layout.logit, start, None)
        return fit, layout.logit.whole_information(fit.coefficients)

    def _drops(self, layout: Layout, fit: Fit, information: Array) -> dict[Move, float]:
        covariance, statistics = np.linalg.inv(information), {}
        for candidate in self.question.drops:
            gone = layout.columns(self.question.without(candidate.move.terms))
            pulls = np.linalg.solve(part(covariance, gone, gone), fit.coefficients[:, gone, None])
            wald = float(np.sum(pulls[..., 0] * fit.coefficients[:, gone]))
            if wald > limits.DOUBT * candidate.threshold:
                continue
            kept = np.setdiff1d(fit.columns, gone)
            start = fit.coefficients[:, kept] - (part(covariance, kept, gone) @ pulls)[..., 0]
            smaller = self._refit(layout.logit.on(kept), start, LevelBlocks(part(information, kept, kept)))
            if (statistic := 2 * (fit.loglik - smaller.loglik)) < candidate.threshold:
                statistics[candidate.move] = max(statistic, 0.0)
        return statistics

    def _screen(self, layout: Layout, fit: Fit) -> dict[Candidate, float]:
        """Σ (Σ residual)² / Σ variance over each candidate's tables. It understates the score statistic, by as much as
        the model's own terms can stand in for the candidate's."""
        question = self.question
        tables = {c: question.without(c.move.generators) for c in question.additions if c.threshold < -2 * fit.loglik}
        scopes = list(dict.fromkeys(scope for its_scopes in tables.values() for scope in its_scopes))
        if not scopes:
            return {}
        seen = tuple(sorted(set().union(*scopes)))
        number = {v: k for k, v in enumerate(seen)}
        stack = Stack([self.table.domain.shape[v] for v in seen], [tuple(number[v] for v in s) for s in scopes])
        sums = self.table.reduce(partial(_sum_moments, layout.regression, fit, stack, seen))
        residuals, variances = np.hsplit(sums, 2)
        squares = (residuals**2 / (variances + limits.RARE_VARIANCE)).sum(axis=1)
        screens = dict(zip(scopes, np.add.reduceat(squares, stack.offsets[:-1]).tolist(), strict=True))
        return {candidate: sum(screens[scope] for scope in its_scopes) for candidate, its_scopes in tables.items()}

    def _shortlist(self, screens: dict[Candidate, float]) -> list[Candidate]:
        hopes = {c: limits.UNDERSTATEMENT * screen - c.threshold for c, screen in screens.items()}
        hopeful = sorted((c for c in hopes if hopes[c] > 0), key=hopes.__getitem__, reverse=True)
        columns = np.cumsum([candidate.columns for candidate in hopeful])
        count = max(int(np.searchsorted(columns, limits.SHORTLIST_COLUMNS, side="right")), limits.SHORTEST_LIST)
        return hopeful[:count]

    def _additions(self, fit: Fit, shortlist: Sequence[Candidate]) -> dict[Move, float]:
        question, statistics = self.question, dict[Move, float]()
        contexts = {candidate: question.without(candidate.move.terms) for candidate in shortlist}
        every_context = list(
            dict.fromkeys([*question.contexts, *(s for its_contexts in contexts.values() for s in its_contexts)])
        )
        layout = Layout(self.setting, self.table, question.variable, every_context)
        untried = {candidate: layout.columns(its_contexts) for candidate, its_contexts in contexts.items()}
        information = layout.logit.on(fit.columns).whole_information(fit.coefficients)
        while untried and len(statistics) < question.most_additions:
            scores = _score_statistics(layout.logit, fit, information, untried)
            for candidate in sorted(untried, key=lambda c: c.threshold - scores[c]):
                new = untried.pop(candidate)
                if limits.DOUBT * scores[candidate] < candidate.threshold:
                    continue
                columns = np.concatenate([fit.columns, new])
                start = np.pad(fit.coefficients, ((0, 0), (0, len(new))))
                larger = self._refit(layout.logit.on(columns), start, LevelBlocks(part(information, columns, columns)))
                if (statistic := 2 * (larger.loglik - fit.loglik)) > candidate.threshold:
                    fit, statistics[candidate.move] = larger, statistic
                    joined = graphs.mask(candidate.move.term) & ~(1 << question.variable)
                    untried = {
                        other: its_contexts for other, its_contexts in untried.items() if not other.rivals & joined
                    }
                    break
        return statistics


def _score_statistics(
    logit: Logit, fit: Fit, information: Array, new: dict[Candidate, Array]
) -> dict[Candidate, float]:
    """Rao's: g' (H_nn − H_no H_oo⁻¹ H_on)⁻¹ g, for the new columns n of each candidate and the fit's own, o."""
    gradient = logit.on(fit.columns).whole_gradient(fit.coefficients)
    cross = information[:, fit.columns]
    leans = np.linalg.solve(cross[:, :, fit.columns], cross)
    statistics = {}
    for candidate, columns in new.items():
        efficient = part(information, columns, columns) - cross[:, :, columns].transpose(0, 2, 1) @ leans[:, :, columns]
        efficient += limits.RARE_VARIANCE * np.eye(len(columns))
        scores = gradient[:, columns, None]
        statistics[candidate] = float(np.sum(scores * np.linalg.solve(efficient, scores)))
    return statistics


def answer_all(setting: Setting, table: Table, questions: Sequence[Question]) -> list[Answer]:
    # A survey's design and the named zeros would only slow the projections.
    plain = replace(table, domain=replace(table.domain, zeros=()), chunks=table.light, survey=None, copies=())
    return [Neighbourhood(setting, plain, question).answer() for question in questions]
