"""Normalising a model and drawing from it: exactly along a junction tree, or by annealed chains.

Chains start at exact draws from a simpler model, the reference, and follow the models on a path from it to the
target (Neal, 2001). A chain's weight is the product of the ratios of each model to the one before, at the cell where
the chain then was. Its mean is the target's total however badly the chains mix: poor mixing shows as uneven weights.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import logsumexp, softmax

from hugetab.kernels import Array
from hugetab.models.conditionals import NO_ANSWERS, Answers
from hugetab.models.drawing.blocks import choose_blocks, no_blocks
from hugetab.models.drawing.gibbs import Blocks
from hugetab.models.drawing.path import Path, schedule
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import Beliefs, calibrate
from hugetab.models.junction.forward import Forward
from hugetab.models.junction.tree import triangulate
from hugetab.models.potentials import Potentials

DRAWS_A_CHAIN = 16
FEWEST_STEPS, MOST_STEPS = 8, 1024
TYPICAL_CELLS, PILOT_CHAINS = 4096, 512
EVEN_ENOUGH = 0.6  # effective share of the chains: beyond it, more chains gain more than more steps
GROUPS = 8  # of independent draws, whose differences show the noise
FEWEST_CHAINS, ROWS_A_CHAIN, SWEEPS_A_ROW = 4096, 4, 4  # for rows that should look independent


class Draws(NamedTuple):
    """The mean of weight × h(cell) estimates Σ h(x) exp(η(x)) over the whole table."""

    codes: Array  # variables x draws
    log_weights: Array


@dataclass(frozen=True)
class ByTree:
    """Exact and independent draws. The tree is calibrated where it is first used, so only the factors travel."""

    shape: tuple[int, ...]
    factors: list[Factor]

    is_exact = True
    steps = 0
    draws_a_chain = 1
    effective_share = 1.0

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("beliefs", "_forward")}

    @cached_property
    def beliefs(self) -> Beliefs:
        return calibrate(triangulate(self.shape, [factor.scope for factor in self.factors]), self.factors)

    @cached_property
    def _forward(self) -> Forward:
        return Forward(self.beliefs)

    @cached_property
    def log_total(self) -> float:
        return self.beliefs.log_total

    @property
    def reference(self) -> "ByTree":
        return self

    def draw(self, chains: int, rng: np.random.Generator) -> Draws:
        return Draws(self.simulate(chains, rng), np.full(chains, self.log_total))

    def simulate(self, rows: int, rng: np.random.Generator) -> Array:
        """Codes of unweighted rows."""
        return self._forward.codes(rows, rng)


@dataclass(frozen=True)
class ByChains:
    factors: list[Factor]
    reference: ByTree  # it may rule out only cells that the target does
    path: Path
    blocks: Blocks
    steps: int
    meets_zeros: bool = True  # whether draws from the reference often fall where the target is zero
    log_total: float = math.nan  # rough, as is the next: both come from pilot chains
    effective_share: float = math.nan

    is_exact = False
    draws_a_chain = DRAWS_A_CHAIN

    @property
    def shape(self) -> tuple[int, ...]:
        return self.reference.shape

    def annealed_from(self, start: list[Factor], steps: int) -> "ByChains":
        """The same target and moves, from a reference of main effects."""
        path = Path(self.shape, start, [*self.factors, *Potentials(self.path.stack, 0 * self.path.values).factors])
        return replace(
            self, reference=ByTree(self.shape, start), path=path, steps=steps, meets_zeros=bool(path.parts.zeros.any())
        )

    def anneal(self, chains: Array, rng: np.random.Generator, answers: Answers = NO_ANSWERS) -> Array:
        """Take draws from the reference, in place, to the target. Returns the log ratios that they gather."""
        return self.path.anneal(
            chains, answers, self.blocks, schedule(self.steps // 4 * self.meets_zeros, self.steps), rng
        )

    def start(self, chains: int, rng: np.random.Generator) -> Draws:
        codes = self.reference.simulate(chains, rng)
        return Draws(codes, self.reference.log_total + self.anneal(codes, rng))

    def wander(
        self, chains: Array, draws: int, rng: np.random.Generator, answers: Answers = NO_ANSWERS, sweeps: int = 1
    ) -> Array:
        """Codes of the chains' cells and of further ones. Chains that needed many steps need many between draws."""
        visited = np.empty((len(chains), draws, chains.shape[1]), np.int32)
        for draw in range(draws):
            if draw:
                self.path.advance(chains, answers, self.blocks, max(self.steps // (2 * DRAWS_A_CHAIN), sweeps), rng)
            visited[:, draw] = chains
        return visited.reshape(len(chains), -1)

    def draw(self, chains: int, rng: np.random.Generator) -> Draws:
        codes, log_weights = self.start(chains, rng)
        return Draws(self.wander(codes, DRAWS_A_CHAIN, rng), np.tile(log_weights, DRAWS_A_CHAIN))

    def simulate(self, rows: int, rng: np.random.Generator) -> Array:
        """Codes of unweighted rows. The chains are first resampled by their weights, and then go their own ways."""
        count = max(rows // ROWS_A_CHAIN, FEWEST_CHAINS)
        chains, log_weights = self.start(count, rng)
        picked = np.searchsorted(np.cumsum(softmax(log_weights)), (rng.random() + np.arange(count)) / count)
        chains = chains.take(np.minimum(picked, count - 1), axis=1)
        self.path.advance(chains, NO_ANSWERS, self.blocks, SWEEPS_A_ROW, rng)
        codes = self.wander(chains, -(-rows // count), rng, sweeps=SWEEPS_A_ROW)
        return codes.take(rng.permutation(codes.shape[1])[:rows], axis=1)


Inference: TypeAlias = ByTree | ByChains


def effective_share(log_weights: Array) -> float:
    """Kish's effective sample size, over the true one."""
    if not np.isfinite(log_weights).any():
        return 1 / len(log_weights)
    return math.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)) / len(log_weights)


def _with_blocks(chains: ByChains, rng: np.random.Generator) -> ByChains:
    """Choose the blocks from a short run, which also shows whether the zeros must come in slowly."""
    typical = chains.reference.simulate(TYPICAL_CELLS, rng)
    chains = replace(chains, meets_zeros=bool(chains.path.is_ruled_out(typical).mean() > 0.02))
    chains.anneal(typical, rng)
    swept = typical.copy()
    chains.path.advance(swept, NO_ANSWERS, chains.blocks, 1, rng)
    return replace(chains, blocks=choose_blocks(chains.path.stack, typical, swept, rng))


def _tuned(chains: ByChains, rng: np.random.Generator, ceiling: float) -> ByChains:
    """Lengthen the path until pilot chains end with even weights, or until that no longer helps."""
    spread_before = math.inf
    while True:
        log_weights = chains.start(PILOT_CHAINS, rng).log_weights
        share = effective_share(log_weights)
        spread = -math.log(share)  # the variance of the log weights if they are normal; it falls as 1 / steps
        has_stalled = spread_before < 2 and spread > 0.8 * spread_before
        log_total = float(logsumexp(log_weights)) - math.log(PILOT_CHAINS)
        if share >= EVEN_ENOUGH or has_stalled or chains.steps >= MOST_STEPS or log_total > ceiling:
            return replace(chains, log_total=log_total, effective_share=share)
        growth = np.clip(spread / -math.log(EVEN_ENOUGH), 2, 4)
        chains = replace(chains, steps=min(round(chains.steps * growth), MOST_STEPS))
        spread_before = spread


def infer(
    shape: Sequence[int],
    factors: list[Factor],
    *,
    largest_tree: float,
    reference: Callable[[], list[Factor]],
    rng: np.random.Generator,
    ceiling: float = math.inf,
) -> Inference:
    """By a junction tree if it has at most `largest_tree` cells, and else by chains from the reference.

    Annealing seldom errs high, so chains are tuned no further once their log total passes a `ceiling`.
    """
    shape = tuple(shape)
    if triangulate(shape, [factor.scope for factor in factors]).cells <= largest_tree:
        return ByTree(shape, factors)
    start = reference()
    path = Path(shape, start, factors)
    untuned = ByChains(factors, ByTree(shape, start), path, no_blocks(path.stack), FEWEST_STEPS)
    return _tuned(_with_blocks(untuned, rng), rng, ceiling)
