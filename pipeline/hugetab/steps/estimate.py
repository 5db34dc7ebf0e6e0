"""Probabilities and odds ratios under a fit."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from pydantic import Field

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

    query = formula.parse_query(options.of, given.fit.fitted.domain.names)
    if isinstance(posterior := given.fit_or_posterior, Posterior):
        draws = margin_draws(posterior, query)
        return estimate_from_draws(given.fit.fitted, query, draws, options.level, posterior.notices)
    return estimate(given.fit, query, options.level, options.seed or 0)


def checks(options: EstimateOptions, outline: Outline) -> Iterator[Check]:
    yield Check("of", partial(formula.parse_query, options.of, outline.fitted))


def finding(result: Estimate) -> str:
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
