"""Search for a model, and fit the one found."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from hugetab.errors import InputError, position
from hugetab.models import formula
from hugetab.selection.options import SearchOptions
from hugetab.steps import fit
from hugetab.steps.given import Given
from hugetab.steps.step import Check, Outline, Step
from hugetab.steps.unused import unused_options

if TYPE_CHECKING:
    from hugetab.selection.result import Search
    from hugetab.tables.table import Table


def arguments(table: Table) -> Given:
    """Search for a model, and fit the one found.

    Parameters
    ----------
    table
        From `tabulate`, `collapse` or `impute`.

    Returns
    -------
    Search
        The fit of the model chosen, the path that led to it, and why the search stopped.

    References
    ----------
    Gauraha (2016), Graphical log-linear models: fundamental concepts and applications.
    Vinciotti and Wit (2026), Loglinear modelling of huge contingency tables.

    Examples
    --------
    {dayton}
    >>> search = hugetab.search(table, models="pairwise", criterion="bic")
    >>> len(search.edges), search.stopped_by
    (3, 'no move left')
    """
    return Given(table)


def run(given: Given, options: SearchOptions) -> Search:
    from hugetab.selection.search import search
    from hugetab.steps.known_terms import known_terms

    if given.table.domain.has_latent:
        raise InputError("A search cannot place latent variables. Use `fit`, or search after `impute`.")
    found = search(given.table, options, known_terms(given.table, given.rows(options, "offset")))
    return replace(found, reading=given.reading, notices=(*found.notices, *unused_options(options, found)))


def checks(options: SearchOptions, outline: Outline) -> Iterator[Check]:
    for key, edges in (("keep", options.keep), ("forbid", options.forbid)):
        yield from (Check(key, partial(position, name, outline.names)) for edge in edges for name in edge)
    if options.start not in ("auto", "independence", "saturated"):
        yield Check("start", partial(formula.parse_ordinary, options.start, outline.names))
    yield from fit.nugget_checks(options, outline)


def plan(options: SearchOptions, names: Sequence[str], shape: Sequence[int]) -> str:
    return f"{options.method} by {options.criterion} over {math.comb(len(names), 2):,} possible edges"


STEP: Step[SearchOptions, Search] = Step(
    kind="search",
    options=SearchOptions,
    run=run,
    result="hugetab.selection.result:Search",
    finding=fit.finding,
    allows_suppressed=True,
    arguments=arguments,
    provides="fit",
    checks=checks,
    plan=plan,
)
