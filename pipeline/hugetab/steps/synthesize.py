"""Draw synthetic rows from a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from hugetab.errors import InputError
from hugetab.options import FromFit, RowFiles
from hugetab.steps.given import Given
from hugetab.steps.step import Sources, Step
from hugetab.wording import counted, some

if TYPE_CHECKING:
    from hugetab.bayes.result import Posterior
    from hugetab.fitting.result import Fit
    from hugetab.notices import Notice
    from hugetab.synthesis.result import Synthesis


class SynthesizeOptions(FromFit):
    rows: int | None = Field(None, ge=1, description="Default: as many as were fitted.")
    parameters: Literal["estimate", "posterior"] | None = Field(
        None, description="`posterior`: draw them first. Default: `posterior` for a posterior, else `estimate`."
    )
    balanced: bool = Field(
        False, description="Choose among surplus draws so that the rows' two-way tables are nearly the model's own."
    )
    given: RowFiles = Field(
        [], description="Files of answers to hold fixed: one row is drawn for each, or `count` rows."
    )
    holdout: RowFiles = Field([], description="Files of real rows that the fit has not seen, as a yardstick.")


def arguments(fit: Fit | Posterior) -> Given:
    """Draw synthetic rows from a fit, or from one draw of a posterior.

    Parameters
    ----------
    fit
        From `fit`, `search` or `posterior`.

    Returns
    -------
    Synthesis
        The rows, how near their two-way tables are to the data's, and how many unique records they copy.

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
    from hugetab.steps.new_rows import answers_given, rows_for
    from hugetab.synthesis.balancing import refuse_too_large
    from hugetab.synthesis.synthesize import synthesize

    fit, source, seed = given.fit, given.fit_or_posterior, options.seed or 0
    answers, unseen = given.rows(options, "given"), given.rows(options, "holdout")
    if answers is not None and options.rows:
        raise InputError("`given` sets the number of rows, by its own or by its column `count`. Leave out `rows`.")
    doubts: list[Notice] = []
    rows = options.rows or round(fit.fitted.total) if answers is None else answers_given(fit, answers, doubts)
    holdout = None if unseen is None else rows_for(fit, unseen, "synthesize", are_weighted=True)
    doubts += holdout.doubts if holdout else []
    parameters = options.parameters or ("posterior" if given.is_posterior else "estimate")
    if options.balanced and parameters == "posterior":
        raise InputError(
            "balanced rows lack the sampling variance on which inferences from posterior draws rest. "
            "Leave it out, or set parameters: estimate."
        )
    if options.balanced:
        refuse_too_large(fit.fitted.domain)
    if parameters == "estimate":
        fitted = fit.fitted
    elif isinstance(source, Posterior):
        fitted = any_draw(source, seed)
    else:
        (fitted,) = parameter_draws(source, 1, seed, doubts)
    result = synthesize(
        fit, fitted, rows, holdout.submit if holdout else None, seed, doubts, is_balanced=options.balanced
    )
    return replace(result, summary={"rows": result.rows, "parameters": parameters, **result.summary})


def sources(options: SynthesizeOptions) -> Sources:
    return Sources([options.fit], "latest fit", "preferred" if options.parameters == "posterior" else "allowed")


def finding(result: Synthesis) -> str:
    summary = result.summary
    held = f", holding {some(result.given)} fixed" if "given" in summary else ""
    sentences = [f"{counted(result.rows, 'synthetic row')} drawn from the fit{held}."]

    def beside(key: str, form: str) -> str:
        return "" if summary.get(f"holdout_{key}") is None else f" (the holdout: {summary[f'holdout_{key}']:{form}})"

    if summary.get("pair_distance") is not None:
        worst = " by ".join(result.pair_distances.loc[0, ["from", "to"]])
        sentences.append(
            f"Their two-way tables are at a mean distance of {result.pair_distance:.3f} from the data's"
            f"{beside('pair_distance', '.3f')}, and {worst} is furthest."
        )
    if summary.get("uniques_copied") is not None:
        uniques = counted(result.uniques, "unique record")
        sentences.append(f"They copy {result.uniques_copied:.1%} of its {uniques}{beside('uniques_copied', '.1%')}.")
    return " ".join(sentences)


STEP: Step[SynthesizeOptions, Synthesis] = Step(
    kind="synthesize",
    options=SynthesizeOptions,
    run=run,
    result="hugetab.synthesis.result:Synthesis",
    finding=finding,
    arguments=arguments,
    positional=["rows"],
    sources=sources,
)
