"""How far a model's margins are from the data's, for terms that it lacks.

Scaling the fit to one more margin gains that margin's deviance, so this is a lower bound on the term's statistic.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from hugetab.cluster import tasks
from hugetab.fitting.fitted import Fitted
from hugetab.kernels import Array
from hugetab.models.junction.beliefs import any_margin
from hugetab.selection import limits
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, join
from hugetab.tables.packing import Packing
from hugetab.tables.sampling import generator


class Deviances(NamedTuple):
    values: Array  # for each scope
    noise: Array  # the variance that draws add to a count, as a multiple of the count's own


def _drawn_margins(fitted: Fitted, stack: Stack, draws: int, seed: int) -> Array:
    packing = Packing(stack, draws)
    packed = np.zeros(packing.outer.size)
    packing.outer.scatter(fitted.inference(seed).simulate(draws, generator(seed, 101)), np.ones(draws), packed)
    return packing.gather(packed)


def _by_draws(fitted: Fitted, stack: Stack, observed: Array, seed: int) -> Deviances:
    """The deviance between the data and the draws, on the scale of that between the data and the model itself."""
    draws = int(min(limits.DRAWS_A_UNIT * fitted.total, limits.MOST_DRAWS)) + 1
    drawn = _drawn_margins(fitted, stack, draws, seed)
    share = fitted.total / (fitted.total + draws)  # of the data, among data and draws together
    both = observed + drawn
    deviances = 2 * (rel_entr(observed, share * both) + rel_entr(drawn, (1 - share) * both)) / (1 - share)
    noise = fitted.total / draws * (4 if fitted.is_tangled else 1)
    return Deviances(np.add.reduceat(deviances, stack.offsets[:-1]), np.full(len(stack.scopes), noise))


def margin_deviances(fitted: Fitted, scopes: Sequence[Scope], observed: Sequence[Array], seed: int) -> Deviances:
    """By draws; or, where any draws would be too few, from a junction tree that also holds the scope."""
    shape = fitted.domain.shape
    drawn = _by_draws(fitted, Stack(shape, scopes), join(observed), seed)
    if (
        fitted.total > limits.MOST_DRAWS
        and len(shape) <= limits.FEW_VARIABLES
        and fitted.tree.cells <= limits.SCREENED_WORK
    ):
        job = partial(any_margin, shape, fitted.factors, limits.OVERSHOOT * limits.SCREENED_WORK)
        for k, shares in enumerate(tasks.run(partial(job, scope) for scope in scopes)):
            if shares is not None:
                drawn.values[k] = 2 * rel_entr(observed[k], fitted.total * shares).sum()
                drawn.noise[k] = 0.0
    return drawn
