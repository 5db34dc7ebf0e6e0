"""The likelihood of one cell of a sample, with its score and weight (Vinciotti and Wit, 2026, section 2).

A cell has the mean μ = exp(η) and is drawn a Poisson(a) number of times, so with the chance π = 1 − exp(−a).
The sample holds the cells that are occupied or drawn. With a = ∞ every kind here is the Poisson likelihood.
The paper's λ is `beta`, and its design matrix M is X.
"""

import math

import numpy as np

from hugetab.kernels import Array, kernel

CONDITIONAL = 0  # equation 4: for `likelihood: conditional`, uniform zeros, and the sampled search
POISSON = 1  # equation 10: for `likelihood: poisson` and, with every cell in the sample, `engine: irwls`
WEIGHTED = 2  # ours, in place of CONDITIONAL when the counts are weighted

# Of log a
SERIES_BELOW = -18  # the series' next term, a² / 24, is lost in rounding
CERTAIN_ABOVE = 4  # and so is exp(−a)
VANISHING_BELOW = -40  # and so is a beside 1


@kernel
def log_chance(log_rate: float) -> float:
    """log(1 − exp(−a)) from log a, at any size of table."""
    if log_rate < SERIES_BELOW:
        return log_rate - math.exp(log_rate) / 2
    return math.log(-math.expm1(-math.exp(log_rate))) if log_rate < CERTAIN_ABOVE else 0.0


@kernel
def _conditional(eta: float, n: float, log_a: float) -> tuple[float, float, float]:
    """Given that the cell is in the sample, which has the chance P = 1 − (1 − π) exp(−μ) = 1 − exp(−μ − a).

    value  = n η − μ − log P                   equation 4
    score  = n − μ*,  where μ* = μ / P         equations 5 and 7
    weight = W = μ* (1 + μ − μ*)               the diagonal of W below equation 6, rearranged
    """
    top, odds = max(eta, log_a), math.exp(-abs(eta - log_a))
    log_rate = top + math.log1p(odds)  # log(μ + a)
    # An empty cell's −log P is large and hardly varies; taking log a off keeps the sum of the values precise.
    constant = min(log_a, 0.0) if n == 0 else 0.0
    if log_rate < VANISHING_BELOW:  # P is μ + a, which leaves a logistic regression
        mu_star = (1.0 if eta > log_a else odds) / (1 + odds)
        return n * eta - log_rate + constant, n - mu_star, odds / (1 + odds) ** 2
    mu, log_p = math.exp(eta), log_chance(log_rate)
    mu_star = math.exp(eta - log_p)
    return n * eta - mu - log_p + constant, n - mu_star, max(mu_star * (1 + (mu - mu_star)), 0.0)


@kernel
def _poisson(eta: float, n: float, log_pi: float) -> tuple[float, float, float]:
    """n log μ − μ, their equation 10: the limit of equation 4 when μ is far below π.

    Dividing μ by π moves only the intercept when π is constant, as it is there.
    """
    mean = math.exp(eta - log_pi)
    return n * (eta - log_pi) - mean, n - mean, mean


@kernel
def odds_against(eta: float, log_a: float) -> float:
    """μ (1 − π) / π: the variance that drawing adds to a cell, over the variance of its count."""
    return math.exp(min(eta - math.exp(min(log_a, 700.0)) - log_chance(log_a), 700.0))


@kernel
def _weighted(eta: float, n: float, log_a: float, drawn: float) -> tuple[float, float, float]:
    """For weighted counts, whose chance of being 0 is unknown. The score (n − μ [drawn] / π) / (1 + r), with
    r = μ (1 − π) / π, has the mean 0 whatever the weights, and the least variance among such scores."""
    r = odds_against(eta, log_a)
    scaled = math.exp(min(eta - log_chance(log_a), 700.0)) if drawn > 0 else 0.0
    integral = scaled * (math.log1p(r) / r if r > 1e-12 else 1.0)
    return n * (eta - math.log1p(r)) - integral, (n - scaled) / (1 + r), (n * r + scaled) / (1 + r) / (1 + r)


@kernel
def evaluate(kind: int, eta: Array, values: Array) -> tuple[float, Array, Array]:
    """The log-likelihood of some cells, and each one's score and weight.

    `values` holds n, log a and [drawn].
    """
    total, scores, weights = 0.0, np.empty(len(eta)), np.empty(len(eta))
    log_a, log_pi = np.nan, 0.0
    for i in range(len(eta)):
        if kind == POISSON:
            if values[i, 1] != log_a:
                log_a, log_pi = values[i, 1], log_chance(values[i, 1])
            value, scores[i], weights[i] = _poisson(eta[i], values[i, 0], log_pi)
        elif kind == CONDITIONAL:
            value, scores[i], weights[i] = _conditional(eta[i], values[i, 0], values[i, 1])
        else:
            value, scores[i], weights[i] = _weighted(eta[i], values[i, 0], values[i, 1], values[i, 2])
        total += value
    return total, scores, weights


@kernel
def log_chances(log_rates: Array) -> Array:
    return np.array([log_chance(log_rate) for log_rate in log_rates])


@kernel
def odds_against_each(eta: Array, log_a: Array) -> Array:
    return np.array([odds_against(eta[i], log_a[i]) for i in range(len(eta))])
