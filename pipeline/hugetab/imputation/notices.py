"""What a reader of imputed rows should know."""

from collections.abc import Sequence

from hugetab.notices import notice
from hugetab.wording import some


@notice("caution")
def gaps_remain(variables: Sequence[str]) -> str:
    return f"The fit does not name {', '.join(variables)}, so their gaps remain. Add them to its model."


@notice("caution")
def bands_without_donors(variable: str, bands: Sequence[str]) -> str:
    return f"No record gives a number for {variable} in {some(bands)}, so those imputed there have no value."


@notice("note")
def filled_by_gibbs() -> str:
    return "The model is too tangled for exact draws, so rows with many gaps are filled by Gibbs sampling."


@notice("caution")
def single_copy() -> str:
    return (
        "With one copy, later steps take the imputed values for observed ones, and their errors are "
        "too small. Set `copies`."
    )


@notice("caution")
def never_answered_together(pairs: Sequence[str]) -> str:
    return (
        f"No record answers both {some(pairs, 3)}, so their association is not identified. The copies make them "
        "independent given the other variables: draw no conclusion about it from them."
    )


@notice("serious")
def imputed_unidentified() -> str:
    return (
        "The fit is not identified, so the copies hold one of many associations that suit the data equally well, and "
        "later intervals for those will be too narrow. Drop the terms that the data cannot tell, or set `ridge`."
    )
