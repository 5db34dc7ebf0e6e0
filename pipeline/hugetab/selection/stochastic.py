"""Birth-death search over graphs by marginal pseudo-likelihood (Dobra and Mohammadi, 2018).

A graph's score is the sum over variables of the Dirichlet marginal likelihood given the neighbours. Each edge is born
or dies at the rate min(1, posterior ratio), and a graph is weighted by the time that the process waits in it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import gammaln, logsumexp

from hugetab import journal
from hugetab.kernels import Array
from hugetab.models import graph as graphs
from hugetab.selection.space import Space
from hugetab.tables.margins import join, size
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

PRIOR = 0.5  # for each level, in each cell of the neighbours
LARGEST_TABLE = 1 << 17
ROUND_CELLS, LONGEST_ROUND = 1 << 22, 500  # a round, after which a chain is saved: occupied cells x moves; moves


@dataclass(frozen=True)
class Plan:
    space: Space
    effect: float
    iterations: int
    seed: int


class Neighbourhoods:
    def __init__(self, table: Table, plan: Plan) -> None:
        self.table, self.plan, self.known = table, plan, dict[tuple[int, int], Array]()

    def scores(self, v: int, neighbours: list[int]) -> Array:
        """The score of v given each set of neighbours."""
        shape, levels = self.table.domain.shape, self.plan.space.levels[v]
        scopes = [(*graphs.members(bits), v) for bits in neighbours]
        small = np.array([size(shape, scope) <= LARGEST_TABLE for scope in scopes])
        found = np.full(len(scopes), -np.inf)
        if small.any():
            margins = self.table.margins([scope for scope, fits in zip(scopes, small, strict=True) if fits])
            counts = join(margins).reshape(-1, shape[v]) / self.plan.effect
            rows = (gammaln(counts + PRIOR) - gammaln(PRIOR)).sum(axis=1)
            rows += gammaln(levels * PRIOR) - gammaln(levels * PRIOR + counts.sum(axis=1))
            found[small] = np.add.reduceat(rows, np.cumsum([0, *(n.size // shape[v] for n in margins[:-1])]))
        return found

    def gains(self, v: int, near: int) -> Array:
        """What v's score gains if its edge to each other variable is toggled."""
        if (v, near) not in self.known:
            found = self.scores(v, [near if u == v else near ^ 1 << u for u in range(len(self.table.domain))])
            self.known[v, near] = found - found[v] if found[v] > -np.inf else np.full(len(found), -np.inf)
        return self.known[v, near]


@dataclass
class _State:
    """All that a chain needs to go on."""

    present: Array
    shares: Array
    rng: np.random.Generator
    time: float = -np.inf  # the logarithm of that waited since the burn-in
    jumps: int = 0
    climbing: bool = True

    def save(self) -> None:
        arrays = {"present": np.flatnonzero(self.present).tolist(), "shares": self.shares.tolist()}
        time = float(self.time) if self.time > -np.inf else None
        journal.record("jumps", vars(self) | arrays | {"rng": self.rng.bit_generator.state, "time": time})

    def resume(self) -> None:
        if saved := journal.recall("jumps"):
            self.present[saved["present"]], self.shares[:] = True, saved["shares"]
            self.rng.bit_generator.state = saved["rng"]
            self.time = -np.inf if saved["time"] is None else saved["time"]
            self.jumps, self.climbing = saved["jumps"], saved["climbing"]


def _chain(plan: Plan, table: Table, number: int) -> Array:
    pairs = np.array([pair for pair in plan.space.pairs() if pair not in plan.space.keep])
    state = _State(np.zeros(len(pairs), bool), np.zeros(len(pairs)), generator(plan.seed, number))
    state.resume()
    neighbourhoods, (first, second) = Neighbourhoods(table, plan), pairs.T
    graph = graphs.from_scopes(len(table.domain), [*plan.space.keep, *map(tuple, pairs[state.present].tolist())])
    gains = np.array([neighbourhoods.gains(v, near) for v, near in enumerate(graph)])
    moves, a_round = 0, int(np.clip(ROUND_CELLS // table.occupied, 1, LONGEST_ROUND))
    while state.jumps < plan.iterations:
        ratios = gains[first, second] + gains[second, first]
        # From the empty graph any edge looks good, so the chain first climbs, favouring the strong ones.
        state.climbing = state.climbing and bool(ratios.max() > 1e-6)
        rates = 4 * np.log(np.maximum(ratios, 1e-300)) if state.climbing else np.minimum(ratios, 0)
        total = logsumexp(rates)
        if total == -np.inf:
            return 1.0 * state.present
        state.jumps += not state.climbing
        if state.jumps > plan.iterations // 2:
            state.time = np.logaddexp(state.time, -total)
            state.shares += np.exp(-total - state.time) * (state.present - state.shares)
        k = min(int(np.searchsorted(np.cumsum(np.exp(rates - total)), state.rng.random())), len(rates) - 1)
        state.present[k] = ~state.present[k]
        for v, u in ((int(first[k]), int(second[k])), (int(second[k]), int(first[k]))):
            graph[v] ^= 1 << u
            gains[v] = neighbourhoods.gains(v, graph[v])
        moves += 1
        if moves % a_round == 0 or state.jumps == plan.iterations:
            state.save()
    return state.shares


def edge_probabilities(table: Table, plan: Plan, chains: int) -> tuple[list[tuple[int, ...]], Array]:
    """The edges that may vary, and for each chain the posterior probability of each."""
    pairs = [pair for pair in plan.space.pairs() if pair not in plan.space.keep]
    return pairs, np.array(table.each(partial(_chain, plan), range(chains), "chain")) if pairs else np.zeros(
        (chains, 0)
    )
