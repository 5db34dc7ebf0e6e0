"""One variable's equation in chained imputation: which others its logit is on, and the coefficients so far."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from hugetab.fitting.solvers.logits import LARGEST_TABLE, Coefficients, Logit, Records, cell_deviances
from hugetab.kernels import Array
from hugetab.models.factor import Factor, forbid, ratio
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack

PRECISION = 0.25  # of a normal prior on each entry, which keeps it finite and shrinks little
UNQUESTIONED = 200  # parameters that come in without evidence, if there are this many records for each:
RECORDS_A_PARAMETER = 5
MOST_NEWCOMERS = 8  # at a time: each may explain away the next


class Answers(NamedTuple):
    codes: Array  # variables x records, with every gap filled by a level that its answer allows
    meanings: Array  # the variable's codes x its levels: those that each allows
    given: Array  # its code in each record
    weights: Array


class OfAnswers(Logit):
    """For a coarse answer, log P(answer) = log P(y) − log P(y | answer), whichever allowed level y is filled in."""

    def __init__(self, shape: Sequence[int], variable: int, contexts: Sequence[Scope], answers: Answers) -> None:
        super().__init__(shape, variable, contexts, Records(answers.codes, answers.weights), PRECISION)
        self.answers, is_coarse = answers, answers.given >= shape[variable]
        codes = np.vstack([answers.codes[:, is_coarse], answers.given[is_coarse]])
        allowed = forbid((len(shape), variable), answers.meanings == 0)
        coarse = Records(codes, answers.weights[is_coarse])
        self.given_answer = Logit((*shape, len(answers.meanings)), variable, contexts, coarse, 0.0, [allowed])

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, gradient = super().evaluate(beta)
        surplus, its_gradient = self.given_answer.evaluate(beta)
        return value - surplus, gradient - its_gradient

    def observed(self, block: slice, probabilities: Array) -> Array:
        allowed = probabilities * self.answers.meanings[self.answers.given[block]].T
        return ratio(allowed, allowed.sum(axis=0))


def _surprise(residuals: Array, expected: Array) -> float:
    """Minus the log p-value of a table's residuals: of all together, or of the largest if that is more telling."""
    deviances = cell_deviances(residuals, expected)
    df = max((np.count_nonzero(expected.sum(axis=1)) - 1) * (expected.shape[1] - 1), 1)
    tails = special.chdtrc(df, deviances.sum()), deviances.size * special.chdtrc(1, deviances.max())
    return -math.log(min(tails)) if min(tails) > 1e-300 else 700 + float(deviances.sum())


@dataclass(frozen=True)
class Equation:
    shape: tuple[int, ...]
    variable: int
    predictors: tuple[int, ...] = ()
    coefficients: Coefficients = field(default_factory=dict)

    def _logit(self, answers: Answers) -> Logit:
        return OfAnswers(self.shape, self.variable, [(), *((u,) for u in self.predictors)], answers)

    def parameters(self, predictors: tuple[int, ...]) -> int:
        return (self.shape[self.variable] - 1) * sum(self.shape[u] - 1 for u in predictors)

    def widened(self, answers: Answers, noise: float) -> "Equation":
        """With more predictors. Leaving one out biases its association towards none, so all come in while that is
        cheap, and after that those with evidence. `noise` is by how much the weights inflate a statistic."""
        others = [u for u in range(len(self.shape)) if u != self.variable and u not in self.predictors]
        others = [u for u in others if self.shape[u] * self.shape[self.variable] <= LARGEST_TABLE]
        logit, tables = self._logit(answers), Stack(self.shape, [(u,) for u in others])
        margins = logit.margins(logit.start(self.coefficients), tables)
        residuals, expected = (tables.split(sums / noise) for sums in margins)
        surprises = dict(zip(others, map(_surprise, residuals, expected), strict=True))
        free = min(UNQUESTIONED, answers.weights.sum() / RECORDS_A_PARAMETER)
        predictors, vouched = self.predictors, 0
        for u in sorted(others, key=surprises.__getitem__, reverse=True):
            is_evident = surprises[u] > math.log(20 * len(self.shape))
            if vouched < MOST_NEWCOMERS and (is_evident or self.parameters((*predictors, u)) <= free):
                predictors += (u,)
                vouched += is_evident
        return replace(self, predictors=predictors)

    def fitted(self, answers: Answers, most_steps: int) -> tuple["Equation", list[Factor]]:
        logit = self._logit(answers)
        beta = logit.fit(self.coefficients, most_steps)
        return replace(self, coefficients=logit.coefficients(beta)), logit.factors(beta)
