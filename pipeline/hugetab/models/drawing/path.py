"""The models between a reference and a target, and the chains that follow them."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hugetab.kernels import Array
from hugetab.models import tiling
from hugetab.models.conditionals import Answers, Conditionals
from hugetab.models.drawing import gibbs
from hugetab.models.drawing.gibbs import Blocks, Moves, Parts
from hugetab.models.factor import Factor, zeros_of
from hugetab.models.potentials import Potentials
from hugetab.models.terms import maximal
from hugetab.models.tiling import IMPOSSIBLE
from hugetab.tables.margins import Stack
from hugetab.tables.packing import Packing

LAST_PENALTY = -14.0  # the last finite log value of a cell that only the target rules out
PRECISION = np.float32


def schedule(penalising: int, heating: int) -> Array:
    """A height and a heat for each step. The target's further zeros come in first, by a rising penalty. Its finite
    terms follow, since those mean nothing in an impossible cell."""
    heights = LAST_PENALTY * np.linspace(0, 1, penalising + 1) ** 2
    # Large terms bite early, and modes part late, so the steps are shortest at both ends.
    heats = (1 - np.cos(np.linspace(0, math.pi, heating + 1))) / 2
    return np.array([*((height, 0.0) for height in heights), *((IMPOSSIBLE, heat) for heat in heats)])


class Path:
    def __init__(self, shape: Sequence[int], reference: Sequence[Factor], target: Sequence[Factor]) -> None:
        scopes = maximal([*(factor.scope for factor in (*reference, *target)), *((v,) for v in range(len(shape)))])
        self.stack = Stack(shape, scopes)

        def finite(factors: Sequence[Factor]) -> Array:
            return Potentials.within(self.stack, [Factor(factor.scope, factor.finite) for factor in factors]).values

        def ruled_out(factors: Sequence[Factor]) -> Array:
            return 1.0 * np.isinf(Potentials.within(self.stack, zeros_of(factors)).values)

        start = finite(reference)
        self.parts = Parts(start + IMPOSSIBLE * ruled_out(reference), ruled_out(target), finite(target) - start)
        self.values = self.parts.base + IMPOSSIBLE * self.parts.zeros + self.parts.slope
        self.packing = Packing(self.stack, math.inf)
        self.tiling = Conditionals.full(shape, Potentials(self.stack, start).factors).tiling

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _tiled(self, values: Array) -> Array:
        entries = tiling.no_entries(self.tiling, PRECISION)
        tiling.spread(self.tiling, values, entries)
        return entries

    @cached_property
    def _tiled_parts(self) -> Parts:
        return Parts(*map(self._tiled, self.parts))

    @cached_property
    def _packed_parts(self) -> Parts:
        return Parts(*map(self.packing.spread, self.parts))

    @cached_property
    def _entries(self) -> Array:
        return self._tiled(self.values)

    def log_ratio(self, codes: Array) -> Array:
        """Of the target to the reference, in cells that both allow."""
        return self.packing.outer.lookup(codes, self._packed_parts.slope)

    def is_ruled_out(self, codes: Array) -> Array:
        return self.packing.outer.lookup(codes, self._packed_parts.zeros) > 0

    def _moves(self, blocks: Blocks) -> Moves:
        return Moves(self.stack.arrays, self.tiling, blocks, tiling.scratch_for(self.tiling, PRECISION))

    def anneal(self, codes: Array, answers: Answers, blocks: Blocks, steps: Array, rng: np.random.Generator) -> Array:
        """Take the chains, in place, from the reference to the target. Returns the log ratios that they gather."""
        parts = self.parts, self._tiled_parts, self.packing.outer.arrays, self._packed_parts
        entries = tiling.no_entries(self.tiling, PRECISION)
        log_ratios = gibbs.anneal(codes, answers, self._moves(blocks), *parts, steps, entries, rng)
        return np.where(log_ratios > IMPOSSIBLE / 2, log_ratios, -np.inf)

    def advance(self, codes: Array, answers: Answers, blocks: Blocks, sweeps: int, rng: np.random.Generator) -> None:
        """Move the chains, in place, under the target."""
        gibbs.advance(codes, answers, self._moves(blocks), self.values, self._entries, sweeps, rng)
