"""Factors: tables of logarithms over a few variables. Minus infinity is a probability of zero."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.tables.domain import Domain, Scope
from hugetab.tables.margins import Stack, size
from hugetab.tables.table import MARGIN_CELLS


@dataclass(frozen=True)
class Factor:
    scope: Scope
    values: Array

    def spread(self, scope: Scope) -> Array:
        """The values, with an axis of length 1 for each further variable of a wider scope."""
        lengths = dict(zip(self.scope, self.values.shape, strict=True))
        return self.values.reshape([lengths.get(v, 1) for v in scope])

    @property
    def finite(self) -> Array:
        """With 0 for minus infinity: the same function wherever the probability is positive."""
        return np.where(self.values == -np.inf, 0.0, self.values)


def factors_of(stack: Stack, flat: Array) -> list[Factor]:
    """A second axis is carried along."""
    return list(map(Factor, stack.scopes, stack.split(flat)))


def log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(values)


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 where the bottom is."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)


def forbid(scope: Scope, impossible: Array) -> Factor:
    return Factor(scope, np.where(impossible, -np.inf, 0.0))


def zeros_of(factors: Iterable[Factor]) -> list[Factor]:
    """Factors that say only where these ones are zero."""
    return [forbid(factor.scope, gone) for factor in factors if (gone := factor.values == -np.inf).any()]


def structural_zeros(domain: Domain) -> list[Factor]:
    masks: dict[Scope, Array] = {}
    for block in domain.zeros:
        scope = tuple(v for v, _ in block)
        if size(domain.shape, scope) > MARGIN_CELLS:
            raise InputError(
                f"A block of structural zeros over {domain.named(scope)} is too large. Name fewer variables."
            )
        impossible = masks.setdefault(scope, np.zeros([domain.shape[v] for v in scope], bool))
        impossible[np.ix_(*(levels for _, levels in block))] = True
    return [forbid(scope, impossible) for scope, impossible in masks.items()]


def sum_out(table: Array, scope: Scope, kept: Scope) -> Array:
    return np.asarray(table.sum(axis=tuple(axis for axis, v in enumerate(scope) if v not in kept)))


def independence(one_way: Sequence[Array]) -> list[Factor]:
    """The model of main effects alone that has these margins, as log probabilities."""
    return [Factor((v,), log(counts / counts.sum())) for v, counts in enumerate(one_way)]


def uniform(one_way: Sequence[Array]) -> list[Factor]:
    """The same probability for every cell whose levels are in use."""
    return independence([1.0 * (counts > 0) for counts in one_way])


def shifted(factors: list[Factor], constant: float) -> list[Factor]:
    return [Factor(factors[0].scope, factors[0].values + constant), *factors[1:]]


def independence_loglik(one_way: Sequence[Array]) -> float:
    """Σ over variables and levels of n log(n / N)."""
    return sum(float(n[n > 0] @ np.log(n[n > 0] / n.sum())) for n in one_way)
