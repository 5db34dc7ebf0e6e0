"""The table under its calibrated weights."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse

from hugetab.cluster import tasks
from hugetab.controls.linearised import Linearised
from hugetab.controls.members import Chunk, Grouping, Members
from hugetab.controls.units import Units
from hugetab.controls.weights import Calibrated
from hugetab.errors import InputError
from hugetab.surveys.variance import by_group, design_df
from hugetab.tables import keys
from hugetab.tables.cells import UNITS, Cells, rescale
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


def _weight_and_records(rows: Cells) -> tuple[float, float]:
    return float(rows.counts.sum()), float(rows.units.sum())


def _rescaled(unit: float, rows: Cells) -> Cells:
    return replace(rows, values=rescale(rows.values, 1 / unit))


def _with_replicates(
    domain: Domain, linearised: Linearised, unit: float, number: int, rows: Cells, members: Members, units: Units
) -> Cells:
    rows = _rescaled(unit, rows).recode([(v, np.arange(width)) for v, width in enumerate(domain.widths)], domain.layout)
    places, firsts = keys.group(rows.keys, rows.mask())
    entries = np.full(len(rows), 1 / unit), (places, Grouping.of(members).owners)
    sums = scipy.sparse.csr_array(entries, (len(firsts), units.weights.shape[1]))
    values = linearised.replicate_totals(number, sums, members, units)
    values[:, : UNITS + 1] = keys.sum_rows(rows.values, places, len(firsts))
    return Cells(rows.keys[firsts], values, domain.layout)


def _positive(cells: Cells) -> Cells:
    is_positive = cells.counts > 0
    return cells if is_positive.all() else cells.take(is_positive)


def reweighted(
    table: Table, chunks: Sequence[Chunk], calibrated: Calibrated, linearised: Linearised | None, are_own_cells: bool
) -> Table:
    """If the members `are_own_cells`, chunk for chunk, they need not be counted again."""
    rows = [tasks.submit(partial(_reweighted, calibrated), *chunk) for chunk in chunks]
    weight, records = tasks.total(tasks.submit(_weight_and_records, piece) for piece in rows)
    if not weight > 0:
        raise InputError(
            "The margins leave no record any weight. Check their counts, and that their labels are the data's."
        )
    unit = weight / records
    if linearised:
        count, wide = linearised.plan.count, table.domain
        df = design_df(table) or max(table.total - 1, 1)
        survey = Survey(count, df=df if linearised.is_exact else min(df, count), unit=unit, linearised=True)
        job = partial(_with_replicates, wide, linearised, unit)
        pieces = [tasks.submit(partial(job, number), rows[number], *chunk) for number, chunk in enumerate(chunks)]
    else:
        survey, wide = (
            replace(table.survey or Survey(sampled=table.total), split=None, unit=unit),
            by_group(table).domain,
        )
        pieces = [tasks.submit(partial(_rescaled, unit), piece) for piece in rows]
    if are_own_cells:
        whole = Table(table.domain, tuple(pieces), table.occupied, records, survey)
    else:
        whole = assemble(table.domain, wide, pieces, tasks.total(tasks.submit(len, piece) for piece in pieces), survey)
    return replace(whole.map(_positive), notes=table.notes)
