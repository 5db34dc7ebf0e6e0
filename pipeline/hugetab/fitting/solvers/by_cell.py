"""Newton's equations without the information matrix, by conjugate gradients with a preconditioner on the terms' cells.

The first guess at a step moves every cell of every term by its own gradient over its own information. The terms
overlap, but only so can a rare cell and a common one both take steps of the right size. Each term's table is then
centred, with the information as weights, which leaves to its lower-order terms what is theirs. Under independence that
guess is exact.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hugetab.kernels import Array, kernel
from hugetab.tables.margins import Layout, Stack

log = logging.getLogger("hugetab")
MOST_STEPS = 2000


@kernel
def _centre(values: Array, weights: Array, levels: int, stride: int) -> None:
    """Along one axis of one table. `values` is cells x columns."""
    means = np.empty(values.shape[1])
    for start in range(0, len(values), levels * stride):
        for first in range(start, start + stride):
            fibre = range(first, first + levels * stride, stride)
            total = 0.0
            for k in range(len(means)):
                means[k] = 0.0
            for cell in fibre:
                total += weights[np.uint64(cell)]
                for k in range(len(means)):
                    means[k] += weights[np.uint64(cell)] * values[np.uint64(cell), k]
            for k in range(len(means)):
                means[k] /= total
            for cell in fibre:
                for k in range(len(means)):
                    values[np.uint64(cell), k] -= means[k]


@kernel
def _centre_all(values: Array, weights: Array, terms: Layout, shape: Array) -> None:
    """There and back along the axes, which keeps the preconditioner symmetric."""
    for table in range(len(terms.offsets) - 1):
        cells = slice(terms.offsets[table], terms.offsets[table + 1])
        last = terms.starts[table + 1] - 1
        for turn in range(terms.starts[table] - last, last - terms.starts[table] + 1):
            axis = last - abs(turn)
            _centre(values[cells], weights[cells], shape[terms.variables[axis]], terms.strides[axis])


@dataclass(frozen=True)
class ByCell:
    """The preconditioner."""

    terms: Stack
    diagonal: Array  # the information on each cell, were it the only parameter; positive
    scale = np.zeros(1)  # so that the decrement alone ends a climb

    def solve(self, right: Array) -> Array:
        step = np.ascontiguousarray(right.reshape(len(right), -1) / self.diagonal[:, None])
        _centre_all(step, self.diagonal, self.terms.arrays, np.array(self.terms.shape))
        return step.reshape(right.shape)


def conjugate_gradients(
    times: Callable[[Array], Array], guess: Callable[[Array], Array], right: Array, tolerance: float
) -> tuple[Array, bool]:
    """H⁻¹ right, column by column (Hestenes and Stiefel, 1952), and whether that converged.

    Each step adds to right' H⁻¹ right. It ends when the last quarter of them added at most `tolerance` of the whole.
    """
    solution = np.zeros(right.shape)
    residual = right.astype(float)
    direction = np.zeros(right.shape)
    last_size = np.ones(right.shape[1])
    gains: list[float] = []
    for step in range(MOST_STEPS):
        guessed = guess(residual)
        size = np.maximum(np.einsum("ij,ij->j", residual, guessed), 1e-300)
        if step > 2 and sum(gains[-max(step // 4, 2) :]) <= tolerance * sum(gains):
            log.debug("Solved in %d steps", step)
            return solution, True
        direction = guessed + size / last_size * direction
        product = times(direction)
        curvature = np.einsum("ij,ij->j", direction, product)
        length = np.divide(size, curvature, out=np.zeros(len(size)), where=curvature > 0)
        solution += length * direction
        residual -= length * product
        gains.append(float(length @ size))
        if not np.isfinite(gains[-1]):
            break
        last_size = size
    return solution, False
