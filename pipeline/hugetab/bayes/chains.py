"""Markov chains on a model's parameters (Schafer, section 6 and appendix K). Step sizes are tuned during burn-in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference.class_order import aligned
from hugetab.fitting.likelihoods.objective import penalise
from hugetab.fitting.likelihoods.poisson import TreeLikelihood
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers import ipf
from hugetab.fitting.solvers.em import EM
from hugetab.kernels import Array
from hugetab.models.curvature import Curvature
from hugetab.models.factor import Factor, factors_of, shifted
from hugetab.models.junction.beliefs import calibrate
from hugetab.tables.margins import join
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

Iteration = tuple[list[Factor], float]  # effects that sum to the log expected count, and the chance of acceptance


@dataclass(frozen=True)
class Plan:
    fitted: Fitted
    method: str
    draws: int
    burn_in: int
    thin: int
    flatten: float
    seed: int
    root: Array | None = None  # of the fit's covariance, for the random walk


@dataclass
class _Tuner:
    """Robbins-Monro on the logarithm of the step size, frozen when burn-in ends."""

    size: float
    target: float
    rounds: int
    done: int = 0

    def learn(self, accepted: float) -> None:
        self.done += 1
        if self.done <= self.rounds:
            self.size *= math.exp((accepted - self.target) / (self.done + 1) ** 0.6)


def _chance(log_ratio: float) -> float:
    return math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0


class _Chain:
    def __init__(self, plan: Plan, table: Table, number: int) -> None:
        fitted = plan.fitted
        options = fitted.options.model_copy(update={"flatten": plan.flatten})
        # Cells that the fit has at zero stay there, as structural zeros do.
        self.problem = Problem(table, fitted.model, options, fitted.known + fitted.zeros)
        self.plan, self.number, self.rng, self.em = plan, number, generator(plan.seed, number), EM(self.problem)
        self.gaps = self.problem.has_gaps

    def completed(self, effects: list[Factor], iteration: int) -> list[Array]:
        return (
            self.em.expect(effects, (self.plan.seed, self.number, iteration)).margins
            if self.gaps
            else self.problem.margins
        )

    def dirichlet(self) -> Iterator[Iteration]:
        """Given completed counts, each clique's probabilities given its separator are independent Dirichlets."""
        problem, effects = self.problem, self.plan.fitted.effects
        for iteration in range(1 << 62):
            counts = self.completed(effects, iteration)
            gammas = [np.where(n > 0, np.maximum(self.rng.standard_gamma(n), 1e-100), 0) for n in counts]
            effects = ipf.closed_form(problem.tree, problem.model.generators, gammas)
            yield shifted(effects, math.log(self.rng.standard_gamma(self.em.total - self.plan.flatten))), 1.0

    def hamiltonian(self) -> Iterator[Iteration]:
        """Given completed counts, a Metropolis-Hastings step that follows the gradient for a few leapfrog steps."""
        problem, design, rng = self.problem, self.problem.design, self.rng
        complete = TreeLikelihood(problem.tree, design, np.zeros(design.size), problem.fixed)
        objective, beta = penalise(complete, problem.penalty), design.beta(self.plan.fitted.effects)
        curvature = Curvature(objective.information(beta))
        root = curvature.unwhiten(np.eye(curvature.rank))
        tuner = _Tuner(curvature.rank**-0.25, 0.8, self.plan.burn_in * self.plan.thin)
        for iteration in range(1 << 62):
            complete.totals = design.totals(self.completed(design.factors(beta), iteration))
            (value, gradient), momentum = objective.evaluate(beta), rng.normal(size=curvature.rank)
            start, moved, size = value - momentum @ momentum / 2, beta, tuner.size * rng.uniform(0.7, 1.3)
            for _ in range(min(max(round(1.5 / tuner.size), 1), 20)):
                momentum += size / 2 * (gradient @ root)
                moved = moved + size * (root @ momentum)
                value, gradient = objective.evaluate(moved)
                if not value > start - 1e4:
                    break
                momentum += size / 2 * (gradient @ root)
            accepted = _chance(float(value - momentum @ momentum / 2 - start))
            beta = moved if rng.random() < accepted else beta
            tuner.learn(accepted)
            yield design.factors(beta), accepted

    def random_walk(self) -> Iterator[Iteration]:
        """Metropolis on the observed-data posterior, with normal steps shaped by the fit's covariance."""
        design, root = self.problem.design, self.plan.root
        assert root is not None

        def density(beta: Array) -> float:
            expected = self.em.expect(design.factors(beta))
            log_total = min(expected.beliefs.log_total, 600.0)
            return expected.value + self.em.total * log_total - math.exp(log_total)

        beta = design.beta(self.plan.fitted.effects)
        value, tuner = density(beta), _Tuner(2.38 / math.sqrt(root.shape[1]), 0.25, self.plan.burn_in * self.plan.thin)
        while True:
            moved = beta + tuner.size * (root @ self.rng.normal(size=root.shape[1]))
            accepted = _chance((reached := density(moved)) - value)
            if self.rng.random() < accepted:
                beta, value = moved, reached
            tuner.learn(accepted)
            yield design.factors(beta), accepted


def is_conjugate(fitted: Fitted) -> bool:
    return fitted.model.decomposable and not fitted.known and not fitted.options.ridge


def run_chain(plan: Plan, table: Table, number: int) -> tuple[Array, float]:
    """The kept draws of the design's coefficients, draws x coefficients, and the acceptance rate."""
    chain, fitted = _Chain(plan, table, number), plan.fitted
    augmentation = chain.dirichlet if is_conjugate(fitted) else chain.hamiltonian
    iterations = chain.random_walk() if plan.method == "random-walk" else augmentation()
    reference = calibrate(chain.problem.tree, fitted.factors)
    kept, accepted = [], []
    for draw in range(plan.burn_in + plan.draws):
        for _ in range(plan.thin):
            effects, chance = next(iterations)
        if draw >= plan.burn_in:
            effects = aligned(chain.problem, effects, reference)
            kept.append(join([factor.finite for factor in effects]))
            accepted.append(chance)
    design = chain.problem.design
    return design.beta(factors_of(design.generators, np.array(kept).T)).T, float(np.mean(accepted))
