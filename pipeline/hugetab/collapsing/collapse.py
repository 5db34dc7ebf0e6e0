"""Paired category collapsing (Jackson, Gray and Fienberg, 2008): the merges, their losses, and the smaller table."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from hugetab import journal
from hugetab.cluster import tasks
from hugetab.collapsing import notices, outputs
from hugetab.collapsing.exhaustive import Every, every_partition
from hugetab.collapsing.greedy import Merge
from hugetab.collapsing.information import information_of, undeclared_ties
from hugetab.collapsing.merging import apply, renaming_of
from hugetab.collapsing.names import variables_block
from hugetab.collapsing.options import CollapseOptions
from hugetab.collapsing.result import Collapse
from hugetab.collapsing.rules import Partition
from hugetab.collapsing.stopping import Followed, best_partition, follow, route_to
from hugetab.fitting.result import Fit
from hugetab.models import graph as graphs
from hugetab.models.factor import independence_loglik
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.tables.domain import Scope
from hugetab.tables.table import Table

WHOLE_PATH_WORK = 5e7  # occupied cells x variables, up to which the path is followed beyond the stop
ONE_WORKER_CELLS = 1 << 17
BLIND_SHARE = 0.8  # of the records, alone in their cells


def _neighbourhoods(table: Table, fit: Fit) -> dict[int, Scope]:
    graph = graphs.from_scopes(len(table.domain), [table.domain.scope(edge) for edge in fit.edges])
    return {v: graphs.members(near | 1 << v) for v, near in enumerate(graph)}


def _best_deviances(every: Every, df_residual: Sequence[float]) -> list[float]:
    """For each point of the greedy path, the least loss of any partition with no more parameters."""
    allowed = np.maximum(every.parameters[0] - np.asarray(df_residual), every.parameters.min())
    return [every.losses[every.parameters <= parameters].min() for parameters in allowed]


def _make(partition: Partition, table: Table, merge: Merge) -> dict[str, Json]:
    """Make the merge, and describe it."""
    partition.merge(merge.variable, merge.pair)
    variable = table.domain[merge.variable]
    return {
        "variable": variable.name,
        "levels": [variable.levels[code] for code in partition.groups[merge.variable][merge.pair[0]]],
        "loss": merge.loss,
        "df": merge.df,
        "cells_of_1": merge.census.of_1,
        "cells_of_2": merge.census.of_2,
    }


def _concentration(table: Table, path: pd.DataFrame | None, deviance: float) -> float | None:
    if path is None:
        return None
    main_effects = sum(int(np.count_nonzero(counts)) - 1 for counts in table.one_way)
    return outputs.concentration(path["df_model"].to_numpy(), path["deviance"].to_numpy(), main_effects, deviance)


def _doubts(table: Table, options: CollapseOptions, followed: Followed, small: int, cells: int) -> Iterator[Notice]:
    """At the end the table has `cells`, of which `small` hold fewer units than min_count."""
    alone = followed.census.of_1 / table.total
    if options.within == "table" and alone > BLIND_SHARE:
        yield notices.blind_loss(alone)
    if options.min_count is not None and small:
        yield notices.min_count_not_met(options.min_count, small, followed.stopped_by)
    if options.max_cells is not None and cells > options.max_cells:
        yield notices.max_cells_not_met(options.max_cells, followed.stopped_by)


def collapse(table: Table, options: CollapseOptions, fit: Fit | None, hierarchical: pd.DataFrame | None) -> Collapse:
    """With a `fit`, each variable is scored on its neighbours there. `hierarchical` is a path to compare with."""
    domain = table.domain
    deviance = max(2 * (table.saturated_loglik - independence_loglik(table.one_way)), 0.0)
    scopes = _neighbourhoods(table, fit) if fit else None
    merged = Partition(table, options)
    information = information_of(table, options, fit)
    every = every_partition(table, Partition(table, options)) if options.method == "exhaustive" else None
    to_end = not options.has_rule or table.occupied * len(domain) <= WHOLE_PATH_WORK
    job = partial(follow, options, scopes, information, to_end)
    # A merge takes a few round trips, which on a small table cost more than the merge: one worker then does them all.
    is_for_one_worker = tasks.is_remote() and table.occupied <= ONE_WORKER_CELLS
    followed = tasks.gather([table.submit(job, journal.current())])[0] if is_for_one_worker else job(table)

    chosen_step = followed.taken if options.has_rule else 0
    path = outputs.path_frame(table, options, followed.merges, followed.census, information, chosen_step)
    taken, facts = followed.merges[: followed.taken], dict[str, Json]()
    if every is not None:
        path["best_deviance"] = _best_deviances(every, path["df_residual"])
        facts = {"partitions": len(every.losses), "greedy_loss": sum(merge.loss for merge in taken)}
        facts["greedy_gap"] = max((path["deviance"] - path["best_deviance"]).max(), 0.0)
        if options.has_rule:
            taken = route_to(table, options, every.grouping(best_partition(every, options, information)))
    facts["concentration"] = _concentration(table, path if to_end and not scopes else None, information)
    facts["hierarchical_concentration"] = _concentration(table, hierarchical, deviance)

    merges, blurred = [], set[str]()
    for merge in taken:
        blurred.update([domain.names[merge.variable]] if merged.blurs_zeros(merge.variable, merge.pair) else [])
        merges.append(_make(merged, table, merge))
    handed_on = merged if options.has_rule else Partition(table, options)
    census = taken[-1].census if taken and options.has_rule else followed.census
    codes = handed_on.every_level()
    groups = {
        variable.name: [[variable.levels[code] for code in group] for group in grouping]
        for variable, grouping in zip(domain.variables, codes, strict=True)
    }
    collapsed, renaming = apply(table, groups), renaming_of(groups)

    recoding = [(v.name, label, renaming[v.name][label]) for v in domain.variables for label in v.levels]
    frames = {"pair_losses": followed.pair_losses, "path": path}
    frames["recoding"] = pd.DataFrame(recoding, columns=["variable", "level", "merged_level"])
    if hierarchical is not None:
        frames["hierarchical_path"] = hierarchical
    ratios, datasets = outputs.pearson_ratios(table, collapsed, codes)
    doubts = list(_doubts(table, options, followed, census.too_small, merged.cells()))
    if scopes and (isolated := [domain.names[v] for v in merged.free if len(scopes[v]) == 1]):
        doubts.append(notices.no_neighbours(isolated))
    if options.has_rule and blurred:
        doubts.append(notices.merges_blur_zeros(sorted(blurred)))
    doubts += undeclared_ties(table, options, information)
    loss = sum(merge.loss for merge in taken)
    summary = {
        "merges": merges,
        "groups": groups,
        "loss": loss,
        "independence_deviance": deviance,
        "share_lost": min(loss / information, 1.0) if information else 0.0,
        "stopped_by": followed.stopped_by if options.has_rule else None,
        "cells": handed_on.cells(),
        "occupied": census.occupied,
        "cells_of_1": census.of_1,
        "cells_of_2": census.of_2,
        "variables": variables_block(table, renaming),
        **facts,
    }
    return Collapse(summary=summary, frames=frames | ratios, notices=tuple(doubts), datasets=datasets, table=collapsed)
