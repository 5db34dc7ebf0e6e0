"""The one solver: Newton's method with step halving, for any concave objective.

For a Poisson-like likelihood the step H⁻¹ X'(n − m) is that of IRWLS, (X'WX)⁻¹ X'Wz − β. A new H costs many
gradients, so while progress is fast the old one is kept and corrected by BFGS. The gradient is always exact, and so
the optimum is the same.
"""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from hugetab import journal
from hugetab.fitting.curvature import Curvature
from hugetab.kernels import Array
from hugetab.results import plain

log = logging.getLogger("hugetab")
QUIET_SECONDS = 10
MOST_STEPS = 300
LONGEST_STEP = 8.0  # in any coefficient; beyond it the quadratic model is a poor guide
HALVINGS = 30


class Objective(Protocol):
    @property
    def information_cost(self) -> float:
        """In evaluations."""

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        """The value and the gradient."""

    def information(self, beta: Array) -> Array:
        """Minus the Hessian, or at least its upper triangle."""


class Factorised(Protocol):
    """An information matrix, or something near it, that is ready to solve with."""

    scale: Array  # 1 / √diagonal

    def solve(self, right: Array) -> Array: ...


@dataclass(frozen=True)
class Penalised:
    """An objective less (β − c)'P(β − c) / 2, for a sparse P."""

    objective: Objective
    penalty: Any
    centre: Array | float = 0.0

    @property
    def information_cost(self) -> float:
        return self.objective.information_cost

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, gradient = self.objective.evaluate(beta)
        pull = self.penalty @ (beta - self.centre)
        return value - (beta - self.centre) @ pull / 2, gradient - pull

    def information(self, beta: Array) -> Array:
        return np.asarray(self.objective.information(beta) + self.penalty)


@dataclass(frozen=True)
class Added:
    """A concave objective and a correction to it. Steps are steered by the first one's information alone."""

    objective: Objective
    correction: Objective

    @property
    def information_cost(self) -> float:
        return math.inf  # a new matrix would forget what BFGS has learnt of the correction

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, gradient = self.objective.evaluate(beta)
        more, slope = self.correction.evaluate(beta)
        return value + more, gradient + slope

    def information(self, beta: Array) -> Array:
        return self.objective.information(beta)


def penalise(objective: Objective, penalty: Any) -> Any:
    return objective if penalty is None else Penalised(objective, penalty)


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

    def to_json(self) -> dict[str, Any]:
        return dict(plain(vars(self)))

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "_Climb":
        vectors = {key: np.array(saved[key]) for key in ("beta", "gradient", "formed_at") if saved[key] is not None}
        history = [(np.array(step), np.array(fall)) for step, fall in saved["history"]]
        state: dict[str, Any] = saved | vectors | {"history": history}
        return _Climb(**state)


def maximise(
    objective: Objective,
    start: Array,
    curvature: Factorised | None = None,
    tolerance: float = 1e-10,
    saved_as: str | None = None,
    factorise: Callable[[Array], Factorised] = Curvature,
    most_steps: int | None = None,
) -> Optimum:
    """Stops when both the Newton decrement and the gradient, scaled by the information, are within the tolerance.

    With `saved_as`, each step goes into the journal under that name, and a rerun goes on from the last one.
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
        direction = _direction(curvature, climb.history, climb.gradient)
        decrement = float(climb.gradient @ direction)
        climb.decrements.append(decrement)
        if time.monotonic() - told > QUIET_SECONDS:
            log.info("After %d Newton step(s), about %.2g in deviance is left to gain", climb.steps, decrement)
            told = time.monotonic()
        if decrement <= tolerance and np.max((climb.gradient * curvature.scale) ** 2) <= 100 * tolerance:
            return Optimum(climb.beta, climb.value, climb.gradient, True, climb.steps)
        taken = _halve(objective, climb.beta, climb.value, direction, decrement)
        if taken is None and fresh:
            break
        climb.steps += 1
        if taken is None:
            climb.is_stale = True
            continue
        step, climb.value, gradient, shortened = taken
        if step @ (climb.gradient - gradient) > 0:
            climb.history.append((step, climb.gradient - gradient))
        climb.beta, climb.gradient = climb.beta + step, gradient
        climb.is_stale = _is_stale(climb.decrements, tolerance, objective.information_cost, shortened)
        if saving:
            journal.record(saving, climb.to_json())
    return Optimum(climb.beta, climb.value, climb.gradient, False, climb.steps)


def _direction(curvature: Factorised, history: list[tuple[Array, Array]], gradient: Array) -> Array:
    """The two-loop recursion of BFGS, started from the factorised information."""
    shares = []
    for step, change in reversed(history):
        shares.append(step @ gradient / (step @ change))
        gradient = gradient - shares[-1] * change
    direction = curvature.solve(gradient)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        direction += step * (share - change @ direction / (step @ change))
    return direction


def _halve(
    objective: Objective, beta: Array, value: float, direction: Array, slope: float
) -> tuple[Array, float, Array, bool] | None:
    length = min(1.0, LONGEST_STEP / (np.abs(direction).max() or 1.0))
    rounding = 1e-13 * abs(value) + 1e-12
    for _ in range(HALVINGS):
        reached, gradient = objective.evaluate(beta + length * direction)
        if math.isfinite(reached) and reached >= value + 1e-4 * length * slope - rounding:
            return length * direction, reached, gradient, length < 1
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
