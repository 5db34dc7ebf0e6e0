"""What a collapse returns."""

from dataclasses import dataclass
from typing import TypedDict

import pandas as pd

from hugetab.plain import Json
from hugetab.results import Key, Result
from hugetab.tables.dataset import Dataset
from hugetab.tables.table import Table


class MergeMade(TypedDict):
    variable: str
    levels: list[str]
    loss: float
    df: int
    cells_of_1: int
    cells_of_2: int


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Collapse(Result):
    """Merged levels, what they cost, and the collapsed `table`."""

    kind = "collapse"
    table: Table

    merges = Key[list[MergeMade]]()
    loss = Key[float]()
    """In deviance."""
    share_lost = Key[float]()
    independence_deviance = Key[float]()
    stopped_by = Key[str | None]()
    concentration = Key[float | None]()
    hierarchical_concentration = Key[float | None]()
    path = Key[pd.DataFrame]()
    pair_losses = Key[pd.DataFrame]()
    hierarchical_path = Key[pd.DataFrame]()

    # Of the table that is handed on
    groups = Key[dict[str, list[list[str]]]]()
    variables = Key[dict[str, Json]]()
    """The setting that reads the input straight into the merged levels."""
    cells = Key[int]()
    occupied = Key[int]()
    cells_of_1 = Key[int]()
    cells_of_2 = Key[int]()
    recoding = Key[pd.DataFrame]()
    pearson_ratios = Key[pd.DataFrame | Dataset]()
    expanded_ratios = Key[pd.DataFrame]()

    # Of an exhaustive search
    partitions = Key[int]()
    greedy_loss = Key[float]()
    greedy_gap = Key[float]()
