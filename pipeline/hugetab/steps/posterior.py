"""Simulate the posterior of a fit's parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from hugetab.bayes.options import PosteriorOptions
from hugetab.errors import InputError
from hugetab.models import formula
from hugetab.steps import notices
from hugetab.steps.given import Given
from hugetab.steps.step import Check, Outline, Sources, Step
from hugetab.wording import counted

if TYPE_CHECKING:
    from hugetab.bayes.result import Posterior
    from hugetab.fitting.result import Fit


def arguments(fit: Fit | Posterior) -> Given:
    """Simulate the posterior of a fit's parameters, under the fit's prior.

    Parameters
    ----------
    fit
        From `fit` or `search`. A posterior stands for the fit that it was drawn for.

    Returns
    -------
    Posterior
        The draws, their summaries, and how well the chains mixed.

    References
    ----------
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.

    Examples
    --------
    {crime}
    >>> posterior = hugetab.posterior(hugetab.fit(table, "first*second"), draws=200, chains=2, burn_in=20, seed=1)
    >>> posterior.samples["coefficients"].shape
    (2, 200, 4)
    """
    return Given(earlier={"fit": fit})


def run(given: Given, options: PosteriorOptions) -> Posterior:
    from hugetab.bayes.posterior import posterior

    fit = given.fit
    queries = [formula.parse_query(text, fit.fitted.domain.names) for text in options.of]
    if queries:  # refused now, and not after the chains have run, if no junction tree holds them
        fit.fitted.beliefs("posterior probabilities", "Use `estimate`.", [query.scope for query in queries])
    if not len(fit.coefficients):
        raise InputError("The model has too many coefficients to draw. Fit a smaller one.")
    result, changed = posterior(fit, options, queries), options.model_dump(exclude_defaults=True)
    unused = [key for key in ("burn_in", "thin") if key in changed and options.method == "normal"]
    doubts = [notices.option_unused(key, "a method that runs chains") for key in unused]
    return replace(result, notices=(*result.notices, *doubts))


def checks(options: PosteriorOptions, outline: Outline) -> Iterator[Check]:
    yield from (Check("of", partial(formula.parse_query, text, outline.fitted)) for text in options.of)


def finding(result: Posterior) -> str:
    draws = f"{counted(result.chains, 'chain')} of {result.draws:,} draws"
    if not result.rhat:
        return f"{draws}."
    return f"{draws}: R-hat is at most {result.rhat:.3f} and the effective sample size at least {result.ess:,.0f}."


STEP: Step[PosteriorOptions, Posterior] = Step(
    kind="posterior",
    options=PosteriorOptions,
    run=run,
    result="hugetab.bayes.result:Posterior",
    finding=finding,
    allows_suppressed=True,
    allows_updated=False,
    arguments=arguments,
    sources=lambda options: Sources([options.fit], "latest fit"),
    provides="posterior",
    checks=checks,
)
