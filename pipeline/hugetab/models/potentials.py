"""A model's log tables side by side in one vector. A design, a spectrum and a coding are linear maps onto it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hugetab.kernels import Array
from hugetab.models.factor import Factor, factors_of
from hugetab.tables.margins import Stack, join
from hugetab.tables.packing import Packing


@dataclass(frozen=True)
class Potentials:
    """Called on codes, it gives each cell's sum over the tables. Minus infinity is a probability of zero."""

    stack: Stack
    values: Array

    @staticmethod
    def of(shape: Sequence[int], factors: Sequence[Factor], cells: float = 0) -> "Potentials":
        """`cells` is the size of the chunks that it will be called on, if they are large."""
        stack = Stack(shape, [factor.scope for factor in factors])
        return Potentials(stack, join([factor.values for factor in factors])).packed(cells)

    @staticmethod
    def within(stack: Stack, factors: Sequence[Factor]) -> "Potentials":
        """Each factor is added to the first table that holds its variables."""
        holding: list[set[int]] = [set() for _ in stack.shape]
        for number, scope in enumerate(stack.scopes):
            for v in scope:
                holding[v].add(number)
        values = np.zeros(stack.size)
        tables = stack.split(values)
        for factor in factors:
            home = min(set.intersection(*(holding[v] for v in factor.scope))) if factor.scope else 0
            tables[home] += factor.spread(stack.scopes[home])
        return Potentials(stack, values)

    @property
    def factors(self) -> list[Factor]:
        return factors_of(self.stack, self.values)

    def packed(self, cells: float) -> "Potentials":
        """The same function in fewer tables, if that pays on so many cells."""
        packing = Packing(self.stack, cells)
        return Potentials(packing.outer, packing.spread(self.values))

    def __call__(self, codes: Array) -> Array:
        return self.stack.lookup(codes, self.values)
