"""Weighted draws from a model that no junction tree holds, by annealed importance sampling (Neal, 2001).

Chains start at exact draws from a simpler model, the reference, and follow the models on a path from it to the
target. A chain's weight is the product of the ratios of each model to the one before, at the cell where the chain
then was. Its mean is the target's total however badly the chains mix: poor mixing shows as uneven weights.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hugetab.kernels import Array
from hugetab.models import graph as graphs
from hugetab.models.drawing import gibbs
from hugetab.models.drawing.blocks import choose_blocks, no_blocks
from hugetab.models.drawing.gibbs import IMPOSSIBLE, NO_ANSWERS, Answers, Blocks
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import Beliefs, calibrate
from hugetab.models.junction.forward import Forward
from hugetab.models.junction.tree import triangulate
from hugetab.tables.margins import Stack, join
from hugetab.tables.packing import Packing

DRAWS_A_CHAIN = 16
FEWEST_STEPS, MOST_STEPS = 8, 1024
TYPICAL_CELLS, PILOT_CHAINS = 4096, 512
EVEN_ENOUGH = 0.6  # effective share of the chains: beyond it, more chains gain more than more steps
HIGHEST_WALL = 14.0  # the last finite log penalty of a cell that only the target rules out
GROUPS = 8  # of independent pieces, whose differences show the noise
SCOUT_CHAINS, SCOUT_STEPS = 64, 1000
ROUGH_NORMALISER = 0.07  # the error of the log normaliser that 200 independent weights of variance 1 leave


class Draws(NamedTuple):
    """The mean of weight × h(cell) estimates Σ h(x) exp(η(x)) over the whole table."""

    codes: Array  # variables x draws
    log_weights: Array


def effective_share(log_weights: Array) -> float:
    """Kish's effective sample size, over the true one."""
    if not np.isfinite(log_weights).any():
        return 1 / len(log_weights)
    return math.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)) / len(log_weights)


class Path:
    """The models from the reference to the target, as flat vectors of one layout.

    The target's further zeros rise first, as walls. Its finite terms follow, since those mean nothing behind a wall.
    """

    def __init__(self, shape: Sequence[int], reference: Sequence[Factor], target: Sequence[Factor]) -> None:
        factors = [*reference, *target]
        packing = Packing(Stack(shape, [factor.scope for factor in factors]), math.inf)
        is_target = np.arange(packing.inner.size) >= packing.inner.offsets[len(reference)]
        finite = join([factor.finite for factor in factors])
        is_zero = join([factor.values == -np.inf for factor in factors])
        self.stack, self.incidence = packing.outer, gibbs.incidence(packing.outer)
        self.edges = graphs.edges(graphs.from_scopes(len(shape), [factor.scope for factor in target]))
        self.start = packing.spread(np.where(is_target, 0.0, finite + IMPOSSIBLE * is_zero))
        self.walls = packing.spread(1.0 * is_target * is_zero)
        self.slope = packing.spread(np.where(is_target, finite, -finite))
        self.behind_walls = self.start + IMPOSSIBLE * self.walls

    def values(self, heat: float = 1.0) -> Array:
        return self.behind_walls + heat * self.slope

    def steps(self, walled: int, heated: int) -> Iterator[tuple[Array, Array]]:
        """Each model in turn, with its difference from the one before."""
        heights = -HIGHEST_WALL * np.linspace(0, 1, walled + 1) ** 2
        for height, rise in zip(heights[1:], np.diff(heights), strict=True):
            yield self.start + height * self.walls, rise * self.walls
        yield self.values(0.0), IMPOSSIBLE * self.walls
        # Large terms bite early, and modes part late, so the steps are shortest at both ends.
        heats = (1 - np.cos(np.linspace(0, math.pi, heated + 1))) / 2
        for heat, rise in zip(heats[1:], np.diff(heats), strict=True):
            yield self.values(heat), rise * self.slope


@dataclass(frozen=True)
class Sampler:
    """With no steps the reference is the target, and the draws are exact and independent."""

    reference: list[Factor]
    chain: Forward  # of the reference
    log_reference: float  # its total
    path: Path
    blocks: Blocks
    steps: int = 0
    has_walls: bool = False  # whether draws from the reference often meet the target's zeros

    @staticmethod
    def between(shape: Sequence[int], reference: Sequence[Factor], target: Sequence[Factor], steps: int) -> "Sampler":
        """The reference may rule out only cells that the target does."""
        beliefs = _calibrated(shape, reference)
        path = Path(shape, reference, target)
        return Sampler(list(reference), Forward(beliefs), beliefs.log_total, path, no_blocks(shape), steps)

    @property
    def is_exact(self) -> bool:
        return self.steps == 0

    @property
    def draws_a_chain(self) -> int:
        return 1 if self.is_exact else DRAWS_A_CHAIN

    def beliefs(self) -> Beliefs:
        return _calibrated(self.chain.shape, self.reference)

    def anneal(self, chains: Array, rng: np.random.Generator, answers: Answers = NO_ANSWERS) -> Array:
        """Take rows of codes, in place, from the reference to the target. Returns the log ratios that they gather."""
        log_ratios = np.zeros(len(chains))
        if self.is_exact:
            return log_ratios
        for values, increment in self.path.steps(self.steps // 4 * self.has_walls, self.steps):
            log_ratios += gibbs.advance(chains, answers, self.path.incidence, values, increment, self.blocks, 1, rng)
        return np.where(log_ratios > IMPOSSIBLE / 2, log_ratios, -np.inf)

    def start(self, chains: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Annealed chains, as rows of codes, and their log weights."""
        rows = np.ascontiguousarray(self.chain.draw(chains, rng)[0].T)
        return rows, self.log_reference + self.anneal(rows, rng)

    def wander(
        self, chains: Array, draws: int, rng: np.random.Generator, answers: Answers = NO_ANSWERS, sweeps: int = 1
    ) -> Array:
        """Codes of `draws` further cells from each chain. Chains that needed many steps also need many between."""
        values, sweeps = self.path.values(), max(self.steps // (2 * DRAWS_A_CHAIN), sweeps)
        visited = []
        for _ in range(draws):
            gibbs.advance(chains, answers, self.path.incidence, values, values, self.blocks, sweeps, rng)
            visited.append(chains.T.copy())
        return np.concatenate(visited, axis=1)

    def draw(self, chains: int, rng: np.random.Generator) -> Draws:
        if self.is_exact:
            return Draws(self.chain.draw(chains, rng)[0], np.full(chains, self.log_reference))
        rows, log_weights = self.start(chains, rng)
        return Draws(self.wander(rows, DRAWS_A_CHAIN, rng), np.tile(log_weights, DRAWS_A_CHAIN))

    def with_blocks(self, rng: np.random.Generator) -> "Sampler":
        """Choose the blocks from a short run, which also shows whether the walls must rise slowly."""
        codes = self.chain.draw(TYPICAL_CELLS, rng)[0]
        has_walls = bool(np.mean(self.path.stack.lookup(codes, self.path.walls) > 0) > 0.02)
        rows = np.ascontiguousarray(codes.T)
        replace(self, steps=FEWEST_STEPS, has_walls=has_walls).anneal(rows, rng)
        typical = np.ascontiguousarray(rows.T)
        blocks = choose_blocks(
            self.chain.shape, self.path.edges, typical, replace(self, steps=0).wander(rows, 1, rng), rng
        )
        return replace(self, blocks=blocks, has_walls=has_walls)


def _calibrated(shape: Sequence[int], factors: Sequence[Factor]) -> Beliefs:
    return calibrate(triangulate(shape, [factor.scope for factor in factors]), factors)


class Tuned(NamedTuple):
    sampler: Sampler
    log_total: float  # roughly, of the target
    effective_share: float


def tune(
    shape: Sequence[int],
    reference: Sequence[Factor],
    target: Sequence[Factor],
    rng: np.random.Generator,
    ceiling: float = math.inf,
    most_steps: int = MOST_STEPS,
) -> Tuned:
    """Lengthen the path until pilot chains end with even weights, or until that no longer helps.

    Annealing seldom errs high, so once the log total passes a `ceiling`, it is known to be above it.
    """
    sampler = Sampler.between(shape, reference, target, FEWEST_STEPS).with_blocks(rng)
    spread_before = math.inf
    while True:
        log_weights = sampler.start(PILOT_CHAINS, rng)[1]
        share = effective_share(log_weights)
        spread = -math.log(share)  # the variance of the log weights if they are normal; it falls as 1 / steps
        has_stalled = spread_before < 2 and spread > 0.8 * spread_before
        log_total = float(logsumexp(log_weights)) - math.log(PILOT_CHAINS)
        if share >= EVEN_ENOUGH or has_stalled or sampler.steps >= most_steps or log_total > ceiling:
            return Tuned(sampler, log_total, share)
        growth = np.clip(spread / -math.log(EVEN_ENOUGH), 2, 4)
        sampler = replace(sampler, steps=min(round(sampler.steps * growth), most_steps))
        spread_before = spread


def exact(shape: Sequence[int], target: Sequence[Factor]) -> Tuned:
    sampler = Sampler.between(shape, target, target, 0)
    return Tuned(sampler, sampler.log_reference, 1.0)
