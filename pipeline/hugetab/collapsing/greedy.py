"""The greedy path: at each step, the merge of least loss for each degree of freedom."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from hugetab import journal
from hugetab.collapsing.rules import Partition
from hugetab.collapsing.slices import Slices
from hugetab.kernels import Array
from hugetab.options import CollapseOptions
from hugetab.tables.domain import Scope
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")


@dataclass(frozen=True)
class Merge:
    variable: int
    pair: Sequence[int]
    loss: float
    df: int
    census: Sequence[int]  # afterwards: occupied cells, and those with 1 unit, 2 units and under min_count


class Greedy:
    """`scopes` gives, for each variable, the margin on which to score it; without it, the whole table."""

    def __init__(self, table: Table, options: CollapseOptions, scopes: Mapping[int, Scope] | None = None) -> None:
        self.table, self.options, self.scopes = table, options, scopes
        self.partition = Partition(table, options)
        self.noise = 1e-13 * table.total * math.log(table.total + 2)
        self.needs_df = True  # the path ends when a merge would leave the model as it is
        self._start(table)

    def _start(self, table: Table) -> None:
        free, scopes = self.partition.free, self.scopes
        self.whole = Slices(table, [] if scopes else free, self.options.min_count or 0.0)
        self.margins = {v: Slices(table.project(scopes[v]), [scopes[v].index(v)]) for v in free} if scopes else {}

    def losses(self, v: int) -> Array:
        """For every pair of the variable's groups."""
        overlap = self.margins[v].overlaps[self.scopes[v].index(v)] if self.scopes else self.whole.overlaps[v]
        totals = self.partition.totals[v]
        own, both = xlogy(totals, totals), totals[:, None] + totals
        losses = 2 * (xlogy(both, both) - own[:, None] - own - overlap)
        return np.where(losses > self.noise, losses, 0.0)

    def df(self, v: int) -> tuple[int, Array]:
        """As `Partition.df`. Neighbourhoods differ widely in how empty they are, so there only occupied cells count."""
        if not self.scopes:
            return self.partition.df(v)
        alone = all(len(self.partition.groups[u]) == 1 for u in self.scopes[v] if u != v)
        return 1 if alone else max(-(-int(self.margins[v].census[0]) // len(self.partition.groups[v])), 2), np.ones(
            (1, 1), int
        )

    def _best(self) -> tuple[int, tuple[int, int], float, int] | None:
        best, lowest = None, math.inf
        for v in (v for v in self.partition.free if len(self.partition.groups[v]) > 1):
            scale, cells = self.df(v)
            allowed = self.partition.allowed(v) & (cells * min(scale, 2) > self.needs_df)
            if allowed.any():
                losses = self.losses(v)
                rates = np.where(allowed, losses / np.maximum(cells - 1 / scale, 1e-9), np.inf)
                first = np.argmax(rates <= rates.min() * (1 + 1e-9))  # ties go to the first, whatever the rounding
                pair = (int(first) // len(rates), int(first) % len(rates))
                df = scale * int(np.broadcast_to(cells, rates.shape)[pair]) - 1
                rate = math.log(losses[pair]) - math.log(df) if losses[pair] and df else -1e9
                if rate < lowest - 1e-9:
                    best, lowest = (v, pair, float(losses[pair]), df), rate
        return best

    def _resume(self) -> Iterator[Merge]:
        """Replay the saved merges on the groups alone, then recode the cells once."""
        merges = [Merge(**saved) for saved in journal.recall("collapse") or []]
        for merge in merges:
            self.partition.merge(merge.variable, merge.pair)
            yield merge
        if merges:
            maps = [(v, np.arange(levels)) for v, levels in enumerate(self.table.domain.shape)]
            for (_, codes), groups in zip(maps, self.partition.groups, strict=True):
                for into, group in groups.items():
                    codes[group] = into
            self._start(self.table.recode(self.table.domain, maps))

    def path(self) -> Iterator[Merge]:
        """`partition` is up to date with each merge as it comes."""
        done = []
        for merge in self._resume():
            done.append(vars(merge))
            yield merge
        while best := self._best():
            v, pair, loss, df = best
            self.whole.merge(v, pair)
            for u, margin in self.margins.items():
                if self.scopes and v in self.scopes[u]:
                    margin.merge(self.scopes[u].index(v), pair)
            self.partition.merge(v, pair)
            merge = Merge(v, pair, loss, df, self.whole.census.tolist())
            done.append(vars(merge))
            journal.record("collapse", done)
            if len(done) % 25 == 0:
                log.info("Collapse: %d merges, %s occupied cells", len(done), f"{merge.census[0]:,}")
            yield merge
