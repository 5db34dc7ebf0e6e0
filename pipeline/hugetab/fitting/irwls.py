"""The likelihood of a sample of cells as an objective: workers add up X'(n − m) and X'WX straight from the codes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab.fitting import likelihood
from hugetab.kernels import Array
from hugetab.models.design import Design, Features
from hugetab.models.factor import Factor, Sum
from hugetab.tables.cells import Cells
from hugetab.tables.margins import Stack
from hugetab.tables.table import Table


@dataclass(frozen=True)
class Sample:
    """Occupied and empty cells, with the values that `likelihood.evaluate` takes."""

    cells: Table
    kind: int


def scored(kind: int, eta: Sum, cells: Cells) -> Iterator[tuple[Array, float, Array, Array]]:
    """For each block: its codes, its log-likelihood, and each cell's score and weight."""
    for block in cells.blocks():
        codes = block.codes()
        value, scores, weights = likelihood.evaluate(kind, eta(codes), block.values)
        yield codes, value, scores, weights


def _gradient(kind: int, eta: Sum, generators: Stack, cells: Cells) -> tuple[float, Array]:
    total, margins = 0.0, np.zeros(generators.size)
    for codes, value, scores, _ in scored(kind, eta, cells):
        total += value
        generators.scatter(codes, scores, margins)
    return total, margins


def _information(kind: int, eta: Sum, features: Features, cells: Cells) -> Array:
    upper = np.zeros((features.size, features.size))
    for codes, _, _, weights in scored(kind, eta, cells):
        features.add_gram(codes, weights, upper)
    return upper


def _residuals(kind: int, eta: Sum, stack: Stack, cells: Cells) -> tuple[Array, Array]:
    residuals, variances = np.zeros(stack.size), np.zeros(stack.size)
    for codes, _, scores, weights in scored(kind, eta, cells):
        stack.scatter(codes, scores, residuals)
        stack.scatter(codes, weights, variances)
    return residuals, variances


def _means(eta: Sum, cells: Cells) -> Cells:
    means = [np.zeros(0)]
    for block in cells.blocks():
        log_mu = eta(block.codes())
        means.append(np.exp(log_mu - likelihood.log_chances(np.logaddexp(log_mu, block.values[:, 1]))))
    return Cells(cells.keys, np.concatenate(means)[:, None], cells.layout)


class SampleLikelihood:
    def __init__(self, sample: Sample, design: Design, offsets: Sequence[Factor] = ()) -> None:
        self.sample, self.design, self.offsets = sample, design, list(offsets)
        lookups = sample.cells.occupied * len(design.model.generators)
        scatter_and_factorise = len(design.model.terms) / 40 + design.size**3 / (100 * lookups)
        self.information_cost = 1.0 if lookups < 1e5 and design.size < 200 else 2 + scatter_and_factorise

    def eta(self, beta: Array) -> Sum:
        return Sum(self.design.shape, self.design.factors(beta) + self.offsets)

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, margins = self.sample.cells.reduce(
            partial(_gradient, self.sample.kind, self.eta(beta), self.design.generators)
        )
        return value, self.design.spread.T @ margins

    def information(self, beta: Array) -> Array:
        features = Features(self.design.stack, self.design.slots)
        return self.sample.cells.reduce(partial(_information, self.sample.kind, self.eta(beta), features))

    def fitted(self, beta: Array) -> Table:
        """The sample with the values μ / P, whose sums stand for those of μ over the whole table."""
        return self.sample.cells.map(partial(_means, self.eta(beta)))

    def full_information(self, beta: Array) -> Array:
        """An estimate of the information that the whole table would give."""
        return self.fitted(beta).reduce(partial(self.design.gram, column=0))

    def residuals(self, beta: Array, stack: Stack) -> tuple[Array, Array]:
        """The margins of the scores and of the weights, for terms that need not be in the model."""
        scores, weights = self.sample.cells.reduce(partial(_residuals, self.sample.kind, self.eta(beta), stack))
        return scores, weights
