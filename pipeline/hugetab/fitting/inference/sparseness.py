"""The distribution of the deviance under a true model, where expected counts are too small for chi-square.

It is taken given the margins that the model matches, so it has no unknown parameter.
Given those, a cell of mean μ is close to binomial with the variance μ (1 − h), h being its leverage. The deviance's
first three cumulants are summed from such cells, and a shifted and scaled χ² is matched to them.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from hugetab.kernels import Array, kernel
from hugetab.models.factor import ratio
from hugetab.models.terms import maximal
from hugetab.surveys.effects import Effect
from hugetab.surveys.rao_scott import p_value
from hugetab.tables.domain import Scope

MOST_CELLS, MOST_WORK = 1 << 22, 1 << 25  # of a table that is listed; and those times the margins that are matched
LARGE_MEAN = 30.0  # beyond which a cell's moments come from their series in 1 / μ
MOST_SWEEPS = 30
SIZES = 0.03, 0.08  # true sizes of the χ² test at 5% between which it stands, as on most textbook tables
MOST_AT_STAKE = 0.75  # standard deviations: a rough correction of that much can be a third off and keep the size
CLEAR = 1e-3  # a p-value this small stands however rough the correction
FEWEST_DF = 0.5  # of the matched χ², below which the deviance takes too few values for any smooth curve


def chi_square_cumulants(df: float) -> Array:
    return df * np.array([1.0, 2.0, 8.0])


def counting_numbers(generators: Iterable[Scope]) -> dict[Scope, int]:
    """The generators and their intersections, with the weights of inclusion and exclusion.

    In a decomposable model they are 1 for a clique and −1 for each use of a separator.
    """
    numbers = Counter[Scope]()
    for generator in maximal(generators) or [()]:
        for scope, number in list(numbers.items()):
            numbers[tuple(v for v in scope if v in generator)] -= number
        numbers[generator] += 1
    return {scope: number for scope, number in numbers.items() if number}


def _margin(table: Array, axes: Scope) -> Array:
    return np.asarray(table.sum(axis=tuple(k for k in range(table.ndim) if k not in axes), keepdims=True))


def beyond_terms(values: Array, weights: Array, generators: Sequence[Scope]) -> Array:
    """The residuals of a listed table from its weighted regression on a model's terms, by backfitting."""
    totals = [_margin(weights, axes) for axes in generators]
    squares = math.inf
    for _ in range(MOST_SWEEPS):
        for axes, total in zip(generators, totals, strict=True):
            values = values - ratio(_margin(weights * values, axes), total)
        before, squares = squares, float((weights * values**2).sum())
        if squares >= 0.995 * before:
            break
    return values


@kernel
def _add_binomial(mean: float, trials: float, weight: float, chances: Array) -> None:
    """With too few trials to reach the mean, the two counts next to it take the binomial's place."""
    if trials <= mean * (1 + 1e-9):
        chances[int(mean)] += weight * (1 - mean % 1)
        chances[int(mean) + 1] += weight * (mean % 1)
        return
    share = mean / trials
    chance = weight * math.exp(trials * math.log1p(-share))
    for count in range(min(len(chances), int(trials) + 1)):
        chances[count] += chance
        chance *= (trials - count) / (count + 1) * share / (1 - share)


@kernel
def _count_distribution(mean: float, h: float, chances: Array) -> None:
    """μ / h trials are seldom a whole number, so its two neighbours are mixed to the variance μ (1 − h)."""
    fewer = np.floor(max(mean / max(h, 1e-9 * mean), 1.0))
    low = mean * (1 - mean / fewer) if fewer > mean else mean % 1 * (1 - mean % 1)
    high = mean * (1 - mean / (fewer + 1))
    weight = min(max((high - mean * (1 - h)) / (high - low), 0.0), 1.0) if high > low else 1.0
    chances[:] = 0.0
    _add_binomial(mean, fewer, weight, chances)
    _add_binomial(mean, fewer + 1, 1 - weight, chances)


@kernel
def _cell_terms(means: Array, leverages: Array, skews: Array) -> tuple[Array, Array]:
    """The cumulants of the cells' deviances about their regressions on the counts, summed; and each one's slope.

    `skews` are the counts' third cumulants. Dividing by powers of 1 − h makes up for the ties that the margins put
    between the cells, exactly so as the means grow.
    """
    sums, slopes = np.zeros(3), np.zeros(len(means))
    counts = np.arange(4 * LARGE_MEAN)
    n_log_n = counts * np.log(np.maximum(counts, 1))
    chances, deviances = np.zeros(len(counts)), np.zeros(len(counts))
    for cell, mean in enumerate(means):
        h = leverages[cell]
        if mean > LARGE_MEAN:
            williams = 1 + (1 + h) / (6 * mean)
            for order, of_chi_square in enumerate((1, 2, 8)):
                sums[order] += of_chi_square * (1 - h) * williams ** (order + 1)
            continue
        reach, log_mean = int(mean + 8 * math.sqrt(mean)) + 5, math.log(mean)
        _count_distribution(mean, h, chances[:reach])
        expected = covariance = variance = skew = 0.0
        for n in range(reach):
            deviances[n] = 2 * (n_log_n[n] - n * log_mean - n + mean)
            expected += chances[n] * deviances[n]
            covariance += chances[n] * deviances[n] * (n - mean)
            variance += chances[n] * (n - mean) ** 2
            skew += chances[n] * (n - mean) ** 3
        if variance < 1e-4 * mean:  # the margins fix this count
            continue
        # The first term of an Edgeworth series, for the skewness that the binomial misses.
        k = max(int(mean + 0.5) - 1, 0)
        third_difference = deviances[k + 3] - 3 * deviances[k + 2] + 3 * deviances[k + 1] - deviances[k]
        sums[0] += expected + (skews[cell] - skew) * third_difference / 6
        slopes[cell] = covariance / variance
        for n in range(reach):
            residual = deviances[n] - expected - slopes[cell] * (n - mean)
            sums[1] += chances[n] * residual**2 * mean / variance
            sums[2] += chances[n] * residual**3 * (mean / variance) ** 2
    return sums, slopes


def _first_order_leverages(means: Array, margins: Sequence[tuple[int, Array]]) -> Array:
    """h = μ Σ c / n over the matched margins n and their counting numbers c. They sum to the parameters."""
    inverses = sum(ratio(np.array(number), margin) for number, margin in margins)
    return np.clip(means * inverses, 0, 1)


def _means_without(records: int, means: Array, margins: Sequence[tuple[int, Array]]) -> Array:
    """μ Π (1 − k / n)^c: each cell's mean once k of its own records are taken away.

    In a decomposable model, the products of these for k = 0, 1, ... are the count's exact factorial moments.
    """
    logs = sum(c * np.log1p(-np.minimum(ratio(np.array(records), margin), 1 - 1e-6)) for c, margin in margins)
    return np.maximum(means * np.exp(np.minimum(logs, 0)), means - records)


class Cumulants(NamedTuple):
    """The deviance's first three, as those of χ² on `df` and an excess."""

    df: float
    excess: Array
    at_stake: float  # the part of the mean that thin cells decide; in the excess, their gains and losses can cancel

    def plus(self, number: int, other: "Cumulants") -> "Cumulants":
        """With a multiple of another's excess."""
        return Cumulants(self.df, self.excess + number * other.excess, self.at_stake + number * other.at_stake)

    def times(self, factor: float) -> "Cumulants":
        """Of that multiple of the deviance."""
        plain = chi_square_cumulants(self.df)
        return Cumulants(self.df, (plain + self.excess) * factor ** np.arange(1, 4) - plain, factor * self.at_stake)


def cumulants(means: Array, generators: Sequence[Scope]) -> Cumulants | None:
    """Of a listed table of means, whose margins over some of its axes are matched. None if it is too large."""
    numbers = counting_numbers(generators)
    if means.size * len(numbers) > MOST_WORK:
        return None
    is_possible = means > 1e-100
    margins = [(number, _margin(means, axes)) for axes, number in numbers.items()]
    full = means[is_possible]
    less_one, less_two = (_means_without(k, means, margins)[is_possible] for k in (1, 2))
    h, next_h = full - less_one, np.clip(less_one - less_two, 0, 1)
    sums, slopes = _cell_terms(full, h, full * (full * (h - next_h) + h * (h + next_h) - 3 * h + 1))
    # What is linear in the counts varies only as far as the matched margins leave it free.
    linear = np.zeros(means.shape)
    linear[is_possible] = slopes
    sums[1] += (means * beyond_terms(linear, means, maximal(generators) or [()]) ** 2).sum()
    df = float((1 - _first_order_leverages(means, margins)[is_possible]).sum())
    at_stake = (1 - h) @ np.minimum(1 / (6 * full), 2 * full * np.log1p(1 / full))
    return Cumulants(df, sums - chi_square_cumulants(df), float(at_stake))


def missed_weight(means: Array, counts: Array, squares: Array, generators: Sequence[Scope]) -> float:
    """The factor by which a design effect that is taken from the cells' own weights falls short of the deviance's.

    A thin cell has seldom drawn a heavy weight, so its own Σw² / Σw is too low. To the first order in 1 / μ, the
    deviance has a third of that bias, whatever the weights' distribution, and the matched margins have none.
    """
    numbers, is_occupied = counting_numbers(generators), counts > 0
    own, pooled = ratio(squares, counts), np.ones(means.shape)
    for axes, number in numbers.items():
        of_margin = ratio(_margin(squares, axes), _margin(counts, axes))
        pooled *= np.where(of_margin > 0, of_margin, 1.0) ** number
    margins = [(number, _margin(means, axes)) for axes, number in numbers.items()]
    free = (1 - _first_order_leverages(means, margins)) * (means > 1e-100)
    if not (free * is_occupied).any():
        return 1.0
    unbiased = np.where(is_occupied & (means > LARGE_MEAN * pooled), own, pooled)
    shortfall = np.average(unbiased, weights=free) / np.average(own, weights=free * is_occupied)
    return float(1 + 2 * shortfall) / 3


class Test(NamedTuple):
    p_value: float | None = None  # None if no reference distribution holds
    expected: float | None = None  # the statistic's mean under a true model, if that is not its df
    is_sparse: bool = False  # so that χ² would not have done


def _tail(statistic: float, mean: float, variance: float, third: float) -> float:
    """Of a + b χ² with these cumulants."""
    scale = max(third / (4 * variance), 1e-3 * math.sqrt(variance))
    df = variance / (2 * scale**2)
    return float(special.chdtrc(df, max(df + (statistic - mean) / scale, 0.0)))


def sparse_test(statistic: float, null: Cumulants, effect: Effect, is_rough: bool) -> Test:
    """`null` is of the statistic over the design's effect. It is rough for weights, gaps and the like."""
    df, (mean, variance, third) = null.df, chi_square_cumulants(null.df) + null.excess
    if min(mean, variance) <= 1e-6 or 8 * variance**3 < FEWEST_DF * third**2:
        return Test(is_sparse=True)
    if is_rough and null.at_stake > MOST_AT_STAKE * math.sqrt(variance):
        highest = mean + null.at_stake
        bound = p_value(statistic * df / highest, df, effect)
        return Test(bound, highest * effect.mean, True) if bound < CLEAR else Test(is_sparse=True)
    if SIZES[0] <= _tail(float(special.chdtri(df, 0.05)), mean, variance, third) <= SIZES[1]:
        return Test(p_value(statistic, df, effect), None if effect == Effect() else df * effect.mean)
    if effect == Effect():
        return Test(_tail(statistic, mean, variance, third), mean, True)
    as_chi_square = df + (statistic / effect.mean - mean) * math.sqrt(2 * df / variance)
    return Test(p_value(max(as_chi_square, 0.0) * effect.mean, df, effect), mean * effect.mean, True)
