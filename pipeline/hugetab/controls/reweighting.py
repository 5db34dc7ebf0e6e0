"""The table under its calibrated weights."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse

from hugetab.cluster import tasks
from hugetab.controls.linearised import Linearised
from hugetab.controls.members import Grouping, Members, wide_domain
from hugetab.controls.units import Units
from hugetab.controls.weights import Calibrated
from hugetab.surveys.variance import design_df
from hugetab.tables import keys
from hugetab.tables.cells import COUNT, UNITS, Cells, rescale
from hugetab.tables.domain import Domain
from hugetab.tables.table import Survey, Table, assemble


def _reweighted(calibrated: Calibrated, members: Members, units: Units) -> Cells:
    """A row for each member."""
    factors, cells = calibrated.factors(units), members.cells
    weights = factors * units.weights
    if members.households is None:
        squares, records = cells.squares * factors[0] ** 2, cells.units
    else:
        weights = weights[:, Grouping.of(members).owners]
        squares, records = weights[0] ** 2, np.ones(len(cells))
    return replace(cells, values=np.column_stack([weights[0], squares, records * (weights[0] != 0), *weights[1:]]))


def _with_replicates(domain: Domain, linearised: Linearised, number: int, members: Members, units: Units) -> Cells:
    rows = _reweighted(linearised.calibrated, members, units)
    rows = rows.recode([(v, np.arange(width)) for v, width in enumerate(domain.widths)], domain.layout)
    places, firsts = keys.group(rows.keys, rows.mask())
    owners = Grouping.of(members).owners
    sums = scipy.sparse.csr_array((np.ones(len(rows)), (places, owners)), (len(firsts), units.weights.shape[1]))
    values = np.empty((len(firsts), UNITS + 1 + linearised.plan.count))
    values[:, : UNITS + 1] = keys.sum_rows(rows.values, places, len(firsts))
    np.add(linearised.deviations(number, sums, members, units), values[:, [COUNT]], out=values[:, UNITS + 1 :])
    return Cells(rows.keys[firsts], values, domain.layout)


def _positive(scale: float, cells: Cells) -> Cells:
    is_positive = cells.counts > 0
    cells = cells if is_positive.all() else cells.take(is_positive)
    return replace(cells, values=rescale(cells.values, scale))


def _weight_and_records(cells: Cells) -> tuple[float, float]:
    is_positive = cells.counts > 0
    return float(cells.counts @ is_positive), float(cells.units @ is_positive)


def reweighted(
    table: Table,
    chunks: Sequence[tuple[tasks.Handle[Members], tasks.Handle[Units]]],
    calibrated: Calibrated,
    linearised: Linearised | None,
    are_own_cells: bool,
) -> Table:
    """If the members `are_own_cells`, chunk for chunk, they need not be counted again."""
    survey, wide = replace(table.survey or Survey(sampled=table.total), split=None), wide_domain(table)
    if linearised:
        count, wide = linearised.plan.count, table.domain
        df = design_df(table) or max(table.total - 1, 1)
        survey = Survey(count, df=df if linearised.is_exact else min(df, count), linearised=True)
        jobs = [partial(_with_replicates, wide, linearised, number) for number in range(len(chunks))]
    else:
        jobs = [partial(_reweighted, calibrated)] * len(chunks)
    pieces = [tasks.submit(job, *chunk) for job, chunk in zip(jobs, chunks, strict=True)]
    if are_own_cells:
        whole = Table(table.domain, tuple(pieces), table.occupied, table.total, survey)
    else:
        whole = assemble(table.domain, wide, pieces, tasks.total(tasks.submit(len, piece) for piece in pieces), survey)
    weight, records = whole.reduce(_weight_and_records, replicates=True)
    unit = weight / records if records else 1.0
    whole = replace(whole, survey=replace(whole.survey or survey, unit=unit))
    return replace(whole.map(partial(_positive, 1 / unit)), notes=table.notes)
