"""The tables that describe a collapse: the losses of pairs, the path, and Pearson ratios."""

import math
from collections.abc import Sequence
from functools import partial, reduce

import numpy as np
import pandas as pd
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.collapsing.greedy import Greedy, Merge
from hugetab.collapsing.options import CollapseOptions
from hugetab.collapsing.rules import Partition
from hugetab.collapsing.slices import Census
from hugetab.kernels import Array
from hugetab.models.factor import Factor, log, ratio
from hugetab.models.potentials import Potentials
from hugetab.tables.cells import Cells
from hugetab.tables.columns import free_name, labelled
from hugetab.tables.dataset import Dataset
from hugetab.tables.domain import Domain
from hugetab.tables.frames import cell_frame, grid
from hugetab.tables.table import Table

LISTED_CELLS = 20_000


def as_float(count: int) -> float:
    return float(count) if abs(count) < 10**308 else math.inf


def pair_losses(greedy: Greedy) -> pd.DataFrame:
    domain, parts = greedy.table.domain, []
    for v in greedy.partition.free:
        codes, labels = np.array(sorted(greedy.partition.groups[v])), np.array(domain[v].levels, object)
        first, second = (codes[side] for side in np.triu_indices(len(codes), 1))
        scale, cells = greedy.slice_cells(v)
        losses = greedy.losses(v)
        df = as_float(scale) * np.broadcast_to(cells, losses.shape)[first, second] - 1
        parts.append(
            pd.DataFrame(
                {
                    "variable": domain.names[v],
                    "first": labels[first],
                    "second": labels[second],
                    "loss": losses[first, second],
                    "df": df,
                }
            )
        )
    return (
        pd.concat(parts, ignore_index=True)
        if parts
        else pd.DataFrame(columns=["variable", "first", "second", "loss", "df"])
    )


def path_frame(
    table: Table,
    options: CollapseOptions,
    merges: Sequence[Merge],
    census: Census,
    information: float,
    stop: int,
) -> pd.DataFrame:
    """Tables 4 and 10 of Jackson, Gray and Fienberg (2008), with the counts of small cells beside."""
    partition, rows, lost, spent = Partition(table, options), [], 0.0, 0
    cells = partition.cells()
    spare = cells - 1 - sum(levels - 1 for levels in partition.shape)
    for step, merge in enumerate([None, *merges]):
        row: dict[str, object] = {"step": step, "variable": "", "key": ""}
        if merge:
            partition.merge(merge.variable, merge.pair)
            lost, spent, census = lost + merge.loss, spent + merge.df, merge.census
            key = {code: k for k, group in enumerate(partition.every_level()[merge.variable]) for code in group}
            row |= {
                "variable": table.domain.names[merge.variable],
                "key": " ".join(str(key[code]) for code in sorted(key)),
            }
        share = min(lost / information, 1.0) if information > 0 else 0.0
        row |= {"shape": " ".join(map(str, partition.shape)), "cells": as_float(partition.cells())}
        row |= {
            "loss": merge.loss if merge else 0.0,
            "df": as_float(merge.df if merge else 0),
            "deviance": lost,
            "share_lost": share,
        }
        if options.within == "table":
            noise = as_float(spare * 10**9 // spent) / 1e9 if spent else 0.0
            row |= {
                "df_model": as_float(cells - 1 - spent),
                "df_residual": as_float(spent),
                "adjusted_r2": 1 - (share and share * noise),
            }
        rows.append(
            row
            | {
                "occupied": census.occupied,
                "cells_of_1": census.of_1,
                "cells_of_2": census.of_2,
                "chosen": step == stop,
            }
        )
    return pd.DataFrame(rows)


def concentration(parameters: Array, deviances: Array, least: float, information: float) -> float | None:
    """The area under the loss curve over that of the triangle: near 0 when few parameters hold most of the
    information."""
    x, y = np.append(parameters, min(least, parameters[-1])), np.append(deviances, information)
    if not (information > 0 and np.isfinite(x).all() and x[0] > x[-1]):
        return None
    return float(2 * np.trapezoid(np.minimum(y / information, 1), (x[0] - x) / (x[0] - x[-1])))


def _occupied_ratios(domain: Domain, independence: Potentials, cells: Cells) -> pa.Table:
    codes = cells.codes()
    numbers = {"count": cells.counts, "pearson_ratio": cells.counts * np.exp(-independence(codes))}
    return pa.table(labelled(domain, codes) | {free_name(name, domain.names): x for name, x in numbers.items()})


def pearson_ratios(
    original: Table, collapsed: Table, groups: Sequence[Sequence[Sequence[int]]]
) -> tuple[dict[str, pd.DataFrame], dict[str, Dataset]]:
    """Counts over those of independence. Each original cell has, in the expanded table, the ratio of its merged
    cell."""
    domain, everything, total = collapsed.domain, tuple(range(len(collapsed.domain))), collapsed.total
    if domain.cells > LISTED_CELLS:
        factors = [
            Factor((), np.array(math.log(total))),
            *(Factor((v,), log(n / total)) for v, n in enumerate(collapsed.one_way)),
        ]
        job = partial(_occupied_ratios, domain, Potentials.of(domain.shape, factors))
        return {}, {
            "pearson_ratios": Dataset([tasks.submit(job, chunk) for chunk in collapsed.light])
        } if collapsed is not original else {}

    def independence(table: Table) -> Array:
        return total * reduce(np.multiply.outer, [counts / total for counts in table.one_way])

    counts, expected = collapsed.margins([everything])[0], independence(collapsed)
    ratios = np.where(expected > 0, ratio(counts, expected), np.nan)
    frames = {"pearson_ratios": cell_frame(domain, everything, grid(domain.shape), count=counts, pearson_ratio=ratios)}
    if original.domain.cells <= LISTED_CELLS:
        keys = [
            np.repeat(np.arange(len(grouping)), list(map(len, grouping)))[np.argsort(np.concatenate(grouping))]
            for grouping in groups
        ]
        expanded = ratios[np.ix_(*keys)]
        columns = {
            "count": original.margins([everything])[0],
            "fitted": np.nan_to_num(expanded) * independence(original),
            "pearson_ratio": expanded,
        }
        frames["expanded_ratios"] = cell_frame(original.domain, everything, grid(original.domain.shape), **columns)
    return frames, {}
