"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from dataclasses import dataclass

import numpy as np

from hugetab.kernels import Array
from hugetab.models.factor import ratio


@dataclass(frozen=True)
class Pooled:
    estimate: Array
    se: Array
    df: Array
    missing_information: Array


def rubin(estimates: Array, errors: Array, complete_df: float | None = None) -> Pooled:
    """Both arrays are copies x quantities. What is absent from any copy is absent from the result."""
    copies = len(estimates)
    between = (1 + 1 / copies) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    share = ratio(between, total)
    inverse_df = share**2 / (copies - 1)
    with np.errstate(divide="ignore"):
        if complete_df is not None:
            inverse_df = inverse_df + 1 / ((complete_df + 1) / (complete_df + 3) * complete_df * (1 - share))
        df = 1 / inverse_df
    return Pooled(estimates.mean(axis=0), np.sqrt(total), df, share + 2 * (1 - share) / (df + 3))
