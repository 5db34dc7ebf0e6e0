"""Score and Wald statistics, from the quadratic approximation of a likelihood.

With the model's own coefficients swept out of the information (Goodnight, 1979), one formula gives the efficient score
statistic of a term to add and the Wald statistic of one to drop. Each chosen term is then eliminated in its turn.
"""

import numpy as np

from hugetab.kernels import Array


def part(blocks: Array, rows: Array, columns: Array) -> Array:
    return blocks[:, rows[:, None], columns]


class Quadratic:
    def __init__(self, information: Array, gradient: Array, beta: Array, present: Array) -> None:
        """The information is block diagonal: blocks x columns x columns. The gradient and `beta` are blocks x columns,
        and `present` lists the columns that are in the model."""
        inverse = np.linalg.inv(part(information, present, present))
        slopes = inverse @ information[:, present]
        step = (inverse @ gradient[:, present, None])[..., 0]
        self.matrix = information - information[:, :, present] @ slopes
        self.matrix[:, present] = slopes
        self.matrix[:, :, present] = slopes.mT
        self.matrix[:, present[:, None], present] = -inverse
        self.vector = gradient - (information[:, :, present] @ step[..., None])[..., 0]
        self.vector[:, present] = beta[:, present] + step

    def statistic(self, columns: Array, added_variance: float = 0.0) -> float:
        if len(columns) == 1:  # a search of binary variables asks so often that `solve` would cost most of its time
            k = columns[0]
            return abs(float((self.vector[:, k] ** 2 / (self.matrix[:, k, k] + added_variance)).sum()))
        matrix = part(self.matrix, columns, columns) + added_variance * np.eye(len(columns))
        vector = self.vector[:, columns, None]
        return abs(float(np.sum(vector * np.linalg.solve(matrix, vector))))

    def eliminate(self, columns: Array) -> None:
        """Add the columns to the model, or drop them if they are in it."""
        slopes = np.linalg.solve(part(self.matrix, columns, columns), self.matrix[:, columns]).mT
        self.vector -= (slopes @ self.vector[:, columns, None])[..., 0]
        self.matrix -= slopes @ self.matrix[:, columns]
