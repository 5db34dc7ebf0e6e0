"""The mode under a smoothing prior, and that prior's strengths, in the memory of a few vectors.

Limited-memory BFGS (Nocedal, 1980) alternates with revisions of the prior.
"""

import logging
import math
from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hugetab.fitting.likelihoods.tabular import Tabular
from hugetab.fitting.solvers.by_cell import ByCell
from hugetab.fitting.solvers.newton import History, maximise
from hugetab.kernels import Array
from hugetab.models.smoothing import Prior, Strengths
from hugetab.models.spectrum import Spectrum

log = logging.getLogger("hugetab")
MEMORY = 10  # steps that BFGS remembers
STEPS_A_ROUND = 12


class Effort(NamedTuple):
    rounds: int
    last_steps: int  # with the strengths fixed
    settled: float  # standard errors by which the log variances may still be moving
    tolerance: float  # in deviance, for each effective parameter


@dataclass(frozen=True)
class Preconditioner:
    """`ByCell`, in the spectrum's coordinates."""

    spectrum: Spectrum
    by_cell: ByCell
    scale = ByCell.scale

    def solve(self, right: Array) -> Array:
        return self.spectrum.of_cells(self.by_cell.solve(self.spectrum.by_cell(right)))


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

    def preconditioner(self, diagonal: Array) -> Preconditioner:
        spectrum = self.prior.spectrum
        return Preconditioner(spectrum, ByCell(spectrum.terms, diagonal + self.prior.cell_precisions()))


@dataclass(frozen=True)
class Mode:
    posterior: LogPosterior
    beta: Array  # in the spectrum's coordinates
    diagonal: Array
    design_effect: float  # the least of the terms'
    converged: bool = False
    steps: int = 0

    @property
    def spectrum(self) -> Spectrum:
        return self.posterior.prior.spectrum

    @cached_property
    def tables(self) -> Array:
        return self.spectrum.tables(self.beta)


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


def _repeats(likelihood: Tabular, spectrum: Spectrum, design_effect: Array | float) -> Array:
    return design_effect * np.array([likelihood.repeats(term) for term in spectrum.terms.scopes])


def find_mode(
    likelihood: Tabular,
    spectrum: Spectrum,
    beta: Array,
    strengths: Strengths,
    design_effect: Array | float,
    effort: Effort,
    rng: np.random.Generator | None = None,
) -> Mode:
    """`design_effect` is each term's, or one for all. With `rng`, the prior is centred on a draw from itself."""
    prior = Prior(spectrum, strengths, _repeats(likelihood, spectrum, design_effect))
    posterior = LogPosterior(likelihood, prior, prior.draw(rng) if rng else 0.0)
    mode = Mode(posterior, beta, posterior.information(beta), float(np.min(design_effect)))
    history = History(deque(maxlen=MEMORY))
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
