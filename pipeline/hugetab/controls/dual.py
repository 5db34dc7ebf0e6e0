"""The table nearest to a seed that has given totals, by damped Newton steps on the dual (Deville and Särndal, 1992).

A unit with the row x has the weight d F(x'λ), and the multipliers λ solve  Σ d F(x'λ) x + ρ λ = t.  The ridge ρ is 0
for a control that is exact. If no λ solves it, the totals tend to those nearest to t in Σ (total − t)² / scale.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from hugetab.kernels import Array, SparseMatrix

MOST_STEPS = 300
# The damping is this factor times the worst relative miss, so no step moves a log weight by much more than its inverse.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-4, 1e8
FAST = 0.1  # while a step leaves less than this share of the miss, the curvature is not worked out again


class Moments(Protocol):
    """Of a batch of independent problems. `problems` numbers those that are wanted, and each has a row of λ."""

    def totals(self, problems: Array, multipliers: Array) -> Array:
        """Σ d F(x'λ) x: problems x controls."""

    def curvatures(self, problems: Array, multipliers: Array) -> list[Array | SparseMatrix]:
        """Σ d F'(x'λ) x x', for each problem."""


@dataclass(frozen=True)
class Goals:
    """Each array is problems x controls."""

    targets: Array  # NaN for a control that is left free
    ridge: Array
    size: Array  # against which a miss is relative
    amount: Array  # that a typical unit under the control adds to it
    tolerance: Array

    @property
    def scaling(self) -> Array:
        """1 / √scale; and 0 for a free control, which takes it out of every system."""
        return np.isfinite(self.targets) / np.sqrt(self.size * self.amount)

    def of(self, problems: Array) -> "Goals":
        return Goals(*(values[problems] for values in vars(self).values()))

    def gradient(self, totals: Array, multipliers: Array) -> Array:
        return np.where(np.isfinite(self.targets), totals + self.ridge * multipliers - self.targets, 0.0)


class Multipliers(NamedTuple):
    values: Array
    totals: Array
    is_settled: Array  # for each problem: the totals are on target, or as near as they can come


def solve_scaled(curvature: Array | SparseMatrix, scaling: Array, diagonal: Array, right: Array) -> Array:
    """(H + diagonal / scaling²)⁻¹ right, over the controls that are not free. Dense systems may come in a stack."""
    scaled_right = scaling[..., None] * right
    if isinstance(curvature, np.ndarray):
        system = scaling[..., None] * curvature * scaling[..., None, :]
        np.einsum("...ii->...i", system)[...] += diagonal
        return scaling[..., None] * np.linalg.solve(system, scaled_right)
    sides = scipy.sparse.diags_array(scaling)
    system = (sides @ curvature @ sides + scipy.sparse.diags_array(diagonal)).tocsc()
    factors = scipy.sparse.linalg.splu(system, "COLAMD", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return scaling[:, None] * factors.solve(scaled_right)


def _steps(curvatures: list[Array | SparseMatrix], goals: Goals, gradient: Array, damping: Array) -> Array:
    """Levenberg and Marquardt's. Margins that share a total make the curvature singular, so some damping stays."""
    worst = np.minimum(np.abs(gradient / goals.size).max(axis=1), 1.0)
    scaling = goals.scaling
    diagonal = goals.ridge * scaling**2 + np.maximum(damping * worst, 1e-13)[:, None]
    if isinstance(curvatures[0], np.ndarray):
        return solve_scaled(np.array(curvatures), scaling, diagonal, -gradient[..., None])[..., 0]
    systems = zip(curvatures, scaling, diagonal, -gradient[..., None], strict=True)
    return np.array([solve_scaled(*system)[:, 0] for system in systems])


def solve(moments: Moments, goals: Goals, start: Array, most_steps: int = MOST_STEPS) -> Multipliers:
    """Each problem has its own damping, and stops in its own time."""
    count = len(start)
    multipliers = start.copy()
    totals = moments.totals(np.arange(count), multipliers)
    damping = np.full(count, FIRST_DAMPING)
    curvatures: dict[int, Array | SparseMatrix] = {}
    is_current = np.zeros(count, bool)  # the curvature is that at the multipliers
    is_stale = np.ones(count, bool)
    is_stalled = np.zeros(count, bool)
    for _ in range(most_steps):
        gradients = goals.gradient(totals, multipliers)
        is_settled = is_stalled | (np.abs(gradients) <= goals.tolerance).all(axis=1)
        active = np.flatnonzero(~is_settled & (damping < MOST_DAMPING))
        if not len(active):
            break
        if len(stale := active[is_stale[active]]):
            curvatures.update(zip(stale.tolist(), moments.curvatures(stale, multipliers[stale]), strict=True))
            is_current[stale] = True
        own, gradient = goals.of(active), gradients[active]
        steps = _steps([curvatures[k] for k in active.tolist()], own, gradient, damping[active])
        tried = multipliers[active] + steps
        with np.errstate(over="ignore", invalid="ignore"):
            reached = moments.totals(active, tried)
            new_gradient = own.gradient(reached, tried)
            left = np.linalg.norm(new_gradient * own.scaling, axis=1) / np.linalg.norm(gradient * own.scaling, axis=1)
            # Controls that cannot be met let the dual fall without end, so the miss has to vouch for a step too.
            is_taken = (left < 1 + 1e-6) & (((gradient + new_gradient) * steps).sum(axis=1) < 0)
            has_stopped = (np.abs(new_gradient - gradient) <= own.tolerance).all(axis=1)
        is_stalled[active] = has_stopped & (damping[active] <= LEAST_DAMPING)
        taken, refused = active[is_taken], active[~is_taken]
        multipliers[taken] = tried[is_taken]
        totals[taken] = reached[is_taken]
        damping[taken] = np.maximum(damping[taken] / 4, LEAST_DAMPING)
        damping[refused] *= np.where(is_current[refused], 8, 1)
        is_current[taken] = False
        is_stale[active] = ~is_current[active] & ~(is_taken & (left < FAST))
    return Multipliers(multipliers, totals, is_settled)
