"""The mode under a smoothing prior, and that prior's strengths, in the memory of a few vectors.

Limited-memory BFGS (Nocedal, 1980) alternates with revisions of the prior. Its first guess at a step moves every cell
of every term by that cell's own gradient over its own information. The terms overlap, but only so can a rare cell and
a common one both take steps of the right size.
"""

import logging
import math
from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hugetab.fitting.likelihoods.tabular import Tabular
from hugetab.fitting.solvers.newton import History, maximise
from hugetab.kernels import Array
from hugetab.models.smoothing import Prior, Strengths
from hugetab.models.spectrum import Spectrum

log = logging.getLogger("hugetab")
MEMORY = 10  # steps that BFGS remembers
STEPS_A_ROUND = 12
MOST_SOLVING_STEPS = 500


class Effort(NamedTuple):
    rounds: int
    last_steps: int  # with the strengths fixed
    settled: float  # standard errors by which the log variances may still be moving
    tolerance: float  # in deviance, for each effective parameter


@dataclass(frozen=True)
class ByCell:
    """The preconditioner."""

    spectrum: Spectrum
    scales: Array
    scale = np.zeros(1)  # it has no diagonal in the coefficients, so the decrement alone ends a climb

    def solve(self, right: Array) -> Array:
        return self.spectrum.scaled_by_cell(right, self.scales)


@dataclass(frozen=True)
class LogPosterior:
    likelihood: Tabular
    prior: Prior
    centre: Array | float = 0.0
    information_cost = math.inf

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        spectrum, pull = self.prior.spectrum, self.prior.precisions * (beta - self.centre)
        value, by_tables = self.likelihood.evaluate(spectrum.tables(beta))
        return value - float((beta - self.centre) @ pull) / 2, spectrum.gradient(by_tables) - pull

    def information(self, beta: Array) -> Array:
        """Only the likelihood's diagonal, on the terms' cells."""
        spectrum = self.prior.spectrum
        return self.likelihood.diagonal(spectrum.tables(beta), spectrum.terms)

    def preconditioner(self, diagonal: Array) -> ByCell:
        return ByCell(self.prior.spectrum, 1 / (diagonal + self.prior.cell_precisions()))


@dataclass(frozen=True)
class Mode:
    posterior: LogPosterior
    beta: Array  # in the spectrum's coordinates
    diagonal: Array
    design_effect: float
    converged: bool = False
    steps: int = 0

    @property
    def spectrum(self) -> Spectrum:
        return self.posterior.prior.spectrum

    @cached_property
    def tables(self) -> Array:
        return self.spectrum.tables(self.beta)

    def under(self, likelihood: Tabular, tolerance: float, most_steps: int) -> "Mode":
        """The mode of another likelihood with the same prior, from this one."""
        prior = replace(self.posterior.prior, repeats=_repeats(likelihood, self.spectrum, self.design_effect))
        posterior = LogPosterior(likelihood, prior, self.posterior.centre)
        start = replace(self, posterior=posterior, diagonal=posterior.information(self.beta))
        return _climb(start, tolerance, most_steps, History(deque(maxlen=MEMORY)))

    def solve(self, right: Array, tolerance: float) -> Array | None:
        """(H + P)⁻¹ right, column by column, by preconditioned conjugate gradients (Hestenes and Stiefel, 1952).

        It ends when each column has about `tolerance` a parameter left to gain, in deviance;
        None if it does not get there.
        """
        prior, guess = self.posterior.prior, self.posterior.preconditioner(self.diagonal).solve

        def times(vectors: Array) -> Array:
            by_tables = self.posterior.likelihood.products(self.tables, prior.spectrum.tables(vectors))
            return prior.spectrum.gradient(by_tables) + prior.precisions[:, None] * vectors

        solution, residual = np.zeros(right.shape), right.copy()
        tolerance *= float(np.mean(prior.repeats)) * len(right)
        direction, last_size = np.zeros(right.shape), np.ones(right.shape[1])
        for step in range(MOST_SOLVING_STEPS):
            guessed = guess(residual)
            size = np.einsum("ij,ij->j", residual, guessed)
            if size.max() <= tolerance:
                log.debug("Solved in %d steps", step)
                return solution
            direction = guessed + size / last_size * direction
            product = times(direction)
            length = size / np.maximum(np.einsum("ij,ij->j", direction, product), 1e-300)
            solution += length * direction
            residual -= length * product
            last_size = np.maximum(size, 1e-300)
        return None


def _climb(mode: Mode, tolerance: float, most_steps: int, history: History) -> Mode:
    """`tolerance` is in deviance, for each effective parameter."""
    posterior = mode.posterior
    optimum = maximise(
        posterior,
        mode.beta,
        posterior.preconditioner(mode.diagonal),
        tolerance * max(float(posterior.prior.determined(mode.diagonal).sum()), 1) * mode.design_effect,
        factorise=posterior.preconditioner,
        most_steps=most_steps,
        history=history,
    )
    diagonal, steps = posterior.information(optimum.beta), mode.steps + optimum.steps
    return replace(mode, beta=optimum.beta, diagonal=diagonal, converged=optimum.converged, steps=steps)


def _repeats(likelihood: Tabular, spectrum: Spectrum, design_effect: float) -> Array:
    return design_effect * np.array([likelihood.repeats(term) for term in spectrum.terms.scopes])


def find_mode(
    likelihood: Tabular,
    spectrum: Spectrum,
    beta: Array,
    strengths: Strengths,
    design_effect: float,
    effort: Effort,
    rng: np.random.Generator | None = None,
) -> Mode:
    """With `rng`, the prior is centred on a draw from itself."""
    prior = Prior(spectrum, strengths, _repeats(likelihood, spectrum, design_effect))
    posterior = LogPosterior(likelihood, prior, prior.draw(rng) if rng else 0.0)
    mode, history = Mode(posterior, beta, posterior.information(beta), design_effect), History(deque(maxlen=MEMORY))
    revision, has_settled = None, not effort.rounds
    for _ in range(effort.rounds):
        # A revision that the coefficients have not yet followed would be made a second time.
        mode = _climb(mode, effort.tolerance / 100, STEPS_A_ROUND, history)
        revision = prior.revised(mode.beta, mode.diagonal, revision)
        log.debug("After %d steps: %.1f effective parameters, moved %.3g", mode.steps, revision.used, revision.distance)
        before, prior = prior, replace(prior, strengths=revision.strengths)
        history.stiffen(prior.precisions - before.precisions)
        mode = replace(mode, posterior=replace(posterior, prior=prior))
        if has_settled := revision.distance <= effort.settled:
            break
    mode = _climb(mode, effort.tolerance, effort.last_steps, history)
    return replace(mode, converged=mode.converged and has_settled)
