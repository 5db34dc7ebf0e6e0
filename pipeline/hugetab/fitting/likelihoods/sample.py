"""The likelihood of a sample of cells as an objective: workers add up X'(n − μ*) and X'WX straight from the codes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab.fitting.likelihoods import cellwise
from hugetab.kernels import Array
from hugetab.models.bitsets import rough_gram
from hugetab.models.design import Design, Features, total_gram
from hugetab.models.factor import Factor
from hugetab.models.potentials import Potentials
from hugetab.tables.cells import Cells
from hugetab.tables.margins import Stack, join
from hugetab.tables.packing import Packing
from hugetab.tables.sampling import uniforms
from hugetab.tables.table import Table

THINNED_SHARE, THINNED_CELLS, THINNED_CALLS = 0.3, 2e6, 3
CELLS_A_PARAMETER = 40


@dataclass(frozen=True)
class Sample:
    """Occupied and empty cells, with the values that `cellwise.evaluate` takes."""

    cells: Table
    kind: int
    even: bool = True  # its cells tell about as much as their weights, so a rough information may thin them by those


def scored(kind: int, eta: Potentials, cells: Cells) -> Iterator[tuple[Array, float, Array, Array]]:
    """For each block: its codes, its log-likelihood, and each cell's score and weight."""
    for block in cells.blocks():
        codes = block.codes()
        value, scores, weights = cellwise.evaluate(kind, eta(codes), block.values)
        yield codes, value, scores, weights


def _gradient(kind: int, eta: Potentials, generators: Packing, cells: Cells) -> tuple[float, Array]:
    total, margins = 0.0, np.zeros(generators.outer.size)
    for codes, value, scores, _ in scored(kind, eta, cells):
        total += value
        generators.outer.scatter(codes, scores, margins)
    return total, generators.gather(margins)


def _information(kind: int, eta: Potentials, features: Features, share: float | None, cells: Cells) -> Array:
    """Exact without a `share`; else rough, from about that share of the cells, picked in proportion to their
    weights."""
    if share:
        weights = join([block_weights for *_, block_weights in scored(kind, eta, cells)])
        if share < 1 and len(cells):
            unit = weights.mean() / share
            kept = uniforms(cells, 1) * unit < weights
            cells, weights = cells.take(kept), np.maximum(weights[kept], unit)
        return rough_gram(features, cells, weights)
    upper = np.zeros((features.size, features.size))
    for codes, _, _, weights in scored(kind, eta, cells):
        features.add_gram(codes, weights, upper)
    return upper


def _residuals(kind: int, eta: Potentials, tables: Packing, cells: Cells) -> tuple[Array, Array]:
    residuals, variances = np.zeros((2, tables.outer.size))
    for codes, _, scores, weights in scored(kind, eta, cells):
        tables.outer.scatter(codes, scores, residuals)
        tables.outer.scatter(codes, weights, variances)
    return tables.gather(residuals), tables.gather(variances)


def _means(eta: Potentials, cells: Cells) -> Cells:
    means = [np.zeros(0)]
    for block in cells.blocks():
        log_mu = eta(block.codes())
        means.append(np.exp(log_mu - cellwise.log_chances(np.logaddexp(log_mu, block.values[:, 1]))))
    return Cells(cells.keys, np.concatenate(means)[:, None], cells.layout)


class SampleLikelihood:
    """The sum of `cellwise.evaluate` over a sample, with the score X'(n − μ*) and the information X'WX.

    Those are equations 7 and 6 of Vinciotti and Wit (2026). The information is by default a rough one.
    """

    def __init__(self, sample: Sample, design: Design, offsets: Sequence[Factor] = ()) -> None:
        self.sample, self.design, self.offsets = sample, design, list(offsets)
        self.asked = 0
        # What an information costs in evaluations, as timed: its sum grows with the terms, and its factor as size³.
        lookups = sample.cells.occupied * len(design.model.generators)
        scatter_and_factorise = len(design.model.terms) / 40 + design.size**3 / (100 * max(lookups, 1))
        self.information_cost = 1.0 if lookups < 1e5 and design.size < 200 else 2 + scatter_and_factorise

    def eta(self, beta: Array) -> Potentials:
        cells = self.sample.cells
        return Potentials.of(
            self.design.shape, self.design.factors(beta) + self.offsets, cells.occupied / len(cells.chunks)
        )

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        cells = self.sample.cells
        value, margins = cells.reduce(
            partial(_gradient, self.sample.kind, self.eta(beta), cells.packing(self.design.generators))
        )
        return value, self.design.spread.T @ margins

    def information(self, beta: Array, rough: bool = True) -> Array:
        """Rough is close enough to steer by and, unless it is thinned, well within the error of drawing a sample."""
        features = self.design.features
        self.asked += 1
        # Thinning can lose a rare parameter, so a solver that keeps asking gets every cell.
        thinned = (
            self.asked <= THINNED_CALLS
            and self.sample.cells.occupied > CELLS_A_PARAMETER * self.design.size
            and self.sample.even
        )
        share = 1.0 if rough else None
        if rough and thinned:
            share = min(THINNED_SHARE, THINNED_CELLS / self.sample.cells.occupied)
        return total_gram(
            self.sample.cells, partial(_information, self.sample.kind, self.eta(beta), features, share), features.size
        )

    def fitted(self, beta: Array) -> Table:
        """The sample with the values μ / P, whose sums stand for those of μ over the whole table."""
        return self.sample.cells.map(partial(_means, self.eta(beta)))

    def full_information(self, beta: Array) -> Array:
        """An estimate of the information that the whole table would give."""
        return total_gram(self.fitted(beta), partial(self.design.gram, column=0), self.design.size)

    def residuals(self, beta: Array, stack: Stack) -> tuple[Array, Array]:
        """The margins of the scores and of the weights, for terms that need not be in the model."""
        scores, weights = self.sample.cells.reduce(
            partial(_residuals, self.sample.kind, self.eta(beta), self.sample.cells.packing(stack))
        )
        return scores, weights
