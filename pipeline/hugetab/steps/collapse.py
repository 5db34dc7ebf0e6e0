"""Merge levels at the least loss."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from hugetab.collapsing.options import CollapseOptions
from hugetab.errors import InputError, position
from hugetab.steps import notices
from hugetab.steps.given import Given
from hugetab.steps.step import Check, Outline, Sources, Step
from hugetab.wording import brief, counted

if TYPE_CHECKING:
    from hugetab.bayes.result import Posterior
    from hugetab.collapsing.result import Collapse
    from hugetab.fitting.result import Fit
    from hugetab.tables.table import Table


def arguments(table: Table, *, fit: Fit | Posterior | None = None) -> Given:
    """Merge levels, a pair at a time, at the least loss of information for each degree of freedom.

    Parameters
    ----------
    table
        One with no gaps.
    fit
        Its graph gives the neighbours, for ``within="neighbours"``.

    Returns
    -------
    Collapse
        The merges, their losses, and the collapsed `table`. With no rule to stop it, that table is the one given.

    References
    ----------
    Jackson, Gray and Fienberg (2008), Sequential category aggregation and partitioning approaches for multi-way
    contingency tables based on survey and census data.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> table = hugetab.tabulate(np.array([[10, 30], [20, 60], [50, 5]]), ["age", "owner"])
    >>> hugetab.collapse(table, merges=1).groups["age"]
    [['0', '1'], ['2']]
    """
    return Given(table, {"fit": fit} if fit is not None else {})


def run(given: Given, options: CollapseOptions) -> Collapse:
    from hugetab.collapsing.collapse import collapse
    from hugetab.selection.elimination import hierarchical_path

    table = given.table
    if not table.domain.complete:
        raise InputError("collapse needs every value. Use missing: level or drop, or `impute` first.")
    if options.within == "table":
        result = collapse(table, options, None, hierarchical_path(table))
        unused = [notices.fit_unused("within: table")] if given.earlier or options.fit else []
        return replace(result, notices=(*result.notices, *unused))
    if options.method == "exhaustive":
        raise InputError("method: exhaustive scores the whole table. Leave `within` out.")
    if not given.earlier:
        raise InputError("within: neighbours needs a graph. Put a `search` or a `fit` before this step.")
    return collapse(table, options, given.fit, None)


def hands_on(result: Collapse, folder: str, before: Table) -> Table:
    from hugetab.collapsing.merging import apply

    return apply(before, result.groups)


def sources(options: CollapseOptions) -> Sources:
    return Sources([options.fit], "latest fit", "allowed") if options.within == "neighbours" else Sources()


def checks(options: CollapseOptions, outline: Outline) -> Iterator[Check]:
    nested = [name for pair in options.nested_in.items() for name in pair]
    for key, names in (("fixed", options.fixed), ("apart", list(options.apart)), ("nested_in", nested)):
        yield from (Check(key, partial(position, name, outline.names)) for name in names)


def plan(options: CollapseOptions, names: Sequence[str], shape: Sequence[int]) -> str:
    return f"{options.method}, at most {sum(shape) - len(shape):,} merges"


def finding(result: Collapse) -> str:
    merges = counted(len(result.merges), "merge")
    if not result.stopped_by:
        return f"The whole path has {merges}. No stop rule was set, so the table goes on unchanged."
    return (
        f"After {merges} the table has {brief(result.cells)} cells and has lost {result.share_lost:.1%} of the "
        f"information. Cells that hold 1 or 2 units: {result.cells_of_1 + result.cells_of_2:,}."
    )


STEP: Step[CollapseOptions, Collapse] = Step(
    kind="collapse",
    options=CollapseOptions,
    run=run,
    result="hugetab.collapsing.result:Collapse",
    finding=finding,
    arguments=arguments,
    sources=sources,
    checks=checks,
    plan=plan,
    hands_on=hands_on,
)
