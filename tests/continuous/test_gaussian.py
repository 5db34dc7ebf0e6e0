import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import hugetab
from helpers import command, edge_set, said, summary

CHAIN = edge_set(zip("abcde", "bcdef", strict=True))


def chain(rows=3000, seed=0):
    return pd.DataFrame(
        lfilter([1], [1, -0.5], np.random.default_rng(seed).normal(size=(rows, 6))), columns=list("abcdef")
    )


@given(st.integers(0, 99), st.sampled_from([0.0, 0.02, 0.2, 0.9]), st.sampled_from([8, 500]))
def test_the_optimality_conditions_hold(seed, penalty, size):
    rows = chain(size, seed)
    precision = hugetab.gaussian(rows, penalty=penalty).precision.to_numpy()
    slack = np.linalg.inv(precision) - rows.corr().to_numpy()
    signs = np.sign(precision) - np.eye(6)
    assert np.abs(slack).max() <= penalty + 1e-3
    assert slack[precision != 0] == pytest.approx(penalty * signs[precision != 0], abs=1e-3)


def test_bic_finds_the_chain_and_the_refit_has_its_closed_form():
    rows = chain()
    found = hugetab.gaussian(rows)
    assert edge_set(found.edges) == CHAIN
    r = np.diag(rows.corr(), 1)
    first = found.partial_correlations.set_index(["from", "to"]).loc["a", "b"]
    assert first["refitted"] == pytest.approx(r[0] * np.sqrt((1 - r[1] ** 2) / (1 - r[0] ** 2 * r[1] ** 2)))
    assert first["partial_correlation"] < first["refitted"] < first["upper"]
    assert found.path["bic"].min() == pytest.approx(3000 * np.log(1 - r**2).sum() + 5 * np.log(3000))


def test_chunks_order_huge_means_and_counts_change_nothing(tiny_chunks, tmp_path):
    rows, times = (chain(150) * 64).round() / 64, np.arange(150) % 3
    expected = hugetab.gaussian(rows.loc[rows.index.repeat(times)], penalty=0.05)
    shifted = (rows + 1e12).assign(n=times)[::-1]
    shifted.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",", float_format="%.6f")
    for data, role in ((shifted, "count"), (tmp_path / "t.csv", "count"), (shifted, "weight")):
        found = hugetab.gaussian(data, penalty=0.05, **{role: "n"})
        pd.testing.assert_frame_equal(found.precision, expected.precision, atol=1e-3)
        assert found.effective_total == pytest.approx(150 if role == "count" else 150**2 / 250)


def test_more_columns_than_rows():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 20))).add_prefix("x")
    assert hugetab.gaussian(rows, penalty=0.5).converged
    with pytest.raises(hugetab.InputError, match="Raise it"):
        hugetab.gaussian(rows, penalty=0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"c": 0.1}, "c never varies"),
        ({"g": lambda rows: rows.a - 2 * rows.d}, "a, d, g are collinear"),
        ({"b": lambda rows: rows.b.mask(rows.index == 7)}, "row 8: b is missing"),
        ({"b": lambda rows: rows.b.astype(str).mask(rows.index == 7, "n/a")}, "row 8: in b, 'n/a' is not a finite"),
        ({"b": lambda rows: rows.b.mask(rows.index == 7, np.inf)}, "not a finite number"),
    ],
)
def test_a_bad_column_is_named(change, words):
    with pytest.raises(hugetab.InputError, match=words):
        hugetab.gaussian(chain(50).assign(**change))


def test_gaps_are_dropped_if_asked_and_text_is_left_out():
    rows = chain(200)
    spoilt = rows.assign(a=rows.a.mask(rows.index < 5, -99), b=rows.b.mask(rows.index.isin([5, 6])), town="Ely")
    found = hugetab.gaussian(spoilt, penalty=0.1, missing="drop", missing_labels=[-99])
    pd.testing.assert_frame_equal(found.precision, hugetab.gaussian(rows[7:], penalty=0.1).precision)
    assert said(found, "7 of 200 rows") and said(found, "town")


@pytest.mark.parametrize("steps", ["gaussian", "gaussian: {of: [a, b, c, d, e, f]}, search"])
def test_an_analysis_needs_no_table_of_the_numbers(tmp_path, capsys, steps):
    rows = chain(30_000)
    rows.assign(big=rows.a > 0, bigger=rows.a > 1).to_parquet(tmp_path / "t.parquet")
    (tmp_path / "a.yaml").write_text(f"input: t.parquet\nsteps: [{steps}]\n")
    for reused in (False, True):
        assert command(capsys, "run", tmp_path / "a.yaml", "--direct")[0] == 0
        facts = summary(tmp_path / "results")
        assert ("gaussian" in facts["run"]["reused"]) == reused
        assert edge_set(facts["steps"]["gaussian"]["edges"]) == CHAIN
    assert (facts["table"] and list(facts["table"]["levels"])) == (["big", "bigger"] if "search" in steps else None)
    assert hugetab.load(tmp_path / "results" / "gaussian").precision.loc["a", "c"] == 0
    assert (tmp_path / "results" / "gaussian" / "graph.graphml").exists()


def test_a_missing_code_is_found_however_it_is_stored_or_declared(tmp_path, capsys):
    rows = chain(300).round(2)
    rows.loc[:19, "a"] = -99.9
    rows.to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",")
    for data, code in ((rows.astype("float32"), -99.9), (tmp_path / "t.csv", "-99,9"), (tmp_path / "t.csv", -99.9)):
        assert hugetab.gaussian(data, penalty=0.1, missing="drop", missing_labels=[code]).rows == 280
    rows.to_csv(tmp_path / "t.csv", index=False)
    head = "input: t.csv\nmissing: drop\nsteps: [gaussian]\n"
    (tmp_path / "a.yaml").write_text(head + "variables: {a: {recode: {(missing): [-99.9]}}, b: {label: Breadth}}")
    assert "a and Breadth" in " ".join(command(capsys, "run", tmp_path / "a.yaml", "--direct")[1].split())
    facts = summary(tmp_path / "results")
    assert (facts["table"], facts["steps"]["gaussian"]["rows"], facts["steps"]["gaussian"]["of"]) == (
        None,
        280,
        ["a", "b"],
    )
    (tmp_path / "a.yaml").write_text(head + "variables: {a: {recode: {0: [-99.9]}}, b: {}}")
    assert "takes no `recode`" in command(capsys, "run", tmp_path / "a.yaml", "--direct")[2]


def test_many_alike_items_are_fitted_at_a_small_penalty_and_the_warning_filters_stay():
    rng, filters = np.random.default_rng(0), list(warnings.filters)
    items = pd.DataFrame(0.6**0.5 * rng.normal(size=(2000, 1)) + 0.4**0.5 * rng.normal(size=(2000, 60))).add_prefix("v")
    assert hugetab.gaussian(items, penalty=0.01).converged
    assert warnings.filters == filters


def test_intervals_are_those_of_the_jackknife_under_informative_weights():
    rows = chain(1500)[["a", "b", "c"]]
    weights = np.exp(-0.6 * rows["a"].to_numpy())

    def fisher(kept):
        precision = np.linalg.inv(np.cov(rows[kept], rowvar=False, aweights=weights[kept]))
        return np.arctanh(-precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1]))

    se = np.std([fisher(np.arange(1500) != k) for k in range(1500)]) * 1499**0.5
    edge = hugetab.gaussian(rows.assign(w=weights), weight="w", penalty=0).partial_correlations
    edge = edge.set_index(["from", "to"]).loc["a", "b"]
    assert 1.96 * se < np.arctanh(edge["upper"]) - np.arctanh(edge["refitted"]) < 2.2 * se
