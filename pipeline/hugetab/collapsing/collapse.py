"""The collapse step: follow the path, stop by the user's rules, and hand on the smaller table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hugetab import journal
from hugetab.cluster import tasks
from hugetab.collapsing import outputs
from hugetab.collapsing.exhaustive import Every, every_partition
from hugetab.collapsing.greedy import Greedy, Merge
from hugetab.collapsing.names import merged_names, variables_block
from hugetab.collapsing.rules import Partition
from hugetab.errors import InputError, some
from hugetab.fitting.result import Fit
from hugetab.models import graph as graphs
from hugetab.options import CollapseOptions
from hugetab.results import Result
from hugetab.tables.domain import Scope
from hugetab.tables.table import Table

WHOLE_PATH_WORK = 5e7  # occupied cells x variables, up to which the path is followed beyond the stop
ONE_WORKER_CELLS = 1 << 17
BLIND_SHARE = 0.8  # of the records, alone in their cells


def _has_rule(options: CollapseOptions) -> bool:
    return any(rule is not None for rule in (options.max_loss, options.max_cells, options.min_count, options.merges))


def _neighbourhoods(table: Table, fit: Fit | None) -> dict[int, Scope]:
    if fit is None:
        raise InputError("within: neighbours needs a graph. Put a `search` or a `fit` before this step.")
    graph = graphs.from_scopes(len(table.domain), [table.domain.scope(edge) for edge in fit.edges])
    return {v: graphs.members(near | 1 << v) for v, near in enumerate(graph)}


def _follow(
    options: CollapseOptions, scopes: dict[int, Scope] | None, information: float, to_end: bool, table: Table
) -> tuple[pd.DataFrame, list[int], list[Merge], int, str]:
    """The losses and the census at the start, the merges, how many come before the stop, and the rule that stopped
    it."""
    greedy = Greedy(table, options, scopes)
    losses, first = outputs.pair_losses(greedy), greedy.whole.census.tolist()
    merges: list[Merge] = []
    stop: tuple[int, str] | None = None

    def reached(census: Sequence[int]) -> tuple[int, str] | None:
        rules = {
            "merges": options.merges == len(merges),
            "max_cells": options.max_cells is not None and greedy.partition.cells() <= options.max_cells,
            "min_count": options.min_count is not None and not census[3],
        }
        return next(((len(merges), rule) for rule, met in rules.items() if met), None)

    stop = reached(greedy.whole.census)
    for merge in greedy.path() if to_end or not stop else ():
        if (
            not stop
            and options.max_loss is not None
            and sum(m.loss for m in merges) + merge.loss > options.max_loss * information + 1e-7
        ):
            stop = len(merges), "max_loss"
        merges.append(merge)
        stop = stop or reached(merge.census)
        if stop and not to_end:
            break
    return losses, first, merges, *(stop or (len(merges), "end of path"))


def _best_partition(every: Every, options: CollapseOptions, information: float) -> int:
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


def _route_to(table: Table, options: CollapseOptions, target: Sequence[Sequence[Sequence[int]]]) -> list[Merge]:
    """The greedy merges that lead to a given partition."""
    greedy = Greedy(table, options)
    greedy.needs_df = False
    for v, apart in greedy.partition.apart.items():
        apart[:] = True
        for group in target[v]:
            apart[np.ix_(group, group)] = False
    with journal.keeping(None):
        return list(greedy.path())


def apply(table: Table, groups: Mapping[str, Sequence[Sequence[str]]]) -> Table:
    """The table with its levels merged into the groups, and named."""
    if all(len(group) == 1 for own in groups.values() for group in own):
        return table
    names = {name: merged_names(own) for name, own in groups.items()}
    codes = [[[v.codes[label] for label in group] for group in groups[v.name]] for v in table.domain.variables]
    records = table.records and replace(table.records, renamed=(*table.records.renamed, _renaming(groups)))
    return replace(table.merge_levels(codes, [names[name] for name in table.domain.names]), records=records)


def _renaming(groups: Mapping[str, Sequence[Sequence[str]]]) -> dict[str, dict[str, str]]:
    return {
        name: {label: new for group, new in zip(own, merged_names(own), strict=True) for label in group}
        for name, own in groups.items()
    }


def _doubts(
    table: Table, options: CollapseOptions, first: Sequence[int], last: Sequence[int], cells: int, rule: str
) -> list[str]:
    found, why = [], "no allowed merge is left" if rule == "end of path" else f"{rule} stopped the collapse first"
    if options.within == "table" and first[1] > BLIND_SHARE * table.total:
        found.append(
            f"{first[1] / table.total:.0%} of the records have a cell to themselves, so the loss is blind: it reflects "
            "the sizes of levels, not their likeness. Run a `search` first and set `within: "
            "neighbours`, or use fewer variables."
        )
    if options.min_count is not None and last[3]:
        found.append(
            f"min_count: {options.min_count:g} cannot be met: {last[3]:,} cell(s) still hold fewer units, and {why}. "
            "Do not publish the table as it is; relax `fixed`, `apart`, `ordinal` or the other rules."
        )
    if options.max_cells is not None and cells > options.max_cells:
        found.append(
            f"max_cells: {options.max_cells:,} is not met, as {why}. Relax `fixed`, `apart` or the other rules."
        )
    return found


def collapse(table: Table, options: CollapseOptions, fit: Fit | None = None) -> Result:
    domain = table.domain
    if not domain.complete:
        raise InputError("collapse needs every value. Use missing: level or drop, or `impute` first.")
    if options.method == "exhaustive" and options.within == "neighbours":
        raise InputError("method: exhaustive scores the whole table. Leave `within` out.")
    independent = sum(float(n[n > 0] @ np.log(n[n > 0] / table.total)) for n in table.one_way)
    deviance = information = max(2 * (table.saturated_loglik - independent), 0.0)
    scopes = _neighbourhoods(table, fit) if options.within == "neighbours" else None
    if (
        fit and scopes
    ):  # the deviance of a blind table is mostly noise, so losses are set against what the graph explains
        information = max(
            2 * (fit.loglik - sum(float(n[n > 0] @ np.log(n[n > 0] / n.sum())) for n in fit.fitted.one_way)), 0.0
        )
    every = every_partition(table, Partition(table, options)) if options.method == "exhaustive" else None
    to_end = not _has_rule(options) or table.occupied * len(domain) <= WHOLE_PATH_WORK
    job = partial(_follow, options, scopes, information, to_end)
    # A merge takes a few round trips, which on a small table cost more than the merge: one worker then does them all.
    alone = tasks.is_remote() and table.occupied <= ONE_WORKER_CELLS
    losses, census, merges, stop, rule = (
        tasks.gather([table.submit(job, journal.current())])[0] if alone else job(table)
    )
    frames = {"pair_losses": losses}
    frames["path"] = path = outputs.path_frame(
        table, options, merges, census, information, stop if _has_rule(options) else 0
    )
    taken, facts = merges[:stop], dict[str, Any]()
    if every is not None:
        spare = [every.parameters[0] - spent for spent in path["df_residual"]]
        path["best_deviance"] = [every.losses[every.parameters <= max(n, every.parameters.min())].min() for n in spare]
        facts = {"partitions": len(every.losses), "greedy_loss": sum(merge.loss for merge in taken)}
        facts["greedy_gap"] = max((path["deviance"] - path["best_deviance"]).max(), 0.0)
        if _has_rule(options):
            taken = _route_to(table, options, every.grouping(_best_partition(every, options, information)))
    partition, listed = Partition(table, options), []
    unchanged = partition.every_level()
    for merge in taken:
        partition.merge(merge.variable, merge.pair)
        variable = domain[merge.variable]
        levels = [variable.levels[code] for code in partition.groups[merge.variable][merge.pair[0]]]
        small = {"cells_of_1": merge.census[1], "cells_of_2": merge.census[2]}
        listed.append({"variable": variable.name, "levels": levels, "loss": merge.loss, "df": merge.df, **small})
    codes = partition.every_level() if _has_rule(options) else unchanged
    groups = {
        v.name: [[v.levels[code] for code in group] for group in own]
        for v, own in zip(domain.variables, codes, strict=True)
    }
    collapsed, renaming = apply(table, groups), _renaming(groups)
    rows = [(v.name, label, renaming[v.name][label]) for v in domain.variables for label in v.levels]
    frames["recoding"] = pd.DataFrame(rows, columns=["variable", "level", "merged_level"])
    ratios, datasets = outputs.pearson_ratios(table, collapsed, codes)
    least = sum(int(np.count_nonzero(counts)) - 1 for counts in table.one_way)
    with journal.keeping(None):
        hierarchical = outputs.hierarchical_path(table) if not scopes else None
    for key, frame in (
        ("concentration", path if to_end and not scopes else None),
        ("hierarchical_concentration", hierarchical),
    ):
        facts[key] = (
            None
            if frame is None
            else outputs.concentration(frame["df_model"].to_numpy(), frame["deviance"].to_numpy(), least, deviance)
        )
    if hierarchical is not None:
        frames["hierarchical_path"] = hierarchical
    last = taken[-1].census if taken and _has_rule(options) else census
    warnings = _doubts(table, options, census, last, partition.cells(), rule)
    if scopes and (isolated := [domain.names[v] for v in partition.free if len(scopes[v]) == 1]):
        warnings.append(
            f"{some(isolated)} has no neighbour in the graph, so nothing tells its levels apart; it was left alone."
        )
    loss = sum(merge.loss for merge in taken)
    summary = {
        "merges": listed,
        "groups": groups,
        "loss": loss,
        "independence_deviance": deviance,
        "share_lost": loss / information if information else 0.0,
        "stopped_by": rule if _has_rule(options) else None,
        "cells": partition.cells() if _has_rule(options) else Partition(table, options).cells(),
        "occupied": last[0],
        "cells_of_1": last[1],
        "cells_of_2": last[2],
        "variables": variables_block(table, renaming),
        **facts,
    }
    return Result(
        kind="collapse",
        summary=summary,
        frames=frames | ratios,
        warnings=tuple(warnings),
        datasets=datasets,
        table=collapsed,
    )
