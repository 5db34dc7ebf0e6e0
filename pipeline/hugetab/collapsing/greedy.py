"""Paired category collapsing (PCC): at each step, the merge of least loss for each degree of freedom."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from hugetab import journal
from hugetab.collapsing.options import CollapseOptions
from hugetab.collapsing.rules import Partition, SliceCells
from hugetab.collapsing.slices import Census, Slices
from hugetab.kernels import Array
from hugetab.surveys.effects import design_effect, pair_effects
from hugetab.tables.domain import Scope
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")
TIE = 1e-9  # quotients this close, relatively, are equal whatever the rounding, and the first is taken


@dataclass(frozen=True)
class Merge:
    variable: int
    pair: Sequence[int]
    loss: float
    df: int
    census: Census  # afterwards


class Candidate(NamedTuple):
    variable: int
    pair: tuple[int, int]
    loss: float  # G²
    df: int  # h
    effect: float  # of the design, on the variable's associations

    @property
    def log_quotient(self) -> float:
        """A logarithm, since h can be too large for a float."""
        return math.log(self.loss / self.effect) - math.log(self.df) if self.loss and self.df else -math.inf


def _design_effects(table: Table) -> list[float]:
    """Clustering inflates some variables' losses more than others', and would spare their levels for no reason."""
    is_clustered = table.survey and (table.survey.strata or table.survey.replicates)
    by_variable: list[list[float]] = [[] for _ in table.domain.variables]
    for pair, effect in pair_effects(table).items() if is_clustered else ():
        for v in pair:
            by_variable[v].append(effect.mean)
    return [fmean(effects or [design_effect(table)]) for effects in by_variable]


class Greedy:
    """`scopes` gives, for each variable, the margin on which to score it; without it, the whole table."""

    def __init__(self, table: Table, options: CollapseOptions, scopes: Mapping[int, Scope] | None = None) -> None:
        self.table, self.options, self.scopes = table, options, scopes
        self.partition = Partition(table, options)
        self.noise = 1e-13 * table.total * math.log(table.total + 2)
        self.least_df = 1  # the path ends when a merge would leave the model as it is
        self.effects = _design_effects(table)
        self._start(table)

    def _start(self, table: Table) -> None:
        free, scopes = self.partition.free, self.scopes
        self.whole = Slices(table, [] if scopes else free, self.options.min_count or 0.0)
        self.margins = {v: Slices(table.project(scopes[v]), [scopes[v].index(v)]) for v in free} if scopes else {}

    def losses(self, v: int) -> Array:
        """G² of merging each pair of the variable's groups (Jackson, Gray and Fienberg, 2008, section 2.2).

        It is the deviance of independence in the table of those two slices. With f(x) = x log x and the totals A and B,

            G² = 2 [f(A + B) − f(A) − f(B) − J],      J = Σ over cells f(a + b) − f(a) − f(b).
        """
        overlap = self.margins[v].overlaps[self.scopes[v].index(v)] if self.scopes else self.whole.overlaps[v]
        totals = self.partition.totals[v]
        apart, both = xlogy(totals, totals), totals[:, None] + totals
        losses = 2 * (xlogy(both, both) - apart[:, None] - apart - overlap)
        return np.where(losses > self.noise, losses, 0.0)

    def slice_cells(self, v: int) -> SliceCells:
        """On a neighbourhood, and not in the paper: the mean of a level's occupied cells, rounded up and at least 2.

        Neighbourhoods differ too widely in how empty they are for the possible cells to serve.
        """
        if not self.scopes:
            return self.partition.slice_cells(v)
        alone = all(len(self.partition.groups[u]) == 1 for u in self.scopes[v] if u != v)
        cells_a_level = math.ceil(self.margins[v].census.occupied / len(self.partition.groups[v]))
        return SliceCells(1 if alone else max(cells_a_level, 2), np.ones((1, 1), int))

    def _best_pair(self, v: int) -> Candidate | None:
        """Of one variable: the pair with the least quotient G² / h (steps 2 to 4 of their section 2.2)."""
        scale, cells = self.slice_cells(v)
        has_enough_df = cells * min(scale, 2) - 1 >= self.least_df  # `scale` itself may be too large for NumPy
        allowed = self.partition.allowed(v) & has_enough_df
        if not allowed.any():
            return None
        losses = self.losses(v)
        scaled_df = np.maximum(cells - 1 / scale, TIE)  # h / scale
        scaled_quotients = np.where(allowed, losses / scaled_df, np.inf)
        first = int(np.argmax(scaled_quotients <= scaled_quotients.min() * (1 + TIE)))
        pair = divmod(first, len(losses))
        df = scale * int(np.broadcast_to(cells, losses.shape)[pair]) - 1
        return Candidate(v, pair, float(losses[pair]), df, self.effects[v])

    def _best(self) -> Candidate | None:
        best = None
        for v in (v for v in self.partition.free if len(self.partition.groups[v]) > 1):
            candidate = self._best_pair(v)
            if candidate and (best is None or candidate.log_quotient < best.log_quotient - TIE):
                best = candidate
        return best

    def _resume(self) -> Iterator[Merge]:
        """Replay the saved merges on the groups alone, then recode the cells once."""
        merges = [Merge(**saved | {"census": Census(*saved["census"])}) for saved in journal.recall("collapse") or []]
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
            v, pair, loss, df, _ = best
            self.whole.merge(v, pair)
            for u, margin in self.margins.items():
                if self.scopes and v in self.scopes[u]:
                    margin.merge(self.scopes[u].index(v), pair)
            self.partition.merge(v, pair)
            merge = Merge(v, pair, loss, df, self.whole.census)
            done.append(vars(merge))
            journal.record("collapse", done)
            if len(done) % 25 == 0:
                log.info("Collapse: %d merges, %s occupied cells", len(done), f"{merge.census.occupied:,}")
            yield merge
