"""What a step says of how it was asked."""

from hugetab.notices import notice


@notice("note")
def fit_unused(setting: str) -> str:
    return f"With {setting}, the fit's model plays no part."
