"""Fill the gaps, once or several times."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from hugetab.errors import InputError
from hugetab.imputation import notices
from hugetab.options import FromFit
from hugetab.steps.given import Given
from hugetab.steps.notices import fit_unused
from hugetab.steps.step import Sources, Step
from hugetab.wording import counted

if TYPE_CHECKING:
    from hugetab.bayes.result import Posterior
    from hugetab.fitting.result import Fit
    from hugetab.imputation.filling import Imputer
    from hugetab.imputation.result import Imputation
    from hugetab.notices import Notice
    from hugetab.tables.domain import Scope
    from hugetab.tables.table import Table


class ImputeOptions(FromFit):
    method: Literal["model", "chained"] | None = Field(None, description="Default: `model` if there is a fit.")
    copies: int = Field(1, ge=1, le=1000, description="Completed data sets, each from its own parameter draw.")


def arguments(table: Table | Fit | Posterior, fit: Fit | Posterior | None = None) -> Given:
    """Fill the gaps by draws: from a model, or by chained equations.

    Parameters
    ----------
    table
        The table with its gaps; or a fit or a posterior, to draw from it for its own table.
    fit
        The fit or posterior to draw from. Default: chained equations.

    Returns
    -------
    Imputation
        The completed rows of each copy, and the completed `table`, on which a fit is pooled.

    References
    ----------
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.
    Rubin (1987), Multiple imputation for nonresponse in surveys.

    Examples
    --------
    {crime}
    >>> imputation = hugetab.impute(hugetab.fit(table, "first*second"), copies=5, seed=1)
    >>> int(imputation.completed[0].to_pandas()["count"].sum()), hugetab.fit(imputation.table, "first*second").copies
    (641, 5)
    """
    from hugetab.bayes.result import Posterior
    from hugetab.fitting.result import Fit

    if not isinstance(table, Fit | Posterior):
        return Given(table, {"fit": fit} if fit is not None else {})
    if fit is not None and fit is not table:
        raise InputError("impute was given two fits. Pass one, or a table and one.")
    given = Given(earlier={"fit": table})
    if given.fit.table is None:
        raise InputError("impute needs the fit's data. Load the fit with hugetab.load(folder, table=...).")
    return replace(given, current=given.fit.table)


def _imputed_by(fit: Fit, table: Table) -> Scope:
    """The variables that the fit can fill, if it suits the table."""
    domain, theirs = table.domain, fit.fitted.domain
    scope = domain.scope(theirs.names)
    if theirs.complete or tuple(domain[v] for v in scope) != theirs.variables:
        raise InputError(
            "method: model needs a fit to this table with its gaps. Set missing: model, or use method: chained."
        )
    if any(0 < len({v for v, _ in block} & set(scope)) < len(block) for block in domain.zeros):
        raise InputError(
            "The fit leaves out a variable of structural_zeros, so its draws could fall in one. "
            "Add that variable to its model."
        )
    return scope


def _from_model(given: Given, table: Table, options: ImputeOptions, doubts: list[Notice]) -> list[Imputer]:
    from hugetab.bayes.posterior import parameter_draws
    from hugetab.fitting.inference.draws import GivenAnswers

    fitted, seed = given.fit.fitted, options.seed or 0
    if left := [v.name for v in table.domain.variables if v.coarse and v.name not in fitted.domain.names]:
        doubts.append(notices.gaps_remain(left))
    if given.fit.summary.get("identified") is False:
        doubts.append(notices.imputed_unidentified())
    if fitted.is_tangled:
        doubts.append(notices.filled_by_gibbs())
    is_proper = options.copies > 1 or given.is_posterior  # Rubin's word, for drawing the parameters too
    models = parameter_draws(given.fit_or_posterior, options.copies, seed, doubts) if is_proper else [fitted]
    return [GivenAnswers(model, model.domain, seed) for model in models]


def run(given: Given, options: ImputeOptions) -> Imputation:
    from hugetab.imputation.chained import equations
    from hugetab.imputation.filling import impute
    from hugetab.tables.gaps import open_gaps

    method = options.method or ("model" if given.earlier else "chained")
    if method == "model" and not given.earlier:
        raise InputError(
            "method: model draws from a fit, and there is none. Put a `fit` first, or use method: chained."
        )
    if given.table.survey and given.table.survey.linearised:
        raise InputError(
            "impute cannot follow calibrate. Impute first, or fit the calibrated table with missing: model."
        )
    table, seed = open_gaps(given.table), options.seed or 0
    if table.domain.complete:
        raise InputError(
            "There is nothing to impute: no value is missing. If some labels mean missing, list them in input.missing."
        )
    doubts = [fit_unused("method: chained")] if method == "chained" and options.fit else []
    if method == "model":
        scope = _imputed_by(given.fit, table)
        imputers = _from_model(given, table, options, doubts)
    elif table.domain.has_latent:
        raise InputError("Chained equations cannot impute a latent variable. Use method: model.")
    else:
        scope = tuple(range(len(table.domain)))
        imputers = list(equations(table, options.copies, seed, doubts))
    if options.copies == 1:
        doubts.append(notices.single_copy())
    return impute(table, imputers, scope, method, seed, doubts)


def hands_on(result: Imputation, folder: str, before: Table) -> Table:
    from hugetab.storage.results import load_table

    return replace(load_table(folder), records=before.records)


def sources(options: ImputeOptions) -> Sources:
    if options.method == "chained":
        return Sources()
    return Sources([options.fit], "latest fit" if options.method else "latest fit, if any", "preferred")


def finding(result: Imputation) -> str:
    copies = "1 copy" if result.copies == 1 else f"{result.copies} copies"
    variables = counted(len(result.imputed), "variable")
    return f"{sum(result.imputed.values()):,.0f} values of {variables} were imputed, in {copies}."


STEP: Step[ImputeOptions, Imputation] = Step(
    kind="impute",
    options=ImputeOptions,
    run=run,
    result="hugetab.imputation.result:Imputation",
    finding=finding,
    arguments=arguments,
    sources=sources,
    hands_on=hands_on,
)
