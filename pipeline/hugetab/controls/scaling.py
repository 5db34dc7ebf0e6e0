"""Scaling a fit to margins that agree with one another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hugetab.fitting.fitted import Fitted
from hugetab.fitting.solvers import ipf
from hugetab.kernels import Array
from hugetab.models.factor import Factor, shifted, zeros_of
from hugetab.models.junction.beliefs import calibrate
from hugetab.notices import Notice
from hugetab.tables.domain import Scope

PATIENCE = 50  # sweeps in which the distance from the margins must halve


class Scaled(NamedTuple):
    fitted: Fitted
    margins: list[Array]  # as reached
    allowances: list[Array]  # how far Monte Carlo error alone may leave each from its target
    converged: bool
    notices: Sequence[Notice] = ()


def fitted_shares(fitted: Fitted, scopes: Sequence[Scope], seed: int) -> list[Array]:
    beliefs = fitted.beliefs("update", extra=scopes)
    return [beliefs.margin(scope) for scope in scopes]


def _times(fitted: Fitted, factors: Sequence[Factor]) -> Fitted:
    """Each effect and each new factor goes into a generator that holds it."""
    model = fitted.model.add(factor.scope for factor in factors)
    tables = {scope: np.zeros([fitted.domain.shape[v] for v in scope]) for scope in model.generators}
    for factor in [*fitted.effects, *factors]:
        home = factor.scope if factor.scope in tables else next(x for x in tables if set(factor.scope) <= set(x))
        tables[home] += Factor(factor.scope, factor.finite).spread(home)
    zeros = [*fitted.zeros, *zeros_of([*fitted.effects, *factors])]
    return replace(fitted, model=model, effects=list(map(Factor, tables, tables.values())), zeros=zeros)


def _sweep_until_settled(sweeps: Iterator[ipf.Sweep]) -> ipf.Sweep:
    """Margins that conflict in a way that no pair shows would keep it cycling."""
    distances = []
    for sweep in sweeps:
        distances.append(sweep.distance)
        if not sweep.distance > ipf.TOLERANCE or (
            len(distances) > PATIENCE and sweep.distance > distances[-PATIENCE] / 2
        ):
            break
    return sweep


def scale(
    fitted: Fitted, scopes: Sequence[Scope], margins: Sequence[Array], warm: Sequence[Array] | None, seed: int
) -> Scaled:
    """`warm` holds log factors to start from."""
    total, tree = float(margins[0].sum()), fitted.beliefs("update", extra=scopes).tree
    start = None if warm is None else list(map(Factor, scopes, warm))
    sweep = _sweep_until_settled(ipf.iterate(tree, scopes, margins, fitted.factors, start))
    scaled = _times(fitted, sweep.factors)
    beliefs = calibrate(tree, scaled.factors)
    scaled = replace(
        scaled,
        effects=shifted(scaled.effects, math.log(total) - beliefs.log_total),
        one_way=[total * beliefs.margin((v,)) for v in range(len(fitted.domain))],
        total=total,
        annealing=None,
    )
    reached = [total * beliefs.margin(scope) for scope in scopes]
    return Scaled(scaled, reached, [np.zeros(margin.shape) for margin in margins], sweep.distance <= ipf.TOLERANCE)
