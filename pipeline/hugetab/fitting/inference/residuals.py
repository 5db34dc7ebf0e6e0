"""Fitted values and residuals, and the sums over occupied cells that give the fit statistics."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import xlogy

from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.models.potentials import Potentials
from hugetab.tables import keys
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.domain import Domain
from hugetab.tables.frames import cell_frame, grid
from hugetab.tables.table import Table

LISTED_CELLS = 20_000
WORST = 100


def _deviances(counts: Array, log_mu: Array) -> Array:
    half = xlogy(counts, counts) - counts * np.where(counts > 0, log_mu, 0) - counts + np.exp(log_mu)
    return 2 * np.maximum(half, 0)


def _worst(eta: Potentials, *pieces: Cells) -> Cells:
    cells = concatenate(*pieces)
    size = np.round(_deviances(cells.counts, eta(cells.codes())), 9)
    if len(cells) > WORST:
        cells, size = cells.take(kept := size >= np.partition(size, -WORST)[-WORST]), size[kept]
    return cells.take(np.lexsort([keys.hashes(cells.keys, cells.mask(), 0), -size])[:WORST])


def _sums(eta: Potentials, cells: Cells) -> tuple[float, float, Cells]:
    loglik, squares, worst = 0.0, 0.0, [cells.take(slice(0))]
    for block in cells.blocks():
        log_mu = eta(block.codes())
        loglik += float(block.counts @ log_mu)
        with np.errstate(over="ignore"):
            squares += float(block.counts**2 @ np.exp(-log_mu))
        size = _deviances(block.counts, log_mu)
        worst.append(block.take(size >= np.partition(size, -min(WORST, len(size)))[-min(WORST, len(size))] - 1e-8))
    return loglik, squares, _worst(eta, *worst)


def _combine(
    eta: Potentials, left: tuple[float, float, Cells], right: tuple[float, float, Cells]
) -> tuple[float, float, Cells]:
    return left[0] + right[0], left[1] + right[1], _worst(eta, left[2], right[2])


def frame(domain: Domain, codes: Array, counts: Array, log_mu: Array, observed: str = "observed") -> pd.DataFrame:
    fitted = np.exp(log_mu)
    pearson = np.divide(counts - fitted, np.sqrt(fitted), out=np.full(len(counts), np.nan), where=fitted > 0)
    deviance = np.where(fitted > 0, np.sign(counts - fitted) * np.sqrt(_deviances(counts, log_mu)), np.nan)
    columns = {observed: counts, "fitted": fitted, "pearson_residual": pearson, "deviance_residual": deviance}
    return cell_frame(domain, tuple(range(len(domain))), codes, **columns)


def against(table: Table, factors: Sequence[Factor]) -> tuple[float, float, pd.DataFrame]:
    """Σ n log p, Pearson's statistic, and the residuals of every cell or, in a large table, of the worst occupied
    ones."""
    domain, eta = table.domain, Potentials.of(table.domain.shape, factors, table.occupied / len(table.chunks))
    loglik, squares, worst = table.reduce(partial(_sums, eta), partial(_combine, eta))
    codes, counts = worst.codes(), worst.counts
    if domain.cells <= LISTED_CELLS:
        varying = tuple(v for v, levels in enumerate(domain.shape) if levels > 1)
        codes, counts = grid(domain.shape), table.margins([varying])[0].ravel()
    residuals = frame(domain, codes, counts, eta(codes))
    return loglik - table.total * np.log(table.total), max(squares - table.total, 0.0), residuals
