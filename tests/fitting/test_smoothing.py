"""`smooth: auto`, against a dense ridge on centred tables, and with every other feature."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, helmert
from scipy.special import softmax

import brute
import hugetab
from helpers import fit_tangled, from_counts, hide, names, published, simulated, spelt, terms
from hugetab import simulation
from hugetab.errors import InputError
from hugetab.models.design import Features
from hugetab.surveys.variance import jolted, score_covariance

CYCLE = [(0, 1), (1, 2), (2, 3), (0, 3)]


def sparse_counts(seed=0, shape=(4, 3, 5, 3), units=400):
    rng = np.random.default_rng(seed)
    logs = sum(rng.normal(size=[n if v in edge else 1 for v, n in enumerate(shape)]) for edge in CYCLE)
    return rng.multinomial(units, softmax(logs).ravel()).reshape(shape)


def root_covariance(levels, strengths, v):
    """Of one variable's centred effects: a mixture of equal variances and of its odd level against the rest."""
    if v not in strengths.odd_levels:
        return helmert(levels).T
    share, contrast = strengths.pattern_shares[v], np.eye(levels)[strengths.odd_levels[v]] - 1 / levels
    return np.column_stack([(1 - share) ** 0.5 * helmert(levels).T, (share * levels) ** 0.5 * contrast])


def dense_mode(counts, strengths):
    """The probabilities, their errors and the effective parameters, by Newton's method on the whole design."""
    roots = [root_covariance(n, strengths, v) for v, n in enumerate(counts.shape)]
    blocks = [
        reduce(np.kron, [root if v in term else np.ones((len(root), 1)) for v, root in enumerate(roots)])
        for term in strengths.variances
    ]
    prior = block_diag(*(np.eye(b.shape[1]) / x for b, x in zip(blocks, strengths.variances.values(), strict=True)))
    design, n = np.hstack(blocks), counts.ravel()
    beta = np.zeros(design.shape[1])
    for step in range(80):
        p = softmax(design @ beta)
        centred = design - p @ design
        information = n.sum() * centred.T * p @ centred
        beta += min(0.1 * (1 + step), 1) * np.linalg.solve(
            information + prior, design.T @ (n - n.sum() * p) - prior @ beta
        )
    covariance = np.linalg.inv(information + prior)
    return p, p * np.sqrt((centred @ covariance * centred).sum(axis=1)), np.trace(covariance @ information)


@settings(max_examples=8)
@given(brute.problems(most=4))
def test_the_fit_is_the_mode_under_its_own_prior(problem):
    counts, generators = problem
    fit = hugetab.fit(from_counts(counts), spelt(generators), smooth="auto")
    shares, errors, effective = dense_mode(counts, fit.fitted.strengths)
    found = hugetab.estimate(fit, "*".join(names(counts.ndim))).probabilities
    assert fit.converged and fit.p_value is None and (fit.coefficients["se"] > 0).all()
    assert found["probability"].to_numpy() == pytest.approx(shares, rel=1e-3)
    assert found["se"].to_numpy() == pytest.approx(errors, rel=1e-3)
    assert fit.free_parameters == pytest.approx(effective, rel=1e-3)
    assert fit.smoothing["free_parameters"].sum() == pytest.approx(fit.free_parameters)
    assert fit.aic == pytest.approx(2 * fit.free_parameters - 2 * fit.loglik)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_order_of_the_levels_changes_nothing(seed):
    counts, rng = sparse_counts(seed), np.random.default_rng(seed)
    orders = np.ix_(*(rng.permutation(n) for n in counts.shape))
    first, second = (hugetab.fit(from_counts(n), spelt(CYCLE), smooth="auto") for n in (counts, counts[orders]))
    means = [brute.listed(fit.fitted.factors, counts.shape) for fit in (first, second)]
    assert means[0][orders] == pytest.approx(means[1], rel=1e-3)
    assert first.free_parameters == pytest.approx(second.free_parameters, rel=1e-4)


def test_the_strength_is_that_of_the_truth():
    rng = np.random.default_rng(0)
    for sd in (0.1, 0.5):
        counts = rng.poisson(20 * np.exp(rng.normal(0, sd, (30, 30))))
        found = hugetab.fit(from_counts(counts), "A*B", smooth="auto").smoothing.set_index("term")
        assert found.loc["A*B", "prior_sd"] == pytest.approx(sd, rel=0.2)


def test_with_billions_of_units_it_is_maximum_likelihood_where_that_exists():
    counts = 1e7 * sparse_counts(units=20_000)
    counts[0, 0] = 0
    table = from_counts(counts)
    smoothed, plain = (hugetab.fit(table, spelt(CYCLE), smooth=smooth) for smooth in ("auto", None))
    assert smoothed.converged and (smoothed.coefficients["se"] > 0).all()
    assert terms(smoothed)["C[1]:D[1]"] == pytest.approx(terms(plain)["C[1]:D[1]"], abs=1e-6)
    assert terms(smoothed, "se")["C[1]:D[1]"] == pytest.approx(terms(plain, "se")["C[1]:D[1]"], rel=1e-3)


def test_ordered_levels_borrow_from_their_neighbours():
    rng, places = np.random.default_rng(0), np.linspace(-1, 1, 25)
    truth = softmax(2 * np.outer(places, np.sin(2 * places)))
    counts = rng.multinomial(1500, truth.ravel()).reshape(truth.shape)
    frame = pd.DataFrame([(*cell, n) for cell, n in np.ndenumerate(counts)], columns=["A", "B", "n"])
    losses = []
    for ordinal in (False, True):
        table = hugetab.tabulate(frame, {name: {"ordinal": ordinal} for name in "AB"}, count="n")
        means = brute.listed(hugetab.fit(table, "A*B", smooth="auto").fitted.factors, truth.shape)
        losses.append((truth * np.log(truth * 1500 / means)).sum())
    assert losses[1] < losses[0] / 4


def test_a_level_that_does_not_apply_is_set_apart():
    counts = np.random.default_rng(0).poisson(15, (10, 7))
    counts[:, 3] *= 50
    counts[0] *= np.arange(7) == 3
    fit = hugetab.fit(from_counts(counts), "A*B", smooth="auto")
    assert fit.fitted.strengths.odd_levels == {0: 0, 1: 3}
    assert brute.listed(fit.fitted.factors, counts.shape)[counts == 0].sum() < 2


def test_only_declared_cells_are_impossible_and_an_offset_is_kept():
    rows = pd.DataFrame({"A": list("xxyy") * 30, "B": list("uvuu") * 30})
    levels = {"A": {"levels": list("xyz")}, "B": {"levels": list("uv")}}
    table = hugetab.tabulate(rows, levels, structural_zeros=[{"A": "y", "B": "v"}])
    fit = hugetab.fit(table, "A*B", smooth="auto")
    assert hugetab.score(fit, pd.DataFrame({"A": list("zzy"), "B": list("uvv")})).impossible == 1
    exposure = pd.DataFrame({"A": list("xxyyzz"), "B": list("uvuvuv"), "exposure": [1, 1, 1, 1, 1, 8]})
    fit = hugetab.fit(hugetab.tabulate(rows, levels), "A + B", smooth="auto", offset=exposure)
    means = brute.listed(fit.fitted.factors, (3, 2))
    assert means[2, 1] * means[0, 0] / (means[2, 0] * means[0, 1]) == pytest.approx(8)
    assert means.sum() == pytest.approx(120)


def survey_rows(seed=0):
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(40), 30)
    a = (rng.normal(size=40)[psu] + rng.normal(size=1200) > 0).astype(int)
    rows = pd.DataFrame({"A": a, "B": rng.binomial(2, 0.3 + 0.3 * a), "psu": psu, "stratum": psu % 4})
    rows["w"] = rng.uniform(1, 3, 1200) * (1 + a)
    return rows.assign(**{f"r{k}": rows["w"] * rng.choice([0.5, 1.5], 40)[psu] for k in range(12)})


DESIGNS = [{}, {"strata": "stratum"}, {"strata": "stratum", "psu": "psu"}, {"replicates": "r*"}]


@pytest.mark.parametrize("design", DESIGNS)
def test_a_survey_has_the_designs_errors(design, monkeypatch):
    table = hugetab.tabulate(survey_rows(), ["A", "B"], weight="w", **design)
    plain, smoothed = (hugetab.estimate(hugetab.fit(table, "A*B", smooth=s), "A") for s in (None, "auto"))
    assert smoothed.probabilities["se"].to_numpy() == pytest.approx(plain.probabilities["se"], rel=0.05)
    monkeypatch.setattr("hugetab.fitting.engines.smoothed.covariance.MATRIX_CELLS", 0)
    drawn = hugetab.estimate(hugetab.fit(table, "A*B", smooth="auto"), "A")
    assert drawn.probabilities["se"].to_numpy() == pytest.approx(plain.probabilities["se"], rel=0.2)


@pytest.mark.parametrize("design", DESIGNS)
def test_random_weights_vary_as_the_design_does(design):
    table = hugetab.tabulate(survey_rows(1), ["A", "B"], weight="w", **design)
    draws = np.array([jolted(table, 0, k).margins([(0, 1)])[0].ravel() for k in range(400)])
    draws -= np.outer(draws.sum(axis=1), table.margins([(0, 1)])[0].ravel() / table.total)
    expected = score_covariance(table, Features.of_cells((2, 3), [(0, 1)]).rows, 6).matrix.diagonal()
    assert (draws**2).mean(axis=0) == pytest.approx(expected, rel=0.25)


def test_errors_from_solves_are_near_those_of_the_matrix(monkeypatch, tmp_path):
    table = from_counts(sparse_counts(3))
    exact = hugetab.fit(table, spelt(CYCLE), smooth="auto")
    monkeypatch.setattr("hugetab.fitting.engines.smoothed.covariance.MATRIX_CELLS", 0)
    drawn = hugetab.fit(table, spelt(CYCLE), smooth="auto")
    assert [notice.code for notice in drawn.notices] == ["errors-from-solves"]
    ratios = drawn.coefficients["se"] / exact.coefficients["se"]
    assert ratios.median() == pytest.approx(1, abs=0.08) and ratios.between(0.7, 1.4).all()
    hugetab.save(drawn, tmp_path / "fit")
    loaded = hugetab.load(tmp_path / "fit")
    assert loaded.fitted.strengths == drawn.fitted.strengths
    first, second, third = (hugetab.estimate(fit, "A*C").probabilities["se"] for fit in (exact, drawn, loaded))
    assert (second / first).median() == pytest.approx(1, abs=0.1)
    assert third.to_numpy() == pytest.approx(second)


def test_a_tangled_fit_is_near_the_exact_one():
    counts = sparse_counts(4, units=3000)
    exact, drawn = (fit(from_counts(counts), spelt(CYCLE), smooth="auto") for fit in (hugetab.fit, fit_tangled))
    assert drawn.converged and drawn.loglik == pytest.approx(exact.loglik, abs=3 + 4 * drawn.loglik_se)
    gaps = (drawn.coefficients["estimate"] - exact.coefficients["estimate"]) / exact.coefficients["se"]
    assert gaps.abs().max() < 1
    assert (drawn.coefficients["se"] / exact.coefficients["se"]).median() == pytest.approx(1, abs=0.15)
    found, seen = hugetab.estimate(drawn, "A").probabilities, counts.sum(axis=(1, 2, 3)) / 3000
    assert found["se"].to_numpy() == pytest.approx(np.sqrt(seen * (1 - seen) / 3000), rel=0.25)


def test_gaps_are_modelled_and_filled():
    rows = hide(simulated(simulation.banded(variables=4, levels=3), 4000), 0.2)
    table, model = hugetab.tabulate(rows, missing="model"), ".^2"
    plain, smoothed = (hugetab.fit(table, model, smooth=smooth) for smooth in (None, "auto"))
    assert smoothed.converged and plain.loglik - plain.parameters / 2 < smoothed.loglik < plain.loglik
    query = rows.columns[0]
    first, second = (hugetab.estimate(fit, query).probabilities for fit in (plain, smoothed))
    assert second["se"].to_numpy() == pytest.approx(first["se"], rel=0.03)
    pooled = hugetab.fit(hugetab.impute(smoothed, copies=4).table, model, smooth="auto")
    third = hugetab.estimate(pooled, query).probabilities
    assert third["probability"].to_numpy() == pytest.approx(first["probability"], abs=0.01)
    assert (pooled.coefficients["se"] > 0).all()
    assert len(hugetab.synthesize(smoothed, 50, parameters="posterior").synthetic.to_pandas()) == 50
    assert hugetab.predict(smoothed, query, rows.head(20)).predictions.to_pandas().shape[0] == 20


def test_compare_charges_the_effective_parameters_and_gives_no_test():
    fits = [hugetab.fit(published("dayton"), model, smooth="auto") for model in (".", ".^2")]
    found = hugetab.compare(*fits)
    assert found.analysis_of_deviance["aic"].tolist() == [fit.aic for fit in fits]
    assert found.tests[0]["p_value"] is None


@pytest.mark.parametrize("option", [{"ridge": 1}, {"flatten": 1}, {"engine": "sampled"}, {"bootstrap": 5}])
def test_what_it_cannot_go_with_is_refused_by_name(option):
    with pytest.raises(InputError, match="smooth"):
        hugetab.fit(published("dayton"), ".^2", smooth="auto", **option)


def test_chains_are_refused_and_normal_draws_are_not():
    fit = hugetab.fit(published("dayton"), ".^2", smooth="auto")
    with pytest.raises(InputError, match="method: normal"):
        hugetab.posterior(fit)
    assert terms(hugetab.posterior(fit, method="normal"), "se").to_numpy() == pytest.approx(terms(fit, "se"), rel=0.1)
