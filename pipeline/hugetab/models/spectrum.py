"""Orthonormal coordinates for the terms of a model, in which a smoothing prior is diagonal.

Each variable has an orthonormal basis whose first vector is constant. For an ordered variable the others are cosines of
rising frequency. For any other they are arbitrary, except that one may set an odd level against the rest. A term's
coefficients go with products of its variables' vectors, the constants left out. So no level is a reference, and a
term's sum of squares is that of its centred table.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from hugetab.kernels import Array, SparseMatrix, kernel
from hugetab.models.factor import Factor, factors_of
from hugetab.models.model import Model
from hugetab.models.terms import subsets
from hugetab.tables.domain import MISSING, Domain, Variable
from hugetab.tables.margins import Layout, Stack, join

MOST_ORDERED = 2000  # levels, since an ordered variable's basis is a dense matrix


def ordered_levels(variable: Variable) -> list[int]:
    """Those that have neighbours to be smoothed towards. A missing answer has no place in the order."""
    levels = [code for code, label in enumerate(variable.levels) if label != MISSING]
    return levels if variable.ordinal and len(levels) > 2 else []


def _cosines(variable: Variable) -> Array:
    """A row for each vector: the constant, the cosines, and last any missing answer against the rest."""
    from scipy.fft import dct

    ordered, size = ordered_levels(variable), len(variable.levels)
    basis = np.zeros((size, size))
    basis[: len(ordered), ordered] = dct(np.eye(len(ordered)), norm="ortho", axis=0)
    basis[0] = size**-0.5
    if len(ordered) < size:
        contrast = 1 - size * ~np.isin(np.arange(size), ordered)
        basis[-1] = contrast / np.linalg.norm(contrast)
    return basis


def _setting_apart(levels: int, odd: int) -> Array:
    """A row for each vector: Helmert's, of which the last sets the odd level against the rest."""
    return scipy.linalg.helmert(levels, full=True)[:, np.insert(np.arange(levels - 1), odd, levels - 1)]


def _walk_variances(variable: Variable) -> Array:
    """Of a random walk along the levels, for each vector but the constant; their mean is 1."""
    count, variances = len(ordered_levels(variable)), np.ones(len(variable.levels) - 1)
    if count:
        walk = np.sin(np.pi * np.arange(1, count) / (2 * count)) ** -2.0
        variances[: count - 1] = walk / walk.mean()
    return variances


@kernel
def _reflect(fibres: Array) -> None:
    """Along axis 1, by the Householder reflection that swaps the first level's vector with the constant one."""
    root, sums = math.sqrt(fibres.shape[1]), np.empty(fibres.shape[2])
    for fibre in fibres:
        sums[:] = 0.0
        for row in fibre:
            for i in range(len(sums)):
                sums[i] += row[i]
        for i in range(len(sums)):
            fibre[0, i], sums[i] = sums[i] / root, (fibre[0, i] - sums[i] / root) / (root - 1)
        for row in fibre[1:]:
            for i in range(len(sums)):
                row[i] += sums[i]


@kernel
def _multiply(fibres: Array, matrix: Array) -> None:
    """Along axis 1."""
    if fibres.shape[2] == 1:
        rows = fibres.reshape(fibres.shape[:2])
        rows[:] = rows @ matrix.T
        return
    for k in range(len(fibres)):
        fibres[k] = matrix @ fibres[k]


@kernel
def _transform(flat: Array, lanes: int, stack: Layout, shape: Array, firsts: Array, bases: Array) -> None:
    starts, variables, strides, offsets = stack
    for table in range(len(offsets) - 1):
        values = flat[offsets[table] * lanes : offsets[table + 1] * lanes]
        for k in range(starts[table], starts[table + 1]):
            v, levels = variables[k], shape[variables[k]]
            fibres = values.reshape((-1, levels, strides[k] * lanes))
            if firsts[v] < firsts[v + 1]:
                _multiply(fibres, bases[firsts[v] : firsts[v + 1]].reshape((levels, levels)))
            elif levels > 1:
                _reflect(fibres)


class Spectrum:
    """Vectors may have a second axis, of several side by side."""

    def __init__(self, domain: Domain, model: Model, odd_levels: Mapping[int, int]) -> None:
        self.domain, self.model, shape = domain, model, domain.shape
        self.terms, self.generators = Stack(shape, model.terms[1:]), Stack(shape, model.generators)
        self.coefficients = Stack([levels - 1 for levels in shape], self.terms.scopes)
        bases = [np.zeros((0, 0))] * len(shape)
        # For each vector but the constant, its variance if effects follow the variable's pattern.
        self.patterns: dict[int, Array] = {}
        for v, variable in enumerate(domain.variables):
            if ordered_levels(variable):
                bases[v], self.patterns[v] = _cosines(variable), _walk_variances(variable)
            elif v in odd_levels:
                bases[v] = _setting_apart(shape[v], odd_levels[v])
                self.patterns[v] = (shape[v] - 1.0) * (np.arange(1, shape[v]) == shape[v] - 1)
        self._firsts = np.cumsum([0, *(basis.size for basis in bases)])
        self._forward, self._inverse = join(bases), join([basis.T for basis in bases])

    def _transformed(self, stack: Stack, values: Array, bases: Array) -> Array:
        values = np.array(values, float, order="C")
        _transform(values.ravel(), values[0].size, stack.arrays, np.array(stack.shape), self._firsts, bases)
        return values

    def _adding(self, stack: Stack) -> SparseMatrix:
        """From transformed tables to the coefficients of their sum, without the intercept."""
        slots, weights = np.zeros(stack.size, np.int64), np.zeros(stack.size)
        numbers = self.coefficients.split(np.arange(self.coefficients.size))
        numbered = dict(zip(self.coefficients.scopes, numbers, strict=True))
        for scope, table_slots, table_weights in zip(
            stack.scopes, stack.split(slots), stack.split(weights), strict=True
        ):
            for term in subsets(scope)[1:]:
                where = tuple(slice(1, None) if v in term else 0 for v in scope)
                table_slots[where] = numbered[term]
                table_weights[where] = math.prod(stack.shape[v] for v in scope if v not in term) ** -0.5
        columns = np.flatnonzero(weights)
        return scipy.sparse.csr_array(
            (weights[columns], (slots[columns], columns)), (self.coefficients.size, stack.size)
        )

    @cached_property
    def _from_terms(self) -> SparseMatrix:
        return self._adding(self.terms)

    @cached_property
    def _to_generators(self) -> SparseMatrix:
        """A term is shared among the generators that hold it."""
        adding = self._adding(self.generators)
        return scipy.sparse.diags_array(1 / adding.power(2).sum(axis=1)) @ adding

    def tables(self, coefficients: Array) -> Array:
        """The generators' tables, flat."""
        return self._transformed(self.generators, self._to_generators.T @ coefficients, self._inverse)

    def factors(self, coefficients: Array) -> list[Factor]:
        return factors_of(self.generators, self.tables(coefficients))

    def gradient(self, by_tables: Array) -> Array:
        """From a gradient by the entries of `tables`."""
        return np.asarray(self._to_generators @ self._transformed(self.generators, by_tables, self._forward))

    def of(self, factors: Sequence[Factor]) -> Array:
        """The coefficients of a sum of factors. Terms that the model lacks are left out."""
        flat = np.zeros(self.terms.size)
        tables = dict(zip(self.terms.scopes, self.terms.split(flat), strict=True))
        for factor in factors:
            if factor.scope in tables:
                tables[factor.scope] += factor.finite
                continue
            rest = factor.finite
            for term in (term for term in subsets(factor.scope) if term in tables):  # from the lowest order up
                others = tuple(axis for axis, v in enumerate(factor.scope) if v not in term)
                tables[term] += rest.mean(axis=others)
                rest = rest - rest.mean(axis=others, keepdims=True)
        return self.of_cells(flat)

    def of_cells(self, tables: Array) -> Array:
        """The coefficients of the sum of a table for each term."""
        return np.asarray(self._from_terms @ self._transformed(self.terms, tables, self._forward))

    def by_cell(self, gradient: Array) -> Array:
        """The transpose of that: from a gradient by the coefficients, to one by the cells of the terms."""
        return self._transformed(self.terms, self._from_terms.T @ gradient, self._inverse)

    def centred(self, coefficients: Array) -> list[Array]:
        """Each term's own table, which sums to zero along every axis."""
        flat = np.zeros(self.terms.size)
        for table, values in zip(self.terms.split(flat), self.coefficients.split(coefficients), strict=True):
            table[(slice(1, None),) * table.ndim] = values
        return self.terms.split(self._transformed(self.terms, flat, self._inverse))
