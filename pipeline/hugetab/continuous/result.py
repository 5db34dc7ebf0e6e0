"""What `gaussian` returns."""

from dataclasses import dataclass

import pandas as pd

from hugetab.results import Key, Result
from hugetab.tables.domain import Variable


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Gaussian(Result):
    """A Gaussian graphical model of numeric columns."""

    kind = "gaussian"

    of = Key[list[str]]()
    rows = Key[int]()
    """That were used."""
    effective_total = Key[float]()
    edges = Key[list[list[str]]]()
    penalty = Key[float]()
    converged = Key[bool]()
    precision = Key[pd.DataFrame]()
    """Square, of the standardised columns."""
    partial_correlations = Key[pd.DataFrame]()
    """Of each edge: the lasso's, and that of the graph refitted without a penalty, with its 95% interval."""
    dependences = Key[pd.DataFrame]()
    independences = Key[pd.DataFrame]()
    path = Key[pd.DataFrame]()
    """Only if the penalty was chosen."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.precision.index = self.precision.columns  # a stored frame has no index

    @property
    def nodes(self) -> tuple[Variable, ...]:
        return tuple(Variable(name, ()) for name in self.of)
