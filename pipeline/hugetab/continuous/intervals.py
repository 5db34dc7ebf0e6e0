"""Intervals for partial correlations, from a sandwich variance that assumes neither normality nor idle weights."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from hugetab.kernels import Array
from hugetab.tables.moments import Moments, OfRows

BLOCK_ENTRIES = 1 << 18  # rows x edges


def _influence_sums(
    moments: Moments, precision: Array, edges: Array, numbers: Array, weights: Array, squares: Array
) -> Array:
    """For each edge, Σ s² and Σ s⁴ over records, s being the change in its partial correlation ρ without the record.

    With the two columns' standardised residuals e and f, and the record's share w of the weight,

        s = w [e f + ρ (e² + f²) / 2] / (1 − leverage).
    """
    scales = np.sqrt(precision.diagonal())
    correlations = -precision[*edges] / scales[edges].prod(axis=0)
    standardised = (numbers - moments.means) / np.sqrt(moments.products.diagonal() / moments.weight)
    records, shares = weights**2 / squares, squares / weights / moments.weight
    sums, step = np.zeros((2, edges.shape[1])), max(BLOCK_ENTRIES // edges.shape[1], 1)
    for rows in (slice(first, first + step) for first in range(0, len(numbers), step)):
        residuals, share = standardised[rows] @ precision / scales, shares[rows, None]
        e, f = residuals[:, edges[0]], residuals[:, edges[1]]
        mean_square = (e**2 + f**2) / 2
        leverages = np.minimum(share * (1 + mean_square), 0.75)
        changes = (share * (e * f + correlations * mean_square) / (1 - leverages)) ** 2
        sums += [records[rows] @ changes, records[rows] @ changes**2]
    return sums


def half_widths(moments: Moments, precision: Array, edges: Array, total: Callable[[OfRows], Array]) -> Array:
    """Of 95% intervals for Fisher's z. `edges` is 2 x edges, and `total` adds up a function of the rows.

    A few heavy records make the variance itself unsure, which Satterthwaite's degrees of freedom allow for.
    """
    variances, fourths = total(partial(_influence_sums, moments, precision, edges))
    squared_correlations = precision[*edges] ** 2 / precision.diagonal()[edges].prod(axis=0)
    others = np.count_nonzero(precision, axis=0)[edges].max(axis=0) - 2  # the further columns that are held equal
    spare = 1 - (others + 2) / moments.effective_size
    variances, df = variances / np.where(spare > 0, spare, np.nan), 2 * variances**2 / fourths
    return special.stdtrit(df, 0.975) * np.sqrt(variances) / (1 - squared_correlations)
