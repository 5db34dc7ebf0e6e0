"""What a reader of imputed rows should know."""

from collections.abc import Sequence

from hugetab.notices import notice


@notice("caution")
def gaps_remain(variables: Sequence[str]) -> str:
    return f"The fit does not name {', '.join(variables)}, so their gaps remain. Add them to its model."


@notice("note")
def filled_by_gibbs() -> str:
    return "The model is too tangled for exact draws, so rows with many gaps are filled by Gibbs sampling."


@notice("caution")
def single_copy() -> str:
    return (
        "With one copy, later steps take the imputed values for observed ones, and their errors are "
        "too small. Set `copies`."
    )
