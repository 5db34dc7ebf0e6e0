"""Synthetic rows from a fit."""

from functools import partial

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.fitting import draws
from hugetab.fitting.result import Fit, Fitted
from hugetab.incomplete.posterior import Posterior, parameter_draws, with_beta
from hugetab.kernels import Array
from hugetab.options import SynthesizeOptions
from hugetab.results import Result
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


def synthesize(source: Fit | Posterior, options: SynthesizeOptions) -> Result:
    fit, seed, warnings = source.fit if isinstance(source, Posterior) else source, options.seed or 0, list[str]()
    proper = options.parameters == "posterior" or isinstance(source, Posterior)
    fitted = fit.fitted
    if isinstance(source, Posterior):
        betas = source.betas.reshape(-1, source.betas.shape[-1])
        fitted = with_beta(fitted, generator(seed).choice(betas))
    elif proper:
        fitted = parameter_draws(source, 1, seed, warnings)[0]
    rows, size = options.rows or round(fitted.total), max(PART_CODES // len(fitted.domain), 1)
    parts = [
        tasks.submit(partial(_draw, fitted, min(size, rows - first), (seed, first))) for first in range(0, rows, size)
    ]
    one_way = tasks.total(tasks.submit(partial(_one_way, fitted.domain.shape), part) for part in parts)
    summary = {"rows": rows, "parameters": "posterior" if proper else "estimate", "sampler": "exact"}
    if draws.is_tangled(fitted):
        warnings += draws.gibbs_doubts(fitted, list(one_way), min(rows, draws.FEWEST_CHAINS))
        gaps = [
            np.abs(mine / rows - seen / seen.sum()).max() for mine, seen in zip(one_way, fitted.one_way, strict=True)
        ]
        summary |= {"sampler": "Gibbs", "largest_margin_error": max(gaps)}
    return Result(kind="synthesize", summary=summary, warnings=tuple(warnings), datasets={"synthetic": Dataset(parts)})
