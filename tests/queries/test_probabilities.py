import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given

import brute
import hugetab
from helpers import PUBLISHED, as_tangled, from_counts, published, said, spelt, terms
from hugetab import InputError


@pytest.fixture(scope="module")
def berkeley():
    return published("berkeley_admissions")


def test_the_published_analysis_of_deviance(berkeley):
    fits = [hugetab.fit(berkeley, model) for model in ("dept*gender + dept*admit", ".^2", ".^3")]
    first, second = hugetab.compare(fits).tests
    assert (first["change"], first["df"], first["p_value"]) == pytest.approx((1.5312, 1, 0.216), abs=1e-3)
    assert (second["change"], second["df"]) == pytest.approx((20.2043, 5), abs=1e-3)


def test_compare_refuses_what_is_no_test(berkeley):
    small, large = hugetab.fit(berkeley, "dept*gender + admit"), hugetab.fit(berkeley, ".^2")
    doubled = hugetab.tabulate(
        pd.read_csv(PUBLISHED / "berkeley_admissions.csv").eval("count = count + 1"), count="count"
    )
    for pair, words in [
        ((large, small), "smaller first"),
        ((small, hugetab.fit(berkeley, "dept*admit + gender")), "not nested"),
        ((hugetab.fit(berkeley, "dept*gender"), large), "variables differ"),
        ((small, hugetab.fit(doubled, ".^2")), "same data"),
        ((small, hugetab.fit(berkeley, ".^2", engine="pseudo")), "pseudo-likelihood"),
    ]:
        with pytest.raises(InputError, match=words):
            hugetab.compare(*pair)


def test_a_test_has_no_df_for_cells_that_the_smaller_model_rules_out():
    counts = np.random.default_rng(0).poisson(30, (2, 3, 3))
    counts[0, 0] = 0
    table = from_counts(counts)
    assert hugetab.compare(hugetab.fit(table, "A*B + A*C"), hugetab.fit(table, "A*B*C")).tests[0]["df"] == 1 * 2 + 2 * 2


def test_a_conditional_model_is_a_logistic_regression(berkeley):
    frame = pd.read_csv(PUBLISHED / "berkeley_admissions.csv")
    rows = frame.loc[frame.index.repeat(frame["count"])].assign(y=lambda own: 1 * (own["admit"] == "rejected"))
    peer, fit = smf.logit("y ~ dept + gender", rows).fit(disp=False), hugetab.fit(berkeley, ".^2 | dept + gender")
    assert list(fit.logistic["term"]) == ["(Intercept)", *(f"dept[{x}]" for x in "BCDEF"), "gender[male]"]
    assert np.allclose(fit.logistic[["estimate", "se"]].T, [peer.params, peer.bse], atol=1e-5)
    ratios = hugetab.estimate(fit, "gender + admit | dept").odds_ratios
    assert np.allclose(ratios[["lower", "upper"]], np.exp(peer.conf_int().iloc[-1]), atol=1e-5)


@given(brute.problems(sparse=False))
def test_probabilities_have_delta_method_errors(problem):
    counts, generators = problem
    mu, matrix = brute.fit(counts, generators)[0], brute.design(counts.shape, generators)[0]

    def asked(means):
        joint = means.reshape(counts.shape).sum(axis=(1, *range(3, counts.ndim))).T
        return (joint / joint.sum(axis=1, keepdims=True)).ravel()

    jacobian = np.array([(asked(mu.ravel() * np.exp(1e-6 * column)) - asked(mu)) / 1e-6 for column in matrix.T]).T
    se = np.sqrt(np.diag(jacobian @ np.linalg.inv((matrix.T * mu.ravel()) @ matrix) @ jacobian.T))
    found = hugetab.estimate(hugetab.fit(from_counts(counts), spelt(generators)), "A | C").probabilities
    assert np.allclose(found[["probability", "se"]].T, [asked(mu), se], atol=1e-5)
    odds = np.log(found[["upper", "probability"]] / (1 - found[["upper", "probability"]]))
    assert np.allclose(odds["upper"] - odds["probability"], 1.959964 * se / asked(mu) / (1 - asked(mu)), rtol=1e-3)


def test_a_probability_on_the_boundary_claims_no_certainty():
    found = hugetab.estimate(hugetab.fit(from_counts([[0, 5], [7, 3]]), "A*B"), "B | A")
    assert found.probabilities["se"].isna().tolist() == [True, True, False, False]
    assert found.probabilities["lower"].isna().tolist() == [True, True, False, False]
    assert said(found, "boundary")


def test_residuals_add_up_to_the_statistics(berkeley):
    fit = hugetab.fit(berkeley, ".^2")
    assert (fit.residuals[["pearson_residual", "deviance_residual"]] ** 2).sum().tolist() == pytest.approx(
        [fit.pearson, fit.deviance]
    )


def test_a_large_table_lists_its_worst_cells(monkeypatch, tiny_chunks):
    table = from_counts(1 + np.random.default_rng(0).poisson(5, (8, 8, 8)))
    every = hugetab.fit(table, ".").residuals["deviance_residual"].abs().nlargest(100)
    monkeypatch.setattr("hugetab.fitting.inference.residuals.LISTED_CELLS", 0)
    assert np.allclose(hugetab.fit(table, ".").residuals["deviance_residual"].abs(), every)


def test_implied_independences(berkeley):
    fit = hugetab.fit(berkeley, "dept*gender + dept*admit")
    assert fit.independent("gender", "admit", given="dept")
    assert not fit.independent("gender", "admit")
    assert fit.independences.to_numpy().tolist() == [["gender", "admit", "dept"], ["admit", "gender", "dept"]]
    quasi = hugetab.fit(from_counts([[0, 5, 2], [7, 3, 4]], structural_zeros=[{"A": [0], "B": [0]}]), "A + B")
    assert not quasi.independent("A", "B")


def test_strength_is_conditional_mutual_information(berkeley):
    saturated, without = hugetab.fit(berkeley, ".^3"), hugetab.fit(berkeley, "dept*gender + dept*admit")
    strength = saturated.dependences.set_index(["from", "to"])["strength"]["gender", "admit"]
    assert strength == pytest.approx(without.deviance / 2 / 4526)


def test_gibbs_sampling_agrees_with_exact_messages(berkeley):
    fit = hugetab.fit(berkeley, ".^2")
    exact = hugetab.estimate(fit, "admit | dept").probabilities
    fit = as_tangled(fit)
    found = hugetab.estimate(fit, "admit | dept")
    assert said(found, "Gibbs")
    assert (
        np.abs(found.probabilities["probability"] - exact["probability"]) < 4 * found.probabilities["monte_carlo_se"]
    ).all()
    without_draws = np.sqrt(found.probabilities["se"] ** 2 - found.probabilities["monte_carlo_se"] ** 2)
    assert np.allclose(without_draws, exact["se"], rtol=0.03)
    assert np.allclose(found.probabilities["se"], exact["se"], rtol=0.1)
    rows = hugetab.synthesize(fit, 50_000)
    assert rows.sampler == "Gibbs"
    again = hugetab.fit(hugetab.tabulate(rows.synthetic.to_pandas()), ".^2")
    assert (np.abs(terms(again) - terms(fit)) < 4 * terms(again, "se"))[1:].all()
