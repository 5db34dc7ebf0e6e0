"""Probabilities and odds ratios, under a fit or from a table alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from pydantic import Field

from hugetab.errors import InputError
from hugetab.models import formula
from hugetab.options import FromFit
from hugetab.steps.given import Given
from hugetab.steps.step import Check, Outline, Sources, Step

if TYPE_CHECKING:
    from hugetab.bayes.result import Posterior
    from hugetab.fitting.result import Fit
    from hugetab.queries.results import Estimate
    from hugetab.tables.table import Table


class EstimateOptions(FromFit):
    fit: str | None = Field(
        None, description="A `fit`, `search` or `posterior` step. Default: the latest fit or, with none, the table."
    )
    of: str = Field(description="`A + B | C`: the joint probabilities of A and B, given C.")
    level: float = Field(0.95, gt=0, lt=1, description="Coverage of the intervals.")
    shrink: bool = Field(
        False, description="Bring in, smoothed, what the model leaves out of this table. Use it for small domains."
    )
    unseen: bool = Field(False, description="Predict the units in the structural zeros, and so the population's size.")


def arguments(fit: Fit | Posterior | Table) -> Given:
    """Estimate probabilities, with errors and intervals; for two variables, their odds ratios too.

    Parameters
    ----------
    fit
        From `fit` or `search`; or from `posterior`, whose draws then give the means and the intervals. A table
        gives direct estimates, with no model.

    Returns
    -------
    Estimate
        A row for each probability, with the direct estimate beside it, and for each odds ratio.

    References
    ----------
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.

    Examples
    --------
    {dayton}
    >>> estimate = hugetab.estimate(hugetab.fit(table, ".^2"), "alcohol + marijuana | cigarette")
    >>> estimate.odds_ratios["odds_ratio"].round(1).tolist()
    [19.8, 19.8]
    """
    from hugetab.tables.table import Table

    return Given(fit) if isinstance(fit, Table) else Given(earlier={"fit": fit})


def run(given: Given, options: EstimateOptions) -> Estimate:
    from hugetab.bayes.posterior import margin_draws
    from hugetab.bayes.result import Posterior
    from hugetab.queries.estimate import estimate, estimate_directly, estimate_shrunken
    from hugetab.queries.from_draws import estimate_from_draws
    from hugetab.queries.unseen import unseen

    seed = options.seed or 0
    if options.unseen and (options.shrink or not given.earlier):
        raise InputError("`unseen` extrapolates a fit's own terms. Give it a fit, and leave `shrink` out.")
    if not given.earlier:
        query = formula.parse_query(options.of, given.table.domain.names)
        if options.shrink:
            return estimate_shrunken(given.table, None, query, options.level, seed)
        return estimate_directly(given.table, query, options.level)
    query = formula.parse_query(options.of, given.fit.fitted.domain.names)
    if isinstance(posterior := given.fit_or_posterior, Posterior):
        if options.unseen or options.shrink:
            option = "unseen" if options.unseen else "shrink"
            raise InputError(f"`{option}` takes a fit's estimates, not a posterior's draws. Name the fit.")
        draws = margin_draws(posterior, query)
        return estimate_from_draws(given.fit, query, draws, options.level, posterior.notices)
    if options.shrink:
        return estimate_shrunken(given.fit.data("`shrink`"), given.fit, query, options.level, seed)
    if not options.unseen:
        return estimate(given.fit, query, options.level, seed)
    frame, sizes, doubts = unseen(given.fit, query, options.level)
    result = estimate(given.fit, query, options.level, seed)
    doubts += [one for one in result.notices if one.code != "probabilities-on-boundary"]  # as the unseen cell must be
    frames = {"unseen": frame, **result.frames}
    return replace(result, summary={**result.summary, **sizes}, frames=frames, notices=tuple(doubts))


def checks(options: EstimateOptions, outline: Outline) -> Iterator[Check]:
    yield Check("of", partial(formula.parse_query, options.of, outline.fitted))


def finding(result: Estimate) -> str:
    if result.summary.get("population_size"):
        return (
            f"With the units that no list holds, the population is about {result.population_size:,.0f} "
            f"({result.level:.0%} interval {result.population_size_lower:,.0f} to {result.population_size_upper:,.0f})."
        )
    given = f" given {' and '.join(result.given)}" if result.given else ""
    ways = {"direct": ", from the data alone", "shrunken": ", shrunk towards a model"}
    way = ways.get(result.summary.get("method", ""), "")
    text = f"The probabilities of {' and '.join(result.of)}{given}{way}, with {result.level:.0%} intervals."
    is_contradicted = any(notice.code == "data-contradicts-estimates" for notice in result.notices)
    return text + " The data contradicts them." * is_contradicted


STEP: Step[EstimateOptions, Estimate] = Step(
    kind="estimate",
    options=EstimateOptions,
    run=run,
    result="hugetab.queries.results:Estimate",
    finding=finding,
    allows_suppressed=True,
    arguments=arguments,
    positional=["of"],
    sources=lambda options: Sources([options.fit], "latest fit, if any", "allowed"),
    checks=checks,
)
