"""The graph of some numeric columns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

from pydantic import Field

from hugetab.errors import InputError
from hugetab.options import Labels, StepOptions, TableOptions, parse
from hugetab.steps.given import Given, Input
from hugetab.steps.step import Step
from hugetab.wording import counted

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from hugetab.continuous.result import Gaussian

    Data = object  # the public function has these as `api/types.py` defines them
    Label = str | float


class GaussianOptions(StepOptions):
    of: Labels = Field(
        [], description="Numeric columns of the input. Default: all of `variables`, or else of the file."
    )
    penalty: float | None = Field(None, ge=0, description="On the standardised columns. Default: chosen by BIC.")


def arguments(
    data: Data,
    *,
    weight: str | None = None,
    count: str | None = None,
    where: Mapping[str, Labels] | None = None,
    missing: Literal["drop"] | None = None,
    missing_labels: Sequence[Label] = (),
) -> Given:
    """Find which numeric columns depend on which, by the graphical lasso.

    Parameters
    ----------
    data
        Files or a frame, as for `tabulate`.
    weight
        Column of survey weights.
    count
        Column of frequencies, for grouped data.
    where
        Keep only rows whose column holds one of these labels.
    missing
        With ``"drop"``, rows that lack a value are left out. Otherwise they are an error.
    missing_labels
        Texts and numbers that mean missing, beside the empty field.

    Returns
    -------
    Gaussian
        The edges, the precision matrix and the partial correlations.

    References
    ----------
    Friedman, Hastie and Tibshirani (2008), Sparse inverse covariance estimation with the graphical lasso.

    Examples
    --------
    >>> import hugetab, numpy as np, pandas as pd
    >>> walk = np.random.default_rng(0).normal(size=(2000, 3)).cumsum(axis=1)
    >>> hugetab.gaussian(pd.DataFrame(walk, columns=["a", "b", "c"])).dependences[["from", "to"]].values.tolist()[:2]
    [['b', 'c'], ['a', 'b']]
    """
    given = {"weight": weight, "count": count, "where": where, "missing": missing_labels}
    return Given(input=Input(data, parse(TableOptions, {"input": given, "missing": missing})))


def run(given: Given, options: GaussianOptions) -> Gaussian:
    from hugetab.continuous.graph import gaussian
    from hugetab.reading.numeric import read_moments

    assert given.input is not None
    data, reading = given.input
    is_clustered = bool(reading.input.psu or reading.input.replicates)
    if is_clustered and options.penalty is None:
        raise InputError("BIC would take the records for independent, despite `psu` or `replicates`. Set `penalty`.")
    if len(set(options.of)) < len(options.of):
        raise InputError("of: a column is listed twice. Keep one.")
    columns, moments, rows, doubts, total = read_moments(data, reading, options.of)
    return gaussian(moments, columns, rows, options.penalty, None if is_clustered else total, doubts)


def finding(result: Gaussian) -> str:
    text = f"The {len(result.of):,} numeric columns have {counted(len(result.edges), 'edge')}"
    text += f" at a penalty of {result.penalty:.3g}{', chosen by BIC' * ('path' in result.frames)}."
    if pairs := [f"{a} and {b}" for a, b in result.dependences[["from", "to"]].head(3).itertuples(index=False)]:
        text += f" The strongest dependence is between {'; then '.join(pairs)}."
    return text


STEP: Step[GaussianOptions, Gaussian] = Step(
    kind="gaussian",
    options=GaussianOptions,
    run=run,
    result="hugetab.continuous.result:Gaussian",
    finding=finding,
    arguments=arguments,
    positional=["of"],
    own_columns=lambda options: options.of,
)
