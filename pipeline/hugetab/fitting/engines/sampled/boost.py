"""Chains of their own for rare margin cells, which chains of the whole model would often miss.

A parameter is as precise as the draws under its margin cell make it, and with none it runs away unseen. So each rare
cell c of a generator gets k(c) further chains, with the generator's variables held at c. In all, a cell x is then
drawn in proportion to p(x) b(x), where

    b(x) = 1 + Σ over generators g of k(x_g) / (the plain chains expected under x_g).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.tables.margins import Stack, join

ENOUGH_CHAINS = 16  # under a margin cell: if their draws were all alike, a singleton would then cost 1 / 16
USUAL_DRAWS, MOST_MULTIPLE = 10, 8  # a unit; a fit that needs more than usual needs more under its rare cells too
DRAWS_A_HELD_CHAIN = 4
MOST_SHARE = 0.4  # of all the draws
UNSEEN_COUNT = 0.5  # taken for an empty margin cell that is not fitted at zero


class Held(NamedTuple):
    codes: Array  # variables x chains; a free variable has the code one past its last level
    log_factors: Array  # times these, the chains' weights sum to an estimate of Σ exp(η) (b − 1)


@dataclass(frozen=True)
class Boost:
    stack: Stack  # of the generators that have rare cells
    chains: Array  # k
    boosts: Array  # what each margin cell adds to b
    plain_chains: float

    def __call__(self, codes: Array) -> Array:
        return 1 + self.stack.lookup(codes, self.boosts)

    def held(self, share: float, rng: np.random.Generator) -> Held:
        """A share of the chains, by systematic sampling."""
        expected = share * self.chains
        counts = np.diff(np.floor(np.cumsum(expected) + rng.random()), prepend=0).astype(np.int64)
        cells, shape = np.repeat(np.arange(len(counts)), counts), self.stack.shape
        codes = np.repeat(np.array(shape, np.int32)[:, None], len(cells), axis=1)
        bounds = np.searchsorted(cells, self.stack.offsets)
        for scope, offset, first, stop in zip(self.stack.scopes, self.stack.offsets, bounds, bounds[1:], strict=False):
            codes[list(scope), first:stop] = np.unravel_index(cells[first:stop] - offset, [shape[v] for v in scope])
        return Held(codes, np.log(self.boosts[cells] / expected[cells]))


def plan_boost(
    shape: Sequence[int], margins: Sequence[Factor], zeros: Sequence[Factor], draws: float, draws_a_chain: int
) -> Boost:
    """Top up the chains under every rare margin cell to one level, as high as their share of `draws` allows."""
    from scipy.optimize import brentq

    total = float(margins[0].values.sum())
    ruled_out = {zero.scope: zero.values == -np.inf for zero in zeros}
    shares = []
    for margin in margins:
        counts = np.where(margin.values > 0, margin.values, UNSEEN_COUNT)
        shares.append(np.where(ruled_out.get(margin.scope, False), np.inf, counts / total))
    fewest_plain = (1 - MOST_SHARE) * draws / draws_a_chain
    least_expected = join(shares) * fewest_plain

    def spare_draws(level: float) -> float:
        return MOST_SHARE * draws - DRAWS_A_HELD_CHAIN * float(np.maximum(level - least_expected, 0).sum())

    enough = ENOUGH_CHAINS * float(np.clip(draws / total / USUAL_DRAWS, 1, MOST_MULTIPLE))
    level = enough if spare_draws(enough) >= 0 else brentq(spare_draws, 0, enough, xtol=1e-12)
    plain = fewest_plain + spare_draws(level) / draws_a_chain
    rare = [g for g, cell_shares in enumerate(shares) if level > plain * cell_shares.min()]
    expected = plain * join([shares[g] for g in rare])
    chains = np.maximum(level - expected, 0)
    return Boost(Stack(shape, [margins[g].scope for g in rare]), chains, chains / expected, plain)
