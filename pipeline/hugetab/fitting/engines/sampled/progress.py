"""The state of a fit on draws between its rounds, and the rules for its draws, damping and step lengths."""

import math
from dataclasses import asdict, dataclass, field

import numpy as np

from hugetab import journal
from hugetab.fitting.engines.sampled.stopping import ALLOWED, PROMISED, Decrement, allowed_excess, imprecision
from hugetab.fitting.engines.sampled.trial import FEWEST_DRAWS
from hugetab.fitting.problem import Problem

FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1 / 4, 1 / 64, 4.0
FIRST_PROXIMAL, MOST_PROXIMAL = 4.0, 256.0
DRAWS_A_PARAMETER = 10  # at first
GAIN_A_ROUND = 8  # a round far from the maximum cuts the excess by less than this, so more draws would be wasted
LEAST_GROWTH, MOST_GROWTH = 1.25, 8.0
# The noise of a last round, for each parameter. Where draws are dear, two or three noisier rounds are averaged: the
# round that checks the result then wastes less.
LEAST_NOISE, MOST_NOISE = 0.03, 0.28
CHEAP_VISITS = 2e8  # draws times generators
CHECKING_NOISE = 0.2  # enough for a round that is expected only to confirm the fit
MOST_EXCUSED = 2.0  # of a step's noise, in deviance a parameter
MANY_DRAWS = 1 << 25  # beyond which a junction tree is surely quicker
RATIONED_ROUNDS = 3  # that have all the draws which a budget allows
MOST_ROUNDS, MOST_IDLE = 40, 4  # an idle round has all the draws that it may, and gains nothing
REMEMBERED = 2  # rejected iterates


def affordable_draws(problem: Problem, annealing_steps: int) -> float:
    """In one round. A draw takes a few operations for each term, and its share of the chain's annealing."""
    return problem.operations / (RATIONED_ROUNDS * len(problem.model.terms) * (4 + annealing_steps / 4))


def most_draws(problem: Problem) -> float:
    """In one round. Sampling costs about (units / effective draws) in deviance a parameter."""
    table, ratio = problem.table, problem.options.zeros.ratio
    if ratio is not None:
        return ratio * table.occupied
    ceiling = max(1 << 26 if problem.is_tangled else 1 << 22, 256 * table.occupied)
    return float(np.clip(256 * table.total, 1 << 21, ceiling))


def needless_draws(problem: Problem) -> float:
    """Those that a fit would take, if they are very many and messages give exactly what they would estimate; else 0."""
    options = problem.options
    draws = problem.table.total / PROMISED
    is_asked_for = options.engine == "sampled" and options.zeros.ratio is None and not options.asks_for_recipe
    draws = min(draws, most_draws(problem))
    return draws if is_asked_for and draws > MANY_DRAWS and not problem.is_tangled else 0.0


@dataclass(frozen=True)
class Iterate:
    """What is kept of a trial, which is enough to draw for it again."""

    number: int
    beta: list[float]
    draws: float
    ceiling: float | None
    loglik: float  # less any penalty
    loglik_se: float

    def is_worse_than(self, other: "Iterate", slack: float) -> bool:
        """A mode that few chains found makes the error large, and must not be excused by that."""
        se = math.hypot(min(self.loglik_se, 1.5 * other.loglik_se), other.loglik_se)
        return self.loglik < other.loglik - 3 * se - slack

    @property
    def surely_above(self) -> float:
        return self.loglik - 2 * self.loglik_se


@dataclass
class Progress:
    parameters: float
    fixed_draws: float | None  # for each occupied cell, if the user has set them; infinite if a budget has
    most_draws: float
    draws: float  # for the next trial
    damping: float
    cheap_draws: float = CHEAP_VISITS
    trials: int = 0
    anchor: Iterate | None = None  # that the next step is taken from
    best: Iterate | None = None
    rejected: list[Iterate] = field(default_factory=list)  # since the anchor
    is_whole_step: bool = False  # whether the anchor comes of a step that was neither damped nor shortened
    least_excess: float | None = None
    proximal: float = FIRST_PROXIMAL  # the steps' penalty, as a multiple of the check's
    expected_excess: float | None = None  # of the anchor, if the step to it was not damped
    idle: int = 0
    failures: int = 0  # steps whose trials were rejected
    steps: int = 0  # Newton's

    @staticmethod
    def begin(problem: Problem, parameters: float, is_near: bool) -> "Progress":
        """Or go on, if rounds were saved."""
        if saved := journal.recall("iterates"):
            iterates = {name: Iterate(**saved[name]) for name in ("anchor", "best")}
            return Progress(**(saved | iterates | {"rejected": [Iterate(**kept) for kept in saved["rejected"]]}))
        ratio = problem.options.zeros.ratio
        most = most_draws(problem)
        draws = most if ratio else float(max(FEWEST_DRAWS, DRAWS_A_PARAMETER * parameters))
        return Progress(
            parameters,
            ratio,
            most,
            draws,
            LEAST_DAMPING if is_near else FIRST_DAMPING,
            CHEAP_VISITS / len(problem.model.generators),
        )

    def save(self) -> None:
        if journal.current() is not None:
            journal.record("iterates", asdict(self))

    @property
    def is_spent(self) -> bool:
        return self.trials >= MOST_ROUNDS or self.idle >= MOST_IDLE

    @property
    def fewest_draws(self) -> float:
        """For a check, whose sample also gives the errors."""
        return 4 * max(FEWEST_DRAWS, DRAWS_A_PARAMETER * self.parameters)

    def may_relax(self, found: Decrement) -> bool:
        """Whether to drop the damping at once: the anchor is near the maximum, and no step has failed."""
        return self.damping > LEAST_DAMPING and not self.failures and found.excess <= 2 * self.parameters

    def last_noise(self, found: Decrement, draws: float) -> float:
        """What the last rounds aim at, given the decrement found on so many draws."""
        return float(
            np.clip(found.noise * draws / self.cheap_draws, LEAST_NOISE * self.parameters, MOST_NOISE * self.parameters)
        )

    def draws_left(self, found: Decrement, draws: float) -> float:
        """Roughly: a last round's, for each round that the excess needs, and for the check."""
        last_noise = self.last_noise(found, draws)
        rounds = 1 + max(math.log(max(found.excess / last_noise, 1), GAIN_A_ROUND), 0) + (not self.is_whole_step)
        return rounds * min(max(draws * found.noise / last_noise, draws), self.most_draws)

    def before_step(self, found: Decrement) -> None:
        """If the last step gained far less than it should have, it raised cells that its sample lacked."""
        if self.expected_excess is not None and found.excess - 2 * found.se > 2 * self.expected_excess:
            self.proximal = min(GAIN_A_ROUND * self.proximal, MOST_PROXIMAL)
        self.expected_excess = None

    def step_length(self, found: Decrement, draws: float) -> float:
        """The share of the step that leaves the least excess, which averages it with the earlier ones. But one whole
        step is taken as soon as the draws are enough, so that nothing is left of the start."""
        is_enough = found.noise <= 1.5 * self.last_noise(found, draws) or draws >= self.most_draws
        if (is_enough and not self.is_whole_step) or not found.noise:
            return 1.0
        return (found.excess + found.se) / (found.excess + found.se + found.noise)

    def plan_draws(self, found: Decrement, draws: float, length: float, affordable: float) -> None:
        """Enough that the noise, which falls as 1 / draws, is no more than the excess that the next round can reach."""
        has_gained = self.least_excess is None or found.excess < 0.8 * self.least_excess
        self.idle += draws >= self.most_draws and not has_gained
        self.least_excess = min(found.excess, math.inf if self.least_excess is None else self.least_excess)
        aim = max(self.last_noise(found, draws), found.excess / GAIN_A_ROUND**2)
        growth = max(found.noise / aim, imprecision(found, self.parameters), 1.0 if has_gained else LEAST_GROWTH)
        self.draws = min(draws * min(growth, MOST_GROWTH), self.most_draws)
        expected = found.noise + found.excess / GAIN_A_ROUND
        is_last_step = length == 1 and self.damping == LEAST_DAMPING and expected <= ALLOWED * self.parameters / 2
        if is_last_step and self.fixed_draws is None:
            share = max(found.noise / (CHECKING_NOISE * self.parameters), 2 * imprecision(found, self.parameters))
            self.draws = min(max(draws * share, self.fewest_draws), self.draws)
        if self.fixed_draws is None and self.draws > affordable:
            self.draws = self.most_draws = max(affordable, draws)
            self.fixed_draws = math.inf

    def admit(self, latest: Iterate, noise: float) -> bool:
        """It becomes the anchor unless it is worse than an earlier one by more than the step's `noise` explains."""
        self.trials += 1
        slack = allowed_excess(self.fixed_draws, self.parameters) / 2 + min(noise, MOST_EXCUSED * self.parameters)
        if any(latest.is_worse_than(earlier, slack) for earlier in (self.anchor, self.best) if earlier):
            self.rejected = [*self.rejected, latest][-REMEMBERED:]
            return False
        self.anchor = latest
        self.rejected = []
        if self.best is None or latest.surely_above > self.best.surely_above:
            self.best = latest
        return True

    def after_step(self, found: Decrement, length: float, is_admitted: bool) -> None:
        """As Levenberg and Marquardt do: less damping after a good step, and more after a bad one."""
        if not is_admitted:
            self.failures += 1
            self.damping = min(4 * self.damping, MOST_DAMPING)
            return
        if self.damping == LEAST_DAMPING:
            self.expected_excess = length**2 * found.noise + max((1 - length) ** 2, 1 / GAIN_A_ROUND) * found.excess
        self.is_whole_step |= length == 1 and self.damping == LEAST_DAMPING
        is_near = found.excess <= GAIN_A_ROUND * max(self.parameters, found.noise)
        self.damping = max(self.damping / (8 if is_near else 2), LEAST_DAMPING)
