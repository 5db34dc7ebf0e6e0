"""Choosing the model for risk. One that is too simple overstates it, and one that is too rich understates it.

From independence, the worst-fitted margin is scaled a part of the way to the data's, again and again, until the
estimated bias of τ1 changes sign. The risks of the last two models are averaged with the weights that cancel it.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.disclosure.fractions import Sampling
from hugetab.disclosure.measures import Assessment, Rates, assess
from hugetab.errors import InputError
from hugetab.fitting.solvers import ipf
from hugetab.kernels import Array
from hugetab.models.factor import Factor, ratio
from hugetab.models.inference import ByTree
from hugetab.models.junction.beliefs import any_margin, calibrate, require_exact
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import Model
from hugetab.tables.domain import Scope
from hugetab.tables.margins import size
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")
MOST_KEYS, MOST_STEPS = 20, 300
TREE_CELLS, MARGIN_CELLS = 1 << 22, 1 << 18
LEAST_STEP = 1 / 4
UPPER_Z = 1.645
OVERSHOOT = 1 / 3  # of τ1: a B of this size can go with no bias at all
SWEEPS, TOLERANCE = 30, 0.1  # a risk needs nothing like the precision of a standard error


class Tried(NamedTuple):
    added: Scope
    model: Model
    rates: Rates
    assessment: Assessment


def _try(table: Table, added: Scope, model: Model, factors: list[Factor], sampling: Sampling, seed: int) -> Tried:
    shape = table.domain.shape
    log_total = calibrate(triangulate(shape, [factor.scope for factor in factors]), factors).log_total
    rates = Rates(shape, factors, log_total, sampling)
    return Tried(added, model, rates, assess(table, rates, ByTree(shape, factors), seed))


def _independence(table: Table, known: Sequence[Factor]) -> list[Factor]:
    singles = Model.of(len(table.domain)).generators
    tree = triangulate(table.domain.shape, [*singles, *(factor.scope for factor in known)])
    require_exact(tree, "`choose`", "Declare structural zeros over fewer variables.")
    return [*ipf.fit(tree, singles, table.one_way, known, tolerance=TOLERANCE, sweeps=SWEEPS).factors, *known]


def _candidates(model: Model, variables: Sequence[int]) -> Iterator[Scope]:
    for term in (*combinations(variables, 2), *combinations(variables, 3)):
        if all(face in model for face in combinations(term, len(term) - 1)):
            yield term


def _next_step(table: Table, latest: Tried, counts: dict[Scope, Array]) -> Factor | None:
    """On the margin with most Pearson's χ² for each df. `counts` keeps the data's margins from step to step."""
    shape, levels = table.domain.shape, [int(np.count_nonzero(n)) for n in table.one_way]
    terms = list(_candidates(latest.model, [v for v, used in enumerate(levels) if used > 1]))
    terms = [term for term in terms if size(shape, term) <= MARGIN_CELLS]
    new = [term for term in terms if term not in counts]
    counts.update(zip(new, table.margins(new), strict=True))
    shares = tasks.run(partial(any_margin, shape, latest.rates.factors, TREE_CELLS, term) for term in terms)
    means = {term: table.total * fitted for term, fitted in zip(terms, shares, strict=True) if fitted is not None}

    def misfit(term: Scope) -> float:
        pearson = ratio((counts[term] - means[term]) ** 2, means[term]).sum()
        return round(float(pearson) / math.prod(levels[v] - 1 for v in term), 6)

    if not means:
        return None
    worst = max(means, key=misfit)
    # 1 − df / χ² is the share of the misfit that is no noise. A whole step on a noisy margin would fit its empty cells
    # at zero, and a short one on a sure margin would leave its rare cells too common. Both put τ1 too low.
    step = max((1 - 1 / max(misfit(worst), 1)) ** 2, LEAST_STEP)
    return Factor(worst, np.log(1 - step + step * ratio(counts[worst], means[worst])))


def forward_path(table: Table, known: Sequence[Factor], sampling: Sampling, seed: int) -> list[Tried]:
    if len(table.domain) > MOST_KEYS:
        raise InputError(
            f"`choose` takes up to {MOST_KEYS} key variables, and the fit has {len(table.domain)}. "
            "Fit only those that an intruder could know."
        )
    model, counts = Model.of(len(table.domain)), dict[Scope, Array]()
    path = [_try(table, (), model, _independence(table, known), sampling, seed)]
    while path[-1].assessment.bias[0] > 0 and len(path) <= MOST_STEPS and (step := _next_step(table, path[-1], counts)):
        factors = path[-1].rates.factors
        values = sum((factor.values for factor in factors if factor.scope == step.scope), step.values)
        factors = [*(factor for factor in factors if factor.scope != step.scope), Factor(step.scope, values)]
        path.append(_try(table, step.scope, path[-1].model.add([step.scope]), factors, sampling, seed))
        if len(path) % 10 == 0:
            log.info("Risk: after %d steps the bias statistic is %.1f", len(path), path[-1].assessment.statistics[0])
    return path


def balanced(path: Sequence[Tried]) -> list[tuple[float, Tried]]:
    """The models whose risks are averaged, and their weights."""
    if len(path) == 1 or path[-1].assessment.bias[0] > 0:
        return [(1.0, path[-1])]
    above, below = (float(tried.assessment.bias[0]) for tried in path[-2:])
    return [(-below / (above - below), path[-2]), (above / (above - below), path[-1])]


def upper_bounds(path: Sequence[Tried]) -> Array:
    """Of τ1 and τ2: those of the simplest model on the path that may be unbiased, and the true count's own spread.

    B is a series cut off at the squared errors of λ. It overshoots where those are large, since a risk is bounded and a
    square is not. So the model at which B is 0 errs low, and the bound allows for that as well as for B's noise.
    """
    risks, spreads, biases, variances = np.array([tried.assessment for tried in path]).swapaxes(0, 1)
    bounds = risks + UPPER_Z * np.sqrt(spreads)
    surplus = (biases - OVERSHOOT * risks - UPPER_Z * np.sqrt(variances))[:, 0]
    if (surplus > 0).all():
        return np.asarray(bounds[-1])
    if (first := int(np.argmax(surplus <= 0))) == 0:
        return np.asarray(bounds[0])
    share = surplus[first] / (surplus[first] - surplus[first - 1])
    return np.asarray(share * bounds[first - 1] + (1 - share) * bounds[first])
