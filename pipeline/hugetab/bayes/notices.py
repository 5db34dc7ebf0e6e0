"""What a reader of a posterior should know."""

from collections.abc import Sequence

from hugetab.notices import notice
from hugetab.wording import some


@notice("note")
def default_prior(flatten: float) -> str:
    return (
        f"Some margins are small, so the chains use flatten: {flatten:g} to keep the posterior proper. "
        "Set a prior in the fit to choose."
    )


@notice("serious")
def poor_mixing(rhat: float, ess: float, quantities: int, examples: Sequence[str]) -> str:
    return (
        f"The chains mixed poorly (R-hat up to {rhat:.2f}, effective sample size down to {ess:.0f}) "
        f"for {some(examples, of=quantities)}. Raise `draws` or `thin`, or give the fit a prior."
    )


@notice("caution")
def few_accepted(acceptance_rate: float) -> str:
    return f"Only {acceptance_rate:.0%} of the proposals were accepted. Raise `burn_in`, or give the fit a prior."


@notice("caution")
def draws_keep_zeros() -> str:
    return "The fit is on the boundary, and the draws keep its zeros. Set `flatten` or `ridge` in the fit to free them."


@notice("caution")
def drawn_unidentified() -> str:
    return (
        "The fit is not identified. Along what the data cannot tell the draws follow the prior, and move slowly, so "
        "their spread there may be too small."
    )
