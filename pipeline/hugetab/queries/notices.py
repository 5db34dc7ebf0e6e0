"""What a reader of tests, probabilities, predictions and scores should know."""

from collections.abc import Sequence

from hugetab.notices import notice
from hugetab.wording import some


def _against(fits: Sequence[str]) -> str:
    return " against ".join(fits)


# compare


@notice("caution")
def nominal_df() -> str:
    return "The model is too large to correct the test's df for zeros, so it is nominal and the p-value too high."


@notice("serious")
def short_of_maximum(fits: Sequence[str]) -> str:
    return (
        f"{_against(fits)}: a fit is short of its maximum, so there is no test. Raise `starts`, or use an exact engine."
    )


@notice("caution")
def noisy_change(fits: Sequence[str], error: float) -> str:
    return (
        f"{_against(fits)}: the change has a Monte Carlo error of about {error:.1f}. Use exact engines if it is close."
    )


@notice("caution")
def test_under_prior(fits: Sequence[str]) -> str:
    return f"{_against(fits)}: a prior keeps the fits from their maxima, so the test is approximate."


@notice("caution")
def test_on_boundary(fits: Sequence[str]) -> str:
    return f"{_against(fits)}: an estimate is on the boundary, so the chi-square p-value is rough."


@notice("caution")
def change_not_identified(fits: Sequence[str]) -> str:
    return (
        f"{_against(fits)}: there is no test, since the data does not determine all of their parameters. "
        "Leave out any term whose variables are never answered together."
    )


@notice("caution")
def sparse_test(fits: Sequence[str], df: int) -> str:
    return (
        f"{_against(fits)}: the table is too sparse for a reliable test on {df:,} df. Trust BIC more, or merge levels."
    )


@notice("caution")
def mean_design_effect(fits: Sequence[str]) -> str:
    return f"{_against(fits)}: the test is corrected by the table's mean design effect, not by that of the added terms."


# estimate


@notice("serious", confidential="example")
def data_contradicts_estimates(variables: Sequence[str], example: str, has_gaps: bool) -> str:
    worst = f" It is most at odds with them at {example}." if example else ""
    gaps = " Or else those who answer every one of these variables are not typical." * has_gaps
    return (
        f"The data's own table of {some(variables)} differs from these estimates by more than chance, so the model is "
        f"wrong for it and the intervals are too narrow.{worst}{gaps} Set `shrink: true`, or use the column `direct`."
    )


@notice("note")
def few_records(cells: int, in_cell: int, in_condition: int) -> str:
    return (
        f"{cells:,} probabilities, marked in `few_records`, have under {in_cell} records in their cell or under "
        f"{in_condition} under their condition. Their direct estimates are unreliable, and others rest on the model."
    )


@notice("note")
def no_direct_estimates() -> str:
    return (
        "The estimates were not checked against the data, and the columns that need it are empty. "
        "Load the fit with hugetab.load(folder, table=...)."
    )


@notice("caution")
def among_those_who_answer() -> str:
    return (
        "These estimates count only the records that answer every variable named. To use the others too, estimate "
        "from a `fit`, or `impute` first."
    )


@notice("caution")
def no_covariance() -> str:
    return "The fit has no covariance, being too large or made by `update`, so there are no standard errors."


@notice("caution")
def probabilities_on_boundary(probabilities: int) -> str:
    return (
        f"{probabilities:,} probabilities are exactly 0 or 1, on the boundary, and have no standard error. "
        "Unless that is by design, set `shrink: true`, or `flatten` in the fit."
    )


@notice("caution")
def probabilities_empty(probabilities: int) -> str:
    return (
        f"{probabilities:,} probabilities are left empty: "
        "their condition has no chance, or the data does not determine them."
    )


@notice("serious")
def estimates_not_converged() -> str:
    return "The fit did not converge, so these estimates should not be used."


# predict and score


@notice("caution")
def predictions_empty(rows: int) -> str:
    return f"The fit gives {rows:,} row(s) no chance, so their predictions are empty. Set `flatten` in the fit."


@notice("note")
def predicted_by_gibbs(rows: int) -> str:
    return (
        f"{rows:,} row(s) leave too much open to be summed over exactly, so their predictions come from Gibbs "
        "sampling. Each of those probabilities has a Monte Carlo error, commonly of 0.01 to 0.04."
    )


@notice("caution")
def rows_impossible(rows: int, with_new_labels: Sequence[str]) -> str:
    cause = f" Some have a label of {some(with_new_labels)} that the fit does not." if with_new_labels else ""
    return (
        f"The fit gives {rows:,} row(s) no chance, and the means leave them out, which flatters it."
        f"{cause} Declaring all `levels`, with `smooth` or `ridge` in the fit, rules out only the structural zeros."
    )


@notice("note")
def rows_with_gaps(rows: int, are_drawn: bool) -> str:
    drawn = " Where those allow many cells, their sum comes from draws." if are_drawn else ""
    return f"{rows:,} row(s) have gaps, and are scored on the answers that they give.{drawn}"


@notice("caution")
def score_not_converged() -> str:
    return "The fit did not converge, so the model may be able to score better."


@notice("note")
def no_test_when_smoothed(fits: Sequence[str]) -> str:
    return (
        f"{fits[0]} and {fits[1]} get no p-value, since the change in deviance of a smoothed fit is not chi-square. "
        "Compare them by AIC, or with `score` on rows that were held out."
    )


@notice("note")
def survey_columns_empty() -> str:
    return "The table was stored by a release that did not keep the weights' sum, so totals are empty. Tabulate again."


@notice("serious")
def no_design_variance(cells: int) -> str:
    return (
        f"{cells:,} probabilities have a standard error of 0: their records lie in one PSU, or the design fixes them. "
        "Unless it does, they have no interval."
    )


@notice("note")
def unseen_rests_on_model() -> str:
    return (
        "The unseen units are an extrapolation, and their interval takes the model for right. No data can test the "
        "interaction of all the lists, and models that fit equally well can differ widely here. Compare several."
    )


@notice("serious")
def unseen_undetermined() -> str:
    return (
        "The data does not determine the unseen units under this model, so they are left empty. Drop the term that "
        "joins all the lists, or one whose lists have no unit in common."
    )
