"""What a synthesis returns."""

from dataclasses import dataclass

import pandas as pd

from hugetab.results import Key, Result
from hugetab.tables.dataset import Dataset


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Synthesis(Result):
    """Rows drawn from a fit."""

    kind = "synthesize"

    rows = Key[int]()
    parameters = Key[str]()
    sampler = Key[str]()
    largest_margin_error = Key[float]()
    """Of Gibbs draws, against the data's one-way margins."""
    synthetic = Key[Dataset]()
    given = Key[list[str]]()
    """The variables that were held fixed, if any."""
    ties_kept = Key[int]()
    """The pairs of variables whose ties by definition, or large empty blocks, the rows keep."""

    # Against the fitted data, if the fit has its table
    pair_distance = Key[float | None]()
    """The total variation from the fitted data, as a mean over all two-way tables."""
    pair_distances = Key[pd.DataFrame]()
    """That of each table, the worst first."""
    uniques = Key[int]()
    """The records that are alone in their cell."""
    uniques_copied = Key[float | None]()
    """The share of those that appear among the rows."""
    holdout_pair_distance = Key[float | None]()
    holdout_uniques_copied = Key[float | None]()
