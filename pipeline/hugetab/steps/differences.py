"""What differs between years, regions or other groups."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from pydantic import Field

from hugetab.errors import position
from hugetab.options import Label, StepOptions
from hugetab.steps.given import Given
from hugetab.steps.step import Check, Outline, Step
from hugetab.wording import counted

if TYPE_CHECKING:
    from hugetab.groups.result import Differences
    from hugetab.tables.table import Table

NAMED = 3


class DifferencesOptions(StepOptions):
    by: Label = Field(description="The variable whose levels are compared, such as the year or the region.")


def arguments(table: Table) -> Given:
    """Test each margin and each two-way association for a difference between groups, and rank them by its size.

    Parameters
    ----------
    table
        With the records of all the groups.

    Returns
    -------
    Differences
        The tests, which allow for the design and for their number, and a table for each.

    References
    ----------
    Rao and Scott (1984) for the tests under a design, and Holm (1979) for their number.

    Examples
    --------
    {dayton}
    >>> found = hugetab.differences(table, by="marijuana").differences
    >>> found["term"][found["p_adjusted"] < 0.05].tolist()
    ['cigarette', 'alcohol']
    """
    return Given(table)


def run(given: Given, options: DifferencesOptions) -> Differences:
    from hugetab.groups.differences import differences

    return differences(given.table, given.table.domain.index(options.by), options.seed or 0)


def checks(options: DifferencesOptions, outline: Outline) -> Iterator[Check]:
    yield Check("by", partial(position, options.by, outline.names))


def finding(result: Differences) -> str:
    from hugetab.groups.result import LEVEL

    tests, between = result.differences, f"between the {len(result.groups)} levels of {result.by}"
    if not result.significant:
        return f"In {counted(result.tests, 'test')}, nothing differs {between} by more than chance would explain."
    largest = tests.loc[tests["p_adjusted"] < LEVEL, ["from", "to"]].head(NAMED).to_numpy()
    named = [
        f"the association of {first} and {second}" if second else f"the shares of {first}" for first, second in largest
    ]
    return (
        f"Differences {between} show in {result.significant:,} of {result.tests:,} margins and associations. "
        f"The largest is in {'; then '.join(named)}."
    )


STEP: Step[DifferencesOptions, Differences] = Step(
    kind="differences",
    options=DifferencesOptions,
    run=run,
    result="hugetab.groups.result:Differences",
    finding=finding,
    arguments=arguments,
    positional=["by"],
    checks=checks,
)
