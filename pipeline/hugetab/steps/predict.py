"""The distribution of some variables in each row."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from pydantic import Field

from hugetab.errors import InputError
from hugetab.models import formula
from hugetab.options import FromFit, Labels, RowFiles
from hugetab.steps.given import Given
from hugetab.steps.step import Check, Outline, Step, named_or_latest
from hugetab.wording import counted, magnitude, some

if TYPE_CHECKING:
    from hugetab.bayes.result import Posterior
    from hugetab.fitting.result import Fit
    from hugetab.queries.results import Prediction


MOST_COLUMNS = 5000


class PredictOptions(FromFit):
    of: str | Labels = Field(description="`A + B` for their joint distribution, or a list for each on its own.")
    data: RowFiles = Field([], description="Files of rows to predict for. Default: the input.")

    @property
    def queries(self) -> list[str]:
        return [self.of] if isinstance(self.of, str) else self.of


def arguments(fit: Fit | Posterior) -> Given:
    """For each row, give the distribution of some variables given all that the row holds.

    Parameters
    ----------
    fit
        From `fit` or `search`. A posterior stands for the fit that it was drawn for.

    Returns
    -------
    Prediction
        The rows, with a column for each probability and one for the row's log-likelihood.

    References
    ----------
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.

    Examples
    --------
    {crime}
    >>> prediction = hugetab.predict(hugetab.fit(table, "first*second"), "first", pd.DataFrame({"second": ["no"]}))
    >>> prediction.predictions.to_pandas()["first[yes]"].round(3).tolist()
    [0.163]
    """
    return Given(earlier={"fit": fit})


def run(given: Given, options: PredictOptions) -> Prediction:
    from hugetab.queries.predict import predict
    from hugetab.steps.new_rows import rows_for

    fitted = given.fit.fitted
    queries = [formula.parse_query(text, fitted.domain.names) for text in options.queries]
    if not queries or any(query.given for query in queries):
        raise InputError("predict: name the variables in `of`, without |. It conditions on all that each row holds.")
    scopes = list(dict.fromkeys(query.scope for query in queries))
    if (columns := sum(math.prod(fitted.domain.shape[v] for v in scope) for scope in scopes)) > MOST_COLUMNS:
        raise InputError(
            f"predict: that is {magnitude(columns)} columns, past the limit of {MOST_COLUMNS:,}. "
            "List the variables, or use `impute`."
        )
    submit, template, doubts = rows_for(given.fit, given.rows(options, "data"), "predict", are_weighted=False)
    return predict(fitted, scopes, submit, template, options.seed or 0, doubts)


def checks(options: PredictOptions, outline: Outline) -> Iterator[Check]:
    yield from (Check("of", partial(formula.parse_query, text, outline.fitted)) for text in options.queries)


def finding(result: Prediction) -> str:
    return f"{some((' and '.join(scope) for scope in result.of), 4)} predicted for {counted(result.rows, 'row')}."


STEP: Step[PredictOptions, Prediction] = Step(
    kind="predict",
    options=PredictOptions,
    run=run,
    result="hugetab.queries.results:Prediction",
    finding=finding,
    arguments=arguments,
    positional=["of", "data"],
    sources=named_or_latest,
    checks=checks,
)
