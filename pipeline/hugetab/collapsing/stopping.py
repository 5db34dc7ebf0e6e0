"""Following the merges as far as the user's rules allow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hugetab import journal
from hugetab.collapsing import outputs
from hugetab.collapsing.exhaustive import Every
from hugetab.collapsing.greedy import Greedy, Merge
from hugetab.collapsing.options import CollapseOptions
from hugetab.collapsing.slices import Census
from hugetab.tables.domain import Scope
from hugetab.tables.table import Table


def best_partition(every: Every, options: CollapseOptions, information: float) -> int:
    """Within the budgets, the least loss that meets a goal; failing that, the smallest table."""
    within = every.merges <= (np.inf if options.merges is None else options.merges)
    within &= every.losses <= (np.inf if options.max_loss is None else options.max_loss * information + 1e-7)
    goal = (
        (every.merges == options.merges)
        | (every.cells <= (options.max_cells or 0))
        | (every.smallest >= (options.min_count or np.inf))
    )
    if (within & goal).any():
        return int(np.lexsort([-every.cells, np.round(every.losses, 8), ~(within & goal)])[0])
    return int(np.lexsort([every.losses, every.cells, ~within])[0])


def route_to(table: Table, options: CollapseOptions, target: Sequence[Sequence[Sequence[int]]]) -> list[Merge]:
    """The greedy merges that lead to a given partition."""
    greedy = Greedy(table, options)
    greedy.least_df = 0
    for v, apart in greedy.partition.apart.items():
        apart[:] = True
        for group in target[v]:
            apart[np.ix_(group, group)] = False
    with journal.keeping(None):
        return list(greedy.path())


class Followed(NamedTuple):
    pair_losses: pd.DataFrame  # at the start
    census: Census  # likewise
    merges: list[Merge]
    taken: int  # the merges that come before the stop
    stopped_by: str


def follow(
    options: CollapseOptions, scopes: dict[int, Scope] | None, information: float, to_end: bool, table: Table
) -> Followed:
    """The greedy path, up to the first rule that is met or, with `to_end`, beyond it."""
    greedy = Greedy(table, options, scopes)
    pair_losses, first_census = outputs.pair_losses(greedy), greedy.whole.census
    most_loss = np.inf if options.max_loss is None else options.max_loss * information + 1e-7
    merges: list[Merge] = []

    def reached(census: Census) -> tuple[int, str] | None:
        rules = {
            "merges": options.merges == len(merges),
            "max_cells": options.max_cells is not None and greedy.partition.cells() <= options.max_cells,
            "min_count": options.min_count is not None and not census.too_small,
        }
        return next(((len(merges), rule) for rule, met in rules.items() if met), None)

    stop = reached(greedy.whole.census)
    for merge in greedy.path() if to_end or not stop else ():
        if not stop and sum(earlier.loss for earlier in merges) + merge.loss > most_loss:
            stop = len(merges), "max_loss"
        merges.append(merge)
        stop = stop or reached(merge.census)
        if stop and not to_end:
            break
    return Followed(pair_losses, first_census, merges, *(stop or (len(merges), "end of path")))
