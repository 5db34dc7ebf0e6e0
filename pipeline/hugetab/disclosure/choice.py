"""Choosing the model for risk. Too few terms overstate it, and too many understate it.

Terms are added, the worst-fitted first, until the estimated bias of τ1 changes sign. The risks of the last two models
are then averaged with the weights that cancel it.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.disclosure.measures import Assessment, Rates, Sampling, assess
from hugetab.errors import InputError
from hugetab.fitting.solvers import ipf
from hugetab.models.drawing import annealing
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import calibrate, margin_deviance, require_exact
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import Model
from hugetab.tables.domain import Scope
from hugetab.tables.margins import size
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")
MOST_KEYS, MOST_TERMS = 20, 200
TREE_CELLS = 1 << 22
SWEEPS, TOLERANCE = 30, 0.1  # a risk needs nothing like the precision of a standard error


class Tried(NamedTuple):
    added: Scope
    model: Model
    rates: Rates
    assessment: Assessment


def _try(table: Table, added: Scope, model: Model, known: Sequence[Factor], sampling: Sampling, seed: int) -> Tried:
    shape, generators = table.domain.shape, model.generators
    tree = triangulate(shape, [*generators, *(factor.scope for factor in known)])
    require_exact(tree, "`choose`", "Declare structural zeros over fewer variables.")
    scaled = ipf.fit(tree, generators, table.margins(generators), known, tolerance=TOLERANCE, sweeps=SWEEPS)
    factors = [*scaled.factors, *known]
    rates = Rates(shape, factors, calibrate(tree, factors).log_total, sampling)
    return Tried(added, model, rates, assess(table, rates, annealing.exact(shape, factors), seed))


def _candidates(model: Model, variables: Sequence[int]) -> Iterator[Scope]:
    for term in (*combinations(variables, 2), *combinations(variables, 3)):
        if term not in model and all(face in model for face in combinations(term, len(term) - 1)):
            yield term


def _worst_fitted(table: Table, latest: Tried) -> Scope | None:
    """By the deviance of its margin for each degree of freedom. None if no junction tree has room for another term."""
    shape, levels = table.domain.shape, [int(np.count_nonzero(counts)) for counts in table.one_way]
    terms = list(_candidates(latest.model, [v for v, used in enumerate(levels) if used > 1]))
    terms = [term for term in terms if size(shape, term) <= TREE_CELLS]
    job = partial(margin_deviance, shape, latest.rates.factors, TREE_CELLS)
    deviances = tasks.run(partial(job, *margin) for margin in zip(terms, table.margins(terms), strict=True))
    misfits = {
        term: round(deviance / math.prod(levels[v] - 1 for v in term), 6)
        for term, deviance in zip(terms, deviances, strict=True)
        if deviance is not None
    }
    return max(misfits, key=misfits.__getitem__, default=None)


def forward_path(table: Table, known: Sequence[Factor], sampling: Sampling, seed: int) -> list[Tried]:
    if len(table.domain) > MOST_KEYS:
        raise InputError(
            f"`choose` takes up to {MOST_KEYS} key variables, and the fit has {len(table.domain)}. "
            "Fit only those that an intruder could know."
        )
    path = [_try(table, (), Model.of(len(table.domain)), known, sampling, seed)]
    while path[-1].assessment.bias[0] > 0 and len(path) <= MOST_TERMS and (term := _worst_fitted(table, path[-1])):
        path.append(_try(table, term, path[-1].model.add([term]), known, sampling, seed))
        log.info("Risk: with %d terms the bias statistic is %.1f", len(path) - 1, path[-1].assessment.statistics[0])
    return path


def balanced(path: Sequence[Tried]) -> list[tuple[float, Tried]]:
    """The models whose risks are averaged, and their weights."""
    if len(path) == 1 or path[-1].assessment.bias[0] > 0:
        return [(1.0, path[-1])]
    above, below = (float(tried.assessment.bias[0]) for tried in path[-2:])
    return [(-below / (above - below), path[-2]), (above / (above - below), path[-1])]
