"""One variable's multinomial logit on some others, learned from answers that may be coarse."""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from hugetab.fitting.solvers.newton import History, maximise
from hugetab.kernels import Array, kernel
from hugetab.models.factor import Factor
from hugetab.tables.margins import Stack

PRECISION = 0.25  # of a normal prior on each entry, which keeps it finite and shrinks little
LARGEST_TABLE = 1 << 16
UNQUESTIONED = 200  # parameters that come in without evidence, if there are this many records for each:
RECORDS_A_PARAMETER = 5
MOST_NEWCOMERS = 8  # at a time: each may explain away the next
TOLERANCE = 1e-4  # in deviance, for each parameter


class Answers(NamedTuple):
    codes: Array  # variables x records, with the predictors' gaps filled
    meanings: Array  # the variable's codes x its levels: those that each allows
    given: Array  # its code in each record
    weights: Array


@kernel
def _likelihood(places: Array, meanings: Array, given: Array, weights: Array, tables: Array, sums: Array) -> float:
    """Σ w log P(the answer). To `sums` go the gradient by each entry and, if it has room, the expected counts."""
    levels, total = tables.shape[1], 0.0
    rates, moments = np.empty(levels), np.empty(2 * levels)
    for i, weight in enumerate(weights):
        rates[:] = 0.0
        for place in places[i]:
            for level in range(levels):
                rates[level] += tables[place, level]
        top, whole, allowed = rates.max(), 0.0, 1e-300
        for level in range(levels):
            rates[level] = math.exp(rates[level] - top)
            whole += rates[level]
            allowed += rates[level] * meanings[given[i], level]
        total += weight * math.log(allowed / whole)
        for level in range(levels):
            moments[levels + level] = weight * rates[level] / whole
            moments[level] = weight * rates[level] * meanings[given[i], level] / allowed - moments[levels + level]
        for place in places[i]:
            for k in range(sums.shape[1]):
                sums[place, k] += moments[k]
    return total


@dataclass
class _Diagonal:
    scale: Array

    def solve(self, right: Array) -> Array:
        return right * self.scale**2


class _Objective:
    information_cost = math.inf

    def __init__(self, stack: Stack, answers: Answers) -> None:
        self.answers, self.shape = answers, (stack.size, answers.meanings.shape[1])
        columns = [answers.codes[scope[0]] if scope else np.zeros(len(answers.given), int) for scope in stack.scopes]
        self.places = (np.column_stack(columns) + stack.offsets[:-1]).astype(np.uint32)

    def sums(self, beta: Array, parts: int) -> tuple[float, list[Array]]:
        sums = np.zeros((self.shape[0], parts * self.shape[1]))
        return _likelihood(self.places, *self.answers[1:], beta.reshape(self.shape), sums), np.hsplit(sums, parts)

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, (gradient,) = self.sums(beta, 1)
        return value - PRECISION * float(beta @ beta) / 2, gradient.ravel() - PRECISION * beta

    def information(self, beta: Array) -> Array:
        return self.sums(beta, 2)[1][1].ravel() + PRECISION


def _surprise(residuals: Array, expected: Array) -> float:
    """Minus the log p-value of a table's residuals: of all together, or of the largest if that is more telling."""
    deviances = 2 * special.kl_div(np.maximum(expected + residuals, 0), expected + 1e-9)
    df = max((np.count_nonzero(expected.sum(axis=1)) - 1) * (expected.shape[1] - 1), 1)
    tails = special.chdtrc(df, deviances.sum()), deviances.size * special.chdtrc(1, deviances.max())
    return -math.log(min(tails)) if min(tails) > 1e-300 else 700 + float(deviances.sum())


@dataclass(frozen=True)
class Logit:
    shape: tuple[int, ...]
    variable: int
    predictors: tuple[int, ...]
    tables: Array  # the intercept and each predictor's levels x the variable's

    @staticmethod
    def empty(shape: tuple[int, ...], variable: int) -> "Logit":
        return Logit(shape, variable, (), np.zeros((1, shape[variable])))

    @property
    def stack(self) -> Stack:
        return Stack(self.shape, [(), *((u,) for u in self.predictors)])

    def parameters(self, predictors: tuple[int, ...]) -> int:
        return (self.shape[self.variable] - 1) * sum(self.shape[u] - 1 for u in predictors)

    def adding(self, predictors: list[int]) -> "Logit":
        zeros = np.zeros((sum(self.shape[u] for u in predictors), self.shape[self.variable]))
        return replace(self, predictors=(*self.predictors, *predictors), tables=np.vstack([self.tables, zeros]))

    def widened(self, answers: Answers, noise: float) -> "Logit":
        """With more predictors. Leaving one out biases its association towards none, so all come in while that is
        cheap, and after that those with evidence. `noise` is by how much the weights inflate a statistic."""
        levels = self.shape[self.variable]
        others = [u for u in range(len(self.shape)) if u != self.variable and u not in self.predictors]
        others = [u for u in others if self.shape[u] * levels <= LARGEST_TABLE]
        every = self.adding(others)
        if not others:
            return self
        by_table = (
            every.stack.split(part / noise)
            for part in _Objective(every.stack, answers).sums(every.tables.ravel(), 2)[1]
        )
        surprises = dict(zip(others, map(_surprise, *(tables[-len(others) :] for tables in by_table)), strict=True))
        free, chosen, vouched = min(UNQUESTIONED, answers.weights.sum() / RECORDS_A_PARAMETER), list[int](), 0
        for u in sorted(others, key=surprises.__getitem__, reverse=True):
            if surprises[u] > math.log(20 * len(self.shape)) and vouched < MOST_NEWCOMERS:
                chosen, vouched = [*chosen, u], vouched + 1
            elif vouched < MOST_NEWCOMERS and self.parameters((*self.predictors, *chosen, u)) <= free:
                chosen.append(u)
        return self.adding(chosen)

    def fitted(self, answers: Answers, most_steps: int) -> "Logit":
        objective, start = _Objective(self.stack, answers), self.tables.ravel()

        def factorise(diagonal: Array) -> _Diagonal:
            return _Diagonal((diagonal * (1 + len(self.predictors))) ** -0.5)

        tolerance = TOLERANCE * max(self.parameters(self.predictors), 1)
        optimum = maximise(objective, start, None, tolerance, None, factorise, most_steps, History(deque(maxlen=20)))
        return replace(self, tables=optimum.beta.reshape(self.tables.shape))

    def factors(self) -> list[Factor]:
        v, (intercept, *tables) = self.variable, self.stack.split(self.tables)
        pairs = zip(self.predictors, tables, strict=True)
        return [Factor((v,), intercept), *(Factor((u, v), t) if u < v else Factor((v, u), t.T) for u, t in pairs)]
