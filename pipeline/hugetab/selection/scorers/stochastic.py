"""Birth-death search over graphs by marginal pseudo-likelihood (Dobra and Mohammadi, 2018).

A graph's score is the sum over variables of the Dirichlet marginal likelihood given the neighbours. Each edge is born
or dies at the rate min(1, posterior ratio), and a graph is weighted by the time that the process waits in it.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import gammaln, logsumexp

from hugetab.kernels import Array
from hugetab.models import graph as graphs
from hugetab.models.model import Model
from hugetab.plain import Json
from hugetab.selection import limits, notices
from hugetab.selection.final_fit import fit_cost
from hugetab.selection.options import SearchOptions
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.stepwise import Context
from hugetab.selection.selected import Selected
from hugetab.selection.space import Space
from hugetab.tables.domain import Scope
from hugetab.tables.margins import join, size
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

PRIOR = 0.5  # for each level, in each cell of the neighbours


@dataclass(frozen=True)
class Process:
    space: Space
    pairs: Array  # the edges that may vary
    effect: float
    jumps: int  # of a chain once it has climbed; the first half are discarded
    moves_a_round: int

    def local_scores(self, table: Table, v: int, neighbours: list[int]) -> Array:
        """The log Dirichlet marginal likelihood of v given each set of neighbours, with α = `PRIOR` and L levels:

        Σ over the neighbours' cells [log Γ(Lα) − log Γ(Lα + n) + Σ over levels (log Γ(α + n_l) − log Γ(α))]
        """
        shape, levels = table.domain.shape, self.space.levels[v]
        scopes = [(*graphs.members(bits), v) for bits in neighbours]
        is_small = np.array([size(shape, scope) <= limits.NEIGHBOURHOOD_CELLS for scope in scopes])
        scores = np.full(len(scopes), -np.inf)
        if is_small.any():
            margins = table.margins([scope for scope, fits in zip(scopes, is_small, strict=True) if fits])
            counts = join(margins).reshape(-1, shape[v]) / self.effect
            rows = (gammaln(counts + PRIOR) - gammaln(PRIOR)).sum(axis=1)
            rows += gammaln(levels * PRIOR) - gammaln(levels * PRIOR + counts.sum(axis=1))
            scores[is_small] = np.add.reduceat(rows, np.cumsum([0, *(n.size // shape[v] for n in margins[:-1])]))
        return scores

    def gains(self, table: Table, v: int, near: int) -> Array:
        """What v's score gains if its edge to each other variable is toggled."""
        scores = self.local_scores(table, v, [near if u == v else near ^ 1 << u for u in range(len(table.domain))])
        return scores - scores[v] if scores[v] > -np.inf else np.full(len(scores), -np.inf)


@dataclass
class Chain:
    present: Array
    shares: Array  # of the time since the burn-in, for which each edge was present
    rng: np.random.Generator
    log_time: float = -np.inf  # since the burn-in
    jumps: int = 0
    is_climbing: bool = True
    gains: dict[tuple[int, int], Array] = field(default_factory=dict)  # by variable and neighbours; only a cache

    @property
    def probabilities(self) -> Array:
        """A chain that was stopped within its burn-in has only the graph that it is in."""
        return self.shares if self.log_time > -np.inf else 1.0 * self.present

    def to_json(self) -> dict[str, Json]:
        return {
            "present": np.flatnonzero(self.present).tolist(),
            "shares": self.shares.tolist(),
            "rng": self.rng.bit_generator.state,
            "log_time": float(self.log_time) if self.log_time > -np.inf else None,
            "jumps": self.jumps,
            "is_climbing": self.is_climbing,
        }

    def restore(self, saved: dict[str, Json]) -> None:
        self.present[saved["present"]], self.shares[:] = True, saved["shares"]
        self.rng.bit_generator.state = saved["rng"]
        self.log_time = -np.inf if saved["log_time"] is None else saved["log_time"]
        self.jumps, self.is_climbing = saved["jumps"], saved["is_climbing"]


def _advance(process: Process, table: Table, last: Chain) -> Chain:
    """A round's moves. A task may be run twice, so the chain that it is given stays as it was."""
    chain = copy.deepcopy(last, {id(last.gains): dict(last.gains)})
    graph = graphs.from_scopes(len(table.domain), [*process.space.keep, *process.pairs[chain.present].tolist()])

    def gains_of(v: int) -> Array:
        if (v, graph[v]) not in chain.gains:
            chain.gains[v, graph[v]] = process.gains(table, v, graph[v])
        return chain.gains[v, graph[v]]

    gains, (first, second) = np.array([gains_of(v) for v in range(len(graph))]), process.pairs.T
    for _ in range(process.moves_a_round):
        if chain.jumps == process.jumps:
            break
        log_ratios = gains[first, second] + gains[second, first]
        # From the empty graph any edge looks good, so the chain first climbs, favouring the strong ones.
        chain.is_climbing = chain.is_climbing and bool(log_ratios.max() > 1e-6)
        log_rates = 4 * np.log(np.maximum(log_ratios, 1e-300)) if chain.is_climbing else np.minimum(log_ratios, 0)
        log_total = logsumexp(log_rates)
        if log_total == -np.inf:  # it would wait here for ever
            chain.jumps, chain.log_time = process.jumps, -np.inf
            break
        chain.jumps += not chain.is_climbing
        if chain.jumps > process.jumps // 2:
            chain.log_time = np.logaddexp(chain.log_time, -log_total)
            chain.shares += np.exp(-log_total - chain.log_time) * (chain.present - chain.shares)
        k = min(int(np.searchsorted(np.cumsum(np.exp(log_rates - log_total)), chain.rng.random())), len(first) - 1)
        chain.present[k] = ~chain.present[k]
        for v, u in ((int(first[k]), int(second[k])), (int(second[k]), int(first[k]))):
            graph[v] ^= 1 << u
            gains[v] = gains_of(v)
    return chain


class ByBirthAndDeath:
    activity = "running the chains"

    def __init__(self, search: Context, stage: Stage) -> None:
        self.search, self.name, self.problem, self.space = search, stage.scorer, search.problem, search.space
        options, table = self.problem.options, self.problem.table
        assert isinstance(options, SearchOptions)
        self.pairs = [pair for pair in self.space.pairs() if pair not in self.space.keep]
        self.move_cost = 2 * len(table.domain) * (limits.COUNT_COST * table.occupied + limits.MOVE_COST / 4)
        moves = max(int(limits.STRETCH_WORK / self.move_cost), 1)
        self.process = Process(self.space, np.array(self.pairs), search.criterion.effect, options.iterations, moves)
        self.chains = [
            Chain(np.zeros(len(self.pairs), bool), np.zeros(len(self.pairs)), generator(options.seed or 0, number))
            for number in range(options.chains)
        ]

    def propose(self) -> list[Chain]:
        return self.chains if self.pairs and any(chain.jumps < self.process.jumps for chain in self.chains) else []

    def cost(self, chains: Sequence[Chain]) -> float:
        return len(chains) * self.process.moves_a_round * self.move_cost

    def score(self, chains: Sequence[Chain]) -> list[Chain]:
        return self.problem.table.each(partial(_advance, self.process), chains)

    def take(self, chains: list[Chain]) -> None:
        self.chains = chains
        if self.search.budget.seconds is not None:
            self.search.budget.reserved = fit_cost(self.problem, self._median_model())

    def _probabilities(self) -> dict[Scope, float]:
        means = np.mean([chain.probabilities for chain in self.chains], axis=0).tolist()
        return dict(zip(self.pairs, means, strict=True)) | dict.fromkeys(sorted(self.space.keep), 1.0)

    def _median_model(self) -> Model:
        return self.space.of_graph([pair for pair, share in self._probabilities().items() if share > 0.5])

    def standing(self) -> str:
        edges = round(float(np.mean([chain.present.sum() for chain in self.chains])))
        return f"{min(chain.jumps for chain in self.chains):,} jumps, at about {edges:,} edges"

    def state(self) -> list[dict[str, Json]]:
        return [chain.to_json() for chain in self.chains]

    def restore(self, state: list[dict[str, Json]]) -> None:
        for chain, saved in zip(self.chains, state, strict=True):
            chain.restore(saved)

    def selected(self) -> Selected:
        selected, named = Selected(self._median_model(), "marginal pseudo-likelihood"), self.problem.table.domain.named
        rows = [(*named(pair), share) for pair, share in sorted(self._probabilities().items(), key=lambda e: -e[1])]
        selected.frames["edge_probabilities"] = pd.DataFrame(rows, columns=["from", "to", "probability"])
        selected.notices.append(notices.probabilities_overconfident())
        if apart := int(np.sum(np.ptp([chain.probabilities for chain in self.chains], axis=0) > 0.5)):
            selected.notices.append(notices.chains_disagree(apart))
        if self.problem.known:
            selected.notices.append(notices.known_terms_unscored())
        return selected
