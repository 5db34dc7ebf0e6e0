"""How far a model's margins are from the data's, for terms that it lacks.

Scaling the fit to one more margin gains that margin's deviance, so this is a lower bound on the term's statistic.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from hugetab.cluster import tasks
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference.draws import fitted_margins
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.models.junction.beliefs import any_margin
from hugetab.selection import limits
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, join


class Deviances(NamedTuple):
    values: Array  # for each scope
    surplus: Array  # how much of that is to be expected from the noise of the draws


def _by_draws(fitted: Fitted, stack: Stack, observed: Array, seed: int) -> Deviances:
    """The data and the draws are compared as two samples, so that a cell which the draws miss is no surprise."""
    draws = min(limits.DRAWS_A_UNIT * fitted.total, limits.MOST_DRAWS)
    groups = fitted_margins(fitted, stack, math.ceil(draws), seed)
    expected, rate = groups.mean(axis=0), draws / fitted.total
    pooled = (observed + rate * expected) / (1 + rate)
    deviances = 2 * (rel_entr(observed, pooled) + rate * rel_entr(expected, pooled)) * (1 + rate) / rate
    surplus = np.maximum(ratio(groups.var(axis=0, ddof=1) / len(groups), expected), (pooled > 0) / rate)
    return Deviances(*(np.add.reduceat(by_cell, stack.offsets[:-1]) for by_cell in (deviances, surplus)))


def margin_deviances(fitted: Fitted, scopes: Sequence[Scope], observed: Sequence[Array], seed: int) -> Deviances:
    """By draws; or, where any draws would be too few, from a junction tree that also holds the scope."""
    shape = fitted.domain.shape
    deviances = _by_draws(fitted, Stack(shape, scopes), join(observed), seed)
    has_cheap_trees = len(shape) <= limits.FEW_VARIABLES and fitted.tree.cells <= limits.SCREENED_WORK
    if fitted.total > limits.MOST_DRAWS and has_cheap_trees:
        job = partial(any_margin, shape, fitted.factors, limits.OVERSHOOT * limits.SCREENED_WORK)
        for k, shares in enumerate(tasks.run(partial(job, scope) for scope in scopes)):
            if shares is not None:
                deviances.values[k] = 2 * rel_entr(observed[k], fitted.total * shares).sum()
                deviances.surplus[k] = 0.0
    return deviances
