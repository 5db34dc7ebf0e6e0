"""Draw synthetic rows from a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from hugetab.options import FromFit
from hugetab.steps.given import Given
from hugetab.steps.step import Sources, Step
from hugetab.wording import counted

if TYPE_CHECKING:
    from hugetab.bayes.result import Posterior
    from hugetab.fitting.result import Fit
    from hugetab.notices import Notice
    from hugetab.queries.results import Synthesis


class SynthesizeOptions(FromFit):
    rows: int | None = Field(None, ge=1, description="Default: as many as were fitted.")
    parameters: Literal["estimate", "posterior"] = Field("estimate", description="`posterior`: draw them first.")


def arguments(fit: Fit | Posterior) -> Given:
    """Draw synthetic rows from a fit, or from one draw of a posterior.

    Parameters
    ----------
    fit
        From `fit`, `search` or `posterior`.

    Returns
    -------
    Synthesis
        The rows, and how they were drawn.

    References
    ----------
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.

    Examples
    --------
    {dayton}
    >>> hugetab.synthesize(hugetab.fit(table, ".^2"), 100, seed=1).synthetic.to_pandas().shape
    (100, 3)
    """
    return Given(earlier={"fit": fit})


def run(given: Given, options: SynthesizeOptions) -> Synthesis:
    from hugetab.bayes.posterior import any_draw, parameter_draws
    from hugetab.bayes.result import Posterior
    from hugetab.queries.synthesize import synthesize

    source, seed, parameters = given.fit_or_posterior, options.seed or 0, options.parameters
    doubts: list[Notice] = []
    if isinstance(source, Posterior):
        fitted, parameters = any_draw(source, seed), "posterior"
    elif parameters == "posterior":
        (fitted,) = parameter_draws(source, 1, seed, doubts)
    else:
        fitted = source.fitted
    return synthesize(fitted, options.rows or round(fitted.total), parameters, seed, doubts)


def sources(options: SynthesizeOptions) -> Sources:
    return Sources([options.fit], "latest fit", "preferred" if options.parameters == "posterior" else "allowed")


def finding(result: Synthesis) -> str:
    return f"{counted(result.rows, 'synthetic row')} drawn from the fit."


STEP: Step[SynthesizeOptions, Synthesis] = Step(
    kind="synthesize",
    options=SynthesizeOptions,
    run=run,
    result="hugetab.queries.results:Synthesis",
    finding=finding,
    arguments=arguments,
    positional=["rows"],
    sources=sources,
)
