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


def deviance(table):
    return chi2_contingency(table.margin(["county", "job"]).todense(), lambda_="log-likelihood").statistic


@pytest.mark.parametrize("model", [None, "county*state + county*job"])
def test_the_nesting_is_no_information(model):
    table = hugetab.tabulate(ROWS, count="n")
    within = {"fit": hugetab.fit(table, model), "within": "neighbours"} if model else {}
    found = hugetab.collapse(table, nested_in={"county": "state"}, fixed=["job", "state"], merges=2, **within)
    assert found.share_lost == pytest.approx(1 - deviance(found.table) / deviance(table))
    assert not found.notices


def test_nor_are_structural_zeros():
    zeros = [{"state": ["A"], "county": ["b1", "b2"]}, {"state": ["B"], "county": ["a1", "a2", "a3"]}]
    table = hugetab.tabulate(ROWS, count="n", structural_zeros=zeros)
    found = hugetab.collapse(table, fixed=["job", "state"], merges=1)
    assert found.share_lost == pytest.approx(found.loss / deviance(table))
    blurred = hugetab.collapse(table, fixed=["job", "state"], merges=4)
    assert blurred.share_lost == 1 and [notice.code for notice in blurred.notices] == ["merges-blur-zeros"]


def test_a_nesting_that_was_not_declared_is_pointed_out():
    table = hugetab.tabulate(ROWS, count="n")
    found = hugetab.collapse(table, merges=1)
    (notice,) = found.notices
    assert notice.fields["share"] == pytest.approx(1 - deviance(table) / found.independence_deviance)
