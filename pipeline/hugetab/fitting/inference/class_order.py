"""Latent classes have no order of their own, so fits and draws are given one."""

from collections.abc import Sequence

import numpy as np

from hugetab.fitting.problem import Problem
from hugetab.kernels import Array
from hugetab.models.factor import Factor, ratio
from hugetab.models.junction.beliefs import Beliefs, calibrate


def exchangeable(problem: Problem) -> list[int]:
    """The latent variables whose classes nothing tells apart."""
    domain = problem.table.domain
    pinned = {v for factor in problem.known for v in factor.scope}
    pinned |= {v for term in problem.model.structure for p in term if p.kind != "levels" for v in p.variables}
    pinned |= {domain.index(name) for nugget in problem.options.nuggets for name in nugget.where}
    return [v for v, variable in enumerate(domain.variables) if variable.latent and v not in pinned]


def _permute(effects: Sequence[Factor], v: int, order: Array) -> list[Factor]:
    return [Factor(f.scope, f.values.take(order, axis=f.scope.index(v))) if v in f.scope else f for f in effects]


def largest_first(problem: Problem, effects: list[Factor]) -> list[Factor]:
    beliefs = calibrate(problem.tree, effects + problem.fixed)
    for v in exchangeable(problem):
        effects = _permute(effects, v, np.argsort(-beliefs.margin((v,)), kind="stable"))
    return effects


def aligned(problem: Problem, effects: list[Factor], reference: Beliefs) -> list[Factor]:
    """Relabel the classes of a draw so that each is nearest to the same class of the reference."""
    for v in exchangeable(problem):
        from scipy.optimize import linear_sum_assignment

        scopes = [scope for scope in problem.model.generators if v in scope]
        profiles = []
        for beliefs in (reference, calibrate(problem.tree, effects + problem.fixed)):
            joint = np.hstack(
                [np.moveaxis(beliefs.margin(s), s.index(v), 0).reshape(problem.shape[v], -1) for s in scopes]
            )
            profiles.append(ratio(joint, joint.sum(axis=1, keepdims=True)))
        distances = ((profiles[0][:, None] - profiles[1]) ** 2).sum(axis=2)
        effects = _permute(effects, v, linear_sum_assignment(distances)[1])
    return effects
