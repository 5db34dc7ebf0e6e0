"""Decomposable moves, scored exactly: the statistic of u and v given their common neighbours S is

    G² = 2 (H(uvS) + H(S) − H(uS) − H(vS)),        H(A) = Σ n_A log(n_A / N).

It holds for as long as S does, so a round scores only the pairs whose common neighbours have changed.
"""

from collections.abc import Sequence

import networkx as nx
import numpy as np

from hugetab.models import graph as graphs
from hugetab.models.model import Model
from hugetab.selection import limits
from hugetab.selection.criterion import Merit
from hugetab.selection.path import Step
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.stepwise import Context, Exact, Ranked
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope
from hugetab.tables.margins import size
from hugetab.tables.table import MARGIN_CELLS


class ByEntropies(Exact[Scope]):
    activity = "joining the variables that tell most of each other"

    def __init__(self, search: Context, stage: Stage) -> None:
        super().__init__(search, stage)
        self.scored_at: graphs.Graph | None = None  # the graph for which `waiting` is up to date
        self.waiting: dict[Scope, tuple[Merit, Step]] = {}  # moves that are worth making, if they are still allowed
        self.bridges: list[Scope] | None = None  # pairs that may be the best link between two components
        self.too_large: set[Scope] = set()

    def propose(self) -> list[Scope]:
        """Pairs. An allowed edge joins two components, or two variables with a common neighbour."""
        if self.is_over:
            return []
        graph, before = self.path.model.graph, self.scored_at
        if before is None:
            return self.space.pairs()
        if any(old & ~new for old, new in zip(before, graph, strict=True)):  # a drop may allow any edge again
            return self.space.pairs() if self.bridges is None else self._near_pairs(graph)
        pairs = set[Scope]()
        for u, (old, new) in enumerate(zip(before, graph, strict=True)):
            for joined in graphs.members(new & ~old) if old != new else ():
                near = graphs.members((graph[joined] | 1 << joined) & ~(1 << u))
                pairs.update((min(u, v), max(u, v)) for v in near)
        return sorted(pairs)

    def _near_pairs(self, graph: graphs.Graph) -> list[Scope]:
        within_two = list(graph)
        for near in graph:
            for u in graphs.members(near):
                within_two[u] |= near
        return sorted({*graphs.edges(within_two), *(self.bridges or ())})

    def cost(self, pairs: Sequence[Scope]) -> float:
        table, variables = self.problem.table, len(self.space.levels)
        counting = table.occupied * (variables + limits.COUNT_COST * len(pairs))
        return counting + limits.MOVE_COST * (len(pairs) + variables)

    def score(self, pairs: Sequence[Scope]) -> Ranked:
        model = self.path.model
        if self.scored_at is None and self.criterion.is_penalised:
            self.bridges = self._spanning_forest(pairs)
            pairs = self._near_pairs(model.graph)
        for pair in pairs:
            self.waiting.pop(pair, None)
        self.too_large.difference_update(pairs)
        ranked = self.rank(model, self.space.moves_on(model, pairs))[0]
        self.waiting |= {step.move.term: (merit, step) for merit, step in ranked}
        self.scored_at, self.unscored = model.graph, len(self.too_large)
        in_order = sorted(self.waiting.values(), key=lambda entry: entry[1].move)
        return sorted(in_order, key=lambda entry: entry[0], reverse=True)

    def _spanning_forest(self, pairs: Sequence[Scope]) -> list[Scope]:
        """The best edge between two components is in the maximum spanning forest (Chow and Liu, 1968)."""
        entropies, levels = self.search.entropies, self.space.levels
        if len(levels) > limits.MANY_VARIABLES:  # most pairs fall far short, and need not be made into moves
            entropies.count(pair for pair in pairs if size(levels, pair) <= limits.SCREENED_CELLS)
            least = self.criterion.penalty / 2 / limits.DOUBT
            pairs = [(u, v) for u, v in pairs if entropies.get((u, v), 0) - entropies[u,] - entropies[v,] > least]
        ranked = self.rank(self.path.model, [Move("add", pair) for pair in pairs])[0]
        self.too_large.clear()
        graph = nx.Graph((*step.move.term, {"weight": place}) for place, (_, step) in enumerate(ranked))
        return [tuple(sorted(edge)) for edge in nx.minimum_spanning_edges(graph, data=False)]

    def is_allowed(self, model: Model, move: Move) -> bool:
        if not (is_allowed := super().is_allowed(model, move)):
            del self.waiting[move.term]  # only a drop or a new common neighbour could change that
        return is_allowed

    def parameters(self, model: Model, move: Move) -> int:
        return self.space.parameters(move)

    def statistics(self, model: Model, moves: Sequence[Move], thresholds: Sequence[float]) -> list[float | None]:
        """G² of u ⊥ v given their common neighbours S: 2 [H(u, v, S) + H(S) − H(u, S) − H(v, S)] (Wermuth, 1976).

        If the model stays decomposable, that is the whole change in deviance. `Entropies` defines H.
        """
        entropies, parts = self.search.entropies, dict[Move, list[Scope]]()
        for move, threshold in zip(moves, thresholds, strict=True):
            if not entropies.may_reach(move, threshold):
                continue
            (u, v), given = move.term, move.rest[0]
            if size(self.problem.shape, (u, v, *given)) > MARGIN_CELLS:
                self.too_large.add(move.term)
            else:
                parts[move] = [tuple(sorted(given + ends)) for ends in ((u, v), (u,), (v,), ())]
        entropies.count((scopes[0] for scopes in parts.values()), {scopes[0]: scopes[1:] for scopes in parts.values()})
        entropies.count(scope for scopes in parts.values() for scope in scopes)
        statistics = {
            move: max(2 * (entropies[both] + entropies[given] - entropies[first] - entropies[second]), 0.0)
            for move, (both, first, second, given) in parts.items()
        }
        return [statistics.get(move) for move in moves]

    def test_df(self, model: Model, move: Move) -> int | None:
        """Within each cell of the common neighbours, (rows − 1)(columns − 1), counting those that are not empty."""
        (u, v), given = move.term, move.rest[0]
        if size(self.problem.shape, (u, v, *given)) > limits.DENSE_CELLS:
            return None
        margins = self.problem.table.margins([(*given, u), (*given, v)])
        rows, columns = (np.maximum(np.count_nonzero(counts, axis=-1) - 1, 0) for counts in margins)
        return int(np.sum(rows * columns))
