"""Synthetic rows from a fit."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import draws
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.queries.results import Synthesis
from hugetab.tables.columns import labelled
from hugetab.tables.dataset import Dataset
from hugetab.tables.sampling import generator

PART_CODES = 1 << 23


def _draw(fitted: Fitted, rows: int, seeds: tuple[int, ...]) -> pa.Table:
    sampler = draws.sampler_of(fitted, seeds[0]).sampler
    return pa.table(labelled(fitted.domain, draws.simulate(sampler, rows, generator(*seeds))))


def _one_way(shape: tuple[int, ...], rows: pa.Table) -> tuple[Array, ...]:
    return tuple(
        np.bincount(column.chunk(0).indices, minlength=n) for column, n in zip(rows.columns, shape, strict=True)
    )


def synthesize(fitted: Fitted, rows: int, parameters: str, seed: int, doubts: Sequence[Notice]) -> Synthesis:
    """`parameters` says whether `fitted` is the estimate or a draw from the posterior."""
    size = max(PART_CODES // len(fitted.domain), 1)
    firsts = range(0, rows, size)
    parts = [tasks.submit(partial(_draw, fitted, min(size, rows - first), (seed, first))) for first in firsts]
    one_way = tasks.total(tasks.submit(partial(_one_way, fitted.domain.shape), part) for part in parts)
    summary: dict[str, object] = {"rows": rows, "parameters": parameters, "sampler": "exact"}
    if draws.is_tangled(fitted):
        doubts = [*doubts, *draws.gibbs_doubts(fitted, one_way, min(rows, draws.FEWEST_CHAINS))]
        summary |= {"sampler": "Gibbs", "largest_margin_error": max(draws.margin_gaps(fitted, one_way))}
    return Synthesis(summary=summary, notices=tuple(doubts), datasets={"synthetic": Dataset(parts)})
