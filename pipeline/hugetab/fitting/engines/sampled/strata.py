"""Stratified draws: chains of their own for rare margin cells, which chains of the whole model would often miss.

A parameter is as precise as the draws under its margin cell make it, and with none it runs away unseen. So each rare
cell c of a generator gets k(c) further chains, with the generator's variables held at c. In all, a cell x is then
drawn in proportion to p(x) b(x), where

    b(x) = 1 + Σ over generators g of k(x_g) / (the plain chains expected under x_g).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array
from hugetab.models.inference import GROUPS
from hugetab.models.potentials import Potentials
from hugetab.tables.margins import Stack

ENOUGH_CHAINS = 16  # under a margin cell: if their draws were all alike, a singleton would then cost 1 / 16
USUAL_DRAWS, MOST_MULTIPLE = 10, 8  # a unit; a fit that needs more than usual needs more under its rare cells too
DRAWS_A_HELD_CHAIN = 4
MOST_SHARE = 0.4  # of all the draws


class Held(NamedTuple):
    codes: Array  # variables x chains; a free variable has the code one past its last level
    log_factors: Array  # times these, the weights of a group's chains sum to an estimate of Σ exp(η) (b − 1)
    groups: Array


@dataclass(frozen=True)
class Strata:
    stack: Stack  # of the generators that have rare cells
    chains: Array  # k
    rates: Array  # what each margin cell adds to b
    plain_chains: float

    def oversampling(self, cells: float) -> Potentials:
        """b − 1, for use on so many cells."""
        return Potentials(self.stack, self.rates).packed(cells)

    def held(self, part: slice, multiple: int, rng: np.random.Generator) -> Held:
        """The chains of some of the cells, or a multiple of them. Each group has its share, by systematic sampling."""
        expected = multiple * self.chains / GROUPS
        shape = self.stack.shape
        counts = np.diff(np.floor(np.cumsum(expected[part])[:, None] + rng.random(GROUPS)), axis=0, prepend=0)
        rows, groups = np.divmod(np.repeat(np.arange(counts.size), counts.ravel().astype(np.int64)), GROUPS)
        cells = np.arange(len(expected))[part][rows]
        codes = np.repeat(np.array(shape, np.int32)[:, None], len(cells), axis=1)
        bounds = np.searchsorted(cells, self.stack.offsets)
        for table in np.flatnonzero(np.diff(bounds)):
            scope = self.stack.scopes[table]
            run = slice(bounds[table], bounds[table + 1])
            codes[list(scope), run] = np.unravel_index(
                cells[run] - self.stack.offsets[table], [shape[v] for v in scope]
            )
        return Held(codes, np.log(self.rates[cells] / expected[cells]), groups)


def stratify(stack: Stack, counts: Array, total: float, draws: float, draws_a_chain: int) -> Strata:
    """Top up the chains under every rare margin cell to one level, as high as their share of `draws` allows.

    A cell with a count of 0 gets none.
    """
    from scipy.optimize import brentq

    shares = np.where(counts > 0, counts / total, np.inf)
    fewest_plain = (1 - MOST_SHARE) * draws / draws_a_chain

    def spare_draws(level: float) -> float:
        return MOST_SHARE * draws - DRAWS_A_HELD_CHAIN * float(np.maximum(level - shares * fewest_plain, 0).sum())

    enough = ENOUGH_CHAINS * float(np.clip(draws / total / USUAL_DRAWS, 1, MOST_MULTIPLE))
    level = enough if spare_draws(enough) >= 0 else brentq(spare_draws, 0, enough, xtol=1e-12)
    plain = fewest_plain + spare_draws(level) / draws_a_chain
    has_rare = level > plain * np.minimum.reduceat(shares, stack.offsets[:-1])
    expected = plain * shares[np.repeat(has_rare, np.diff(stack.offsets))]
    chains = np.maximum(level - expected, 0)
    return Strata(
        Stack(stack.shape, [stack.scopes[g] for g in np.flatnonzero(has_rare)]), chains, chains / expected, plain
    )
