"""Tests of fit and of nested models on sparse tables, with gaps, and under a design."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hugetab
from helpers import from_counts, published
from hugetab.fitting.inference.sparseness import chi_square_cumulants, counting_numbers, cumulants
from hugetab.steps import compare, fit


def codes(result):
    return [notice.code for notice in result.notices]


def skewed(shape, units, seed=0):
    shares = np.outer(*(1 / np.arange(1, levels + 1) ** 1.5 for levels in shape))
    return np.random.default_rng(seed).multinomial(units, shares.ravel() / shares.sum()).reshape(shape)


def permuted_deviances(counts, draws=4000):
    """Of independence, in tables with the same margins."""
    rows, columns = counts.sum(axis=1), counts.sum(axis=0)
    tables = stats.random_table(rows, columns, seed=0).rvs(draws)
    return 2 * special.rel_entr(tables, np.outer(rows, columns) / counts.sum()).sum(axis=(1, 2))


@pytest.mark.parametrize(("shape", "units"), [((40, 12), 3000), ((30, 30), 300), ((100, 2), 400), ((4, 4), 20_000)])
def test_the_moments_are_those_of_the_permutation_distribution(shape, units):
    counts = skewed(shape, units)
    df, excess, _ = cumulants(np.outer(counts.sum(axis=1), counts.sum(axis=0)) / units, [(0,), (1,)])
    mean, variance, _ = chi_square_cumulants(df) + excess
    exact = permuted_deviances(counts)
    assert mean == pytest.approx(exact.mean(), abs=0.06 * exact.std())
    assert variance**0.5 == pytest.approx(exact.std(), rel=0.08)


def test_a_sparse_p_value_is_near_the_exact_one_and_compare_agrees():
    counts = skewed((40, 12), 1000, seed=3)
    table = from_counts(counts)
    small = hugetab.fit(table, "A + B")
    assert small.p_value == pytest.approx(np.mean(permuted_deviances(counts) >= small.deviance), abs=0.03)
    assert abs(small.p_value - stats.chi2.sf(small.deviance, small.df)) > 0.1
    assert "test-by-moments" in codes(small) and "would give about" in fit.finding(small)
    (test,) = hugetab.compare(small, hugetab.fit(table, "A*B")).tests
    assert (test["p_value"], test["expected_change"]) == pytest.approx((small.p_value, small.expected_deviance))


def test_compare_goes_by_the_margin_that_is_tested_and_not_by_the_table():
    counts = skewed((40, 12), 1000, seed=3)
    table = from_counts(np.random.default_rng(0).multinomial(counts, np.full(50, 0.02)))
    (test,) = hugetab.compare(hugetab.fit(table, "."), hugetab.fit(table, "A*B + C")).tests
    assert test["p_value"] == pytest.approx(hugetab.fit(from_counts(counts), ".").p_value, abs=1e-3)


def test_counting_numbers_count_each_term_once():
    assert counting_numbers([(0, 1), (1, 2), (1, 3)]) == {(0, 1): 1, (1, 2): 1, (1, 3): 1, (1,): -2}
    assert counting_numbers([(0, 1), (0, 2), (1, 2)]) == {
        (0, 1): 1, (0, 2): 1, (1, 2): 1, (0,): -1, (1,): -1, (2,): -1, (): 1,
    }  # fmt: skip


def test_a_table_whose_margins_fix_its_deviance_gets_no_p_value():
    found = hugetab.fit(from_counts(np.eye(6, dtype=int)), ".")
    assert found.p_value is None and "too-sparse-to-test" in codes(found)


def test_a_sparse_survey_gets_a_p_value_only_if_the_verdict_is_clear():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(30, size=(400, 2)), columns=["A", "B"]).assign(w=rng.lognormal(size=400))
    assert hugetab.fit(hugetab.tabulate(rows, weight="w"), ".").p_value is None
    alike = pd.concat([rows.assign(B=rows["A"])] * 3 + [rows])
    assert hugetab.fit(hugetab.tabulate(alike, weight="w"), ".").p_value < 1e-3


def test_a_corrected_p_value_is_worded_with_what_it_follows_from():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(2, size=(60, 2)), columns=["A", "B"]).assign(psu=range(60), n=50)
    table = hugetab.tabulate(rows, count="n", psu="psu")
    small = hugetab.fit(table, ".")
    both = hugetab.compare(small, hugetab.fit(table, "A*B"))
    assert small.expected_deviance == pytest.approx(50, rel=0.1) == both.analysis_of_deviance["expected_change"][1]
    assert small.p_value == pytest.approx(stats.f.sf(small.deviance / small.expected_deviance, 1, 59))
    assert "under this design" in fit.finding(small) and "under this design" in compare.finding(both)


ROWS = pd.DataFrame(np.random.default_rng(0).integers(3, size=(3000, 3)), columns=list("abc")).astype(str)
IS_EARLY = ROWS.index < 1500


@pytest.mark.parametrize(
    ("changes", "df"),
    [
        ({"a": ROWS.a.mask(IS_EARLY), "c": ROWS.c.where(IS_EARLY)}, 4),  # b by c
        ({"c": ROWS.c.where(ROWS.a == "0")}, 4),  # the same, where a is 0
        ({"c": ROWS.c.where((ROWS.a != "0") | (ROWS.b != "0"))}, 14),  # 8 cells of a and b, by c
        ({"c": ROWS.c.where(IS_EARLY), "a": ROWS.a.mask(IS_EARLY & (ROWS.a != "2"), "low")}, 10),  # 6 cells, by c
        ({"c": ROWS.c.where(IS_EARLY)}, 16),
    ],
)
def test_with_gaps_the_df_count_only_what_some_record_could_tell(changes, df):
    rows = ROWS.assign(**changes)
    variables = {"a": {"coarse": {"low": ["0", "1"]}} if "low" in set(rows.a) else {}, "b": {}, "c": {}}
    assert hugetab.fit(hugetab.tabulate(rows, variables, missing="model"), "a*b + c").df == df


def test_one_gap_does_not_bring_back_the_cells_under_an_empty_margin():
    rows = ROWS[(ROWS.a != "0") | (ROWS.b != "2")]
    for data in (rows, rows.assign(c=rows.c.mask(rows.index == rows.index[0]))):
        table = hugetab.tabulate(data, missing="model")
        small = hugetab.fit(table, "a*b + b*c")
        assert small.df == hugetab.compare(small, hugetab.fit(table, "a*b*c")).tests[0]["df"] == 10


def test_chi_square_stays_where_it_holds_its_size_despite_two_small_cells():
    found = hugetab.fit(published("dayton"), ".^2")
    assert found.p_value == pytest.approx(0.541, abs=1e-3) and "expected_deviance" not in found.summary


def test_chi_square_stays_on_a_larger_textbook_table():
    found = hugetab.fit(published("women_and_mathematics"), ".^2")
    assert found.p_value == pytest.approx(stats.chi2.sf(found.deviance, 42))


def independence_deviance(rows, first, second):
    counts = pd.crosstab(rows[first], rows[second])
    return stats.chi2_contingency(counts, correction=False, lambda_="log-likelihood").statistic


def test_a_term_behind_a_skip_is_tested_among_those_who_were_asked():
    rows = ROWS.assign(b=ROWS.b.mask(ROWS.a == "0"))
    table = hugetab.tabulate(rows, missing="model")
    small, large = hugetab.fit(table, "."), hugetab.fit(table, "a*b + c")
    (test,) = hugetab.compare(small, large).tests
    assert (large.identified, test["df"], small.df - large.df) == (False, 2, 2)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(independence_deviance(rows, "a", "b"), 2), abs=1e-3)
    assert large.p_value == pytest.approx(stats.chi2.sf(large.deviance, 12))


def test_a_term_that_no_form_holds_whole_is_tested_by_its_parts():
    rows = pd.DataFrame({name: ROWS[name].mask(ROWS.index % 3 == k) for k, name in enumerate("abc")})
    table = hugetab.tabulate(rows, missing="model")
    small, pairs, whole = (hugetab.fit(table, model) for model in (".", ".^2", "a*b*c"))
    (test,) = hugetab.compare(small, whole).tests
    assert test["df"] == 12 and test["p_value"] == pytest.approx(stats.chi2.sf(test["change"], 12))
    nothing = hugetab.compare(pairs, whole)
    assert (nothing.tests[0]["df"], nothing.tests[0]["p_value"]) == (0, None)
    assert "change-not-identified" in codes(nothing)


def test_a_pair_that_is_never_answered_together_costs_no_df():
    rows = ROWS.assign(a=ROWS.a.mask(IS_EARLY), c=ROWS.c.where(IS_EARLY))
    table = hugetab.tabulate(rows, missing="model")
    found = hugetab.fit(table, "a*c + b")
    assert found.df == hugetab.fit(table, ".").df == 8
    assert found.deviance == pytest.approx(sum(independence_deviance(rows, x, "b") for x in "ac"), abs=1e-3)


def test_thin_cells_under_skewed_weights_do_not_make_a_true_model_look_false():
    """Rao and Scott's effect alone puts the expected deviance a sixth too low here."""
    rng = np.random.default_rng(0)
    found = []
    for _ in range(25):
        rows = pd.DataFrame(rng.integers(12, size=(1500, 2)), columns=["A", "B"]).assign(w=rng.lognormal(size=1500))
        table = hugetab.tabulate(rows, weight="w")
        found.append(hugetab.fit(table, "."))
    assert np.mean([one.deviance / one.expected_deviance for one in found]) == pytest.approx(1, abs=0.06)
    (test,) = hugetab.compare(found[-1], hugetab.fit(table, "A*B")).tests
    assert test["p_value"] == pytest.approx(found[-1].p_value)
