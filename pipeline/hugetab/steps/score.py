"""How well a fit foretells some rows."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pydantic import Field

from hugetab.errors import InputError
from hugetab.options import FromFit, RowFiles
from hugetab.steps.given import Given
from hugetab.steps.step import Sources, Step
from hugetab.wording import counted

if TYPE_CHECKING:
    from hugetab.fitting.result import Fit
    from hugetab.queries.results import Score


class ScoreOptions(FromFit):
    fit: str | None = Field(None, description="A `fit` or `search` step. Default: the latest fit.")
    data: RowFiles = Field([], description="Files of rows to score, such as held-out ones. Default: the input.")
    records: bool = Field(False, description="Also give the rows, each with its least likely answer given the rest.")


def arguments(fit: Fit) -> Given:
    """Give the mean log-likelihood and pseudo-log-likelihood of some rows under a fit.

    Parameters
    ----------
    fit
        From `fit` or `search`.

    Returns
    -------
    Score
        The means, and how many rows the fit gives no chance. With `records`, each row and its most suspect answer.

    References
    ----------
    Besag (1975) for the pseudo-likelihood, and Neal (2001) for the normaliser where no junction tree holds the model.

    Examples
    --------
    {dayton}
    >>> fit = hugetab.fit(table, ".^2")
    >>> round(hugetab.score(fit).mean_loglik - fit.loglik / fit.total, 6) == 0
    True
    """
    return Given(earlier={"fit": fit})


def run(given: Given, options: ScoreOptions) -> Score:
    from hugetab.queries.score import score
    from hugetab.steps.new_rows import rows_for

    if given.is_posterior:
        raise InputError("score takes a fit's estimates, not a posterior's draws. Name the fit that it was drawn for.")
    submit, template, doubts = rows_for(given.fit, given.rows(options, "data"), "score", are_weighted=True)
    return score(given.fit, submit, options.seed or 0, doubts, template if options.records else None)


def finding(result: Score) -> str:
    rows = counted(result.rows, "row")
    if result.mean_loglik is None:
        return f"Of {rows}, none that gives an answer has a chance under the fit."
    others = f", leaving out {result.impossible:,} that it gives no chance" if result.impossible else ""
    suspects = " Each row is listed with its most suspect answer." * ("records" in result.datasets)
    return (
        f"On {rows} the fit scores a mean log-likelihood of {result.mean_loglik:.3f} and a mean "
        f"pseudo-log-likelihood of {result.mean_pseudo_loglik:.3f}{others}.{suspects}"
    )


STEP: Step[ScoreOptions, Score] = Step(
    kind="score",
    options=ScoreOptions,
    run=run,
    result="hugetab.queries.results:Score",
    finding=finding,
    arguments=arguments,
    positional=["data"],
    sources=lambda options: Sources([options.fit], "latest fit"),
)
