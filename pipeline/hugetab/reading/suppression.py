"""Cells whose counts an agency has withheld. They are unknown, not empty, so they take no part in a fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.reading import notices
from hugetab.tables.cells import Cells
from hugetab.tables.table import MARGIN_CELLS, Table


def _outside(shape: tuple[int, ...], unknown: Array, cells: Cells) -> Cells:
    return cells.take(~np.isin(np.ravel_multi_index(tuple(cells.codes()), shape), unknown))


def without_cells(table: Table, cells: Sequence[Sequence[int]], doubts: list[Notice]) -> Table:
    """A cell that also gathers rows with known counts is unknown all the same, so those go too."""
    domain = table.domain
    if not domain.complete:
        raise InputError("Suppressed counts cannot be used with missing: model, coarse answers or a latent variable.")
    if domain.cells > MARGIN_CELLS:
        raise InputError(f"Suppressed counts need a table of at most {MARGIN_CELLS:,} cells. Use fewer variables.")
    codes = np.unique(cells, axis=0)
    known = table.map(partial(_outside, domain.shape, np.ravel_multi_index(tuple(codes.T), domain.shape)))
    if not known.occupied:
        raise InputError("Every cell holds a suppressed count. List more of the file's columns under `variables`.")
    blocks = tuple(tuple((v, (code,)) for v, code in enumerate(cell)) for cell in codes.tolist())
    doubts.append(notices.cells_suppressed(len(blocks), table.total - known.total))
    return replace(known, domain=replace(domain, zeros=domain.zeros + blocks, suppressed=len(blocks)))
