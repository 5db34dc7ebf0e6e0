"""The weighted means and cross-products of numeric columns, which add up over parts of the rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array

OfRows = Callable[[Array, Array, Array], Array]  # a function of the arguments of `Moments.of`


class Moments(NamedTuple):
    weight: float
    squared_weight: float
    means: Array
    products: Array  # about the means, so that a mean which dwarfs the spread costs no digits
    lowest: Array
    highest: Array

    @staticmethod
    def of(numbers: Array, weights: Array, squares: Array) -> "Moments":
        """`numbers` is rows x columns. A row may stand for several records; `squares` is the sum of their weights'."""
        shift = weights @ (centred := numbers - numbers[0]) / weights.sum()
        centred -= shift
        products = (centred.T * weights) @ centred
        return Moments(weights.sum(), squares.sum(), numbers[0] + shift, products, numbers.min(0), numbers.max(0))

    @property
    def effective_size(self) -> float:
        """Kish's."""
        return self.weight**2 / self.squared_weight

    @property
    def correlations(self) -> Array:
        spreads = np.sqrt(self.products.diagonal())
        return (self.products + self.products.T) / 2 / np.outer(spreads, spreads)


def pooled(first: Moments | None, second: Moments | None) -> Moments | None:
    """By the update of Chan, Golub and LeVeque (1983)."""
    if first is None or second is None:
        return first or second
    weight, gap = first.weight + second.weight, second.means - first.means
    return Moments(
        weight,
        first.squared_weight + second.squared_weight,
        first.means + gap * second.weight / weight,
        first.products + second.products + np.outer(gap, gap) * first.weight * second.weight / weight,
        np.minimum(first.lowest, second.lowest),
        np.maximum(first.highest, second.highest),
    )
