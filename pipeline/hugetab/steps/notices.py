"""What a step says of how it was asked."""

from hugetab.notices import notice


@notice("note")
def fit_unused(setting: str) -> str:
    return f"With {setting}, the fit's model plays no part."


@notice("caution")
def known_cells_only(cells: int) -> str:
    return (
        f"The model leaves out {cells:,} suppressed cell(s), as it would structural zeros. Its coefficients and tests "
        "hold, but its totals and probabilities are of the other cells alone."
    )
