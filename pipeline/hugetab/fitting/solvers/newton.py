"""Newton's method with step halving, for any concave objective. For a Poisson-like likelihood it is IRWLS.

A new information matrix costs many gradients, so while progress is fast the old one is kept and corrected by BFGS.
The gradient is always exact, and so the optimum is the same.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from hugetab import journal
from hugetab.fitting.likelihoods.objective import Objective
from hugetab.kernels import Array
from hugetab.models.curvature import Curvature
from hugetab.plain import Json, plain
from hugetab.wording import brief

log = logging.getLogger("hugetab")
QUIET_SECONDS = 10
MOST_STEPS = 300
LONGEST_STEP = 8.0  # in any coefficient; beyond it the quadratic model is a poor guide
HALVINGS = 30
RESOLVED_SHARE = 1e-11  # of an objective; in a sum over millions of cells, a smaller gain is lost in the rounding


class Factorised(Protocol):
    """An information matrix, or something near it, that is ready to solve with."""

    scale: Array  # 1 / √diagonal

    def solve(self, right: Array) -> Array: ...


@dataclass(frozen=True)
class Optimum:
    beta: Array
    value: float
    gradient: Array
    converged: bool
    steps: int


@dataclass
class _Climb:
    """All that the next step depends on."""

    beta: Array
    value: float
    gradient: Array
    steps: int = 0
    formed_at: Array | None = None  # where the information in use was formed, unless the caller gave it
    is_stale: bool = False
    history: list[tuple[Array, Array]] = field(default_factory=list)  # since then: steps, and falls of the gradient
    decrements: list[float] = field(default_factory=list)

    def to_json(self) -> dict[str, Json]:
        return dict(plain(vars(self)))

    @staticmethod
    def from_json(saved: dict[str, Json]) -> "_Climb":
        vectors = {key: np.array(saved[key]) for key in ("beta", "gradient", "formed_at") if saved[key] is not None}
        history = [(np.array(step), np.array(fall)) for step, fall in saved["history"]]
        state: dict[str, Json] = saved | vectors | {"history": history}
        return _Climb(**state)


class History(NamedTuple):
    """A caller's memory of the last few steps, and of the gradient's fall over each. It can outlast one climb."""

    pairs: deque[tuple[Array, Array]]

    def direction(self, curvature: Factorised, gradient: Array) -> Array:
        factor = 1.0
        if self.pairs:
            step, fall = self.pairs[-1]
            factor = float(step @ fall / (fall @ curvature.solve(fall)))
        return _direction(lambda right: factor * curvature.solve(right), self.pairs, gradient)

    def stiffen(self, change: Array) -> None:
        """The objective's information has gained this diagonal."""
        for _ in range(len(self.pairs)):
            step, fall = self.pairs.popleft()
            if step @ (fall := fall + change * step) > 0:
                self.pairs.append((step, fall))


class _Taken(NamedTuple):
    step: Array
    value: float  # this and the gradient are at the step's end
    gradient: Array
    is_shortened: bool


def maximise(
    objective: Objective,
    start: Array,
    curvature: Factorised | None = None,
    tolerance: float = 1e-10,
    saved_as: str | None = None,
    factorise: Callable[[Array], Factorised] = Curvature,
    most_steps: int | None = None,
    history: History | None = None,
) -> Optimum:
    """IRWLS (Vinciotti and Wit, 2026, section 2.4.1), written as Newton's step and without the working response z:

        β ← β + (X'WX)⁻¹ X'(n − μ*)  =  (X'WX)⁻¹ X'Wz
        z = η + W⁻¹ (n − μ*)                                      equation 8

    That is the step on a fresh X'WX. Between those, BFGS corrects it, and a step that does not gain is halved.
    It stops when both the Newton decrement and the gradient, scaled by the information, are within the tolerance.
    With `saved_as`, each step goes into the journal under that name, and a rerun goes on from the last one.
    With a `history`, the curvature need be right only up to a factor.
    """
    saving = saved_as if journal.current() is not None else None
    if saving and (saved := journal.recall(saving)):
        climb = _Climb.from_json(saved)
        if climb.formed_at is not None and not climb.is_stale:
            curvature = factorise(objective.information(climb.formed_at))
    else:
        climb = _Climb(start, *objective.evaluate(start))
    told = time.monotonic()
    while climb.steps < (most_steps or MOST_STEPS):
        fresh = curvature is None or climb.is_stale
        if curvature is None or fresh:
            curvature = factorise(objective.information(climb.beta))
            climb = _Climb(climb.beta, climb.value, climb.gradient, climb.steps, formed_at=climb.beta)
        if history is None:
            direction = _direction(curvature.solve, climb.history, climb.gradient)
        else:
            direction = history.direction(curvature, climb.gradient)
        decrement = float(climb.gradient @ direction)
        climb.decrements.append(decrement)
        if saved_as and time.monotonic() - told > QUIET_SECONDS:  # the others are inner steps of something longer
            gain = f"about {brief(decrement)}" if decrement >= 1 else "less than 1"
            log.info("Fitting, step %d: the deviance can still fall by %s", climb.steps, gain)
            told = time.monotonic()
        left = max(decrement, np.max((climb.gradient * curvature.scale) ** 2, initial=0) / 100)
        if left <= tolerance:
            return Optimum(climb.beta, climb.value, climb.gradient, True, climb.steps)
        taken = _halve(objective, climb.beta, climb.value, direction, decrement)
        if taken is None and fresh:
            is_at_rounding = bool(left <= RESOLVED_SHARE * abs(climb.value))
            return Optimum(climb.beta, climb.value, climb.gradient, is_at_rounding, climb.steps)
        climb.steps += 1
        if taken is None:
            climb.is_stale = True
            continue
        if taken.step @ (climb.gradient - taken.gradient) > 0:
            (climb.history if history is None else history.pairs).append((taken.step, climb.gradient - taken.gradient))
        climb.beta = climb.beta + taken.step
        climb.value, climb.gradient = taken.value, taken.gradient
        climb.is_stale = _is_stale(climb.decrements, tolerance, objective.information_cost, taken.is_shortened)
        if saving:
            journal.record(saving, climb.to_json())
    return Optimum(climb.beta, climb.value, climb.gradient, False, climb.steps)


def _direction(solve: Callable[[Array], Array], history: Sequence[tuple[Array, Array]], gradient: Array) -> Array:
    """The two-loop recursion of BFGS, started from the factorised information."""
    shares = []
    for step, change in reversed(history):
        shares.append(step @ gradient / (step @ change))
        gradient = gradient - shares[-1] * change
    direction = solve(gradient)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction += step * (share - change @ direction / (step @ change))
    return direction


def _halve(objective: Objective, beta: Array, value: float, direction: Array, slope: float) -> _Taken | None:
    """The longest of the step's halvings that gains a share of what its slope promises (Armijo, 1966)."""
    length = min(1.0, LONGEST_STEP / (np.abs(direction).max() or 1.0))
    rounding = 1e-13 * abs(value) + 1e-12
    for _ in range(HALVINGS):
        reached, gradient = objective.evaluate(beta + length * direction)
        if math.isfinite(reached) and reached >= value + 1e-4 * length * slope - rounding:
            return _Taken(length * direction, reached, gradient, length < 1)
        length /= 2
    return None


def _is_stale(decrements: list[float], tolerance: float, cost: float, shortened: bool) -> bool:
    """Whether a new information matrix is cheaper than the steps still needed at the present rate."""
    if cost <= 1 or (shortened and len(decrements) >= cost / 4):
        return True
    if len(decrements) < max(3, cost / 2):
        return False
    rate = math.log(max(decrements[-3], 1e-300) / max(decrements[-1], 1e-300)) / 2
    return rate <= 0 or math.log(max(decrements[-1] / tolerance, 1)) / rate > cost + 4
