"""A seed of weighted units, and the weights nearest to its own that meet some controls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hugetab.cluster import tasks
from hugetab.controls import diagnosis, dual
from hugetab.controls.distances import Distance
from hugetab.controls.known import EXACTLY, Controls, goals_of, inflation_of
from hugetab.controls.units import ChunkMoments, Units, Weighing
from hugetab.kernels import Array

GONE = -1000.0  # a multiplier whose exponential is 0


@dataclass(frozen=True)
class Seed:
    """Units in chunks, and the controls that they are to meet."""

    controls: Controls
    chunks: Sequence[tasks.Handle[Units]]
    powers: Array  # Σ d x, Σ d |x| and Σ d x²
    inflation: float
    goals: dual.Goals

    @staticmethod
    def of(
        controls: Controls, chunks: Sequence[tasks.Handle[Units]], record_weight: float, may_inflate: bool
    ) -> "Seed":
        powers = tasks.total(tasks.submit(_powers, chunk) for chunk in chunks)
        inflation = inflation_of(controls, powers[0]) if may_inflate else 1.0
        return Seed(
            controls, chunks, powers, inflation, goals_of(controls, inflation * powers, inflation * record_weight)
        )

    def solve(self, distance: Distance, start: Array | None = None, replicate: int = 0) -> dual.Multipliers:
        if start is None:
            # Newton's steps would only ever approach a target of 0.
            is_zero = (self.goals.targets == 0) & (self.controls.se == 0) & self.controls.is_count
            start = np.where(is_zero & (distance.method == "raking"), GONE, 0.0)
        return dual.solve(ChunkMoments(self.chunks, Weighing(distance, self.inflation, replicate)), self.goals, start)

    def outcome(self, after: Array) -> diagnosis.Outcome:
        return diagnosis.Outcome(self.controls, self.powers[0], after, self.powers[1] > 0, EXACTLY * self.goals.size[0])

    def is_reached(self, solved: dual.Multipliers) -> bool:
        """Whether those controls are met that have records under them."""
        outcome = self.outcome(solved.totals[0])
        return bool((outcome.is_met | ~outcome.has_records).all())


def _powers(units: Units) -> Array:
    return units.entries.powers(units.weights[0])
