"""Monte Carlo maximum likelihood (Geyer and Thompson, 1992), in rounds, with or without a prior.

A round draws from the model on trial. Those draws are fresh, so they first serve to check it. If it falls short, their
margins give the score, a sample of them gives the curvature, and a damped Newton step gives the next model to try. A
trial that is clearly worse than an earlier one is not stepped from, but its sample shows the next step where not to go.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hugetab.cluster import tasks
from hugetab.fitting.engines.sampled import stopping
from hugetab.fitting.engines.sampled.progress import GAIN_A_ROUND, LEAST_DAMPING, Iterate, Progress, affordable_draws
from hugetab.fitting.engines.sampled.reference import is_drawable
from hugetab.fitting.engines.sampled.stopping import Decrement
from hugetab.fitting.engines.sampled.trial import Correction, Information, Setting, Trial
from hugetab.fitting.likelihoods.local import Local, sample_of
from hugetab.fitting.solvers.coordinates import Coordinates, Equations
from hugetab.fitting.solvers.newton import QUIET_SECONDS, History, maximise
from hugetab.kernels import Array
from hugetab.models.factor import Factor, ratio
from hugetab.models.potentials import Potentials
from hugetab.tables.cells import Cells
from hugetab.tables.margins import join
from hugetab.wording import duration

log = logging.getLogger("hugetab")
# The proximal penalty on a parameter: in records for each unit of damping, and in drawn cells of the sample.
PROXIMAL_RECORDS, PROXIMAL_CELLS = 0.5, 0.25
# Shares of the decrement that may be left by its solve, after a whole step and after a short one, and by the step.
MEASURED_TO, ROUGHLY_TO, STEPPED_TO = 0.02, 0.1, 0.005
# A trial passes only on a close solve. Nearly aliased levels are the last that a solve reaches, and so also the steps.
CONFIRMED_TO = 1e-4
MOST_STEPS, MEMORY = 60, 20  # of BFGS, in a round


@dataclass(frozen=True)
class Step:
    """The objective of one round, as a function of the change in the parameters."""

    coordinates: Coordinates
    beta: Array
    centre: Array | float  # of the prior
    local: Local
    proximal: Array
    hidden: Correction | None = None
    information_cost = math.inf

    def information(self, change: Array) -> Array:
        raise NotImplementedError("it is never formed, since its cost is infinite")

    @cached_property
    def pull(self) -> Array:
        """Of the prior, before any change."""
        penalty = self.coordinates.penalty
        return 0 * self.beta if penalty is None else penalty @ (self.beta - self.centre)

    def scores(self, residuals: Array) -> Array:
        """In the parameters, a column for each row of residuals."""
        return np.asarray(self.coordinates.spread.T @ residuals.T - self.pull[:, None])

    def evaluate(self, change: Array) -> tuple[float, Array]:
        spread, penalty = self.coordinates.spread, self.coordinates.penalty
        value, by_tables = self.local.evaluate(spread @ change)
        if self.hidden:
            value, by_tables = tasks.add((value, by_tables), self.hidden.evaluate(spread @ change))
        value -= float(change @ (self.proximal * change)) / 2
        gradient = spread.T @ by_tables - self.proximal * change
        if penalty is None:
            return value, gradient
        pull = penalty @ (self.beta - self.centre + change)
        return value - float(change @ (pull + self.pull)) / 2, gradient - pull


class Checked(NamedTuple):
    trial: Trial
    step: Step
    equations: Equations
    found: Decrement
    drawn_noise: float  # as `found.noise`, of the draws that a step rests on
    worst: float
    newton_step: Array
    information: Information | None = None
    is_confirmed: bool = False


class Outcome(NamedTuple):
    checked: Checked
    has_converged: bool
    is_rationed: bool
    steps: int  # Newton's, in all the rounds


def _reweighted(own: Potentials, others: Sequence[Potentials], cells: Cells) -> Cells:
    """Cells drawn from any of some models, so that together they stand for one of them (Veach and Guibas, 1995)."""
    blocks = [block.codes() for block in cells.blocks()]
    logs = np.array([join([log_p(codes) for codes in blocks]) for log_p in (own, *others)])
    return replace(cells, values=cells.values * np.exp(logs[0] - logsumexp(logs, axis=0))[:, None])


class Rounds:
    def __init__(self, setting: Setting, draws: float | None = None) -> None:
        """With `draws`, there is to be one round of so many, at the maximum."""
        self.setting, self.problem, self.coordinates = setting, setting.problem, setting.coordinates
        if draws:
            self.progress = Progress(setting.parameters, None, draws, draws, LEAST_DAMPING)
        else:
            self.progress = Progress.begin(self.problem, setting.parameters, is_near=is_drawable(self.problem))
        self.trials: dict[int, Trial] = {}
        self.told_at = self.checked_at = time.monotonic()

    def climb(self, starts: Sequence[Sequence[Factor]]) -> Outcome:
        """The first trial that passes its check; failing that, the one that is surest to be good."""
        progress = self.progress
        for start in starts[progress.trials :]:
            self.try_out(self.coordinates.of(start), noise=0.0)
        progress.rejected = [kept for kept in progress.rejected if kept.number >= len(starts)]
        while True:
            checked = self.check()
            if progress.may_relax(checked.found):
                progress.damping = LEAST_DAMPING
                checked = self.check()
            self.tell(checked)
            if self.has_converged(checked):
                return Outcome(checked, True, progress.fixed_draws == math.inf, progress.steps)
            if progress.is_spent:
                break
            self.advance(checked)
            progress.save()
        # With the least damping the information is the model's own, and fit for standard errors.
        progress.anchor = progress.best
        progress.rejected = []
        progress.damping = LEAST_DAMPING
        checked = self.confirmed(self.check())
        return Outcome(checked, self.has_converged(checked._replace(worst=0.0)), False, progress.steps)

    def has_converged(self, checked: Checked) -> bool:
        progress = self.progress
        return stopping.has_converged(
            checked.found,
            checked.worst,
            parameters=progress.parameters,
            fixed_draws=progress.fixed_draws,
            least_before=math.inf if progress.least_excess is None else progress.least_excess,
            is_whole_step=progress.is_whole_step and progress.damping == LEAST_DAMPING,
        )

    def trial(self, kept: Iterate) -> Trial:
        if kept.number not in self.trials:
            tables = self.coordinates.spread @ np.array(kept.beta)
            self.trials[kept.number] = Trial(self.setting, kept.number, tables, kept.draws, kept.ceiling)
        return self.trials[kept.number]

    def try_out(self, beta: Array, noise: float) -> bool:
        progress = self.progress
        tables = self.coordinates.spread @ beta
        penalty = self.coordinates.penalty
        ceiling = self.setting.ceiling(tables, progress.anchor.loglik) if progress.anchor else None
        trial = self.trials[progress.trials] = Trial(self.setting, progress.trials, tables, progress.draws, ceiling)
        away = beta - self.setting.centre
        loglik = trial.loglik - (0.0 if penalty is None else float(away @ (penalty @ away)) / 2)
        is_admitted = progress.admit(
            Iterate(trial.number, beta.tolist(), trial.draws, ceiling, loglik, trial.loglik_se), noise
        )
        wanted = {kept.number for kept in (progress.anchor, *progress.rejected) if kept}
        self.trials = {number: kept for number, kept in self.trials.items() if number in wanted}
        return is_admitted

    def local(self, anchor: Trial) -> Local:
        setting = self.setting
        pooled = [anchor, *map(self.trial, self.progress.rejected)]
        kept = [cells for trial in pooled for cells in trial.drawn.kept]
        if len(pooled) > 1:
            logs = [trial.log_probabilities for trial in pooled]
            kept = [tasks.submit(partial(_reweighted, logs[0], logs[1:]), cells) for cells in kept]
        table = anchor.observed.table
        sample = sample_of(
            table.domain, table.total, kept, anchor.drawn.own, anchor.observed.own if table.occupied else None
        )
        return Local(
            sample, setting.generators, anchor.residuals(anchor.drawn.normaliser).mean(axis=0), self.progress.damping
        )

    def check(self) -> Checked:
        kept, coordinates = self.progress.anchor, self.coordinates
        assert kept is not None
        trial = self.trial(kept)
        local = self.local(trial)
        # Where the sample says little, the parameters stay as they are, and open no distant mode.
        weights, squares = local.margins @ abs(coordinates.spread)
        proximal = PROXIMAL_RECORDS * local.damping + PROXIMAL_CELLS * ratio(squares, weights)
        step = Step(coordinates, np.array(kept.beta), self.setting.centre, local, proximal, trial.observed.hidden)
        tolerance = MEASURED_TO if self.progress.is_whole_step else ROUGHLY_TO
        checked = self.measure(trial, step, coordinates.equations(local, proximal), tolerance)
        is_near = checked.found.excess <= stopping.allowed_excess(self.progress.fixed_draws, self.progress.parameters)
        return self.confirmed(checked) if is_near and self.progress.is_whole_step else checked

    def measure(self, trial: Trial, step: Step, equations: Equations, tolerance: float) -> Checked:
        """The check has margins of its own if messages give them, or if the step has few draws."""
        drawn = step.scores(trial.residuals(trial.drawn.normaliser))
        is_same = trial.normaliser is trial.drawn.normaliser
        scores = drawn if is_same else np.hstack([drawn, step.scores(trial.residuals(trial.normaliser))])
        steps, is_solved = equations.solve(scores, tolerance)
        if not is_solved and tolerance < MEASURED_TO:  # rounding can make a long solve diverge
            steps = equations.solve(scores, MEASURED_TO)[0]
        first = 0 if is_same else drawn.shape[1]
        by_draws = steps[:, : drawn.shape[1]]
        found = stopping.decrement(scores[:, first:], steps[:, first:])
        worst = stopping.worst_margin(scores[:, first:], equations.diagonal)
        return Checked(
            trial, step, equations, found, stopping.decrement(drawn, by_draws).noise, worst, by_draws.mean(axis=1)
        )

    def confirmed(self, checked: Checked) -> Checked:
        """The decrement by a close solve. With gaps it is larger, as the records hold less than the completed table."""
        trial, step = checked.trial, checked.step
        if checked.is_confirmed:
            return checked
        if step.hidden is None:
            return self.measure(trial, step, checked.equations, CONFIRMED_TO)._replace(is_confirmed=True)
        # At the sample's own maximum its margins are the completed table's, and most of their noise cancels.
        matched = self.coordinates.spread @ self.maximum(checked, replace(step, hidden=None))
        information = self.setting.observed_information(trial, step.local, matched)
        assert information is not None
        again = self.measure(trial, step, information.equations, CONFIRMED_TO)
        return checked._replace(
            found=again.found, drawn_noise=again.drawn_noise, information=information, is_confirmed=True
        )

    def maximum(self, checked: Checked, step: Step) -> Array:
        """Newton's step is the start, unless the exponentials make it a poor one."""
        promised = float(checked.newton_step @ step.evaluate(0 * step.beta)[1]) / 2
        start = checked.newton_step * (step.evaluate(checked.newton_step)[0] > promised / 2)
        tolerance = STEPPED_TO * max(2 * promised, stopping.NOTHING_LEFT)
        history = History(deque(maxlen=MEMORY))
        optimum = maximise(
            step, start, curvature=checked.equations.guess, tolerance=tolerance, most_steps=MOST_STEPS, history=history
        )
        self.progress.steps += optimum.steps + 1
        return optimum.beta

    def advance(self, checked: Checked) -> None:
        progress, trial = self.progress, checked.trial
        found = checked.found._replace(noise=checked.drawn_noise)
        progress.before_step(found)
        step = replace(checked.step, proximal=progress.proximal * checked.step.proximal)
        length = progress.step_length(found, trial.draws)
        progress.plan_draws(found, trial.draws, length, affordable_draws(self.problem, trial.inference.steps))
        beta = checked.step.beta + length * self.maximum(checked, step)
        progress.after_step(found, length, self.try_out(beta, length * found.noise))

    def tell(self, checked: Checked) -> None:
        progress, trial = self.progress, checked.trial
        excess, se, _ = (value / progress.parameters for value in checked.found)
        noise = checked.drawn_noise / progress.parameters
        kept = checked.step.local.sample.occupied
        log.debug(
            "Trial %d, %d draws of %d steps, %d kept: excess %.3g ± %.2g, noise %.3g, margin %.1f, damping %.2g",
            trial.number, trial.draws, trial.inference.steps, kept, excess, se, noise, checked.worst, progress.damping,
        )  # fmt: skip
        now = time.monotonic()
        seconds_a_draw = (now - self.checked_at) / trial.draws
        self.checked_at = now
        if now - self.told_at > QUIET_SECONDS and excess > stopping.ALLOWED:
            self.told_at = now
            left = seconds_a_draw * progress.draws_left(checked.found._replace(noise=checked.drawn_noise), trial.draws)
            to_go = f" About {duration(left)} to go." if noise < GAIN_A_ROUND else ""
            gain = f"{checked.found.excess:,.0f}"
            log.info(
                "Fitting by simulation, round %d: the deviance can still fall by %s.%s", progress.trials, gain, to_go
            )
