"""Carry a fit to new margins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from hugetab.controls.options import UpdateOptions
from hugetab.errors import InputError
from hugetab.steps import known_margins
from hugetab.steps.given import Given
from hugetab.steps.step import Outline, Sources, Step

if TYPE_CHECKING:
    from hugetab.controls.update import Update
    from hugetab.fitting.result import Fit


def arguments(fit: Fit, margins: Sequence[object]) -> Given:
    """Carry a fit to new margins, and keep its other interactions.

    Parameters
    ----------
    fit
        From `fit` or `search`. A smoothed one has no holes, and so can meet margins that its table cannot.
    margins
        As for `calibrate`, but of counts only. They may have a variable that the fit lacks, such as the area.

    Returns
    -------
    Update
        A fit with those margins and their `total`, and whether they are `met`.

    References
    ----------
    Purcell and Kish (1980), Postcensal estimates for local areas (or domains).

    Examples
    --------
    {dayton}
    >>> import pandas as pd
    >>> drinkers = pd.DataFrame({"alcohol": ["0", "1"], "count": [400, 600]})
    >>> updated = hugetab.update(hugetab.fit(table, ".^2"), [drinkers])
    >>> updated.met, updated.margin("marijuana").todense().round().tolist()
    (True, [700.0, 300.0])
    """
    return Given(earlier={"fit": fit}, frames=known_margins.entries_of(margins))


def run(given: Given, options: UpdateOptions) -> Update:
    from hugetab.controls.known import controls_of
    from hugetab.controls.update import update

    if given.is_posterior:
        raise InputError("update takes a fit's estimates, not a posterior's draws. Name the fit that it was drawn for.")
    fit = given.fit
    domain, reader = (
        fit.fitted.domain,
        known_margins.MarginReader(fit.fitted.domain, fit.reading, takes_new_variables=True),
    )
    listings = reader.listings(given, options)
    areas = {str(name) for listing in listings for name in listing.labels} - set(domain.names)
    result = update(fit, controls_of(listings, domain, areas), options.seed or 0)
    return replace(result, notices=(*reader.doubts, *result.notices))


def variables(options: UpdateOptions, outline: Outline) -> Sequence[str]:
    """The fit's, and those that the headers of the margins add."""
    from hugetab.reading.discover import discover
    from hugetab.reading.source import fold

    names = {fold(name): name for name in outline.fitted}
    for margin in options.margins:
        source = discover(margin, outline.fitted)[0]
        figures = {fold(margin.wide.count if margin.wide else margin.count or source.count or "count"), "se"}
        names |= {fold(column): column for column in source.columns if fold(column) not in {*names, *figures}}
    return list(names.values())


def finding(result: Update) -> str:
    return f"The fit was carried to a total of {result.total:,.0f}. {known_margins.how_near(result)}"


STEP: Step[UpdateOptions, Update] = Step(
    kind="update",
    options=UpdateOptions,
    run=run,
    result="hugetab.controls.update:Update",
    finding=finding,
    arguments=arguments,
    sources=lambda options: Sources([options.fit], "latest fit"),
    provides="fit",
    variables=variables,
    checks=known_margins.checks,
    plan=known_margins.plan,
)
