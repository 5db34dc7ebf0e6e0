"""What a reader of a search should know."""

from collections.abc import Sequence

from hugetab.notices import notice
from hugetab.tables.domain import Domain, Scope
from hugetab.wording import some

_SO_FAR = "so this is the best model that it had reached, and its edges may be too few or too many."


def named(domain: Domain, terms: Sequence[Scope]) -> list[str]:
    return ["*".join(domain.named(term)) for term in terms]


@notice("caution")
def out_of_budget() -> str:
    return (
        f"The search was stopped by its work budget, {_SO_FAR} "
        "To search for longer, set max_seconds, which replaces that budget."
    )


@notice("caution")
def out_of_time() -> str:
    return (
        f"The search was stopped by max_seconds, {_SO_FAR} "
        "Where it stops depends on the machine. Raise max_seconds to search for longer."
    )


@notice("caution")
def repeats_stopped(searches: int) -> str:
    return (
        f"{searches:,} of the searches of copies or resamples were stopped early, so the edges' shares may be too "
        "low. Raise max_seconds, which each of them has in full."
    )


@notice("caution")
def moves_unscored(moves: int) -> str:
    return (
        f"{moves:,} candidate move(s) were too large to score or to fit, so a better model may exist. "
        "Merge levels with `collapse`, or use fewer variables."
    )


@notice("serious")
def pairs_left_out(pairs: Sequence[str], criterion: str) -> str:
    return (
        f"The model has no edge for {some(pairs)}, but these pairs are not independent: the two-way term of each would "
        f"clearly lower {criterion.upper()}. They are left out of `independences`. Add those terms in a `fit`. A "
        "stepwise search of complete data with `models` unset takes them, as far as its budget allows."
    )


@notice("serious")
def pairs_untested(pairs: Sequence[str]) -> str:
    return (
        f"The model has no edge for {some(pairs)} only because these pairs have too many cells to be tried. They are "
        "left out of `independences`. Give their variables `bins`, or merge levels with `collapse`."
    )


@notice("note")
def nested_variables(pairs: Sequence[str]) -> str:
    return (
        f"In {some(pairs)}, one variable determines the other. The search did not charge for the cells that this rules "
        "out, though `free_parameters`, AIC and BIC count them, as in any fit."
    )


@notice("caution")
def edges_by_chance(criterion: str, edges: float) -> str:
    return (
        f"Among so many pairs, {criterion.upper()} would let in about {edges:,.0f} edges even if no variable "
        "depended on another, so doubt the weakest ones in `dependences`."
    )


@notice("note")
def picked_from_many(gain: float) -> str:
    return (
        f"Among so many pairs, many would lower BIC by chance, so a term came in only if it lowered BIC by {gain:g} or "
        "more. Set `models` to take every term that lowers it."
    )


@notice("caution")
def back_to_start(edges: int, criterion: str, has_converged: bool) -> str:
    fault = f"has a higher {criterion.upper()}" if has_converged else "could not be fitted to convergence"
    return (
        f"The search went on to a model of {edges:,} edges, but that {fault}, so this is the "
        "model that it started from."
    )


@notice("caution")
def chains_disagree(edges: int) -> str:
    return (
        f"The chains disagree on {edges:,} edge(s): they sit in different modes, so the edge probabilities are "
        "rough. Raise `chains`, or use `bootstrap` to see which edges are stable."
    )


@notice("caution")
def known_terms_unscored() -> str:
    return "The stochastic search scores graphs without structural zeros and offsets; only the final fit has them."


@notice("caution")
def lasso_path_cut_short() -> str:
    return "The criterion was still falling where the lasso path stopped, so edges may be missing. Use fewer variables."


@notice("caution")
def lasso_not_converged() -> str:
    return "The lasso did not quite converge at the chosen penalty, so an edge or two may be wrong."


@notice("note")
def chosen_unsmoothed(obstacle: str) -> str:
    return f"With {obstacle}, terms are chosen by the plain likelihood. Only the final fit is smoothed."


@notice("caution")
def one_design_effect(edges: Sequence[str]) -> str:
    if not edges:
        return "The table is too large for each pair to get its own design effect, so doubt the weakest edges."
    return (
        f"This method weighs all edges by one design effect, and {some(edges)} vary much more than that, through the "
        "design or the imputation. They may be false. Use method: stepwise, which gives each its own."
    )


@notice("caution")
def probabilities_overconfident() -> str:
    return (
        "The edge probabilities come from a pseudo-likelihood, and from chains that seldom leave their mode. They lie "
        "too near 0 and 1: use them to rank edges, and `bootstrap` to see which are firm."
    )
