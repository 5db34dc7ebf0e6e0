"""Scoring decomposable moves exactly: each needs four marginal entropies."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import xlogy

from hugetab.kernels import Array
from hugetab.models.model import Model
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope
from hugetab.tables.margins import size
from hugetab.tables.table import PASS_CELLS, Table

DENSE_CELLS = 1 << 21


class Entropies:
    """Σ n log(n / N) of margins, each counted once."""

    def __init__(self, table: Table) -> None:
        self.table, self.known = table, dict[Scope, float]({(): 0.0})
        self.changes_of: dict[tuple[Scope, Scope], float] = {}

    def learn(self, scope: Scope, counts: Array) -> None:
        self.known[scope] = float(xlogy(counts, counts).sum()) - self.table.total * math.log(self.table.total)

    def count(self, scopes: Iterable[Scope], parts: dict[Scope, list[Scope]] | None = None) -> None:
        """One pass for all the scopes; `parts` lists margins of each that come with it for nothing."""
        batch, cells = list[Scope](), 0
        wanted = [scope for scope in dict.fromkeys(scopes) if scope not in self.known]
        for scope in wanted:
            if size(self.table.domain.shape, scope) > DENSE_CELLS:
                self.known[scope] = self.table.project(scope).saturated_loglik
            else:
                batch.append(scope)
                cells += size(self.table.domain.shape, scope)
            if batch and (cells > PASS_CELLS or scope == wanted[-1]):
                for own, counts in zip(batch, self.table.margins(batch), strict=True):
                    self.learn(own, counts)
                    for part in (parts or {}).get(own, ()):
                        if part not in self.known:
                            self.learn(part, counts.sum(axis=tuple(k for k, v in enumerate(own) if v not in part)))
                batch, cells = [], 0

    def changes(self, model: Model, moves: Sequence[Move], needed: Sequence[float]) -> list[float | None]:
        """The likelihood-ratio statistic of u and v given their common neighbours."""
        new = [
            (m.term, m.rest[0])
            for m, least in zip(moves, needed, strict=True)
            if (m.term, m.rest[0]) not in self.changes_of and self.may_reach(m, least)
        ]
        four = [[tuple(sorted(rest + part)) for part in (term, term[:1], term[1:], ())] for term, rest in new]
        self.count((whole for whole, *_ in four), {whole: parts for whole, *parts in four})
        self.count(scope for scopes in four for scope in scopes)
        for key, (whole, first, second, rest) in zip(new, four, strict=True):
            self.changes_of[key] = max(
                2 * (self.known[whole] + self.known[rest] - self.known[first] - self.known[second]), 0.0
            )
        return [self.changes_of.get((move.term, move.rest[0]), 0.0) for move in moves]

    def may_reach(self, move: Move, needed: float) -> bool:
        """No new term tells more of a variable than its whole entropy, which spares counting huge margins."""
        if move.action == "drop":
            return True
        if any((v,) not in self.known for v in move.term):
            self.count((v,) for v in range(len(self.table.domain)))
        return needed <= -2 * max(self.known[v,] for v in move.term)

    def df(self, model: Model, move: Move) -> int | None:
        """Within each cell of the common neighbours, (rows − 1)(columns − 1), counting those that are not empty."""
        (u, v), rest = move.term, move.rest[0]
        if size(self.table.domain.shape, (u, v, *rest)) > DENSE_CELLS:
            return None
        filled = [np.count_nonzero(counts, axis=-1) for counts in self.table.margins([(*rest, u), (*rest, v)])]
        return int(np.sum(np.maximum(filled[0] - 1, 0) * np.maximum(filled[1] - 1, 0)))
