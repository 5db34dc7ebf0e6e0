"""Calibration: the weights nearest to a sample's own that meet known margins (Deville and Särndal, 1992)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.controls import diagnosis, dual, notices
from hugetab.controls.bounds import Bounds, least_widening
from hugetab.controls.distances import Distance
from hugetab.controls.known import Controls
from hugetab.controls.linearised import linearise
from hugetab.controls.members import Chunk, Columns, Incidence, Members, read_members, unit_of
from hugetab.controls.options import CalibrateOptions
from hugetab.controls.results import Calibration
from hugetab.controls.reweighting import reweighted
from hugetab.controls.seed import Seed
from hugetab.controls.units import Units, Weighing
from hugetab.controls.weights import Calibrated, weigh_rows
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.surveys.variance import by_group
from hugetab.tables.dataset import Dataset
from hugetab.tables.table import Table, average, kish_effect
from hugetab.tables.template import Template


def _extremes(weighing: Weighing, multipliers: Array, units: Units) -> Bounds:
    factors = weighing.factors(multipliers, units)
    return float(factors.min(initial=math.inf)), float(factors.max(initial=-math.inf))


def _within(seed: Seed, bounds: Bounds) -> Bounds | None:
    """Any distance meets the same controls within the same bounds, and the linear one takes fewest steps."""
    distance = Distance("linear", *bounds)
    solved = seed.solve(distance)
    if not seed.is_reached(solved):
        return None
    job = partial(_extremes, Weighing(distance), solved.values[0])
    lows, highs = zip(*tasks.gather([tasks.submit(job, chunk) for chunk in seed.chunks]), strict=True)
    return min(lows), max(highs)


def _causes(seed: Seed, solved: dual.Multipliers, bounds: Bounds | None) -> list[Notice]:
    if seed.is_reached(solved):
        return []
    causes = [] if solved.is_settled[0] else [notices.margins_not_converged()]
    if bounds and (enough := least_widening(bounds, partial(_within, seed))):
        causes.append(notices.bounds_too_tight(bounds, enough))
    return causes


def _cell_chunks(table: Table, incidence: Incidence) -> list[Chunk]:
    members = [tasks.submit(partial(Members.of_cells, unit_of(table)), chunk) for chunk in by_group(table).chunks]
    return [(chunk, tasks.submit(incidence.units, chunk)) for chunk in members]


def _merged(table: Table, incidence: Incidence, chunks: Sequence[Chunk]) -> Sequence[Chunk]:
    """Cells that agree on every control get one factor, so the solver may take them together."""
    scope = tuple(sorted(incidence.positions))
    if not scope or math.prod(table.domain.widths[v] for v in scope) >= by_group(table).occupied:
        return chunks
    narrow = replace(table, survey=table.survey and replace(table.survey, split=None), copies=()).project(scope)
    return _cell_chunks(narrow, replace(incidence, positions=[scope.index(v) for v in incidence.positions]))


def _of_imputed(table: Table, incidence: Incidence, calibrated: Calibrated) -> Table:
    """The controls are by variables that were observed, so the same factors serve every copy."""
    return average(
        [
            reweighted(copy, _cell_chunks(copy, incidence), calibrated, None, by_group(copy) is copy)
            for copy in table.copies
        ]
    )


def calibrate(table: Table, controls: Controls, columns: Columns, options: CalibrateOptions) -> Calibration:
    """Replicate weights are each calibrated in turn. Any other design is linearised."""
    if table.survey and table.survey.linearised:
        raise InputError("This table is calibrated already. Give all the margins to one calibrate step.")
    if table.copies and not (table.records and table.records.has_rows):
        raise InputError("Imputed copies can be calibrated only with the input's rows, which a loaded table lacks.")
    positions = [table.domain.index(name) for name in controls.domain.names]
    incidence = Incidence(controls.stack, positions, controls.margins, columns.numeric)
    needs_rows = bool(columns.household or columns.numeric)
    if needs_rows:
        chunks = [(members, tasks.submit(incidence.units, members)) for members in read_members(table, columns)]
    else:
        chunks = _cell_chunks(table, incidence)
    units = [chunk for _, chunk in (chunks if needs_rows else _merged(table, incidence, chunks))]
    record_weight = unit_of(table) * (kish_effect(table) if table.survey else 1.0)
    seed = Seed.of(controls, units, record_weight, may_inflate=not options.bounds)
    distance = Distance(options.method, *options.bounds or ())
    solved = seed.solve(distance)
    outcome = seed.outcome(solved.totals[0])
    doubts = diagnosis.explain(outcome, _causes(seed, solved, options.bounds))

    count = table.survey.replicates if table.survey else 0
    replicates = [seed.solve(distance, solved.values, k + 1) for k in range(count)]
    if outcome.met and (missed := sum(not seed.is_reached(one) for one in replicates)):
        doubts.append(notices.replicates_miss_controls(missed, count))
    multipliers = np.vstack([one.values for one in [solved, *replicates]])
    calibrated = Calibrated(Weighing(distance, seed.inflation), multipliers)
    parts, spread, uneven = weigh_rows(table, columns, incidence, calibrated, chunks)
    if spread.negative:
        doubts.append(notices.negative_weights(round(spread.negative)))
    if uneven:
        doubts.append(notices.household_weights_averaged(uneven))

    linearised = None
    if not (count or table.copies):
        linearised = linearise(table, chunks, calibrated, seed.goals, controls.se, options.seed or 0)
    if not (count or linearised):
        doubts.append(notices.calibration_not_in_errors("has imputed copies" if table.copies else "is too large"))
    if linearised and not linearised.is_exact:
        doubts.append(notices.calibrated_errors_grouped(linearised.plan.count))
    if table.copies:
        handed_on = _of_imputed(table, incidence, calibrated)
    else:
        handed_on = reweighted(table, chunks, calibrated, linearised, not needs_rows and by_group(table) is table)

    before, after, _ = spread.effective_sizes
    sizes = {"effective_size_before": before, "effective_size_after": after}
    return Calibration(
        summary={**outcome.summary, "method": options.method, **sizes},
        frames={"margins": outcome.frame, "spread": spread.frame()},
        datasets={"weights": Dataset(parts, table.records.template if table.records else Template())},
        notices=tuple(doubts),
        table=handed_on,
    )
