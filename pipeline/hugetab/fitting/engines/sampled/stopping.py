"""How far a fit on draws is from its maximum, and when that is near enough. All is in deviance."""

import math
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array
from hugetab.models.factor import ratio

# For each parameter. Less is allowed than promised, since on the boundary the decrement is only half the excess.
PROMISED, ALLOWED = 0.25, 0.2
PRECISE_TO = 0.05  # the decrement itself, beyond a share of what it finds
WORST_MARGIN = 3.0  # standard errors by which a fitted margin may surely miss the data's
NOTHING_LEFT = 1e-9  # as when every cell stands for itself


class Decrement(NamedTuple):
    """Newton's, g'H⁻¹g: what the score g of the whole likelihood would still gain."""

    excess: float
    se: float
    noise: float  # the excess that a fit to these draws alone would have


def decrement(scores: Array, steps: Array) -> Decrement:
    """From g and H⁻¹g, or from a column for each of some independent estimates of them.

    Products of different estimates are unbiased, and their mean's error comes from the jackknife.
    """
    products = (scores.T @ steps + steps.T @ scores) / 2
    groups = scores.shape[1]
    if groups == 1:
        return Decrement(float(products[0, 0]), 0.0, 0.0)
    with_others = products.sum(axis=1) - products.diagonal()
    excess = with_others.sum() / (groups * (groups - 1))
    left_out = (with_others.sum() - 2 * with_others) / ((groups - 1) * (groups - 2))
    deviations = products.diagonal() - 2 * products.mean(axis=1) + products.mean()
    # The median, since one stray chain is no reason to multiply the draws.
    noise = max(float(np.median(deviations)), 0.0) / (groups - 1)
    return Decrement(max(float(excess), 0.0), math.sqrt((groups - 1) * left_out.var()), noise)


def worst_margin(scores: Array, information: Array) -> float:
    """The most standard errors by which any one score is surely not zero."""
    groups = scores.shape[1]
    noise = scores.std(axis=1, ddof=1) / math.sqrt(groups) if groups > 1 else 0.0
    return float(ratio(np.abs(scores.mean(axis=1)) - 3 * noise, np.sqrt(information + 1)).max(initial=0.0))


def allowed_excess(draws_a_cell: float | None, parameters: float) -> float:
    """The most that passes. Draws that the user or a budget has fixed have a cost that is no failure."""
    if draws_a_cell is None:
        return ALLOWED * parameters
    return min(max(3 / draws_a_cell, 1.0), 10.0) * parameters + 3 * math.sqrt(2 * parameters)


def imprecision(found: Decrement, parameters: float) -> float:
    """The decrement's error, as a share of the most that it may have."""
    return 3 * found.se / (PRECISE_TO * parameters + found.excess / 3)


def has_converged(
    found: Decrement,
    worst: float,
    *,
    parameters: float,
    fixed_draws: float | None,
    least_before: float,
    is_whole_step: bool,
) -> bool:
    """The decrement, taken on fresh draws, is surely small, no one margin is far out, and the step that led here was
    not cut short: its bias would pass for noise. With `fixed_draws` a cell, rounds go on until they gain no more."""
    at_most = found.excess + 2 * found.se
    if not is_whole_step:
        return False
    if fixed_draws is None:
        return at_most <= ALLOWED * parameters and imprecision(found, parameters) <= 1 and worst <= WORST_MARGIN
    has_settled = at_most >= least_before / 2
    return at_most <= NOTHING_LEFT or (has_settled and found.excess <= allowed_excess(fixed_draws, parameters))
