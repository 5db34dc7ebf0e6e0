"""Weights that meet known margins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from hugetab.controls.options import CalibrateOptions
from hugetab.steps import known_margins
from hugetab.steps.given import Given
from hugetab.steps.step import Step

if TYPE_CHECKING:
    from hugetab.controls.results import Calibration
    from hugetab.tables.dataset import Dataset
    from hugetab.tables.table import Table


def arguments(table: Table, margins: Sequence[object]) -> Given:
    """Change a sample's weights as little as possible, so that it meets known margins.

    Parameters
    ----------
    table
        The sample. With `household`, the records of a household share one weight.
    margins
        Files or frames, each with a column for some variables, `count`, and perhaps `se`. An entry may be a mapping:
        `path` is the file or frame, `of` a numeric column that it totals, and ``per="household"`` counts households.

    Returns
    -------
    Calibration
        The rows with their `weights`, whether the controls are `met`, and a `table` whose errors allow for them.

    References
    ----------
    Deville and Särndal (1992), Calibration estimators in survey sampling.

    Examples
    --------
    >>> import hugetab, pandas as pd
    >>> table = hugetab.tabulate(pd.DataFrame({"sex": ["f", "f", "m"], "works": ["no", "yes", "yes"]}))
    >>> result = hugetab.calibrate(table, [pd.DataFrame({"sex": ["f", "m"], "count": [50, 50]})])
    >>> result.met, result.weights.to_pandas().calibrated_weight.round(6).tolist()
    (True, [25.0, 25.0, 50.0])
    """
    return Given(table, frames=known_margins.entries_of(margins))


def _with_rows(table: Table, weights: Dataset, before: Table) -> Table:
    from hugetab.reading.records import Records
    from hugetab.reading.reweighted import Reweighted

    records = before.records
    if isinstance(records, Records) and records.has_rows and table.survey and table.survey.unit:
        records = Reweighted.of(records, weights, table.survey.unit)
    return replace(table, records=records)


def run(given: Given, options: CalibrateOptions) -> Calibration:
    from hugetab.controls.calibrate import calibrate
    from hugetab.controls.known import controls_of

    table = given.table
    reader = known_margins.MarginReader(table.domain, given.reading)
    listings = reader.listings(given, options)
    columns = known_margins.further_columns(table, listings)
    result = calibrate(table, controls_of(listings, table.domain), columns, options)
    assert result.table is not None
    return replace(
        result, table=_with_rows(result.table, result.weights, table), notices=(*reader.doubts, *result.notices)
    )


def hands_on(result: Calibration, folder: str, before: Table) -> Table:
    from hugetab.storage.results import load_table

    return _with_rows(load_table(folder), result.weights, before)


def finding(result: Calibration) -> str:
    factor = result.spread.iloc[-1]
    return (
        f"{known_margins.how_near(result)} Weights changed by factors of {factor['minimum']:.3g} to "
        f"{factor['maximum']:.3g}, and the effective sample size went from {result.effective_size_before:,.0f} to "
        f"{result.effective_size_after:,.0f}."
    )


STEP: Step[CalibrateOptions, Calibration] = Step(
    kind="calibrate",
    options=CalibrateOptions,
    run=run,
    result="hugetab.controls.results:Calibration",
    finding=finding,
    arguments=arguments,
    checks=known_margins.checks,
    plan=known_margins.plan,
    hands_on=hands_on,
)
