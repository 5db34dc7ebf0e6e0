"""Starting values, for every solver: the model's own terms, set to some simpler or earlier distribution."""

import math
from collections.abc import Sequence

import numpy as np

from hugetab.fitting.problem import Problem
from hugetab.kernels import Array
from hugetab.models.factor import Factor, independence
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.potentials import Potentials
from hugetab.tables.margins import Stack

NORMALISED_CELLS = 1 << 24  # of the junction tree, up to which a start's total allows for the offsets
BELOW_THE_LEAST = 8  # in logarithms: where a zero is put, so that EM can leave it


def starting_effects(problem: Problem, near: Sequence[Factor] | None = None) -> list[Factor]:
    """A factor for each generator. They sum to `near`, by default independence, less any terms that the model lacks."""
    near = near or independence(problem.one_way)
    if problem.model.structure or any(factor.scope not in problem.model for factor in near):
        return problem.design.factors(problem.design.beta(near))
    generators = Stack(problem.shape, problem.model.generators)
    return Potentials.within(generators, [Factor(factor.scope, factor.finite) for factor in near]).factors


def starting_beta(problem: Problem, near: Sequence[Factor] | None = None) -> Array:
    """The same as coefficients. If `near` sums to log p, the intercept gives the table's total."""
    beta = problem.design.beta(near or independence(problem.one_way))
    if problem.offsets and problem.tree.cells < NORMALISED_CELLS:
        beta[0] -= calibrate(problem.tree, problem.design.factors(beta) + problem.fixed).log_total
    beta[0] += math.log(problem.table.total)
    return beta


def off_boundary(effects: Sequence[Factor]) -> list[Factor]:
    """With small values in place of zeros, which EM would never leave."""
    return [
        Factor(effect.scope, np.maximum(effect.values, effect.values[effect.values > -np.inf].min() - BELOW_THE_LEAST))
        for effect in effects
    ]
