"""A synthetic population: whole units for each area, copied from a sample, that meet the areas' controls."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse

from hugetab.cluster import tasks
from hugetab.controls import diagnosis, notices, rounding
from hugetab.controls.allocation import UNITS_COLUMN, Allocation, AreaMoments, Batch
from hugetab.controls.area_controls import AreaControls
from hugetab.controls.areas import Areas
from hugetab.controls.dual import Goals
from hugetab.controls.known import Controls, goals_of
from hugetab.controls.members import Columns, Incidence
from hugetab.controls.results import Population
from hugetab.controls.sample import Sample, Types, read_sample
from hugetab.errors import InputError
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.factor import ratio
from hugetab.tables.columns import free_name
from hugetab.tables.dataset import Dataset
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table
from hugetab.tables.template import Column, Template

BATCH_AREAS, BATCH_VALUES, BATCH_UNITS = 64, 1 << 21, 1 << 20
# An exact control gives way by this share for each unit of its multiplier, so that controls which cannot all be met
# still have one solution. The swaps take it back.
GIVE = 1e-4
NEAR_ENOUGH = 0.01  # of a unit, before rounding
# The price of a miss, against 1 for an area's own control. Other areas can make up for a larger area's.
LARGER_PRICE, TOTAL_PRICE = 0.45, 10.0


def _summarise(types: Types) -> tuple[int, Array]:
    return len(types.shares), types.entries.powers(types.shares)


def _batches(regions: Array, sizes: Array, types: Sequence[tasks.Handle[Types]], widths: Sequence[int]) -> list[Batch]:
    """Of the areas that get any units. `widths` is what one area's work holds, in each region."""
    batches = []
    for region, (handle, width) in enumerate(zip(types, widths, strict=True)):
        areas = np.flatnonzero((regions == region) & (sizes > 0))
        most = np.clip(BATCH_VALUES // width, 1, BATCH_AREAS)
        loads = np.cumsum(np.maximum(sizes[areas] / BATCH_UNITS, 1 / most)) - 0.5 / most
        batches += [Batch(run, handle) for run in np.split(areas, np.flatnonzero(np.diff(loads // 1)) + 1) if len(run)]
    return batches


class _Rounding(NamedTuple):
    """A batch's task. Arrays of two axes are areas x columns."""

    sizes: Array
    multipliers: Array
    units: Array
    places: Array  # of each column in `misses`
    aims: Array  # what an area should add to each control; its miss is carried on to the next area under that control
    misses: rounding.Misses
    is_total: Array  # of a column
    seeds: tuple[int, ...]
    counts: SparseMatrix | None = None  # areas x types, if they have been rounded before


def _round(job: _Rounding, types: Types) -> tuple[SparseMatrix, Array]:
    """The counts, and each area's totals."""
    moments, rng, values = AreaMoments.of(types, job.sizes), generator(*job.seeds), job.misses.values.copy()
    rows, columns = (
        rounding.Compressed(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)
        for matrix in (moments.rows, moments.rows.tocsc())
    )
    # A type that the controls have driven out can still come in, if no other will do.
    weights = moments.weights(np.arange(len(job.sizes)), job.multipliers).T + 1e-12 * types.shares
    counts = np.zeros(weights.shape, np.int64) if job.counts is None else job.counts.toarray()
    for area, places in enumerate(job.places):
        own = np.ascontiguousarray(weights[area])
        if job.counts is None:
            counts[area] = rounding.systematic(own, job.units[area], rng)
            values[places] += types.entries.totals(counts[area].astype(float)) - job.aims[area]
        misses = rounding.Misses(values[places], job.misses.prices[places], job.misses.tolerances[places])
        # The total of persons comes in last: it bars every swap between households of different sizes.
        first_prices = misses.prices * ~job.is_total
        is_barred = job.counts is None and job.is_total.sum() > 1 and misses.prices[job.is_total][0] > 0
        for prices in [first_prices, misses.prices] if is_barred else [misses.prices]:
            rounding.swap(rows, columns, own, counts[area], misses._replace(prices=prices), int(rng.integers(1 << 31)))
        values[places] = misses.values
    return scipy.sparse.csr_array(counts), counts @ moments.rows


@dataclass(frozen=True)
class _Aims:
    """For each control: what whole units should come to, and how much that matters."""

    totals: Array
    prices: Array
    tolerances: Array


def _tolerances(controls: Controls, goals: Goals) -> Array:
    """A count is met by the whole number on either side of it, and a numeric total within half a typical amount."""
    return np.where(controls.is_count, 1 - 1e-6, goals.amount[0] / 2)


def _aims(layout: AreaControls, goals: Goals, unrounded: Array) -> _Aims:
    controls = layout.controls
    is_used, amount = np.isfinite(goals.targets[0]), np.where(controls.is_count, 1.0, goals.amount[0])
    prices = np.where(layout.is_total, TOTAL_PRICE, np.where(layout.is_own[layout.columns], 1.0, LARGER_PRICE))
    totals = np.where(is_used & (controls.se == 0), controls.targets, unrounded)
    tolerances = np.maximum(_tolerances(controls, goals), controls.se / 4)
    return _Aims(totals, is_used * prices / (amount + controls.se), tolerances)


def _whole_units(
    layout: AreaControls, allocation: Allocation, aims: _Aims, seed: int
) -> tuple[list[SparseMatrix], Array]:
    """Batches are rounded side by side. Then they take turns to remove what is left of the larger areas' misses."""
    index, unrounded = layout.index, allocation.area_totals
    shares = ratio(np.abs(unrounded), layout.summed(np.abs(unrounded))[index])
    area_aims = unrounded + shares * (aims.totals - layout.summed(unrounded))[index]
    units = np.rint(area_aims[:, UNITS_COLUMN]).astype(int)

    def job(number: int, misses: Array, counts: SparseMatrix | None = None) -> tasks.Handle[tuple[SparseMatrix, Array]]:
        areas, types = allocation.batches[number]
        used, places = np.unique(index[areas], return_inverse=True)
        own = rounding.Misses(misses[used], aims.prices[used], aims.tolerances[used])
        seeds, places = (seed, number, counts is None), places.reshape(len(areas), -1)
        task = _Rounding(
            allocation.sizes[areas],
            allocation.multipliers[areas],
            units[areas],
            places,
            area_aims[areas],
            own,
            layout.is_total[index[0]],
            seeds,
            counts,
        )
        return tasks.submit(partial(_round, task), types)

    totals, none = np.zeros(index.shape), np.zeros(len(aims.totals))
    rounded = tasks.gather([job(number, none) for number in range(len(allocation.batches))])
    for batch, (_, reached) in zip(allocation.batches, rounded, strict=True):
        totals[batch.areas] = reached
    misses = layout.summed(totals) - aims.totals
    for number, (areas, _) in enumerate(allocation.batches):
        larger = index[areas][:, ~layout.is_own]
        if ((np.abs(misses[larger]) > aims.tolerances[larger]) & (aims.prices[larger] > 0)).any():
            (rounded[number],) = tasks.gather([job(number, misses, rounded[number][0])])
            np.add.at(misses, index[areas], rounded[number][1] - totals[areas])
            totals[areas] = rounded[number][1]
    return [counts for counts, _ in rounded], totals


def _rows(
    labels: Mapping[str, Sequence[str]],
    first: int | None,
    counts: SparseMatrix,
    seeds: tuple[int, ...],
    sample: Sample,
    types: Types,
) -> pa.Table:
    """`first` is the number of the batch's first household, if there are any."""
    units = sample.draw(types.first + counts.indices, counts.data, generator(*seeds))
    areas = np.repeat(np.arange(counts.shape[0]), counts.sum(axis=1))
    columns = {name: pa.array(texts, pa.string()).dictionary_encode().take(areas) for name, texts in labels.items()}
    if first is not None:
        columns[free_name("synthetic_household", columns)] = pa.array(first + np.arange(len(units)))
    return sample.copies(units, columns)


def populate(table: Table, controls: Controls, areas: Areas, columns: Columns, seed: int) -> Population:
    layout = AreaControls.of(controls, areas, bool(columns.household))
    positions = [table.domain.index(name) if name in table.domain.names else 0 for name in controls.domain.names]
    incidence = Incidence(layout.stack, positions, layout.controls.margins, columns.numeric)
    regional = [name for name in areas.names if name in table.domain.names]
    sample = read_sample(table, columns, incidence, regional)
    codes = np.array([areas.codes(table.domain[table.domain.index(name)]) for name in regional], int)
    distinct, regions = np.unique(codes.reshape(len(regional), len(areas)).T, axis=0, return_inverse=True)
    types = [tasks.submit(methodcaller("types", region), sample) for region in distinct]
    kinds, powers = zip(*tasks.gather([tasks.submit(_summarise, one) for one in types]), strict=True)
    per_unit = np.array(powers)[regions].transpose(1, 0, 2)  # Σ d x, Σ d |x|, Σ d x² x areas x columns

    layout, sizes = layout.with_totals(per_unit[0])
    expected = np.array([layout.summed(power * sizes[:, None]) for power in per_unit])
    goals = goals_of(layout.controls, expected, record_weight=1.0)
    scale = goals.size * goals.amount
    give = np.where(layout.is_total, GIVE**2, GIVE) * scale
    goals = replace(goals, ridge=goals.ridge + give, tolerance=NEAR_ENOUGH * (goals.amount + GIVE * goals.size))
    batches = _batches(regions, sizes, types, [max(count, layout.stack.size**2) for count in kinds])
    if not batches:
        raise InputError("No area gets any unit: each has a total of 0, or lies where the sample has no record.")
    allocation = Allocation(batches, sizes, goals, layout.index, layout.is_own)
    allocation.solve()
    unrounded = layout.summed(allocation.area_totals)
    counts, totals = _whole_units(layout, allocation, _aims(layout, goals, unrounded), seed)

    firsts = np.cumsum([1, *(batch.sum() for batch in counts)]).tolist()
    parts = []
    for number, batch in enumerate(batches):
        labels = {name: areas.labels[name].iloc[batch.areas].tolist() for name in areas.names if name not in regional}
        job = partial(_rows, labels, firsts[number] if columns.household else None, counts[number], (seed, number))
        parts.append(tasks.submit(job, sample, batch.types))

    given = slice(len(controls.targets))
    has_records, tolerances = layout.summed(per_unit[1])[given] > 0, _tolerances(layout.controls, goals)[given]
    after = layout.summed(totals)[given]
    outcome = diagnosis.Outcome(
        controls, expected[0, given], after, has_records, tolerances, areas.nesting(controls.domain)
    )
    in_fractions = replace(outcome, after=unrounded[given], tolerance=tolerances / 2 + 10 * GIVE * goals.size[0, given])
    causes = [notices.no_whole_solution()] if in_fractions.met else []
    if not (in_fractions.met or allocation.is_settled.all()):
        causes.append(notices.margins_not_converged())
    doubts = [*areas.unknown_regions(table.domain), *diagnosis.explain(outcome, causes)]
    if areas.smallest and len(unknown := np.flatnonzero(np.isnan(controls.targets[layout.own_index]).all(axis=1))):
        doubts.append(notices.areas_without_controls(areas.labels[areas.smallest].iloc[unknown].tolist()))
    template = table.records.template if table.records else Template()
    template = template.with_columns({name: Column() for name in areas.names if name not in regional})
    summary = {
        **outcome.summary,
        "total_miss": float(np.abs(outcome.misses[controls.se == 0]).sum()),
        "areas": len(areas),
        "rows": tasks.total(tasks.submit(len, part) for part in parts),
        **({"households": firsts[-1] - 1} if columns.household else {}),
    }
    return Population(
        summary=summary,
        frames={"margins": outcome.frame},
        datasets={"population": Dataset(parts, template)},
        notices=tuple(doubts),
    )
