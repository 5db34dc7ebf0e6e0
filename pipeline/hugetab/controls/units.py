"""Units that each get one weight, with what each adds to each control, and the sums over them that the dual needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hugetab.cluster import tasks
from hugetab.controls.distances import Distance
from hugetab.kernels import Array, SparseMatrix, kernel

# The curvature is a dense matrix up to the first number of controls; and up to the second, if the units would fill it.
DENSE_CONTROLS, MOST_DENSE_CONTROLS = 1000, 4096


class Entries(NamedTuple):
    """The rows x of some units, in compressed form. A row's controls increase."""

    starts: Array
    controls: Array
    amounts: Array | None  # None if all are 1, which saves most of the memory of a census
    width: int  # the number of controls

    @staticmethod
    def of(matrix: SparseMatrix) -> "Entries":
        matrix = scipy.sparse.csr_array(matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        controls = matrix.indices.astype(index_type(matrix.shape[1]))
        return Entries(matrix.indptr.astype(np.int64), controls, matrix.data.astype(float), matrix.shape[1])

    @property
    def matrix(self) -> SparseMatrix:
        amounts = np.ones(len(self.controls)) if self.amounts is None else self.amounts
        return scipy.sparse.csr_array((amounts, self.controls, self.starts), (len(self.starts) - 1, self.width))

    def times(self, multipliers: Array) -> Array:
        """x'λ of each unit."""
        return _times(self.starts, self.controls, self.amounts, np.ascontiguousarray(multipliers))

    def totals(self, weights: Array) -> Array:
        """Σ w x."""
        return _totals(self.starts, self.controls, self.amounts, np.ascontiguousarray(weights), self.width)

    def gram(self, weights: Array) -> Array | SparseMatrix:
        """Σ w x x'."""
        is_filled = len(self.controls) ** 2 >= len(weights) * self.width**2
        if self.width <= (MOST_DENSE_CONTROLS if is_filled else DENSE_CONTROLS):
            return _gram(self.starts, self.controls, self.amounts, np.ascontiguousarray(weights), self.width)
        matrix = self.matrix
        return matrix.T @ (scipy.sparse.diags_array(weights) @ matrix)

    def powers(self, weights: Array) -> Array:
        """Σ w x, Σ w |x| and Σ w x²."""
        totals = self.totals(weights)
        if self.amounts is None:
            return np.array([totals, totals, totals])
        others = [self._replace(amounts=amounts).totals(weights) for amounts in (np.abs(self.amounts), self.amounts**2)]
        return np.array([totals, *others])


def index_type(width: int) -> type:
    return np.uint16 if width <= 1 << 16 else np.uint32


@kernel
def _times(starts: Array, controls: Array, amounts: Array | None, multipliers: Array) -> Array:
    eta = np.empty(len(starts) - 1)
    for unit in range(len(eta)):
        total = 0.0
        for k in range(np.uint64(starts[unit]), np.uint64(starts[unit + 1])):
            total += multipliers[controls[k]] * (1.0 if amounts is None else amounts[k])
        eta[unit] = total
    return eta


@kernel
def _totals(starts: Array, controls: Array, amounts: Array | None, weights: Array, width: int) -> Array:
    totals = np.zeros(width)
    for unit, weight in enumerate(weights):
        for k in range(np.uint64(starts[unit]), np.uint64(starts[unit + 1])):
            totals[controls[k]] += weight * (1.0 if amounts is None else amounts[k])
    return totals


@kernel
def _gram(starts: Array, controls: Array, amounts: Array | None, weights: Array, width: int) -> Array:
    gram = np.zeros((width, width))
    for unit, weight in enumerate(weights):
        if weight == 0:
            continue
        stop = np.uint64(starts[unit + 1])
        for k in range(np.uint64(starts[unit]), stop):
            row = gram[controls[k]]
            load = weight * (1.0 if amounts is None else amounts[k])
            for other in range(k, stop):
                row[controls[other]] += load * (1.0 if amounts is None else amounts[other])
    for j in range(width):
        for i in range(j):
            gram[j, i] = gram[i, j]
    return gram


@dataclass(frozen=True)
class Units:
    """A chunk of households, records or cells."""

    entries: Entries
    weights: Array  # d: the full sample and then each replicate x units

    @property
    def nbytes(self) -> int:
        return sum(getattr(part, "nbytes", 0) for part in (*self.entries, self.weights))

    def __sizeof__(self) -> int:
        return self.nbytes  # Dask spills by this


@dataclass(frozen=True)
class Weighing:
    """The weight d F(x'λ) of any unit."""

    distance: Distance
    inflation: float = 1.0  # that first brings d to the size of the population
    replicate: int = 0

    def start(self, units: Units) -> Array:
        return self.inflation * units.weights[self.replicate]

    def factors(self, multipliers: Array, units: Units) -> Array:
        return self.inflation * self.distance.factors(units.entries.times(multipliers))

    def totals(self, multipliers: Array, units: Units) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):  # a step that goes so far is refused
            return units.entries.totals(units.weights[self.replicate] * self.factors(multipliers, units))

    def curvature(self, multipliers: Array, units: Units) -> Array | SparseMatrix:
        return units.entries.gram(self.start(units) * self.distance.slopes(units.entries.times(multipliers)))


@dataclass(frozen=True)
class ChunkMoments:
    """One problem, whose units lie in chunks on the workers."""

    chunks: Sequence[tasks.Handle[Units]]
    weighing: Weighing

    def totals(self, problems: Array, multipliers: Array) -> Array:
        job = partial(self.weighing.totals, multipliers[0])
        return tasks.total(tasks.submit(job, chunk) for chunk in self.chunks)[None]

    def curvatures(self, problems: Array, multipliers: Array) -> list[Array | SparseMatrix]:
        job = partial(self.weighing.curvature, multipliers[0])
        return [tasks.total(tasks.submit(job, chunk) for chunk in self.chunks)]
