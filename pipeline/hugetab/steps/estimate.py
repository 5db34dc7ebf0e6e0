"""Probabilities and odds ratios under a fit."""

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
from hugetab.steps.step import Check, Outline, Step, named_or_latest

if TYPE_CHECKING:
    from hugetab.bayes.result import Posterior
    from hugetab.fitting.result import Fit
    from hugetab.queries.results import Estimate


class EstimateOptions(FromFit):
    of: str = Field(description="`A + B | C`: the joint probabilities of A and B, given C.")
    level: float = Field(0.95, gt=0, lt=1, description="Coverage of the intervals.")
    unseen: bool = Field(False, description="Predict the units in the structural zeros, and so the population's size.")


def arguments(fit: Fit | Posterior) -> Given:
    """Estimate probabilities under a fit, with errors and intervals; for two variables, their odds ratios too.

    Parameters
    ----------
    fit
        From `fit` or `search`; or from `posterior`, whose draws then give the means and the intervals.

    Returns
    -------
    Estimate
        A row for each probability, and for each odds ratio.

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
    return Given(earlier={"fit": fit})


def run(given: Given, options: EstimateOptions) -> Estimate:
    from hugetab.bayes.posterior import margin_draws
    from hugetab.bayes.result import Posterior
    from hugetab.queries.estimate import estimate
    from hugetab.queries.from_draws import estimate_from_draws
    from hugetab.queries.unseen import unseen

    query = formula.parse_query(options.of, given.fit.fitted.domain.names)
    if isinstance(posterior := given.fit_or_posterior, Posterior):
        if options.unseen:
            raise InputError("`unseen` takes a fit's estimates, not a posterior's draws. Name the fit.")
        draws = margin_draws(posterior, query)
        return estimate_from_draws(given.fit.fitted, query, draws, options.level, posterior.notices)
    if not options.unseen:
        return estimate(given.fit, query, options.level, options.seed or 0)
    frame, sizes, doubts = unseen(given.fit, query, options.level)
    result = estimate(given.fit, query, options.level, options.seed or 0)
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
    return f"The probabilities of {' and '.join(result.of)}{given}, with {result.level:.0%} intervals."


STEP: Step[EstimateOptions, Estimate] = Step(
    kind="estimate",
    options=EstimateOptions,
    run=run,
    result="hugetab.queries.results:Estimate",
    finding=finding,
    allows_suppressed=True,
    arguments=arguments,
    positional=["of"],
    sources=named_or_latest,
    checks=checks,
)
