"""What the steps that fit to known margins warn of."""

from collections.abc import Sequence

from hugetab.notices import notice
from hugetab.wording import counted, some


def _listed(examples: Sequence[str]) -> str:
    return f": {'; '.join(examples)}" if examples else ""


@notice("serious")
def labels_not_in_data(source: str, variable: str, labels: Sequence[str], matches: Sequence[str]) -> str:
    named = " ".join(f"{label!r}: {match}" for label, match in zip(labels, matches, strict=False))
    return (
        f"{source} counts {counted(len(labels), 'label')} of {variable} that the data lacks. {named} "
        "Correct the label, recode the variable, or list a row of totals under the margin's `exclude`."
    )


@notice("serious")
def regions_not_in_data(variable: str, labels: Sequence[str], matches: Sequence[str]) -> str:
    named = " ".join(f"{label!r}: {match}" for label, match in zip(labels, matches, strict=False))
    return (
        f"The areas have {counted(len(labels), 'label')} of {variable} that the data lacks, so the areas there stay "
        f"empty. {named} Correct the label, or recode the variable."
    )


@notice("serious")
def levels_not_in_margin(margin: str, variable: str, levels: Sequence[str]) -> str:
    return (
        f"The margin {margin} has no row for {variable} = {some(levels)}, which the data has, so the target there is "
        "0. If that is meant, give it a count of 0. To leave it free, give it a row with an empty count."
    )


@notice("caution", confidential="examples")
def cells_not_in_margin(margin: str, cells: int, examples: Sequence[str]) -> str:
    return (
        f"The margin {margin} has no row for {counted(cells, 'cell')} that would not be empty{_listed(examples)}. "
        "The target there is 0. To leave a cell free, give it a row with an empty count."
    )


@notice("caution")
def controls_left_free(margin: str, cells: int) -> str:
    return f"The margin {margin} gives no figure for {counted(cells, 'cell')}, so nothing is required there."


@notice("note")
def margin_columns_unused(source: str, columns: Sequence[str]) -> str:
    return f"These columns of {source} are neither variables nor areas, and were not used: {some(columns)}."


@notice("serious")
def totals_disagree(first: str, second: str, totals: Sequence[float]) -> str:
    return (
        f"The margin {first} adds up to {totals[0]:,.10g}, but {second} to {totals[1]:,.10g}. Change one of them by "
        f"{abs(totals[0] - totals[1]):,.6g} in all; or, if they are rounded or estimated, give them a column `se`."
    )


@notice("serious", confidential="examples")
def margins_disagree(first: str, second: str, shared: Sequence[str], change: float, examples: Sequence[str]) -> str:
    return (
        f"The margins {first} and {second} give different totals by {' × '.join(shared)}{_listed(examples)}. Change "
        f"one of them by {change:,.6g} in all; or, if they are rounded or estimated, give them a column `se`."
    )


@notice("serious", confidential="examples")
def controls_without_records(controls: int, examples: Sequence[str]) -> str:
    return (
        f"Nothing in the data lies under {counted(controls, 'control')}{_listed(examples)}. Merge each with a "
        "neighbouring cell or set it to 0; or fit with `smooth`, which leaves no holes, and use `update`."
    )


@notice("serious")
def bounds_too_tight(bounds: Sequence[float], enough: Sequence[float]) -> str:
    return (
        f"No weights within the bounds [{bounds[0]:g}, {bounds[1]:g}] meet the controls. "
        f"Widen them to [{enough[0]:g}, {enough[1]:g}], within which some do."
    )


@notice("serious", confidential="examples")
def controls_contradict(margins: Sequence[str], examples: Sequence[str]) -> str:
    return (
        f"With the combinations of answers that the data has, controls of {some(margins)} contradict one another. "
        f"The smallest change that cures it moves these most{_listed(examples)}."
    )


@notice("serious", confidential="examples")
def controls_missed(missed: int, controls: int, examples: Sequence[str]) -> str:
    return (
        f"The result misses {missed:,} of {counted(controls, 'control')}{_listed(examples)}. "
        "The column `after` of margins.csv has the nearest totals that were found, which can all be met."
    )


@notice("serious")
def margins_not_converged() -> str:
    return "The search for the nearest totals did not converge, so nearer ones may exist. Use fewer controls."


@notice("serious")
def negative_weights(units: int) -> str:
    return (
        f"The weight is negative for {counted(units, 'record')}. Later steps leave out any cell whose total is not "
        "positive, and so miss the controls. Use method: raking, or bounds that start at 0."
    )


@notice("note")
def household_weights_averaged(households: int) -> str:
    return f"In {counted(households, 'household')} the records had different weights, so each started from their mean."


@notice("note")
def calibrated_errors_grouped(replicates: int) -> str:
    return (
        f"Standard errors allow for the calibration through {replicates:,} random groups of sampling units, so each "
        f"has a relative error of about {(2 * replicates) ** -0.5:.0%}."
    )


@notice("caution")
def calibration_not_in_errors(reason: str) -> str:
    return (
        f"The table {reason}, so later standard errors take the new weights as fixed, and are too large for what the "
        "controls explain. With replicate weights in the input, they would allow for the calibration."
    )


@notice("serious")
def replicates_miss_controls(missed: int, replicates: int) -> str:
    return (
        f"{missed} of the {replicates} replicates cannot meet the controls, so standard errors may be wrong. "
        "Merge controls that have few records, or widen the bounds."
    )


@notice("caution")
def areas_without_controls(areas: Sequence[str]) -> str:
    return f"No margin gives a figure for {counted(len(areas), 'area')}, which stay empty: {some(areas)}."


@notice("caution")
def areas_not_nested(first: str, second: str) -> str:
    return (
        f"No margin has both {first} and {second}, so every {first} is spread over every {second}. If one lies within "
        "the other, that is wrong: give some margin a column for each."
    )


@notice("note")
def updated_without_errors() -> str:
    return "An updated fit has no standard errors and no tests of fit, since no sample was drawn from it."


@notice("serious")
def no_whole_solution() -> str:
    return (
        "Fractions of units could meet the controls, but no whole units were found that do. "
        "Merge the rarest cells, or give the controls a column `se`."
    )


@notice("caution")
def variable_may_be_misspelt(column: str, variable: str) -> str:
    return f"A margin's column {column!r} was taken for a new variable, such as an area. Did you mean {variable!r}?"


@notice("caution")
def margins_met_on_draws(least: float, most: float) -> str:
    return (
        "The model is tangled, so it meets its margins only within Monte Carlo error. As a share of a control, the "
        f"standard error is from {least:.2%} for the largest to {most:.2%} for the smallest."
    )


@notice("serious")
def draws_miss_margins() -> str:
    return (
        "The rounds of draws did not bring the model to its margins. Its zeros may rule them out: fit with `smooth`. "
        "Or calibrate the table to them, and fit the model to that."
    )
