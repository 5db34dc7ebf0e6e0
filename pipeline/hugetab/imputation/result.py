"""What imputation returns."""

from dataclasses import dataclass

import pandas as pd

from hugetab.results import Key, Result
from hugetab.tables.dataset import Dataset
from hugetab.tables.table import Table


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Imputation(Result):
    """Completed rows, and the completed `table`, on which later steps pool the copies.

    Each of `completed` is also an attribute with its folder's name: `copy_1`, or `copy_01` from ten copies on.
    """

    kind = "impute"
    table: Table

    method = Key[str]()
    copies = Key[int]()
    rows = Key[int]()
    imputed = Key[dict[str, float]]()
    """The values imputed, by variable."""
    shares = Key[pd.DataFrame]()
    """Of each level: among the answers given, among those imputed, and in the completed data."""
    copy_1 = Key[Dataset]()

    def __post_init__(self) -> None:
        super().__post_init__()
        self.__dict__.update(self.datasets)

    @property
    def completed(self) -> list[Dataset]:
        """The rows of each copy."""
        return list(self.datasets.values())
