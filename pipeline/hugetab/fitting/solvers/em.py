"""EM on the junction tree. The E-step is a pass over the observed patterns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting.likelihoods.objective import penalise
from hugetab.fitting.likelihoods.poisson import TreeLikelihood
from hugetab.fitting.likelihoods.tabular import apportion_chunk
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers import ipf
from hugetab.fitting.solvers.newton import maximise
from hugetab.kernels import Array
from hugetab.models.curvature import Curvature
from hugetab.models.factor import Factor, shifted
from hugetab.models.junction.beliefs import Beliefs, calibrate
from hugetab.models.junction.evidence import Evidence
from hugetab.tables.domain import Domain, with_gaps
from hugetab.tables.margins import Stack, join
from hugetab.tables.matching import find_block
from hugetab.tables.sampling import generator

IMPOSSIBLE_RECORD = (
    "Some record or nugget is possible only in structural zeros. Correct it, or narrow structural_zeros."
)
LONGEST_LEAP = 3.0  # in any logarithm, beyond where two plain steps led


def nugget_records(problem: Problem) -> tuple[Domain, Array, Array]:
    """The nuggets as coarse records: their domain, their codes and their counts."""
    domain, nuggets = with_gaps(problem.table.domain), problem.options.nuggets
    codes = np.repeat(np.array(domain.widths, np.int32)[:, None] - 1, len(nuggets), axis=1)
    variables = list(domain.variables)
    for k, nugget in enumerate(nuggets):
        for v, levels in find_block(domain, nugget.where, "nuggets"):
            codes[v, k] = len(variables[v].labels)
            variables[v] = replace(variables[v], coarse=(*variables[v].coarse, (f"nugget {k}", levels)))
    return Domain(tuple(variables)), codes, np.array([nugget.count for nugget in nuggets])


@dataclass(frozen=True)
class Expected:
    value: float  # the log-likelihood and the priors
    loglik: float
    margins: list[Array]  # the generators' completed counts, priors included
    beliefs: Beliefs


@dataclass(frozen=True)
class Climbed:
    effects: list[Factor]
    expected: Expected
    converged: bool
    steps: int


class EM:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.stack = problem, Stack(problem.shape, problem.model.generators)
        self.nuggets = nugget_records(problem)
        self.total = problem.table.total + problem.options.flatten + float(self.nuggets[2].sum())
        self.curvature: Curvature | None = None

    @cached_property
    def _cliques(self) -> Stack:
        return Stack(self.problem.shape, self.problem.tree.cliques)

    def expect(self, effects: Sequence[Factor], seeds: Sequence[int] | None = None) -> Expected:
        """The E-step (Schafer, appendix G): n records that allow the cells A give n p(x) / p(A) to each.

        The observed-data log-likelihood is Σ n log p(A). With seeds the shares are drawn, which is the I-step of data
        augmentation (appendix K.1). `models/junction/messages.py` does the sums.
        """
        problem, beliefs = self.problem, calibrate(self.problem.tree, [*effects, *self.problem.fixed])
        evidence = Evidence(beliefs, problem.table.domain)
        counts, loglik = problem.table.reduce(partial(apportion_chunk, evidence, seeds))
        value = loglik
        if problem.options.nuggets:
            domain, codes, units = self.nuggets
            prior, logs = Evidence(beliefs, domain).apportion(
                codes, units, None if seeds is None else generator(*seeds)
            )
            counts, value = counts + prior, value + float(units @ logs)
        completed = Beliefs(problem.tree, [table.ravel() for table in self._cliques.split(counts)], 0.0)
        margins = [
            completed.margin(s) + prior for s, prior in zip(problem.model.generators, problem.flattening, strict=True)
        ]
        if problem.options.flatten:
            value += sum(float((prior * f.finite).sum()) for prior, f in zip(problem.flattening, effects, strict=True))
            value -= problem.options.flatten * beliefs.log_total
        if problem.penalty is not None:
            beta = problem.design.beta(effects)
            value -= float(beta @ (problem.penalty @ beta)) / 2
        return Expected(value, loglik, margins, beliefs)

    def step(self, effects: list[Factor]) -> tuple[Expected, list[Factor], float]:
        """The E-step at the effects, the next effects, and how far from a fixed point they were, as a chi-square."""
        problem, expected = self.problem, self.expect(effects)
        if not math.isfinite(expected.value):
            return expected, effects, math.inf
        m_step = self._m_step_by_scaling if problem.is_scalable else self._m_step_by_newton
        return expected, *m_step(effects, expected)

    def _m_step_by_scaling(self, effects: list[Factor], expected: Expected) -> tuple[list[Factor], float]:
        """Schafer's appendix G maximises Q by Newton's method. One sweep only raises it, with the same fixed points."""
        problem = self.problem
        sweep = next(ipf.iterate(problem.tree, problem.model.generators, expected.margins, problem.fixed, effects))
        return sweep.factors, sweep.distance

    def _m_step_by_newton(self, effects: list[Factor], expected: Expected) -> tuple[list[Factor], float]:
        """On Q less any ridge."""
        problem = self.problem
        complete = TreeLikelihood(problem.tree, problem.design, problem.design.totals(expected.margins), problem.fixed)
        objective, beta = penalise(complete, problem.penalty), problem.beta(effects, self.total)
        beta[0] -= expected.beliefs.log_total
        self.curvature = self.curvature or Curvature(objective.information(beta))
        optimum = maximise(objective, beta, self.curvature, 1e-12)
        if optimum.steps > 8:  # the information is out of date
            self.curvature = None
        distance = abs(float(objective.evaluate(beta)[1] @ (optimum.beta - beta)))
        return shifted(problem.design.factors(optimum.beta), -math.log(self.total)), distance

    def climb(self, effects: list[Factor], tolerance: float, most: int) -> Climbed:
        """SQUAREM (Varadhan and Roland, 2008). From θ₀ and two steps of EM, with r = θ₁ − θ₀ and v = θ₂ − 2θ₁ + θ₀,

            θ = θ₀ + 2 α r + α² v,      α = ‖r‖ / ‖v‖.

        The norms are weighted by the completed margins, and α is held between 1 and a bound that grows while leaps
        succeed. A leap is clipped, and kept only if it does better than θ₁.
        """
        steps, max_alpha = 1, 4.0
        expected, first, distance = self.step(effects)
        if not math.isfinite(expected.value):
            raise InputError(IMPOSSIBLE_RECORD)
        while distance > tolerance and steps < most:
            middle, second, _ = self.step(first)
            points = np.array([join([factor.finite for factor in point]) for point in (effects, first, second)])
            alive, weights = np.isfinite(join([factor.values for factor in second])), join(middle.margins) + 1e-3
            r, v = (points[1] - points[0]) * alive, (points[2] - 2 * points[1] + points[0]) * alive
            alpha = min(max(math.sqrt(weights @ r**2 / max(weights @ v**2, 1e-300)), 1.0), max_alpha)
            leap = np.clip(points[0] + 2 * alpha * r + alpha**2 * v - points[2], -LONGEST_LEAP, LONGEST_LEAP)
            leapt = list(map(Factor, self.stack.scopes, self.stack.split(np.where(alive, points[2] + leap, -np.inf))))
            effects = self.step(leapt)[1]  # a plain step steadies the leap
            expected, first, distance = self.step(effects)
            steps += 3
            if expected.value >= middle.value - 1e-13 * abs(middle.value):
                max_alpha *= 4 if alpha == max_alpha else 1
            else:
                effects, max_alpha, steps = second, max(max_alpha / 4, 1.0), steps + 1
                expected, first, distance = self.step(effects)
        return Climbed(effects, expected, distance <= tolerance, steps)
