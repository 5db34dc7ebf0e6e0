"""What a reader of a fit should know."""

from collections.abc import Sequence

from hugetab.notices import Notice, notice
from hugetab.wording import brief, some

_TEST_TERMS = "Test terms with `compare`, or merge levels with `collapse`."
ROUGH_NORMALISER = 0.07  # the error of the log normaliser that 200 independent weights of variance 1 leave


def _naming(examples: Sequence[str], count: int) -> str:
    return f": {some(examples, len(examples), of=count)}" if examples else ""


# The maximum


@notice("serious")
def not_converged(iterations: int) -> str:
    return f"The fit did not converge in {iterations} iterations. Do not use it; simplify the model, or set `ridge`."


@notice("serious")
def copy_not_converged() -> str:
    return "The fit did not converge on every copy. Do not use it; simplify the model, or set `ridge`."


@notice("note")
def errors_from_solves(draws: int) -> str:
    return (
        f"No covariance is formed: each standard error is the spread of {draws} simulated errors, and is itself "
        f"uncertain by about {(2 * draws) ** -0.5:.0%}. Intervals and p-values allow for that. An error that rests on "
        "a cell of a term with next to no records can be off by a factor of two."
    )


@notice("caution")
def solves_failed() -> str:
    return "The equations for the standard errors could not be solved, so none are given. Fit a smaller model."


@notice("caution")
def scaling_stopped(deviance_left: float) -> str:
    return (
        f"Proportional fitting was stopped about {deviance_left:.1g} in deviance short of its limit, which it "
        "nears slowly, as on the boundary. Very large coefficients may stand for infinite ones."
    )


@notice("caution", confidential="examples")
def on_boundary(blocks: int, examples: Sequence[str]) -> str:
    return (
        f"The maximum-likelihood estimate does not exist: it lies on the boundary, with {blocks:,} block(s) of "
        f"cells fitted at exactly zero{_naming(examples, blocks)}. The fit and df are those of the other cells. "
        "If such cells are impossible, declare them structural zeros; "
        "otherwise set `smooth: auto`."
    )


@notice("caution", confidential="examples")
def maybe_on_boundary(cells: int, examples: Sequence[str]) -> str:
    such = f", such as {some(examples, len(examples), of=cells)}" if examples else ""
    return (
        f"The estimate may lie on the boundary: no record is known to lie in {cells:,} margin cell(s){such}, "
        "and their coefficients are left empty. Merge levels, or set `ridge`."
    )


@notice("caution")
def one_best_start(starts: int) -> str:
    return f"Only one of {starts} random starts reached the best likelihood, so a better one may exist. Raise `starts`."


@notice("serious")
def saddle_point() -> str:
    return "EM stopped at a saddle point, not a maximum. Raise `starts`, or set `flatten`."


@notice("caution")
def not_identified(combinations: int) -> str:
    return (
        f"The model is not identified: {combinations} combination(s) of its parameters can change without "
        "changing the likelihood, and what depends on them is left empty. Use fewer classes or terms."
    )


@notice("caution")
def maybe_not_identified(combinations: int, least_share: float) -> str:
    return (
        f"{combinations:,} combination(s) of the parameters hold under {least_share:.0%} of the information "
        "that complete records would, which the draws cannot tell from none. The model may not be identified "
        "there; coefficients that rest on them are left empty. Leave out terms of variables that are seldom "
        "answered together, or set `ridge`."
    )


# Coefficients and tests


@notice("caution", confidential="examples")
def coefficients_empty(coefficients: int, examples: Sequence[str]) -> str:
    return (
        f"{coefficients:,} coefficient(s) are infinite or undetermined and are left empty"
        f"{_naming(examples, coefficients)}. Set `smooth: auto`, or merge rare levels."
    )


@notice("caution")
def coefficients_empty_in_a_copy(coefficients: int) -> str:
    return (
        f"{coefficients:,} coefficient(s) do not exist in every copy and are left empty. "
        "Merge rare levels, or set `flatten`."
    )


@notice("note")
def coefficients_not_listed() -> str:
    return "The model has too many coefficients to list. model.json holds the whole fit."


@notice("caution")
def too_large_for_errors(parameters: int, limit: int, are_scaled: bool) -> str:
    what = "are scaled by the design effect, not design-based" if are_scaled else "are not given"
    return (
        f"With {parameters:,} parameters (the limit is {limit:,}) or cliques this large, standard errors {what}. "
        "Fit a smaller model to get them."
    )


@notice("note")
def errors_from_draws() -> str:
    return "The estimates are exact, but the standard errors come from drawn cells and may be off by a few per cent."


@notice("note")
def free_parameters_too_high() -> str:
    return (
        "The model is too large to find every parameter that its structural zeros remove, so free_parameters, "
        "AIC and BIC may be a little too high."
    )


@notice("note")
def too_sparse_to_test(units: float, cells: int) -> str:
    return (
        f"The table is too sparse or too large for a reliable p-value ({units:,.0f} units in {brief(cells)} cells), "
        f"so none is given. {_TEST_TERMS}"
    )


@notice("note")
def test_by_moments(df: int, expected: float) -> str:
    return (
        f"The table is too sparse for chi-square on {df:,} df. The p-value sets the deviance against its own "
        f"distribution under a true model, whose mean is about {expected:,.1f}."
    )


@notice("note")
def no_test_under_prior() -> str:
    return "No p-value is given, since the deviance includes the prior's shrinkage. To test the model, fit it without."


# Sampling


@notice("serious")
def no_round_passed(fallback: str, round: int, is_ratio_set: bool) -> str:
    handed = {
        "round": f"the best of its rounds, number {round}",
        "warm start": "the estimates that it was started from",
        "conditionals": "its start, the mode of the pseudo-likelihood",
        "reference": "its start, the exact fit of as much of the model as a small junction tree holds",
    }
    cure = "Raise zeros.ratio or leave it out" if is_ratio_set else "Use a smaller model, or `ridge`"
    return f"No round of sampling passed its check, so the fit falls back to {handed[fallback]}. {cure}."


@notice("caution")
def draws_ran_out(standard_errors: float) -> str:
    return (
        f"The draws ran out with a fitted margin still about {standard_errors:.1f} standard errors from the data's. "
        "Set a high zeros.ratio if single coefficients matter."
    )


@notice("note")
def draws_rationed(added_variance: float) -> str:
    return (
        f"The search's budget rationed the draws, so sampling adds about {added_variance:.0%} to the "
        "variance of the estimates; their errors allow for that. `fit` the same model for more precision."
    )


@notice("caution")
def large_monte_carlo_error(excess: float, parameters: int) -> str:
    return (
        f"The Monte Carlo error is large: checked afresh, the fit is about {excess:,.0f} in deviance short of "
        f"the maximum, more than its {parameters:,} parameters. Use adapted zeros, a higher zeros.ratio, "
        "or engine: exact."
    )


@notice("caution")
def rough_normaliser(se: float) -> str:
    return (
        f"The draws that normalise this fit have very uneven weights (an error of {se:.2f} a row), so loglik, the "
        "deviance, AIC, BIC and the intercept are unreliable, and so is loglik_se. Use a smaller model, or set `ridge`."
    )


@notice("note")
def exact_in_place_of_sampled() -> str:
    return "Sampling could not reach the maximum with the draws allowed, so this is the junction tree's exact fit."


@notice("caution")
def recipe_ran_away() -> str:
    return (
        "The recipe that was asked for ran away, to a fit worse than its own start. This is the default "
        "sampled fit, with adapted zeros, in its place."
    )


@notice("caution")
def recipe_condition_fails(share: float, is_poisson: bool) -> str:
    harm = "biased towards the proposal" if is_poisson else "far noisier than they need be"
    return (
        f"The method needs a cell's chance of being drawn to be far above its mean, and that fails for about "
        f"{share:.0%} of the records, so the estimates are {harm}. Leave out `zeros` and `likelihood`, for adapted "
        "zeros."
    )


# Drawing from a fit


@notice("serious")
def fit_ran_away(log_excess: float) -> str:
    return (
        f"The fit's expected counts add up to exp({log_excess:.1f}) times its total, so it has run away and its "
        "own loglik is wrong. Fit the model again."
    )


@notice("note")
def gibbs_draws() -> str:
    return "The model is too tangled for exact draws, so these come from Gibbs sampling and are approximate."


@notice("serious")
def draws_miss_margin(variable: str, gap: float) -> str:
    return (
        f"The draws miss the data's margin of {variable} by {gap:.3f}: the chains mix "
        "poorly or the fit is rough. Do not rely on them; use a decomposable model."
    )


@notice("caution")
def cells_not_drawn(cells: int) -> str:
    return f"No draw fell in {cells:,} cell(s), which are given as 0 but may only be very rare."


def of_monte_carlo_error(excess: float, parameters: int) -> list[Notice]:
    """Of a fit whose sampling may have added more noise than the data has itself."""
    if excess <= parameters + 3 * (2 * parameters) ** 0.5:
        return []
    return [large_monte_carlo_error(excess, parameters)]


def of_normaliser(se: float) -> list[Notice]:
    """Of a log normaliser with this error."""
    if se < ROUGH_NORMALISER:
        return []
    return [rough_normaliser(se)]


@notice("note")
def exact_is_cheaper(draws: float) -> str:
    return (
        f"Sampling would take {draws:,.0f} draws to estimate sums that the junction tree gives exactly, so this is the "
        "exact fit. To sample all the same, set zeros.ratio."
    )
