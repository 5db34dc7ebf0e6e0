"""What a comparison of groups returns."""

from dataclasses import dataclass

import pandas as pd

from hugetab.results import Key, Result

LEVEL = 0.05


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Differences(Result):
    """The margins and the associations that differ between the levels of one variable."""

    kind = "differences"

    by = Key[str]()
    groups = Key[list[str]]()
    tests = Key[int]()
    untestable = Key[list[str]]()
    """The terms that cannot differ, such as a pair of which one variable is a function of the other."""
    significant = Key[int]()
    """The terms with a `p_adjusted` under 0.05."""
    differences = Key[pd.DataFrame]()
    """A row for each variable and each pair, the largest difference first."""
    tables = Key[pd.DataFrame]()
    """Each term's shares in each group, beside those that no difference would give."""
