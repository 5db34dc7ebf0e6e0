"""The state of a sampled fit between its rounds, and the rules that set its draws, its damping and its end."""

import math
from dataclasses import asdict, dataclass, field

import numpy as np

from hugetab import journal
from hugetab.fitting.engines.sampled.check import Shortfall, is_exact
from hugetab.fitting.engines.sampled.reference import is_drawable
from hugetab.fitting.problem import Problem

# In deviance a parameter. Less is allowed than promised, since on the boundary the check sees only half the excess.
PROMISED, ALLOWED, AIMED_AT = 0.25, 0.2, 0.1
NOTHING_LEFT = 1e-9  # in deviance, as when every cell is in the sample
PRECISE_TO = 0.05  # the check itself, beyond a share of what it finds
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1 / 4, 1 / 32, 4.0
LEASH = 0.5  # in records, for each unit of damping; without it, all pairs of 16 ACS variables ran away three times
SOLVED_TO = 0.002  # of the excess that a round starts from
FEWEST_DRAWS, DRAWS_A_PARAMETER = 1 << 14, 10
GAIN_A_ROUND = 8  # a round far from the maximum cuts the excess about 3 to 7 times, so more draws would be wasted
LEAST_GROWTH, MOST_GROWTH = 1.25, 4.0
MOST_EXCUSED = 2.0  # of a step's noise, in deviance a parameter
# Standard errors from its maximum. Evenly spread noise gives the worst of thousands nearly as much.
WORST_COEFFICIENT = 2.0
MANY_DRAWS = 1 << 25  # a round of so many takes minutes on two cores, and a gigabyte
RATIONED_ROUNDS = 3  # that have all the draws which a budget allows
MOST_ROUNDS, MOST_IDLE = 40, 4  # an idle round has all the draws that it may, and gains nothing


def allowed_excess(ratio: float | None, parameters: int) -> float:
    """The most deviance above the maximum that passes. A ratio that the user sets has a cost that is no failure."""
    if ratio is None:
        return ALLOWED * parameters
    return min(max(3 / ratio, 1.0), 10.0) * parameters + 3 * math.sqrt(2 * parameters)


def affordable_draws(problem: Problem, annealing_steps: int) -> float:
    """In one round. On four binary benchmarks a draw took 100 to 150 ns for each term, in all its uses."""
    return problem.operations / (RATIONED_ROUNDS * len(problem.model.terms) * (100 + annealing_steps))


def most_draws(problem: Problem) -> float:
    """In one round. Eight draws a unit are usually enough; with a junction tree at hand, a great many are silly."""
    table, ratio = problem.table, problem.options.zeros.ratio
    if ratio is not None:
        return ratio * table.occupied
    ceiling = max(1 << 22 if is_exact(problem) else 1 << 26, 64 * table.occupied)
    return float(np.clip(64 * table.total, 1 << 20, ceiling))


def needless_draws(problem: Problem) -> float:
    """Those that a fit would take, if they are very many and messages give exactly what they would estimate; else 0.

    Sampling costs about (units / draws) in deviance a parameter, so the draws must grow with the table.
    """
    options, draws = problem.options, problem.table.total / PROMISED
    is_free_to_choose = options.zeros.ratio is None and not options.asks_for_recipe
    draws = min(draws, most_draws(problem))
    return draws if is_free_to_choose and draws > MANY_DRAWS and is_exact(problem) else 0.0


@dataclass(frozen=True)
class Round:
    """What is kept of a trial, which is enough to draw its batch again."""

    beta: list[float]
    draws: float
    ceiling: float | None
    damping: float | None  # of the step that led to it; None for a start
    log_total: float
    loglik: float
    loglik_se: float

    def is_worse_than(self, other: "Round", slack: float) -> bool:
        """A mode that few chains found makes the error large, and must not be excused by that."""
        se = math.hypot(min(self.loglik_se, 1.5 * other.loglik_se), other.loglik_se)
        return self.loglik < other.loglik - 3 * se - slack


@dataclass
class Progress:
    ratio: float | None
    parameters: int  # once `is_ranked`: those that a sample determines, the intercept aside
    most_draws: float
    draws: float  # for the next trial
    damping: float
    rounds: list[Round] = field(default_factory=list)
    anchor: int = 0  # the round that the next step is taken from
    least_excess: float | None = None
    is_ranked: bool = False
    idle: int = 0
    steps: int = 0  # Newton's
    is_rationed: bool = False  # whether a work budget has denied a trial the draws that it needed

    @staticmethod
    def begin(problem: Problem) -> "Progress":
        """Or go on, if rounds were saved."""
        if saved := journal.recall("rounds"):
            return Progress(**(saved | {"rounds": [Round(**kept) for kept in saved["rounds"]]}))
        zeros, most = problem.options.zeros, most_draws(problem)
        draws, damping = float(max(FEWEST_DRAWS, DRAWS_A_PARAMETER * problem.parameters)), FIRST_DAMPING
        if is_drawable(problem):  # the start is all but the maximum, so the first round can be the last
            draws, damping = max(draws, zeros.fixed_ratio * problem.table.occupied), LEAST_DAMPING
        return Progress(zeros.ratio, problem.parameters, most, most if zeros.ratio else draws, damping)

    def save(self) -> None:
        if journal.current() is not None:
            journal.record("rounds", asdict(self))

    @property
    def is_spent(self) -> bool:
        return len(self.rounds) >= MOST_ROUNDS or self.idle >= MOST_IDLE

    @property
    def stiffness(self) -> float:
        """How many times the information a damped sample has: the damping adds the model's and the data's."""
        return 1 + 2 * self.damping

    @property
    def allowed_excess(self) -> float:
        return allowed_excess(math.inf if self.is_rationed else self.ratio, self.parameters)

    def tolerance(self, excess: float) -> float:
        """Of a round's Newton fit, from the excess of its anchor."""
        return SOLVED_TO * max(min(excess, self.parameters), NOTHING_LEFT)

    def pooled(self) -> list[int]:
        """The anchor's round, and the latest others. A ratio that the user sets bounds the whole sample."""
        numbers = list(dict.fromkeys([self.anchor, *reversed(range(len(self.rounds)))]))
        draws = np.cumsum([self.rounds[number].draws for number in numbers])
        room = self.most_draws * (1 if self.ratio else MOST_IDLE)
        return sorted(numbers[: max(int(np.searchsorted(draws, room, side="right")), 1)])

    def keep(self, latest: Round, noise: float) -> None:
        """The latest round becomes the anchor unless it is worse than an earlier one by more than `noise` explains."""
        slack = self.allowed_excess / 2 + min(noise, MOST_EXCUSED * self.parameters)
        if not any(latest.is_worse_than(earlier, slack) for earlier in self.rounds):
            self.anchor = len(self.rounds)
        self.rounds.append(latest)

    def passes(self, shortfall: Shortfall) -> bool:
        allowed, at_most = self.allowed_excess, shortfall.excess + 2 * shortfall.se
        if self.ratio is None and not self.is_rationed:
            is_precise = 3 * shortfall.se <= PRECISE_TO * self.parameters + shortfall.excess / 3
            return is_precise and at_most <= allowed
        # The draws are fixed, so the rounds go on until they gain no more.
        has_settled = self.least_excess is not None and at_most >= self.least_excess / 2
        return at_most <= NOTHING_LEFT or (has_settled and shortfall.excess <= allowed)

    @property
    def is_whole_step(self) -> bool:
        """Whether the anchor is a sample's maximum. A damped step stops short, and its bias would pass for noise."""
        return self.rounds[self.anchor].damping == LEAST_DAMPING

    def note(self, excess: float) -> None:
        has_gained = self.least_excess is None or excess < 0.8 * self.least_excess
        self.idle += self.rounds[-1].draws >= self.most_draws and not has_gained
        self.least_excess = excess if self.least_excess is None else min(excess, self.least_excess)

    def draw_more(self, noise: float, hoped_excess: float, worst: float) -> None:
        """Enough that the noise, which falls as 1 / draws, is no more than the excess that a round can reach."""
        wanted = max(noise / max(AIMED_AT * self.parameters, hoped_excess), (worst / WORST_COEFFICIENT) ** 2)
        self.draws = min(self.draws * min(max(wanted, LEAST_GROWTH), MOST_GROWTH), self.most_draws)

    def ration(self, affordable: float) -> None:
        """From then on the fit is judged as if the user had fixed the draws."""
        if self.ratio is None and self.draws > affordable:
            self.draws = self.most_draws = max(affordable, self.rounds[0].draws)
            self.is_rationed = True

    def adjust_damping(self, shortfall: Shortfall) -> None:
        """As Levenberg and Marquardt do: looser after a good step, and tighter after a bad one."""
        if self.anchor < len(self.rounds) - 1:
            self.damping = min(4 * self.damping, MOST_DAMPING)
        else:
            is_near = shortfall.excess <= GAIN_A_ROUND * max(self.allowed_excess, shortfall.noise) / 2
            self.damping = max(self.damping / (8 if is_near else 2), LEAST_DAMPING)
