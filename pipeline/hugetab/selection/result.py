"""What a search returns."""

from dataclasses import dataclass

import pandas as pd

from hugetab.fitting.result import Fit
from hugetab.plain import Json
from hugetab.results import Key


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
    moves = Key[list[dict[str, Json]]]()
    path = Key[pd.DataFrame]()

    # Of a lasso
    penalty = Key[float]()
    lasso = Key[pd.DataFrame]()

    # How sure each edge is: in a stochastic search, over bootstrap samples, and over imputed copies
    edge_probabilities = Key[pd.DataFrame]()
    edge_stability = Key[pd.DataFrame]()
    edge_shares = Key[pd.DataFrame]()
