"""The multinomial logit of one variable on tables of others, with a normal prior on each coefficient.

    P(y = k | x) ∝ known(k, x) exp(Σ_j z_j(x) B[j, k]),        z being indicators of the cells of some contexts.

Every level has a column of B, and the prior settles what that leaves open. The information is then close to block
diagonal, so a variable of 200 levels costs 200 small matrices and not one vast one.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from hugetab.fitting.solvers.newton import History, maximise
from hugetab.kernels import Array, kernel
from hugetab.models.conditionals import Conditionals
from hugetab.models.design import Basis, Features, active
from hugetab.models.factor import Factor, factors_of
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Layout, Stack, locate, size

LARGEST_TABLE = 1 << 16  # of a variable and a context that need not be in its logit
BLOCK_ENTRIES = 1 << 18  # levels x records at a time, which bounds the memory
TOLERANCE = 1e-4  # in deviance, for each coefficient
REMEMBERED_STEPS = 20
PROPOSAL_PRECISION = 2.0  # keeps a proposal's tails heavy
PROPOSAL_STEPS = 10

Coefficients = Mapping[Scope, Array]  # for each context, its rows of B


class Records(NamedTuple):
    codes: Array  # variables x records
    weights: Array


@dataclass
class _Diagonal:
    scale: Array

    def solve(self, right: Array) -> Array:
        return right * self.scale**2


class Logit:
    """The log posterior, as an objective for `maximise`. Its argument is B, flat.

    With a `basis`, the contexts are hierarchical and coded against their reference levels, and so is a binary variable.
    """

    information_cost = math.inf

    def __init__(
        self,
        shape: Sequence[int],
        variable: int,
        contexts: Sequence[Scope],
        records: Records,
        precision: float,
        known: Sequence[Factor] = (),
        basis: Basis | None = None,
    ) -> None:
        self.variable, self.records, self.precision = variable, records, precision
        self.features, spans = Features.of_terms(shape, contexts, basis or [range(-1, levels) for levels in shape])
        self.spans = {context: slice(span.start, span.stop) for context, span in zip(contexts, spans, strict=True)}
        used = basis[variable] if basis else range(shape[variable])
        self.levels = np.array(used[1:] if basis and len(used) == 2 else used)  # that have a column of B
        # With the variable as each table's last axis, the values are contexts' cells x levels.
        tables = [Factor((*context, variable), np.zeros(size(shape, (*context, variable)))) for context in contexts]
        self.conditionals = Conditionals(shape, [(variable, [*tables, *known])], np.float32)
        self.places = (np.flatnonzero(self.features.slots >= 0)[:, None] * shape[variable] + self.levels).ravel()

    @property
    def rows(self) -> int:
        """Of B."""
        return self.features.size

    def start(self, coefficients: Coefficients) -> Array:
        """Contexts that are not given start at zero."""
        matrix = np.zeros((self.rows, len(self.levels)))
        for context in self.spans.keys() & coefficients.keys():
            matrix[self.spans[context]] = coefficients[context]
        return matrix.ravel()

    def coefficients(self, beta: Array) -> dict[Scope, Array]:
        matrix = beta.reshape(self.rows, -1)
        return {context: matrix[span] for context, span in self.spans.items()}

    def at(self, beta: Array) -> Conditionals:
        values = self.conditionals.values.copy()
        values[self.places] = beta
        return self.conditionals.at(values)

    def factors(self, beta: Array) -> list[Factor]:
        tables = factors_of(self.conditionals.stack, self.at(beta).values)[: len(self.spans)]
        return [Factor(tuple(sorted(t.scope)), t.values.transpose(np.argsort(t.scope))) for t in tables]

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        gradient = np.zeros(len(self.conditionals.values))
        loglik = self.at(beta).score(*self.records, gradient)
        return loglik - self.precision * float(beta @ beta) / 2, gradient[self.places] - self.precision * beta

    def _fitted(self, beta: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of records, each with its codes and its probabilities, which are levels x records."""
        conditionals, (codes, weights) = self.at(beta), self.records
        length = max(BLOCK_ENTRIES // conditionals.shape[self.variable], 1)
        for block in (slice(start, start + length) for start in range(0, len(weights), length)):
            block_codes = np.ascontiguousarray(codes[:, block])
            yield block, block_codes, conditionals.probabilities(0, block_codes)

    def observed(self, block: slice, probabilities: Array) -> Array:
        return self.records.codes[self.variable, block] == self.levels[:, None]

    def variance(self, probabilities: Array) -> Array:
        """With a column for each of L levels, a step on all at once would be L / (L − 1) too long, so these are that
        much larger."""
        return probabilities * (1 - probabilities) * (len(self.levels) / max(len(self.levels) - 1, 1))

    def margins(self, beta: Array, tables: Stack, of: Callable[[Array], Array] = np.asarray) -> list[Array]:
        """On the cells of any contexts, by level: observed less fitted counts, and the sums `of` the probabilities."""
        sums = np.zeros((tables.size, 2 * len(self.levels)))
        for block, codes, probabilities in self._fitted(beta):
            fitted = probabilities[self.levels]
            both = np.vstack([self.observed(block, probabilities) - fitted, of(fitted)]) * self.records.weights[block]
            _scatter_rows(codes, np.ascontiguousarray(both.T), tables.arrays, sums)
        return np.hsplit(sums, 2)

    def information(self, beta: Array) -> Array:
        """Its diagonal."""
        variances = self.margins(beta, self.features.stack, self.variance)[1]
        return variances[self.features.slots >= 0].ravel() + self.precision

    def level_blocks(self, beta: Array) -> Array:
        """The information within each column of B: levels x rows x rows."""
        upper = np.zeros((self.rows, self.rows, len(self.levels)))
        for block, codes, probabilities in self._fitted(beta):
            variances = self.variance(probabilities[self.levels]) * self.records.weights[block]
            ones = active(codes, self.features.stack.arrays, self.features.slots)
            _add_gram(*ones, np.ascontiguousarray(variances.T), upper)
        blocks, diagonal = upper.transpose(2, 0, 1) + upper.transpose(2, 1, 0), np.arange(self.rows)
        blocks[:, diagonal, diagonal] = upper[diagonal, diagonal].T * (1 + 1e-10) + self.precision
        return blocks

    def fit(self, start: Coefficients, most_steps: int) -> Array:
        """By limited-memory BFGS, which needs no matrix."""

        def factorise(diagonal: Array) -> _Diagonal:
            return _Diagonal((diagonal * len(self.spans)) ** -0.5)

        beta = self.start(start)
        history = History(deque(maxlen=REMEMBERED_STEPS))
        return maximise(
            self, beta, tolerance=TOLERANCE * len(beta), factorise=factorise, most_steps=most_steps, history=history
        ).beta


def cell_deviances(residuals: Array, expected: Array) -> Array:
    return 2 * special.kl_div(np.maximum(expected + residuals, 0), expected + 1e-9)


def fit_logit(
    shape: Sequence[int],
    variable: int,
    contexts: Sequence[Scope],
    optional: Sequence[Scope],
    codes: Array,
    weights: Array,
) -> list[Factor]:
    """A rough fit, as a proposal needs. An optional context comes in if its residuals promise to lower AIC."""
    records = Records(codes, weights)
    logit = Logit(shape, variable, [(), *contexts], records, PROPOSAL_PRECISION)
    beta = logit.fit({}, PROPOSAL_STEPS)
    tables = Stack(shape, [scope for scope in optional if size(shape, (variable, *scope)) <= LARGEST_TABLE])
    deviances = tables.split(cell_deviances(*logit.margins(beta, tables)))
    chosen = [
        scope
        for scope, table in zip(tables.scopes, deviances, strict=True)
        if table.sum() > 2 * (shape[variable] - 1) * (size(shape, scope) - 1)
    ]
    wider = Logit(shape, variable, [(), *contexts, *chosen], records, PROPOSAL_PRECISION)
    return wider.factors(wider.fit(logit.coefficients(beta), PROPOSAL_STEPS))


@kernel
def _scatter_rows(codes: Array, values: Array, stack: Layout, sums: Array) -> None:
    """Add each record's row of values to its cell of every table. The rows are of even length."""
    offsets, places, width = stack.offsets, np.empty(codes.shape[1], np.uint32), values.shape[1]
    for table in range(len(offsets) - 1):
        locate(codes, stack, table, places)
        table_sums = sums[offsets[table] : offsets[table + 1]]
        if width == 2:  # a loop this short would cost more than its work
            for i in range(len(places)):
                table_sums[places[i], 0] += values[i, 0]
                table_sums[places[i], 1] += values[i, 1]
        else:
            for i in range(len(places)):
                for k in range(width):
                    table_sums[places[i], k] += values[i, k]


@kernel
def _add_gram(starts: Array, ones: Array, variances: Array, upper: Array) -> None:
    """Add Z'WZ to the upper triangle, for each column of weights. Record i has the ones starts[i]:starts[i + 1]."""
    width = variances.shape[1]
    for i in range(len(variances)):
        stop = np.uint64(starts[i + 1])
        for j in range(np.uint64(starts[i]), stop):
            column = np.uint32(ones[j])
            if width == 1:
                for k in range(j, stop):
                    upper[column, np.uint32(ones[k]), 0] += variances[i, 0]
            else:
                for k in range(j, stop):
                    for level in range(width):
                        upper[column, np.uint32(ones[k]), level] += variances[i, level]
