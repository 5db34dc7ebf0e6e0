"""`linear` and `symmetric`, against a Poisson regression on the listed table."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import hugetab
from helpers import EXTERNAL, fit_tangled, hide, needs_shared, said, terms, true_loglik

LEVELS = {"A": [1990, 1992, 1995, 2001], "B": [1990, 1992, 1995, 2001], "C": [1, 2, 3], "X": ["u", "v"]}
GRID = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
PAIR = np.minimum(GRID.A, GRID.B) * 10_000 + np.maximum(GRID.A, GRID.B)


def levels(*columns):
    return pd.get_dummies(pd.Series(list(zip(*columns, strict=True)))).to_numpy(float)


def scaled(matrix, *scores):
    return matrix * np.prod([score - score.mean() for score in scores], axis=0)[:, None]


A, B, C, X, ONE = *(levels(GRID[name]) for name in LEVELS), np.ones((len(GRID), 1))
MODELS = {
    ". + linear(A):linear(B)": [A, B, C, X, scaled(ONE, GRID.A, GRID.B)],
    ". + A:linear(B) + linear(A):B": [A, B, C, X, scaled(A, GRID.B), scaled(B, GRID.A)],
    "X*linear(A)*linear(C) + B": [B, X, scaled(X, GRID.A), scaled(X, GRID.C), scaled(X, GRID.A, GRID.C)],
    "symmetric(A, B) + C*X": [levels(PAIR), levels(GRID.C, GRID.X)],
    "A + symmetric(B, A) + C + X": [A, levels(PAIR), C, X],
    "X*symmetric(A, B) + . + linear(A):linear(B) + linear(B):C": [A, levels(PAIR, GRID.X), C, scaled(C, GRID.B)],
    "symmetric(A, B)*linear(C) + X": [levels(PAIR), scaled(levels(PAIR), GRID.C), X],
}


def counts_of(seed, mean=12.0):
    rng = np.random.default_rng(seed)
    return rng.poisson(mean * np.exp(rng.normal(0, 0.4, len(GRID)) + 0.02 * (GRID.A - 1995) * (GRID.B - 1995)))


def table_of(counts, order=1, **options):
    variables = {name: {"levels": labels[:: order if name == "B" else 1]} for name, labels in LEVELS.items()}
    return hugetab.tabulate(GRID.assign(n=counts), variables, count="n", **options)


def regression(model, counts, kept=slice(None), offset=None):
    left, singular, _ = np.linalg.svd(np.hstack(MODELS[model])[kept], full_matrices=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sm.GLM(counts[kept], left[:, singular > 1e-8], sm.families.Poisson(), offset=offset).fit(tol=1e-12)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("engine", ["exact", "irwls"])
def test_the_fit_is_that_of_a_poisson_regression(model, engine):
    counts = counts_of(1)
    fit, expected = hugetab.fit(table_of(counts, -1), model, engine=engine), regression(model, counts)
    assert (fit.deviance, fit.df) == (pytest.approx(expected.deviance), expected.df_resid)
    assert fit.parameters == fit.free_parameters == len(fit.coefficients) - 1 == len(expected.params) - 1
    assert hugetab.fit(fit.table, fit.model).deviance == pytest.approx(fit.deviance)


@given(
    st.sampled_from(list(MODELS)), st.integers(0, 1000), st.sampled_from(["A", "B", "both", "neither"]), st.booleans()
)
def test_sparse_tables_unused_levels_and_structural_zeros(model, seed, unused, has_diagonal):
    counts, kept = counts_of(seed, 0.5), (GRID.A != GRID.B).to_numpy() | has_diagonal
    for name in "AB":
        counts[(GRID[name] == 1992) & (unused in (name, "both"))] = 0
    zeros = [] if has_diagonal else [{"A": year, "B": year} for year in LEVELS["A"]]
    fit = hugetab.fit(table_of(counts * kept, 1 - 2 * (seed % 2), structural_zeros=zeros), model)
    expected = regression(model, counts, kept)
    assert fit.deviance == pytest.approx(expected.deviance, abs=1e-4)
    alive = expected.mu > 1e-7
    assert fit.df == alive.sum() - np.linalg.matrix_rank(expected.model.exog[alive], 1e-8)


def test_coefficients_and_errors_are_by_the_raw_scores_against_first_levels():
    counts = counts_of(2)
    fit = hugetab.fit(table_of(counts), "X*linear(A) + C*linear(B) + B | B + C")
    columns = {"(Intercept)": ONE[:, 0], "X[v]": X[:, 1], "linear(A)": GRID.A, "X[v]:linear(A)": X[:, 1] * GRID.A}
    exog = np.column_stack([*columns.values(), levels(GRID.B, GRID.C)[:, 1:]])
    expected = sm.GLM(counts, exog, sm.families.Poisson()).fit(tol=1e-12)
    assert terms(fit)[list(columns)].tolist() == pytest.approx(expected.params[:4].tolist(), rel=1e-5)
    assert terms(fit, "se")[list(columns)].tolist() == pytest.approx(expected.bse[:4].tolist(), rel=1e-5)
    assert np.sqrt(np.diag(fit.covariance)) == pytest.approx(fit.coefficients["se"].to_numpy())
    assert "X[v]:linear(A)" in set(fit.logistic["response"])


@pytest.mark.parametrize("model", list(MODELS)[::2])
@pytest.mark.parametrize(
    "options",
    [
        {"engine": "sampled"},
        {"engine": "pseudo"},
        {"likelihood": "conditional", "engine": "sampled"},
    ],
    ids=str,
)
def test_every_engine_agrees_even_without_a_junction_tree(model, options):
    table = table_of(counts_of(3, 3.0))
    fit, exact = fit_tangled(table, model, **options), hugetab.fit(table, model, engine="exact")
    assert fit.converged
    assert 2 * (exact.loglik - true_loglik(fit)) < 0.5 * fit.parameters
    assert np.nanmedian(terms(fit, "se") / terms(exact, "se")) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("model", list(MODELS)[::2])
def test_refits_on_draws_move_even_the_weakest_coefficients_as_far_as_exact_ones(model):
    table = table_of(counts_of(3, 3.0))
    fit, exact = fit_tangled(table, model, bootstrap=12), hugetab.fit(table, model, engine="exact", bootstrap=12)
    assert np.nanmin(terms(fit, "se") / terms(exact, "se")) > 0.85


@pytest.mark.parametrize("engine", ["exact", "sampled"])
def test_gaps_imputation_and_posteriors(engine):
    model, name = ". + linear(A):linear(B)", "linear(A):linear(B)"
    rows = GRID.loc[GRID.index.repeat(counts_of(4))].astype(object)
    whole = hugetab.fit(hugetab.tabulate(rows), model)
    fit = hugetab.fit(hugetab.tabulate(hide(rows, 0.15), missing="model"), model, engine=engine)
    assert fit.converged
    assert terms(fit)[name] == pytest.approx(terms(whole)[name], abs=2 * terms(whole, "se")[name])
    assert 1 < terms(fit, "se")[name] / terms(whole, "se")[name] < 1.4
    pooled = hugetab.fit(hugetab.impute(fit, copies=5).table, model)
    draws = hugetab.posterior(fit, draws=100, burn_in=50, chains=2)
    for other in (pooled, draws):
        assert terms(other)[name] == pytest.approx(terms(fit)[name], abs=terms(fit, "se")[name])


def test_weights_give_the_sandwich_and_a_corrected_test():
    rng = np.random.default_rng(0)
    rows = GRID.loc[GRID.index.repeat(counts_of(5))].reset_index()
    rows["w"] = rng.uniform(1, 5, len(rows))
    table = hugetab.tabulate(rows, ["A", "X"], weight="w")
    fit = hugetab.fit(table, "X*linear(A) | A")
    logit = sm.GLM(1.0 * (rows.X == "v"), sm.add_constant(rows.A), sm.families.Binomial(), var_weights=rows.w)
    expected = logit.fit(cov_type="HC0", tol=1e-12)
    assert terms(fit)["X[v]:linear(A)"] == pytest.approx(expected.params["A"], rel=1e-5)
    assert terms(fit, "se")["X[v]:linear(A)"] == pytest.approx(expected.bse["A"], rel=2e-3)
    (test,) = hugetab.compare(hugetab.fit(table, "A + X"), fit).tests
    assert (test["df"], test["p_value"]) == (1, pytest.approx(expected.pvalues["A"], abs=0.01))


def test_offsets_priors_and_saving(tmp_path):
    model, counts = "symmetric(A, B) + C*X", counts_of(6)
    table, offset = table_of(counts), pd.DataFrame({"A": LEVELS["A"], "offset": [0.0, 0.5, -0.2, 0.1]})
    fit = hugetab.fit(table, model, offset=offset)
    assert fit.deviance == pytest.approx(regression(model, counts, offset=A @ offset["offset"].to_numpy()).deviance)
    flattened = hugetab.fit(table, model, flatten=len(GRID))
    assert (terms(flattened) - terms(hugetab.fit(table_of(counts + 1), model)))[1:].abs().max() < 1e-5
    assert terms(hugetab.fit(table, model, ridge=1e6))[1:].abs().max() < 1e-3
    hugetab.save(fit, tmp_path)
    loaded = hugetab.load(tmp_path, table)
    pd.testing.assert_frame_equal(loaded.covariance, fit.covariance)
    pd.testing.assert_frame_equal(*(hugetab.estimate(one, "A + B").local_odds_ratios for one in (fit, loaded)))


def test_compare_tests_only_what_is_nested():
    table = table_of(counts_of(7))
    uniform, rows, columns, quasi, symmetry = (
        hugetab.fit(table, model)
        for model in (
            *(f"A + B + {x}" for x in ("linear(A):linear(B)", "A:linear(B)", "linear(A):B", "symmetric(A, B)")),
            "symmetric(A, B)",
        )
    )
    assert [test["df"] for test in hugetab.compare(uniform, rows, hugetab.fit(table, "A*B")).tests] == [2, 6]
    assert [hugetab.compare(small, quasi).tests[0]["df"] for small in (uniform, symmetry)] == [5, 3]
    for pair in ((rows, columns), (quasi, symmetry), (hugetab.fit(table, "A + B"), symmetry)):
        with pytest.raises(hugetab.InputError, match="not nested"):
            hugetab.compare(*pair)


def test_local_odds_ratios_are_all_one_under_uniform_association():
    fit = hugetab.fit(hugetab.tabulate(counts_of(8).reshape(4, 4, 6), ["A", "B", "C"]), ". + linear(A):linear(B)")
    local, name = hugetab.estimate(fit, "A + B").local_odds_ratios, "linear(A):linear(B)"
    assert np.log(local["odds_ratio"]).tolist() == pytest.approx([terms(fit)[name]] * 9)
    assert local["log_se"].tolist() == pytest.approx([terms(fit, "se")[name]] * 9)


def test_labels_that_are_no_numbers_are_scored_in_order_and_that_is_said():
    assert said(hugetab.fit(table_of(counts_of(9)), "linear(X)*C"), "no order was declared")


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("symmetric(A, C)", {}, "only A has '1990'"),
        ("symmetric(A, A)", {}, "two different"),
        ("linear(A, B)", {}, "one variable"),
        ("linear(Q)", {}, "'Q'"),
        ("A*symmetric(A, B)", {}, "one variable twice"),
        ("A*B - linear(A):linear(B)", {}, "cannot take"),
        ("X*A | linear(A)", {}, "only variables after"),
        ("X*linear(A)", {"smooth": "auto"}, "neither"),
        ("X*linear(A)", {"coding": "sum"}, "neither"),
    ],
)
def test_what_cannot_be_built_is_refused(model, options, words):
    with pytest.raises(hugetab.InputError, match=words):
        hugetab.fit(table_of(counts_of(0)), model, **options)


def test_a_gap_has_no_score_and_a_search_takes_none():
    with pytest.raises(hugetab.InputError, match="has no score"):
        hugetab.fit(hugetab.tabulate(hide(GRID.astype(object), 0.1)), "X*linear(A)")
    with pytest.raises(hugetab.InputError, match="search takes no"):
        hugetab.search(table_of(counts_of(0)), start="X*linear(A)")


@needs_shared
def test_goodmans_mobility_table():
    table = hugetab.tabulate(EXTERNAL / "occupational_status.csv", count="Freq")
    fits = [hugetab.fit(table, main + "symmetric(origin, destination)") for main in ("", ". + ")]
    assert [fit.deviance for fit in fits] == pytest.approx([89.2899, 22.9348], abs=1e-3)
