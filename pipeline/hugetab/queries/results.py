"""What the questions put to a fit return."""

from dataclasses import dataclass
from typing import NotRequired, TypedDict

import pandas as pd

from hugetab.results import Key, Result
from hugetab.tables.dataset import Dataset


class NestedTest(TypedDict):
    fits: list[str]
    change: float
    df: int | None
    p_value: float | None
    design_effect: NotRequired[float]
    expected_change: NotRequired[float]  # if the p-value is not that of χ² on `df`


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Result):
    """Likelihood-ratio tests between nested fits."""

    kind = "compare"

    tests = Key[list[NestedTest]]()
    """Of each fit against the next."""
    analysis_of_deviance = Key[pd.DataFrame]()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Result):
    """Probabilities, with their errors and intervals."""

    kind = "estimate"

    of = Key[list[str]]()
    given = Key[list[str]]()
    level = Key[float]()
    method = Key[str]()
    """`model`, `posterior`, `direct` or `shrunken`."""
    probabilities = Key[pd.DataFrame]()
    odds_ratios = Key[pd.DataFrame]()
    """Against the first levels, when `of` has two variables."""
    local_odds_ratios = Key[pd.DataFrame]()
    """The same against the levels just before."""

    # With `unseen`
    unseen = Key[pd.DataFrame]()
    """The units that the model puts in each structural zero."""
    population_size = Key[float | None]()
    """Those and the units seen."""
    population_size_se = Key[float | None]()
    population_size_lower = Key[float | None]()
    population_size_upper = Key[float | None]()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Prediction(Result):
    """For each row, the distribution of some variables given all that it holds."""

    kind = "predict"

    of = Key[list[list[str]]]()
    rows = Key[int]()
    impossible = Key[int]()
    """The rows that the fit gives no chance."""
    predictions = Key[Dataset]()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Score(Result):
    """How well a fit foretells some rows. The means leave out the `impossible` ones."""

    kind = "score"

    rows = Key[int]()
    impossible = Key[int]()
    mean_loglik = Key[float | None]()
    mean_loglik_se = Key[float]()
    """The normaliser's error; 0 if it is exact."""
    mean_pseudo_loglik = Key[float | None]()

    # With `records`
    records = Key[Dataset]()
    """The rows, each with its `loglik`, its `suspect` variable and that answer's `suspect_probability`."""
    suspects = Key[pd.DataFrame]()
    """The most suspect answers, the least likely first."""
    suspect_variables = Key[pd.DataFrame]()
    """For each variable, the rows whose most suspect answer it holds, by how unlikely that is."""
