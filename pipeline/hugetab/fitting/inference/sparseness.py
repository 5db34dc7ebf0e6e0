"""How far small expected counts take the deviance from chi-square."""

import math

import numpy as np
from scipy import special

from hugetab.kernels import Array

WORST_SIZE = 0.08  # of a test at 5%, beyond which its p-value is withheld
_MEANS, _COUNTS = np.geomspace(1e-6, 30, 200), np.arange(120)[:, None]
_CHANCES = np.exp(special.xlogy(_COUNTS, _MEANS) - _MEANS - special.gammaln(_COUNTS + 1))
_EXCESS = 2 * (_CHANCES * special.kl_div(_COUNTS, _MEANS)).sum(axis=0) - 1


def deviance_excess(means: Array) -> float:
    """What Poisson cells add to the deviance's mean, beyond 1 each. For a large mean it is 1 / 6μ (Williams, 1976)."""
    listed = np.interp(np.log(means), np.log(_MEANS), _EXCESS)
    return float(np.where(means > _MEANS[-1], 1 / (6 * means), listed).sum())


def true_size(excess: float, df: int) -> float:
    """Of a test at 5%, if the deviance is a multiple of χ² whose mean is too large by the excess."""
    scale = 1 + max(excess, 0.0) / df
    return float(special.chdtrc(df, special.chdtri(df, 0.05) / scale)) if math.isfinite(scale) else 1.0
