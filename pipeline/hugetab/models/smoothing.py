"""The smoothing prior: each term's centred table is normal about zero, with a variance that the data chooses.

A share of that variance follows a variable's pattern. For an ordered variable that is a random walk, which ties each
level to its neighbours. For any other it sets one odd level, such as "not applicable", against all the rest.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.models.spectrum import Spectrum, ordered_levels
from hugetab.plain import Json
from hugetab.tables.domain import Scope
from hugetab.tables.margins import join
from hugetab.tables.table import Table

FIRST_VARIANCE, FIRST_PATTERN_SHARE = 0.5, 0.5
LEAST_MAIN_VARIANCE = 1.0  # main effects are smoothed only to keep them finite
LEAST_VARIANCE, MOST_VARIANCE = 1e-9, 100.0
KINSHIP_DF = 2  # of the scaled inverse χ² from which the variances of one order are taken to come
LONGEST_MOVE = 2.0  # of a log variance, in one round
MOST_SET_APART = 100  # levels of a variable with an odd one, since its basis is then a dense matrix
NODES = 5  # variances at which an ordered term's use is worked out


@dataclass(frozen=True)
class Strengths:
    variances: Mapping[Scope, float] = field(default_factory=dict)
    pattern_shares: Mapping[int, float] = field(default_factory=dict)  # by variable
    odd_levels: Mapping[int, int] = field(default_factory=dict)
    used: Mapping[Scope, float] = field(default_factory=dict)  # once fitted: each term's effective parameters

    def to_json(self) -> dict[str, Json]:
        return {name: list(values.items()) for name, values in vars(self).items()}

    @staticmethod
    def from_json(saved: Mapping[str, Json]) -> "Strengths":
        variances, used = ({tuple(term): x for term, x in saved[name]} for name in ("variances", "used"))
        return Strengths(variances, dict(saved["pattern_shares"]), dict(saved["odd_levels"]), used)


def with_odd_levels(strengths: Strengths, table: Table, edges: Sequence[Scope]) -> Strengths:
    """For each variable that still lacks one: the level that differs most from the rest, by χ² with its neighbours."""
    domain = table.domain
    lacking = [
        v for v, x in enumerate(domain.variables) if 2 < len(x.levels) <= MOST_SET_APART and not ordered_levels(x)
    ]
    squares = {v: np.zeros(domain.shape[v]) for v in lacking if v not in strengths.odd_levels}
    edges = [edge for edge in edges if squares.keys() & set(edge)]
    for (u, v), margin in zip(edges, table.margins(edges), strict=True):
        for w, counts in (
            (u, margin[: domain.shape[u], : domain.shape[v]]),
            (v, margin[: domain.shape[u], : domain.shape[v]].T),
        ):
            shares = ratio(counts.sum(axis=1, keepdims=True), counts.sum())
            expected = shares * counts.sum(axis=0)
            if w in squares:
                squares[w] += ratio((counts - expected) ** 2, expected * (1 - shares)).sum(axis=1)
    # A tie would be settled by the order of the levels.
    odd = {v: int(np.argmax(x)) for v, x in squares.items() if np.sort(x)[-2] < x.max() * (1 - 1e-9) - 1e-9}
    return replace(strengths, odd_levels={**strengths.odd_levels, **odd})


def beyond_margins(weights: Array) -> Array:
    """For each cell, 1 − its leverage in the weighted regression on the term's lower-order terms.

    It is exact if the weights are a product over the variables, and it sums to the term's df if they are equal.
    """
    shares = (ratio(weights, weights.sum(axis=axis, keepdims=True)) for axis in range(weights.ndim))
    return reduce(np.multiply, (1 - share for share in shares))


def used_parameters(information: Array, variance: float) -> float:
    """Σ h / (h + 1 / σ²) over a term's cells (MacKay, 1992), less what its lower-order terms account for."""
    determined = information * variance / (1 + information * variance)
    return float((determined * beyond_margins(determined)).sum())


def occam_factor(information: Array, variance: float) -> float:
    """log det(1 + σ² H) / 2: what a term is charged, in log-likelihood, for what it uses."""
    charges = np.log1p(information * variance)
    return float((charges * beyond_margins(charges)).sum()) / 2


class Revision(NamedTuple):
    strengths: Strengths
    used: float  # the effective parameters, before the revision
    distance: float  # how far the log variances moved, in their standard errors
    moves: Array  # of each
    paces: Array  # the share of its move that each was allowed


@dataclass(frozen=True)
class Prior:
    spectrum: Spectrum
    strengths: Strengths
    repeats: Array  # for each term, how many times over the objective counts the evidence for it

    @cached_property
    def variances(self) -> Array:
        return np.array([self.strengths.variances.get(term, FIRST_VARIANCE) for term in self.spectrum.terms.scopes])

    @cached_property
    def _patterns(self) -> dict[int, Array]:
        """For each variable that has a pattern, its part of each vector's relative variance."""
        return {v: self.pattern_share(v) * variances for v, variances in self.spectrum.patterns.items()}

    def pattern_share(self, v: int) -> float:
        return self.strengths.pattern_shares.get(v, FIRST_PATTERN_SHARE)

    def _along(self, v: int) -> Array:
        if v in self._patterns:
            return 1 - self.pattern_share(v) + self._patterns[v]
        return np.ones(self.spectrum.domain.shape[v] - 1)

    @cached_property
    def _relative(self) -> list[Array]:
        """Each coefficient's variance over its term's."""
        return [reduce(np.multiply.outer, map(self._along, term)) for term in self.spectrum.terms.scopes]

    @cached_property
    def precisions(self) -> Array:
        """Of the coefficients, on the scale of the objective."""
        return join(
            [scale / relative for scale, relative in zip(self.repeats / self.variances, self._relative, strict=True)]
        )

    @cached_property
    def pull_variances(self) -> Array:
        """Of the prior's gradient, when the coefficients are drawn from it."""
        return self.precisions * np.repeat(self.repeats, np.diff(self.spectrum.coefficients.offsets))

    def draw(self, rng: np.random.Generator) -> Array:
        return np.sqrt(self.pull_variances) / self.precisions * rng.normal(size=len(self.precisions))

    def cell_precisions(self) -> Array:
        """The diagonal of the same for the terms' cells, near enough."""
        means = [table.mean() if table.size else 1.0 for table in self.spectrum.coefficients.split(self.precisions)]
        return np.repeat(means, np.diff(self.spectrum.terms.offsets))

    def informations(self, diagonal: Array) -> list[Array]:
        """Of each term's cells, as a likelihood would have them."""
        return [
            table / repeats for table, repeats in zip(self.spectrum.terms.split(diagonal), self.repeats, strict=True)
        ]

    def determined(self, diagonal: Array) -> Array:
        """The share of each coefficient that the data determines. Their sum is the effective number of parameters."""
        return np.minimum(self._by_coefficient(used_parameters, diagonal), 1.0)

    def _by_coefficient(self, of_term: Callable[[Array, float], float], diagonal: Array) -> Array:
        """Each coefficient gets its even share of what its term would have, were all of that as variable as it is."""
        shares = []
        for information, variance, relative in zip(
            self.informations(diagonal), self.variances, self._relative, strict=True
        ):
            if relative.size:
                nodes = np.unique(np.geomspace(relative.min(), relative.max(), NODES).round(12))
                used = [of_term(information, variance * node) / relative.size for node in nodes]
                shares.append(np.exp(np.interp(np.log(relative), np.log(nodes), np.log(np.maximum(used, 1e-300)))))
        return join(shares)

    def occam_factors(self, diagonal: Array) -> Array:
        """Of each term."""
        return self.by_term(self._by_coefficient(occam_factor, diagonal))

    def by_term(self, values: Array) -> Array:
        return np.array([table.sum() for table in self.spectrum.coefficients.split(values)])

    def squares(self, coefficients: Array) -> Array:
        """Each coefficient's square, over its prior variance."""
        return (coefficients * self.precisions) ** 2 / self.pull_variances

    def revised(self, coefficients: Array, diagonal: Array, last: Revision | None = None) -> Revision:
        """A step towards the variances of greatest marginal likelihood (MacKay, 1992), at which

            σ² = (Σ β² + ν s²) / (effective parameters + ν).

        Terms of one order share the scale s², so that a term of one or two parameters learns from its kin.
        """
        determined, squares = self.determined(diagonal), self.squares(coefficients)
        used, sums = self.by_term(determined), self.by_term(squares) * self.variances
        orders = np.array([len(term) for term in self.spectrum.terms.scopes])
        wanted = np.empty(len(orders))
        for order in np.unique(orders):
            kin = orders == order
            wanted[kin] = _among_kin(sums[kin], used[kin])
        # Where the prior outweighs the data, that step covers only a small part of the way.
        pairs = zip(self.informations(diagonal), self.variances, strict=True)
        slopes = np.array([_weight_of_data(information * variance) for information, variance in pairs])
        moves = np.clip(np.log(wanted / self.variances) / np.maximum(slopes, 0.4), -LONGEST_MOVE, LONGEST_MOVE)
        paces = np.ones(len(moves))
        if last:  # a variance that turns back has overshot (Riedmiller and Braun, 1993)
            paces = np.minimum(last.paces * np.where(moves * last.moves < 0, 0.5, 1.2), 1.0)
        variances = self._bounded(self.variances * np.exp(paces * moves))
        distance = math.sqrt(np.mean(np.log(variances / self.variances) ** 2 * slopes * used / 2))
        # A term that is held at a bound is smaller than its prior says, and that must not count against any pattern.
        squares *= np.repeat(ratio(used, self.by_term(squares)), np.diff(self.spectrum.coefficients.offsets))
        pattern_shares = {v: self._revised_pattern_share(v, determined, squares) for v in self._patterns}
        strengths = Strengths(
            dict(zip(self.spectrum.terms.scopes, variances.tolist(), strict=True)),
            pattern_shares,
            self.strengths.odd_levels,
        )
        return Revision(strengths, float(used.sum()), distance, moves, paces)

    def _bounded(self, variances: Array) -> Array:
        """A term varies at least as much as the means of the tables above it would, or one odd cell of those could
        not be fitted without the others moving to keep their means in place."""
        scopes, shape = self.spectrum.terms.scopes, self.spectrum.domain.shape
        inherited, bounded = dict.fromkeys(scopes, 0.0), {}
        for term, variance in reversed(list(zip(scopes, variances, strict=True))):
            least = LEAST_MAIN_VARIANCE if len(term) == 1 else LEAST_VARIANCE
            bounded[term] = min(max(variance, least, inherited[term]), MOST_VARIANCE)
            for face in combinations(term, len(term) - 1) if len(term) > 1 else ():
                inherited[face] += bounded[term] / math.prod(shape[v] for v in term if v not in face)
        return np.array([bounded[term] for term in scopes])

    def _revised_pattern_share(self, v: int, determined: Array, squares: Array) -> float:
        """The same step for the pattern's part of the variance and for the rest (Wood and Fasiolo, 2017)."""
        stack, part = self.spectrum.coefficients, self._patterns[v] / self._along(v)
        totals = np.zeros((2, len(part)))
        for term, *tables in zip(stack.scopes, stack.split(squares), stack.split(determined), strict=True):
            if v in term:
                totals += [table.sum(axis=tuple(k for k, u in enumerate(term) if u != v)) for table in tables]
        seen, expected = totals @ np.column_stack([part, 1 - part]) + 1
        growth = seen / expected
        share = self.pattern_share(v)
        return float(np.clip(share * growth[0] / (share * growth[0] + (1 - share) * growth[1]), 0.01, 0.999))


def _weight_of_data(signal: Array) -> float:
    """The mean of h σ² / (1 + h σ²) over the cells, weighted by itself."""
    determined = signal / (1 + signal)
    return float((determined**2).sum() / max(determined.sum(), 1e-300))


def _among_kin(sums: Array, used: Array) -> Array:
    """The variances and their common scale, each given the other. The scale has an exponential prior of mean 1."""
    scale = FIRST_VARIANCE
    for _ in range(100):
        variances = (sums + KINSHIP_DF * scale) / (used + KINSHIP_DF)
        scale = (KINSHIP_DF * len(sums) + 2) / (KINSHIP_DF * np.sum(1 / variances) + 2)
    return variances
