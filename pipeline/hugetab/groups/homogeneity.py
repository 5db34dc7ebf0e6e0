"""The test that a small table has no interaction of all its variables. Its last variable is the group.

With two variables, that is the same margin in every group; with three, the same odds ratios. The statistic is
Pearson's, but no cell is divided by less than LEAST_EXPECTED, so that rare cells cannot make it large. Its null
distribution is a scaled chi-square or F, whose mean and variance follow from the covariance of the counts (Rao and
Scott, 1984).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.surveys.effects import Effect
from hugetab.surveys.rao_scott import p_value

LEAST_EXPECTED = 5.0
PROBES = 128  # deviations that stand for a larger number
CYCLES, STEPS, TOLERANCE = 100, 300, 1e-10  # of proportional scaling, and of conjugate gradients


class Variation(NamedTuple):
    """One source of variance in the counts, as tables (on a last axis) whose outer products sum to its covariance."""

    deviations: Array
    df: float  # on which that covariance is estimated


class Test(NamedTuple):
    size: float  # Cohen's w, less what sampling alone would give
    statistic: float
    df: float
    p_value: float
    expected: Array


def expected_counts(counts: Array, possible: Array) -> Array:
    """By proportional scaling to every margin that leaves out one variable."""
    expected, margins = 1.0 * possible, [counts.sum(axis, keepdims=True) for axis in range(counts.ndim)]
    for _ in range(CYCLES):
        before = expected
        for axis, margin in enumerate(margins):
            expected = expected * ratio(margin, expected.sum(axis, keepdims=True))
        if np.abs(expected - before).sum() < TOLERANCE * counts.sum():
            break
    return expected


def residuals(expected: Array, changes: Array) -> Array:
    """What is left of small changes to the counts (on a last axis) once the fit has followed them."""
    axes, weights = tuple(range(expected.ndim)), expected[..., None]
    scales = [ratio(np.ones(1), weights.sum(axis, keepdims=True)) for axis in axes]
    negligible = TOLERANCE * ratio(changes**2, np.maximum(weights, 1.0)).sum(axes) + TOLERANCE**2
    direction, last = np.zeros(changes.shape), np.zeros(changes.shape[-1])
    for _ in range(STEPS):
        margins = [changes.sum(axis, keepdims=True) for axis in axes]
        unmatched = np.sum([(margin**2 * scale).sum(axes) for margin, scale in zip(margins, scales, strict=True)], 0)
        unmatched[unmatched <= negligible] = 0.0
        if not unmatched.any():
            break
        direction = (
            sum(m * scale for m, scale in zip(margins, scales, strict=True)) + ratio(unmatched, last) * direction
        )
        changes = changes - ratio(unmatched, (weights * direction**2).sum(axes)) * weights * direction
        last = unmatched
    return changes


def independent_cells(variances: Array, rng: np.random.Generator) -> Variation:
    """One deviation for each cell or, if those are many, random sums of them."""
    cells = np.flatnonzero(variances)
    if len(cells) <= PROBES:
        deviations = np.zeros((variances.size, len(cells)))
        deviations[cells, np.arange(len(cells))] = np.sqrt(variances.flat[cells])
        return Variation(deviations.reshape(*variances.shape, -1), np.inf)
    signs = rng.choice([-1.0, 1.0], (*variances.shape, PROBES))
    return Variation(np.sqrt(variances / PROBES)[..., None] * signs, PROBES)


def _null(scaled: Sequence[Variation], nominal: int) -> tuple[float, float, float]:
    """The statistic's mean, its effective df, and the df on which that mean is known."""
    means = np.array([np.sum(one.deviations**2) for one in scaled])
    noise = float(np.sum((means / means.sum()) ** 2 / [one.df for one in scaled]))
    rows = np.hstack([one.deviations.reshape(-1, one.deviations.shape[-1]) for one in scaled])
    gram = rows @ rows.T if len(rows) < rows.shape[1] else rows.T @ rows
    # Estimates of equal design effects would differ too, by `noise`.
    inverse_df = (np.sum(gram**2) / means.sum() ** 2 - noise) / (1 + noise)
    return float(means.sum()), 1 / max(inverse_df, 1 / nominal), 1 / noise if noise else np.inf


def _kurtosis(expected: Array, simple: Variation, scale: Array) -> float:
    """What the counts' fourth cumulants add to the statistic's variance. Rare cells of small groups add most."""
    shares = ratio(expected, expected.sum(axis=-1, keepdims=True))
    cumulants = expected * np.maximum(1 - 6 * shares * (1 - shares), 0)
    spread = residuals(expected, simple.deviations * scale * np.sqrt(expected)[..., None])
    diagonal = ratio(np.sum(spread**2, axis=-1), expected**2)  # of the statistic, as a quadratic form in the counts
    return float(np.sum((cumulants * diagonal**2)[expected > math.sqrt(TOLERANCE)]))


def test(counts: Array, expected: Array, variation: Sequence[Variation], rng: np.random.Generator) -> Test | None:
    """Counts are in effective records. With no `variation` they are a simple sample. None if nothing can differ."""
    axes = range(counts.ndim)
    used = [int(np.count_nonzero(counts.sum(tuple(other for other in axes if other != axis)))) for axis in axes]
    nominal = math.prod(levels - 1 for levels in used)
    if nominal <= 0 or not counts.any():
        return None
    scale = 1 / np.sqrt(np.maximum(expected, LEAST_EXPECTED))[..., None]
    # This also mends scaling that has not converged, as it never does on the boundary.
    statistic = float(np.sum((residuals(expected, (counts - expected)[..., None]) * scale) ** 2))
    if not variation and np.count_nonzero(expected >= LEAST_EXPECTED) == math.prod(used):
        mean, df, design_df = float(nominal), float(nominal), np.inf
    else:
        is_simple, variation = not variation, variation or [independent_cells(expected, rng)]
        scaled = [one._replace(deviations=residuals(expected, one.deviations) * scale) for one in variation]
        if sum(np.sum(one.deviations**2) for one in scaled) < math.sqrt(TOLERANCE):
            return None
        mean, df, design_df = _null(scaled, nominal)
        if is_simple:
            df = 1 / (1 / df + _kurtosis(expected, variation[0], scale) / (2 * mean**2))
    p = p_value(statistic, df, Effect(mean / df, 0.0, design_df))
    return Test(math.sqrt(max(statistic - mean, 0) / counts.sum()), statistic, df, p, expected)
