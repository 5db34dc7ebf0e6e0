import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency

import hugetab

STATES = {"a1": "A", "a2": "A", "a3": "A", "b1": "B", "b2": "B"}
COUNTS = {"a1": [50, 50, 20], "a2": [10, 60, 30], "a3": [90, 10, 10], "b1": [50, 50, 20], "b2": [5, 5, 80]}
ROWS = pd.DataFrame(
    [
        (job, county, STATES[county], n)
        for county, counts in COUNTS.items()
        for job, n in zip("xyz", counts, strict=True)
    ],
    columns=["job", "county", "state", "n"],
)


@pytest.mark.parametrize("columns", [["job", "county", "state"], ["state", "job", "county"]])
@pytest.mark.parametrize("method", ["greedy", "exhaustive"])
def test_counties_merge_only_within_their_state_on_the_df_of_their_own_cells(columns, method):
    table, options = hugetab.tabulate(ROWS, columns, count="n"), {"fixed": ["job", "state"], "method": method}
    found = hugetab.collapse(table, nested_in={"county": "state"}, max_cells=6, **options)
    assert found.groups["county"] == [["a1", "a2", "a3"], ["b1", "b2"]]
    assert found.cells == 6
    first = hugetab.collapse(table, nested_in={"county": "state"}, merges=1, **options).merges[0]
    expected = chi2_contingency(np.array([COUNTS["a1"], COUNTS["a2"]]), lambda_="log-likelihood")
    assert (first["levels"], first["df"], first["loss"]) == (["a1", "a2"], 2, pytest.approx(expected.statistic))


def test_a_level_under_two_parents_is_named():
    table = hugetab.tabulate(ROWS.assign(county=ROWS["county"].replace("b1", "a1")), count="n")
    with pytest.raises(hugetab.InputError, match="'a1' of county is found under state 'A', 'B'"):
        hugetab.collapse(table, nested_in={"county": "state"})
