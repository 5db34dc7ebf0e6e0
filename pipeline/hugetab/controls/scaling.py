"""Scaling a fit to margins that agree with one another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hugetab.controls.reconciling import DRAWS
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import draws
from hugetab.fitting.problem import Annealing
from hugetab.fitting.solvers import ipf
from hugetab.kernels import Array
from hugetab.models.factor import Factor, shifted, zeros_of
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.tree import triangulate
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack

PATIENCE = 50  # sweeps in which the distance from the margins must halve


class Scaled(NamedTuple):
    fitted: Fitted
    margins: list[Array]  # as reached
    se: list[Array] | None = None  # their Monte Carlo errors, if they come from draws


def has_tree(fitted: Fitted, scopes: Sequence[Scope]) -> bool:
    """Whether a junction tree holds the fit and the margins too."""
    return (
        not fitted.is_tangled
        and triangulate(fitted.domain.shape, [*fitted.tree.cliques, *scopes]).cells <= fitted.largest_tree
    )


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


def on_tree(fitted: Fitted, scopes: Sequence[Scope], margins: Sequence[Array], warm: Sequence[Array] | None) -> Scaled:
    """`warm` holds log factors to start from."""
    total, tree = float(margins[0].sum()), triangulate(fitted.domain.shape, [*fitted.tree.cliques, *scopes])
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
    return Scaled(scaled, [total * beliefs.margin(scope) for scope in scopes])


def by_factors(fitted: Fitted, factors: Sequence[Factor], total: float, seed: int) -> Scaled:
    """A fit with no junction tree, times factors that were found for it. Fresh draws show what margins they give."""
    scaled = replace(_times(fitted, factors), total=total)
    if not fitted.is_tangled:
        scaled = replace(scaled, annealing=Annealing(fitted.factors, 0.0))
    singles = [(v,) for v in range(len(fitted.domain))]
    stack = Stack(fitted.domain.shape, [*(factor.scope for factor in factors), *singles])
    groups = draws.fitted_margins(scaled, stack, DRAWS, seed)
    counts = groups.mean(axis=0)
    # Eight groups say little of one cell's error, so each has that of a count, times a dispersion common to all.
    dispersion = np.mean(groups.var(axis=0, ddof=1)[counts > 0] / counts[counts > 0]) / len(groups)
    se = np.sqrt(2 * dispersion * (counts + dispersion))  # the draws that gave the factors err as much again
    scaled = replace(scaled, one_way=stack.split(counts)[len(factors) :])
    return Scaled(scaled, stack.split(counts)[: len(factors)], stack.split(se)[: len(factors)])
