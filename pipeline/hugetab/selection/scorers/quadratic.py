"""Choosing many moves at once on the quadratic approximation of the likelihood.

With the model's own coefficients swept out of the information, one formula gives the efficient score statistic of a
term to add and the Wald statistic of one to drop. Sweeping each chosen block in turn lets later choices allow for it.
"""

import heapq
from collections.abc import Mapping

import numpy as np

from hugetab.kernels import Array
from hugetab.models.curvature import Curvature
from hugetab.models.design import Design
from hugetab.models.model import Model
from hugetab.selection import limits
from hugetab.selection.space import Move, Space


class Quadratic:
    def __init__(
        self,
        design: Design,
        model: Model,
        beta: Array,
        gradient: Array,
        information: Array,
        space: Space,
        prices: Mapping[Move, float],
    ) -> None:
        """`design` holds the model and every term to add; the three arrays are over its coefficients.

        `prices` gives, for each candidate, the statistic above which its terms belong in the model.
        """
        self.model, self.space, self.prices = model, space, prices
        old = design.columns(model.terms)
        new = np.setdiff1d(np.arange(design.size), old)
        inverse = Curvature(information[np.ix_(old, old)]).covariance.matrix
        lean, step = inverse @ information[np.ix_(old, new)], inverse @ gradient[old]
        blocks = {move: design.columns(move.terms) for move in prices}
        place = np.empty(design.size, np.int64)
        place[old], place[new] = np.arange(len(old)), np.arange(len(new))
        estimates = beta[old] + step
        # Only terms that are near to being dropped need to be followed.
        for move in (move for move in prices if move.action == "drop"):
            places = place[blocks[move]]
            if _statistic(inverse[np.ix_(places, places)], estimates[places]) > limits.UNDERSTATEMENT * prices[move]:
                del blocks[move]
        weak = np.unique(np.concatenate([old[:0], *(block for move, block in blocks.items() if move.action == "drop")]))
        rows = place[weak]
        efficient = information[np.ix_(new, new)] - information[np.ix_(new, old)] @ lean
        self.matrix = np.block([[-inverse[np.ix_(rows, rows)], lean[rows]], [lean[rows].T, efficient]])
        self.vector = np.concatenate([estimates[rows], gradient[new] - information[np.ix_(new, old)] @ step])
        place[weak], place[new] = np.arange(len(weak)), len(weak) + np.arange(len(new))
        self.blocks = {move: place[block] for move, block in blocks.items()}

        # The sweeps so far, kept as a product: applying each to the whole matrix would cost far more.
        self.left, self.right, self.swept = np.empty(self.matrix.shape), np.empty(self.matrix.shape), 0

    def _entries(self, block: Array, columns: Array | slice) -> Array:
        return self.matrix[block][:, columns] - self.left[: self.swept, block].T @ self.right[: self.swept, columns]

    def statistic(self, move: Move) -> float:
        block = self.blocks[move]
        return _statistic(self._entries(block, block), self.vector[block])

    def _sweep(self, block: Array) -> None:
        rows, new = self._entries(block, slice(None)), slice(self.swept, self.swept + len(block))
        self.left[new], self.right[new] = rows, np.linalg.solve(rows[:, block], rows)
        self.vector, self.swept = self.vector - self.right[new].T @ self.vector[block], new.stop

    def choose(self, factors: Mapping[Move, float], most: int | None) -> list[tuple[Move, float]]:
        """Greedily, the moves that gain, with their statistics. Each statistic is first multiplied by its factor."""

        def entry(move: Move) -> tuple[float, Move, float]:
            change = self.statistic(move) * factors.get(move, 1.0)
            excess = change - self.prices[move]
            return -excess if move.action == "add" else excess, move, change

        heap, chosen, model = sorted(map(entry, self.blocks)), list[tuple[Move, float]](), self.model
        while heap and heap[0][0] < 0 and len(chosen) != most:
            move = heapq.heappop(heap)[1]
            if self.space.move(model, move.term) != move:  # an earlier choice changed its terms
                continue
            loss, _, change = fresh = entry(move)
            if heap and loss > heap[0][0] + 1e-9:
                heapq.heappush(heap, fresh)
            elif loss < 0:
                self._sweep(self.blocks[move])
                chosen.append((move, change))
                model = move.apply(model)
        return chosen


def _statistic(matrix: Array, vector: Array) -> float:
    return abs(float(vector @ np.linalg.solve(matrix, vector)))
