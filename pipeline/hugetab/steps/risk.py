"""The risk that a sample's records are recognised."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from pydantic import Field

from hugetab.errors import InputError
from hugetab.options import FromFit
from hugetab.steps.given import Given
from hugetab.steps.step import Sources, Step
from hugetab.wording import counted

if TYPE_CHECKING:
    from hugetab.disclosure.result import Risk
    from hugetab.fitting.result import Fit


class RiskOptions(FromFit):
    fit: str | None = Field(None, description="A `fit` or `search` step, over the key variables. Default: the latest.")
    population: float | None = Field(None, gt=0, description="Its size. Default: the sum of the weights.")
    choose: bool = Field(False, description="Choose a model of the fit's variables that suits this purpose.")


def arguments(fit: Fit) -> Given:
    """Estimate how many records that are unique in the sample could be recognised in the population.

    Parameters
    ----------
    fit
        From `fit` or `search`. Its variables are the keys: those that an intruder could know.

    Returns
    -------
    Risk
        The expected population uniques and correct matches, whether the model suits the purpose, and each record's
        risk.

    References
    ----------
    Skinner and Shlomo (2008), Assessing identification risk in survey microdata using log-linear models.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> table = hugetab.tabulate(np.array([[1, 4], [3, 12]]))
    >>> risk = hugetab.risk(hugetab.fit(table, "."), population=40)
    >>> risk.sample_uniques, round(risk.tau1, 3)
    (1, 0.368)
    """
    return Given(earlier={"fit": fit})


def run(given: Given, options: RiskOptions) -> Risk:
    from hugetab.disclosure.risk import risk
    from hugetab.tables.stream import stream

    if given.is_posterior:
        raise InputError("risk takes a fit's estimates, not a posterior's draws. Name the fit that it was drawn for.")
    fit = given.fit
    rows = partial(stream, fit.table or fit.data("risk"), fit.fitted.domain)
    return risk(fit, options.population, options.choose, rows, options.seed or 0)


def finding(result: Risk) -> str:
    scope = "This assesses the real file that was fitted, and no synthetic rows."
    keys = counted(len(result.keys), "key")
    if not result.sample_uniques:
        return f"No record of {result.records:,} is unique in the sample on its {keys}. {scope}"
    bound = f" (upper bound {result.tau1_upper:,.1f})" if "tau1_upper" in result.summary else ""
    return (
        f"Of {counted(result.records, 'record')}, {result.sample_uniques:,} are unique in the sample on their {keys}. "
        f"About {result.tau1:,.1f} of those{bound} are expected to be unique in the population too, and matching each "
        f"to someone who shares its keys would be right {result.tau2:,.1f} times. {scope}"
    )


STEP: Step[RiskOptions, Risk] = Step(
    kind="risk",
    options=RiskOptions,
    run=run,
    result="hugetab.disclosure.result:Risk",
    finding=finding,
    arguments=arguments,
    sources=lambda options: Sources([options.fit], "latest fit"),
)
