"""H(A) = Σ n_A log(n_A / N), for margins A of a table. Each is counted once."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy.special import xlogy

from hugetab.kernels import Array
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import Model
from hugetab.selection import limits
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope
from hugetab.tables.margins import join, size
from hugetab.tables.table import PASS_CELLS, Table


class Entropies(dict[Scope, float]):
    def __init__(self, table: Table) -> None:
        super().__init__({(): 0.0})
        self.table = table
        self._learn([(v,) for v in range(len(table.domain))], table.one_way)

    def _learn(self, scopes: Sequence[Scope], margins: Sequence[Array]) -> None:
        counts, starts = join(margins), np.cumsum([0, *(margin.size for margin in margins[:-1])])
        sums = np.add.reduceat(xlogy(counts, counts), starts) - self.table.total * math.log(self.table.total)
        self.update(zip(scopes, sums.tolist(), strict=True))

    def count(self, scopes: Iterable[Scope], parts: Mapping[Scope, Sequence[Scope]] | None = None) -> None:
        """`parts` lists margins of each scope that are wanted too, and come from it without a pass."""
        batch, cells = list[Scope](), 0
        for scope in [scope for scope in dict.fromkeys(scopes) if scope not in self]:
            if (margin_cells := size(self.table.domain.shape, scope)) > limits.DENSE_CELLS:
                self[scope] = self.table.project(scope).saturated_loglik
                continue
            batch.append(scope)
            cells += margin_cells
            if cells > PASS_CELLS:
                self._count_dense(batch, parts or {})
                batch, cells = [], 0
        if batch:
            self._count_dense(batch, parts or {})

    def _count_dense(self, scopes: Sequence[Scope], parts: Mapping[Scope, Sequence[Scope]]) -> None:
        margins = dict(zip(scopes, self.table.margins(scopes), strict=True))
        for scope in scopes:
            for part in parts.get(scope, ()):
                if part not in self and part not in margins:
                    margins[part] = margins[scope].sum(axis=tuple(k for k, v in enumerate(scope) if v not in part))
        self._learn(list(margins), list(margins.values()))

    def may_reach(self, move: Move, threshold: float) -> bool:
        """No new term tells more of a variable than its whole entropy, which spares counting huge margins."""
        return move.action == "drop" or threshold <= -2 * max(self[v,] for v in move.term)

    def loglik(self, model: Model) -> float:
        """Of a decomposable model."""
        tree = triangulate(self.table.domain.shape, model.generators)
        self.count([*tree.cliques, *tree.separators])
        return sum(self[clique] for clique in tree.cliques) - sum(self[between] for between in tree.separators)
