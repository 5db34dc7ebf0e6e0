"""The one solver: Newton's method with step halving, for any concave objective.

For a Poisson-like likelihood the step H⁻¹ X'(n − m) is that of IRWLS, (X'WX)⁻¹ X'Wz − β. A new H costs many
gradients, so while progress is fast the old one is kept and corrected by BFGS. The gradient is always exact, and so
the optimum is the same.
"""

import logging
import math
import time
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hugetab.fitting.curvature import Curvature
from hugetab.kernels import Array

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


@dataclass(frozen=True)
class Penalised:
    """An objective less β'Pβ / 2, for a sparse P."""

    objective: Objective
    penalty: Any

    @property
    def information_cost(self) -> float:
        return self.objective.information_cost

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, gradient = self.objective.evaluate(beta)
        pull = self.penalty @ beta
        return value - beta @ pull / 2, gradient - pull

    def information(self, beta: Array) -> Array:
        return np.asarray(self.objective.information(beta) + self.penalty)


def penalise(objective: Objective, penalty: Any) -> Any:
    return objective if penalty is None else Penalised(objective, penalty)


@dataclass(frozen=True)
class Optimum:
    beta: Array
    value: float
    gradient: Array
    converged: bool
    steps: int


def maximise(
    objective: Objective, start: Array, curvature: Curvature | None = None, tolerance: float = 1e-10
) -> Optimum:
    """Stops when both the Newton decrement and the gradient, scaled by the information, are within the tolerance."""
    beta, (value, gradient) = start, objective.evaluate(start)
    history: list[tuple[Array, Array]] = []
    decrements: list[float] = []
    told = time.monotonic()
    for steps in range(MOST_STEPS):
        fresh = curvature is None
        if curvature is None:
            curvature, history, decrements = Curvature(objective.information(beta)), [], []
        direction = _direction(curvature, history, gradient)
        decrements.append(float(gradient @ direction))
        if time.monotonic() - told > QUIET_SECONDS:
            log.info("After %d Newton step(s), about %.2g in deviance is left to gain", steps, decrements[-1])
            told = time.monotonic()
        if decrements[-1] <= tolerance and np.max((gradient * curvature.scale) ** 2) <= 100 * tolerance:
            return Optimum(beta, value, gradient, True, steps)
        found = _halve(objective, beta, value, direction, decrements[-1])
        if found is None:
            if fresh:
                break
            curvature = None
            continue
        step, value, following, shortened = found
        if step @ (gradient - following) > 0:
            history.append((step, gradient - following))
        beta, gradient = beta + step, following
        if _is_stale(decrements, tolerance, objective.information_cost, shortened):
            curvature = None
    return Optimum(beta, value, gradient, False, steps)


def _direction(curvature: Curvature, history: list[tuple[Array, Array]], gradient: Array) -> Array:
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
