"""What a step says of how it was asked."""

from collections.abc import Sequence

from hugetab.notices import notice
from hugetab.wording import some


@notice("note")
def fit_unused(setting: str) -> str:
    return f"With {setting}, the fit's model plays no part."


@notice("caution")
def option_unused(option: str, need: str) -> str:
    return f"`{option}` had no effect, since it acts only with {need}."


@notice("caution")
def known_cells_only(cells: int) -> str:
    return (
        f"The model leaves out {cells:,} suppressed cell(s), as it would structural zeros. Its coefficients and tests "
        "hold, but its totals and probabilities are of the other cells alone."
    )


@notice("note")
def scored_in_order(variable: str, levels: Sequence[str]) -> str:
    return f"linear({variable}) gives the scores 1, 2, … to {some(levels, 8)}."


@notice("caution")
def scored_without_order(variable: str, levels: Sequence[str]) -> str:
    return (
        f"linear({variable}) gives the scores 1, 2, … to {some(levels, 8)}, though no order was declared. If that is "
        "not their order, list them under `levels`; if it is, set `ordinal`."
    )
