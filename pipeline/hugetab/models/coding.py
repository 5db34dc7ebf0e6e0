"""The user's codings: against each variable's first level in use, or summing to zero over those in use.

Coefficients lie as the terms' tables do in a Stack, with an entry for every combination of levels.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import compress, product
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hugetab.kernels import Array, SparseMatrix
from hugetab.models.design import Basis, Design
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.models.terms import subsets
from hugetab.tables.domain import Domain, Scope
from hugetab.tables.margins import Stack, join


class Piece(NamedTuple):
    """Of a coefficient's name, such as `A[x]`."""

    variables: Scope
    text: str


class Coding:
    def __init__(self, kind: str, shape: Sequence[int], model: Model, basis: Basis) -> None:
        self.kind, self.stack = kind, Stack(shape, model.terms)
        self.used = [np.isin(np.arange(levels), used) for levels, used in zip(shape, basis, strict=True)]
        # Each coefficient is a level less a weighted average of levels; these are the weights.
        self.weights = [
            used / used.sum() if kind == "sum" else 1.0 * (np.arange(len(used)) == np.argmax(used))
            for used in self.used
        ]
        self._place = {term: t for t, term in enumerate(model.terms)}

    def _where(self, masks: Sequence[Array]) -> Array:
        return (
            join([reduce(np.multiply.outer, [masks[v] for v in term], np.ones((), bool)) for term in self.stack.scopes])
            > 0
        )

    @cached_property
    def listed(self) -> Array:
        return self._where([weights < 1 for weights in self.weights])

    @cached_property
    def in_use(self) -> Array:
        return self._where(self.used)

    @cached_property
    def free(self) -> Array:
        """The coefficients from which the others follow: not those of the first level, or of the last in a sum."""
        masks = [used.copy() for used in self.used]
        for mask in masks:
            mask[np.flatnonzero(mask)[-1 if self.kind == "sum" else 0]] = False
        return self._where(masks)

    def names(self, domain: Domain) -> Array:
        parts = [np.array([f"{v.name}[{level}]" for level in v.levels], object) for v in domain.variables]
        tables = [
            reduce(lambda a, b: np.add.outer(a + ":", b), [parts[v] for v in term]) for term in self.stack.scopes[1:]
        ]
        return np.concatenate([np.array(["(Intercept)"], object), *(table.ravel() for table in tables)])

    def pieces(self, domain: Domain) -> list[Sequence[Piece]]:
        """Of the names of the listed coefficients."""
        named = [[Piece((v,), f"{x.name}[{level}]") for level in x.levels] for v, x in enumerate(domain.variables)]
        every = (pieces for term in self.stack.scopes for pieces in product(*(named[v] for v in term)))
        return list(compress(every, self.listed))

    def contrasts(self, factors: Sequence[Factor], squared: bool = False) -> Array:
        """The coefficients of a sum of factors; or, `squared`, their variances if each entry has the given variance."""
        flat = np.zeros(self.stack.size)
        tables = self.stack.split(flat)
        with np.errstate(invalid="ignore"):
            for factor in factors:
                table = factor.values
                for axis, v in enumerate(factor.scope):
                    table, weights = np.moveaxis(table, axis, -1), self.weights[v]
                    average = (table[..., weights > 0] @ weights[weights > 0] ** (1 + squared))[..., None]
                    levels = table * (1 - 2 * weights) + average if squared else table - average
                    table = np.moveaxis(np.concatenate([average, levels], axis=-1), -1, axis)
                for term in subsets(factor.scope):
                    tables[self._place[term]] += table[tuple(slice(1, None) if v in term else 0 for v in factor.scope)]
        return flat

    def matrix(self, design: Design) -> SparseMatrix:
        """The sparse matrix from the design's coefficients to these."""
        pieces = []
        places, slots = self.stack.split(np.arange(self.stack.size)), design.stack.split(design.slots)
        small = [self._one_variable(v) for v in range(len(self.used))]
        for g, scope in enumerate(design.model.generators):
            # Along each axis, position 0 is "not in the term" and 1 + x is level x.
            extended = [len(self.used[v]) + 1 for v in scope]
            row_of, column_of = np.zeros(extended, np.int64), np.full(extended, -1)
            for term in subsets(scope):
                where = tuple(slice(1, None) if v in term else 0 for v in scope)
                row_of[where] = places[self._place[term]]
                if design.model.owners[term] == g:
                    column_of[where] = slots[self._place[term]]
            rows, columns, values = np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1)
            for v, length in zip(scope, extended, strict=True):
                down, across, entries = (part[small[v][1] != design.basis[v][0] + 1] for part in small[v])
                rows, columns = (
                    np.add.outer(rows * length, down).ravel(),
                    np.add.outer(columns * length, across).ravel(),
                )
                values = np.multiply.outer(values, entries).ravel()
            owned = column_of.ravel()[columns] >= 0
            pieces.append((values[owned], row_of.ravel()[rows[owned]], column_of.ravel()[columns[owned]]))
        values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        return scipy.sparse.csr_array((values, (rows, columns)), shape=(self.stack.size, design.size))

    def _one_variable(self, v: int) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the map from a constant and one value a level, to their average and each
        used level's contrast with it."""
        used, inside = 1 + np.flatnonzero(self.used[v]), 1 + np.flatnonzero(self.weights[v])
        weights = self.weights[v][inside - 1]
        rows = np.concatenate([np.zeros(1 + len(inside), int), used, np.repeat(used, len(inside))])
        columns = np.concatenate([[0], inside, used, np.tile(inside, len(used))])
        values = np.concatenate([[1.0], weights, np.ones(len(used)), -np.tile(weights, len(used))])
        places, where = np.unique(rows * (len(self.used[v]) + 1) + columns, return_inverse=True)
        return *np.divmod(places, len(self.used[v]) + 1), np.bincount(where, values)
