"""Whole persons or households for each small area."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from hugetab.controls.options import PopulateOptions
from hugetab.steps import known_margins
from hugetab.steps.given import Given
from hugetab.steps.step import Step
from hugetab.wording import counted

if TYPE_CHECKING:
    from hugetab.controls.areas import Areas
    from hugetab.controls.results import Population
    from hugetab.tables.table import Table


def arguments(table: Table, margins: Sequence[object]) -> Given:
    """Copy whole persons or households from a sample into small areas, so that they meet the areas' controls.

    Parameters
    ----------
    table
        The sample. With `household`, households are copied whole.
    margins
        As for `calibrate`, but each may have a column for a level of geography that the sample lacks.

    Returns
    -------
    Population
        A row for each unit of the `population`, and whether the controls are `met`.

    References
    ----------
    Beckman, Baggerly and McKay (1996), Creating synthetic baseline populations.

    Examples
    --------
    >>> import hugetab, pandas as pd
    >>> table = hugetab.tabulate(pd.DataFrame({"sex": ["f", "f", "m"], "works": ["no", "yes", "yes"]}))
    >>> known = pd.DataFrame({"zone": list("aabb"), "sex": list("fmfm"), "count": [2, 1, 0, 4]})
    >>> result = hugetab.populate(table, [known])
    >>> result.met, result.population.to_pandas().value_counts(["zone", "works"]).sort_index().tolist()
    (True, [1, 2, 4])
    """
    return Given(table, frames=known_margins.entries_of(margins))


def _read_areas(given: Given, data: object) -> Areas:
    """A column that is a variable of the table is taken in that variable's levels."""
    from hugetab.controls.areas import Areas
    from hugetab.options import InputOptions
    from hugetab.reading.margin_files import Wanted, as_levels, open_table, read_table
    from hugetab.reading.source import fold

    domain, is_file = given.table.domain, isinstance(data, list)
    opened = open_table(None if is_file else data, InputOptions(path=data if is_file else []), domain.names, "areas")
    spelling = {fold(name): name for name in domain.names}
    labels, _ = read_table(opened, Wanted(opened.source.columns))
    labels = labels.rename(columns=lambda name: spelling.get(fold(name), name))
    for name in set(labels) & set(domain.names):
        labels[name] = as_levels(labels[name], domain[domain.index(name)], given.reading)
    return Areas.of(labels, opened.name)


def run(given: Given, options: PopulateOptions) -> Population:
    from hugetab.controls.areas import Areas
    from hugetab.controls.known import controls_of
    from hugetab.controls.populate import populate

    table, data = given.table, given.rows(options, "areas")
    areas = None if data is None else _read_areas(given, data)
    seed = areas.beside(table.domain) if areas else table.domain
    reader = known_margins.MarginReader(seed, given.reading, takes_new_variables=areas is None)
    listings = reader.listings(given, options)
    areas = areas or Areas.implied(listings, table.domain)
    controls = controls_of([areas.without_larger(one) for one in listings], areas.beside(table.domain), areas.names)
    result = populate(table, controls, areas, known_margins.further_columns(table, listings), options.seed or 0)
    return replace(result, notices=(*reader.doubts, *result.notices))


def finding(result: Population) -> str:
    households = f" in {counted(result.households, 'household')}" if "households" in result.summary else ""
    made = f"The population has {counted(result.rows, 'record')}{households}, in {counted(result.areas, 'area')}."
    return f"{made} {known_margins.how_near(result)}"


STEP: Step[PopulateOptions, Population] = Step(
    kind="populate",
    options=PopulateOptions,
    run=run,
    result="hugetab.controls.results:Population",
    finding=finding,
    arguments=arguments,
    checks=known_margins.checks,
    plan=known_margins.plan,
)
