from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import brute
import hugetab
from helpers import cells, from_counts, published, said, simulated
from hugetab import InputError, simulation
from hugetab.collapsing.names import merged_names

SCHOOLING = {
    "schooling": {"levels": ["basic incomplete", "basic complete", "medium", "upper medium", "intensive"]},
    "age": {},
}


@pytest.fixture(scope="module")
def schooling():
    return published("schooling_age", SCHOOLING)


def losses(result, variable):
    return result.pair_losses.query("variable == @variable")["loss"].tolist()


def test_tables_2_to_4(schooling):
    found = hugetab.collapse(schooling)
    assert losses(found, "schooling") == pytest.approx(
        [6.95, 20.44, 32.92, 30.40, 173.69, 77.52, 236.06, 14.77, 12.99, 16.31], abs=0.006
    )
    assert losses(found, "age") == pytest.approx(
        [70.52, 178.53, 253.15, 117.20, 43.25, 110.11, 45.81, 23.96, 10.13, 0.84], abs=0.006
    )
    path = found.path
    assert path["key"][1:].tolist() == [
        "0 1 2 3 3",
        "0 0 1 2 3",
        "0 0 1 2 1",
        "0 0 1 1 1",
        "0 1 2 2 2",
        "0 0 1 1 1",
        "0 0 0 0 0",
    ]
    assert path["shape"].tolist() == ["5 5", "5 4", "4 4", "3 4", "2 4", "2 3", "2 2", "1 2"]
    assert path["deviance"].tolist() == pytest.approx([0, 0.84, 7.66, 20.39, 35.69, 52.89, 110.54, 357.15], abs=0.006)
    assert path["df_model"].tolist() == [24, 20, 17, 14, 11, 10, 9, 8]
    assert path["adjusted_r2"].tolist() == pytest.approx([1, 0.991, 0.951, 0.909, 0.877, 0.831, 0.670, 0], abs=6e-4)
    assert found.table is schooling
    assert found.hierarchical_concentration == pytest.approx(1)
    assert found.concentration == pytest.approx(-np.trapezoid(path["deviance"], path["df_model"]) / (16 * 357.1456 / 2))


def test_tables_6_and_7(schooling):
    found = hugetab.collapse(schooling, merges=4)
    assert found.pearson_ratios["count"].tolist() == [227, 520, 505, 624, 562, 616, 341, 278]
    assert found.pearson_ratios["pearson_ratio"].tolist() == pytest.approx(
        [0.563, 0.896, 1.169, 1.354, 1.456, 1.108, 0.824, 0.630], abs=6e-4
    )
    expanded = found.expanded_ratios
    assert expanded["pearson_ratio"].tolist() == pytest.approx(
        [0.56, 0.90, 1.17, 1.35, 1.35] * 2 + [1.46, 1.11, 0.82, 0.63, 0.63] * 3, abs=0.006
    )
    assert 2 * expanded["count"] @ np.log(expanded["count"] / expanded["fitted"]) == pytest.approx(found.loss)


def test_tables_9_to_11():
    found = hugetab.collapse(published("abortion_opinion"), merges=4)
    table_9 = [7.21, 14.29, 22.21, 35.21, 54.45, 7.05, 15.24, 22.48, 38.21, 4.58, 9.87, 19.60, 3.43, 9.59, 2.19]
    assert losses(found, "age") == pytest.approx(table_9, abs=0.006)
    assert found.path["deviance"].tolist() == pytest.approx(
        [0, 2.19, 6.77, 13.98, 42.65, 65.87, 77.61, 93.28, 121.47], abs=0.006
    )
    assert found.path["df_residual"].tolist() == [0, 11, 22, 33, 50, 58, 60, 61, 62]
    assert found.path["adjusted_r2"][1:].tolist() == pytest.approx(
        [0.898, 0.843, 0.784, 0.565, 0.420, 0.340, 0.219, 0], abs=6e-4
    )
    assert found.table.levels["age"] == ["18-35", "36-55", "56+"]
    path = hugetab.search(found.table, models="hierarchical", criterion="gradient").path
    assert path["deviance"].tolist() == pytest.approx([0, 5.245, 9.225, 23.214, 78.811], abs=1e-3)
    assert path["parameters"].tolist() == [17, 13, 11, 9, 5]
    assert path["adjusted_r2"].tolist() == pytest.approx([1, 0.8, 0.766, 0.558, 0], abs=6e-4)


def merged(counts, v, a, b):
    joined = np.moveaxis(counts, v, 0).copy()
    joined[a] += joined[b]
    return np.moveaxis(np.delete(joined, b, 0), 0, v)


@pytest.mark.parametrize("chunked", [False, True])
@given(st.integers(0, 9999))
def test_the_path_matches_dense_brute_force(request, chunked, seed):
    if chunked:
        request.getfixturevalue("tiny_chunks")
    rng = np.random.default_rng(seed)
    counts = rng.gamma(1, 5, rng.integers(2, 6, 3))
    counts *= rng.random(counts.shape) < 0.7

    counts[:, 0, 0] += 1.5
    counts[0] += 0.25
    for merge in hugetab.collapse(from_counts(counts)).merges:
        whole = brute.independence_deviance(counts)
        options = [(v, a, b) for v, n in enumerate(counts.shape) for a, b in combinations(range(n), 2)]
        rates = [
            (whole - brute.independence_deviance(merged(counts, *o))) / (counts.size / counts.shape[o[0]] - 1)
            for o in options
        ]
        assert merge["loss"] / merge["df"] == pytest.approx(min(rates), abs=1e-8)
        best = next(
            o
            for o, rate in zip(options, rates, strict=True)
            if rate < min(rates) + 1e-9 and "ABC"[o[0]] == merge["variable"]
        )
        counts = merged(counts, *best)
        assert merge["cells_of_1"] == np.sum((counts > 0) & (counts < 1.5))
    assert sorted(counts.shape)[:2] == [1, 1]


def test_stop_rules_and_constraints(schooling):
    assert len(hugetab.collapse(schooling, max_loss=0.1).merges) == 4
    assert hugetab.collapse(schooling, max_cells=13).cells == 12
    assert min(cells(hugetab.collapse(schooling, min_count=100).table).values()) >= 100
    held = hugetab.collapse(schooling, min_count=1000, fixed=["age"], apart={"schooling": ["medium", "intensive"]})
    assert said(held, "cannot be met")
    assert len(held.groups["age"]) == 5
    assert [{"medium", "intensive"} <= set(group) for group in held.groups["schooling"]] == [False, False]
    ordinal = published("schooling_age", {name: own | {"ordinal": True} for name, own in SCHOOLING.items()})
    assert hugetab.collapse(ordinal).merges[2]["levels"] == ["medium", "upper medium"]


def test_unused_levels_weights_and_structural_zeros():
    counts = np.array([[0, 0, 9, 4], [0, 0, 8, 5], [7, 2, 1, 9], [3, 8, 6, 1]])
    plain, padded = (
        hugetab.collapse(from_counts(counts)),
        hugetab.collapse(from_counts(np.insert(counts, 2, 0, axis=1))),
    )
    assert [(m["loss"], m["df"]) for m in padded.merges] == [(pytest.approx(m["loss"]), m["df"]) for m in plain.merges]
    found = hugetab.collapse(from_counts(counts, structural_zeros=[{"A": [0, 1], "B": [0, 1]}]), merges=1)
    assert (found.merges[0]["levels"], found.merges[0]["df"]) == (["0", "1"], 1)
    assert hugetab.fit(found.table, "A + B").df == 10 - 6
    frame = pd.DataFrame({"A": list("xxyyz"), "B": list("uvuvv"), "w": [1, 1, 1, 1, 96]})
    assert hugetab.collapse(hugetab.tabulate(frame, weight="w"), merges=0).cells_of_1 == 5


def test_exhaustive_search_beats_greedy_where_the_paper_says(schooling):
    found = hugetab.collapse(schooling, method="exhaustive", merges=3)
    assert found.partitions == 52 * 52
    counts = schooling.margin().todense()
    tables = [counts]
    for _ in range(3):
        tables = [merged(t, v, a, b) for t in tables for v in (0, 1) for a, b in combinations(range(t.shape[v]), 2)]
    best = brute.independence_deviance(counts) - max(map(brute.independence_deviance, tables))
    assert found.loss == pytest.approx(best)
    assert found.loss <= found.greedy_loss
    assert found.greedy_gap > 0
    with pytest.raises(InputError, match="at most 200,000 partitions"):
        hugetab.collapse(from_counts(np.ones((9, 9))), method="exhaustive")


def test_neighbours_find_planted_duplicates_where_the_plain_loss_is_blind():
    table = hugetab.tabulate(simulation.census(30, 5).rows(30_000, 0))
    assert table.log10_cells > 20
    assert said(hugetab.collapse(table, merges=1), "blind")
    found = hugetab.collapse(table, within="neighbours", fit=hugetab.search(table, models="pairwise"), merges=30)
    assert sum(merge["levels"] == ["4", "5"] for merge in found.merges) >= 27


def test_the_recoding_reads_the_input_straight_into_the_collapsed_table():
    frame = simulated(simulation.census(4), 5000).mask(np.random.default_rng(0).random((5000, 4)) < 0.02)
    variables = {
        "age": {"bins": [2, 3, 5, 7], "ordinal": True},
        "marital": {"recode": {"few": [4, 5]}},
        "education": {"missing": [8]},
    }
    first = hugetab.collapse(hugetab.tabulate(frame, variables), merges=4)
    second = hugetab.collapse(first.table, merges=6)
    for found in (first, second):
        again = hugetab.tabulate(frame, found.variables)
        assert (cells(again), again.levels) == (cells(found.table), found.table.levels)


@pytest.mark.parametrize(
    ("labels", "name"),
    [
        (["45-59", "60-74"], "45-74"),
        (["<15", "15-24"], "<25"),
        (["60-74", "75+"], "60+"),
        (["1", "2", "3"], "1-3"),
        (["1.5-<2", "2-<4"], "1.5-<4"),
        (["1", "3"], "1 + 3"),
        (["a", "b"], "a + b"),
    ],
)
def test_names_of_merged_levels(labels, name):
    assert merged_names([labels]) == [name]
