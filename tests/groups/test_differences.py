import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

import hugetab
from helpers import from_counts, hide, names, published, said
from hugetab import InputError
from hugetab.groups import homogeneity


def by_term(table, by="C", column="p_value"):
    return hugetab.differences(table, by).differences.set_index("term")[column]


def test_a_full_table_gets_pearsons_tests_and_holms_adjustment():
    counts = np.random.default_rng(0).poisson(60, (3, 4, 2))
    table = from_counts(counts)
    found = hugetab.differences(table, "C")
    tests, fit = found.differences.set_index("term"), hugetab.fit(table, ".^2")
    assert tests.loc["A", "p_value"] == pytest.approx(stats.chi2_contingency(counts.sum(axis=1)).pvalue)
    assert tests.loc["A:B", ["statistic", "df"]].tolist() == pytest.approx([fit.pearson, 6], rel=1e-5)
    assert np.allclose(tests["p_adjusted"], multipletests(tests["p_value"], method="holm")[1])
    assert tests["size"].is_monotonic_decreasing
    cells = found.tables.query("term == 'A:B'")
    assert np.allclose(cells["expected_share"], (fit.margin(names(3)).todense() / counts.sum(axis=(0, 1))).ravel())


@settings(max_examples=5)
@given(st.permutations(range(3)), st.integers(0, 99))
def test_the_order_of_variables_and_rows_changes_nothing(order, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers([3, 4, 2], size=(80, 3)), columns=names(3)).assign(w=rng.gamma(3, size=80))
    shuffled = hugetab.tabulate(frame.sample(frac=1, random_state=0), [names(3)[v] for v in order], weight="w")
    found = by_term(shuffled).rename({"B:A": "A:B"})
    assert found.to_dict() == pytest.approx(by_term(hugetab.tabulate(frame, weight="w")).to_dict(), rel=1e-4)


def test_sparse_tables_with_unequal_groups_keep_their_level():
    rng, p_values = np.random.default_rng(0), []
    shares = rng.dirichlet(np.full(48, 0.3)).reshape(8, 6, 1) * [0.9, 0.1]
    for _ in range(300):
        counts = rng.multinomial(600, shares.ravel()).reshape(shares.shape).astype(float)
        expected = homogeneity.expected_counts(counts, np.ones(counts.shape, bool))
        p_values.append(homogeneity.test(counts, expected, [], rng).p_value)
    assert 0.02 < np.mean(np.array(p_values) < 0.05) < 0.08 and min(p_values) > 1e-4


@pytest.mark.parametrize("design", ["psu", "replicates", "many psus"])
def test_clustering_is_allowed_for(design, monkeypatch):
    """Each PSU has its own shares, and the PSUs of both groups are drawn alike."""
    monkeypatch.setattr("hugetab.groups.differences.PROBES", 16 if design == "many psus" else 128)
    rng, psu = np.random.default_rng(1), np.repeat(np.arange(40), 100)
    frame = pd.DataFrame({name: rng.random(4000) < rng.beta(2, 2, 40)[psu] for name in names(12)})
    frame = frame.assign(wave=psu % 2, psu=psu, w=1.0, **{f"r{k}": 40 / 39 * (psu != k) for k in range(40)})
    options = {"replicates": "r*", "replicate_type": "jk1"} if design == "replicates" else {"psu": "psu"}
    naive, allowed = (
        by_term(hugetab.tabulate(frame, [*names(12), "wave"], **own), "wave") for own in ({}, options | {"weight": "w"})
    )
    assert (naive < 0.05).mean() > 0.25 and (allowed < 0.05).mean() < 0.1 and 0.35 < allowed.mean() < 0.65
    if design == "psu":  # for a share, that is the t test on the PSUs' means
        means = frame.groupby("psu")["A"].mean()
        assert allowed["A"] == pytest.approx(stats.ttest_ind(means[::2], means[1::2]).pvalue, abs=0.02)


def test_a_groups_weights_may_have_any_scale_and_unequal_ones_count_for_less():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(2, size=(4000, 3)), columns=names(3))
    plain = by_term(hugetab.tabulate(frame))
    scaled = by_term(hugetab.tabulate(frame.assign(w=1 + 99 * frame["C"]), weight="w"))
    assert scaled.to_dict() == pytest.approx(plain.to_dict(), abs=0.01)
    # Each record twice, once with hardly any weight, tells no more than it did.
    twice = pd.concat([frame.assign(w=1.0), frame.assign(w=1e-6)])
    assert by_term(hugetab.tabulate(twice, weight="w")).to_dict() == pytest.approx(plain.to_dict(), abs=0.01)


def test_gaps_are_left_out_and_imputed_values_are_not_taken_for_answers():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"C": rng.integers(2, size=3000)})
    frame["A"] = hide(pd.Series(rng.random(3000) < 0.4 + 0.15 * frame["C"]).astype(int), 0.7)
    table = hugetab.tabulate(frame, missing="model")
    assert said(hugetab.differences(table, "C"), "item non-response")
    answered = by_term(table)["A"]
    assert answered == pytest.approx(by_term(hugetab.tabulate(frame.dropna()))["A"])
    copies = hugetab.impute(hugetab.fit(table, "A*C"), copies=10).table
    # The mean copy, were it observed, would seem to tell three times as much.
    naive = by_term(hugetab.tabulate(copies.to_pandas(), count="count"))["A"]
    assert 1e5 * naive < by_term(copies)["A"] < 0.05


def test_what_cannot_differ_is_not_tested():
    counts = np.full((3, 3, 2), 50) * np.eye(3, dtype=int)[..., None]
    counts[2, 2, 1] = 0
    found = hugetab.differences(from_counts(counts, structural_zeros=[{"A": 2, "C": 1}]), "C")
    assert found.untestable == ["A:B"]
    assert found.differences["p_adjusted"].round(3).tolist() == [0, 1] and found.differences["term"][0] == "B"
    with pytest.raises(InputError, match="two levels or more"):
        hugetab.differences(from_counts([[3, 0], [4, 0]]), "B")


def test_the_report_has_a_table_for_each_difference_but_no_small_cell(tmp_path):
    found = hugetab.differences(published("dayton"), "marijuana")
    for least, is_shown in ((0, True), (10, False)):  # 5 use marijuana and no alcohol
        hugetab.report([found], tmp_path / "page.html", min_count=least)
        page = (tmp_path / "page.html").read_text(encoding="utf-8")
        assert "cigarette: shares within each level of marijuana" in page
        assert ("alcohol: shares within" in page) == is_shown
