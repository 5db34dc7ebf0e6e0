"""Scaling a fit to margins that agree with one another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hugetab.fitting.engines.sampled.known import scale_on_draws
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import draws
from hugetab.fitting.problem import TRACE
from hugetab.fitting.solvers import ipf
from hugetab.kernels import Array
from hugetab.models.factor import Factor, shifted, sum_out, zeros_of
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.tree import TREE_CELLS, triangulate
from hugetab.models.terms import maximal
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack

PATIENCE = 50  # sweeps in which the distance from the margins must halve
NEARLY = 1e-3  # a relative miss that draws would not see
DRAWS = 1 << 18  # for margins that are only described, and not scaled to


class Scaled(NamedTuple):
    fitted: Fitted
    margins: list[Array]  # as reached
    se: list[Array] | None = None  # their Monte Carlo errors, if they come from draws
    has_converged: bool = True  # whether the rounds of those draws did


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


def may_be_reached(fitted: Fitted, scopes: Sequence[Scope], margins: Sequence[Array]) -> bool:
    """False if no table has these margins and the fit's zeros among their variables. Rounds of draws would be slow to
    find that out."""
    controlled = {v for scope in scopes for v in scope}
    zeros = [zero for zero in zeros_of(fitted.factors) if controlled.issuperset(zero.scope)]
    tree = triangulate(fitted.domain.shape, [*scopes, *(zero.scope for zero in zeros)])
    if tree.cells > TREE_CELLS:
        return True
    beliefs = calibrate(tree, [*zeros, *_sweep_until_settled(ipf.iterate(tree, scopes, margins, zeros)).factors])
    pairs = zip(scopes, margins, strict=True)
    return all(np.allclose(beliefs.margin(scope) * counts.sum(), counts, NEARLY, 0) for scope, counts in pairs)


def _summed(generators: Sequence[Scope], tables: Sequence[Array], scopes: Sequence[Scope]) -> list[Array]:
    homes = [next(g for g, generator in enumerate(generators) if set(scope) <= set(generator)) for scope in scopes]
    return [sum_out(tables[g], generators[g], scope) for g, scope in zip(homes, scopes, strict=True)]


def drawn_margins(fitted: Fitted, scopes: Sequence[Scope], seed: int) -> list[Array]:
    generators = maximal([*scopes, (0,)])  # a bare total needs some margin to lie in
    stack = Stack(fitted.domain.shape, generators)
    return _summed(generators, stack.split(draws.fitted_margins(fitted, stack, DRAWS, seed).mean(axis=0)), scopes)


def _one_way(scaled: Fitted, scopes: Sequence[Scope], margins: Sequence[Array], seed: int) -> list[Array]:
    """A level in use keeps a trace if no draw falls in it, since a count of 0 would rule it out."""
    singles = [(v,) for v in range(len(scaled.domain))]
    trace = TRACE * scaled.total / DRAWS
    drawn = drawn_margins(scaled, singles, seed)
    one_way = [np.maximum(counts, trace * (old > 0)) for counts, old in zip(drawn, scaled.one_way, strict=True)]
    for v in {v for scope in scopes for v in scope}:
        (one_way[v],) = _summed(scopes, margins, [(v,)])
    return one_way


def on_draws(fitted: Fitted, scopes: Sequence[Scope], margins: Sequence[Array], seed: int) -> Scaled:
    total, generators = float(margins[0].sum()), maximal(scopes)
    if not generators:
        growth = total / fitted.total
        effects, one_way = shifted(fitted.effects, math.log(growth)), [growth * counts for counts in fitted.one_way]
        annealing = fitted.annealing and replace(fitted.annealing, margins=None)
        return Scaled(replace(fitted, effects=effects, one_way=one_way, total=total, annealing=annealing), [*margins])
    solution, reached, se = scale_on_draws(fitted, generators, [margins[scopes.index(x)] for x in generators], seed)
    scaled = _times(fitted, [*shifted(solution.effects, math.log(total)), *solution.zeros])
    scaled = replace(scaled, total=total, annealing=solution.annealing)
    scaled = replace(scaled, one_way=_one_way(scaled, scopes, margins, seed))
    variances = _summed(generators, [errors**2 for errors in se], scopes)
    return Scaled(scaled, _summed(generators, reached, scopes), list(map(np.sqrt, variances)), solution.converged)
