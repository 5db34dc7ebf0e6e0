"""The loss curve of hierarchical models, which Jackson et al. set beside that of a collapse."""

import math

import numpy as np
import pandas as pd

from hugetab import journal
from hugetab.models.factor import structural_zeros
from hugetab.selection.criterion import Criterion
from hugetab.selection.options import SearchOptions
from hugetab.selection.select import select
from hugetab.tables.table import Table

HIERARCHICAL_WORK = 1e6  # cells x terms


def hierarchical_path(table: Table) -> pd.DataFrame | None:
    """Loss against parameters as terms are dropped by least loss for each degree of freedom; for small tables only."""
    if len(table.domain) > 6 or table.domain.cells * 2 ** len(table.domain) > HIERARCHICAL_WORK:
        return None
    options = SearchOptions(models="hierarchical", criterion="gradient", direction="backward")
    with journal.keeping(None):
        steps = select(
            table,
            options,
            structural_zeros(table.domain),
            Criterion(options.criterion, table.total, 1.0, options.alpha),
        ).steps
    cells = math.prod(int(np.count_nonzero(counts)) for counts in table.one_way)
    return pd.DataFrame({
        "dropped": ["", *("*".join(table.domain.named(step.move.term)) for step in steps)],
        "deviance": np.cumsum([0.0, *(step.change for step in steps)]),
        "df_model": cells - 1 - np.cumsum([0, *(step.df for step in steps)]),
    })  # fmt: skip
