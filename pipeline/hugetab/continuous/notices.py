"""The notices of `gaussian`."""

from hugetab.notices import notice


@notice("caution")
def gaussian_path_cut(penalty: float) -> str:
    return (
        f"Below a penalty of {penalty:.3g} the correlations are too near to singular to fit, so a larger graph may "
        "have a better BIC. Leave out columns that nearly repeat others."
    )


@notice("serious")
def gaussian_not_converged() -> str:
    return "The graphical lasso did not converge. Raise the penalty, or leave out columns that nearly repeat others."
