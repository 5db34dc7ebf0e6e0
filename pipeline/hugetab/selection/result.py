"""What a search returns."""

from dataclasses import dataclass
from typing import NotRequired, TypedDict

import pandas as pd

from hugetab.fitting.result import Fit
from hugetab.results import Key


class MoveMade(TypedDict):
    action: str
    term: list[str]
    change: float
    df: int
    round: int
    exact: bool
    adjusted_r2: NotRequired[float]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Search(Fit):
    """The fit of the model that a search chose, and how it was chosen."""

    kind = "search"

    method = Key[str]()
    criterion = Key[str]()
    models = Key[str]()
    """The class that was searched."""
    scoring = Key[str]()
    plan = Key[str]()
    plan_reason = Key[str]()
    stopped_by = Key[str]()
    """`no move left`, `work budget` or `max_seconds`."""
    moves = Key[list[MoveMade]]()
    path = Key[pd.DataFrame]()

    # Of a lasso
    penalty = Key[float]()
    lasso = Key[pd.DataFrame]()

    # How sure each edge is: in a stochastic search, over bootstrap samples, and over imputed copies
    edge_probabilities = Key[pd.DataFrame]()
    edge_stability = Key[pd.DataFrame]()
    edge_shares = Key[pd.DataFrame]()
