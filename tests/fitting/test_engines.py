import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import assume, given
from hypothesis import strategies as st

import brute
import hugetab
from helpers import from_counts, published, said, simulated, spelt, terms
from hugetab import InputError, simulation


def fitted(fit):
    return brute.listed(fit.fitted.factors, fit.fitted.domain.shape)


@pytest.mark.parametrize("engine", ["exact", "irwls"])
@given(brute.problems(), st.booleans())
def test_exact_engines_match_brute_force_with_every_kind_of_zero(engine, problem, structural):
    counts, generators = problem
    possible, zeros = np.ones(counts.shape, bool), []
    if structural:
        possible[1, :, 0], zeros = False, [{"A": [1], "C": [0]}]
    counts = counts * possible
    assume(counts.any())
    expected, deviance, df = brute.fit(counts, generators, possible)
    fit = hugetab.fit(from_counts(counts, structural_zeros=zeros), spelt(generators), engine=engine)
    assert fit.converged
    assert np.allclose(fitted(fit), expected, atol=1e-4)
    assert np.array_equal(fitted(fit) == 0, expected == 0)
    assert (fit.deviance, fit.df) == (pytest.approx(deviance, abs=1e-5), df)
    assert fit.pearson == pytest.approx(
        ((counts - expected)[expected > 0] ** 2 / expected[expected > 0]).sum(), rel=1e-4, abs=1e-3
    )
    for v in range(counts.ndim):
        np.moveaxis(possible, v, 0)[counts.sum(tuple(u for u in range(counts.ndim) if u != v)) == 0] = False
    assert fit.mle_exists == bool((expected[possible] > 0).all())
    assert not (fit.coefficients["se"] > 100).any()


@pytest.mark.parametrize("engine", ["exact", "irwls"])
@given(brute.problems(), st.sampled_from(["first", "sum"]))
def test_coefficients_are_given_just_when_they_exist(engine, problem, coding):
    counts, generators = problem
    assume(all(counts.sum(tuple(u for u in range(counts.ndim) if u != v)).all() for v in range(counts.ndim)))
    mu = brute.fit(counts, generators)[0].ravel()
    matrix, labels = brute.design(counts.shape, generators, coding)
    rows = matrix[mu > 0]
    exists = np.isclose(np.diag(np.linalg.pinv(rows, 1e-9) @ rows), 1)
    beta = np.linalg.pinv(rows, 1e-9) @ np.log(mu[mu > 0])
    se = np.sqrt(np.diag(np.linalg.pinv((rows.T * mu[mu > 0]) @ rows, 1e-11)).clip(0))
    fit = hugetab.fit(from_counts(counts), spelt(generators), engine=engine, coding=coding)
    assert np.allclose(terms(fit)[labels], np.where(exists, beta, np.nan), atol=1e-3, equal_nan=True)
    assert np.allclose(terms(fit, "se")[labels], np.where(exists, se, np.nan), rtol=1e-3, equal_nan=True)


@pytest.mark.parametrize("engine", ["sampled", "pseudo"])
@given(brute.problems(most=4), st.booleans())
def test_approximate_engines_are_near_and_keep_the_zeros(engine, problem, structural):
    counts, generators = problem
    counts, possible = 5 * counts, np.ones(counts.shape, bool)
    possible[1, :, 0] = not structural
    assume((counts * possible).any())
    expected, deviance, _ = brute.fit(counts * possible, generators, possible)
    table = from_counts(counts * possible, structural_zeros=[{"A": [1], "C": [0]}] * structural)
    fit = hugetab.fit(table, spelt(generators), engine=engine, zeros={"ratio": 2000})
    assert np.array_equal(fitted(fit) == 0, expected == 0) or engine == "pseudo"
    assert not fitted(fit)[expected == 0].any()
    assert fitted(fit).sum() == pytest.approx(table.total)
    assert fit.deviance >= deviance - 1e-5
    assert engine == "pseudo" or fit.deviance < deviance + 0.5


@given(brute.problems(sparse=False), st.integers(0, 99))
def test_relabelling_changes_nothing(problem, seed):
    counts, generators = problem
    order = np.random.default_rng(seed).permutation(counts.shape[0])
    first, second = (hugetab.fit(from_counts(n), spelt(generators)) for n in (counts, counts[order]))
    assert np.allclose(fitted(first)[order], fitted(second))
    assert np.allclose(first.dependences["strength"], second.dependences["strength"], atol=1e-7)


def test_published_fits():
    table = published("dayton", {name: {"levels": ["Yes", "No"]} for name in ("cigarette", "alcohol", "marijuana")})
    fit = hugetab.fit(table, ".^2")
    assert (fit.deviance, fit.df, fit.algorithm) == (pytest.approx(0.37399, abs=1e-4), 1, "junction tree")
    assert terms(fit, "se")["alcohol[No]:marijuana[No]"] == pytest.approx(0.46468, abs=1e-4)
    assert fit.bic == pytest.approx(-2 * fit.loglik + 6 * np.log(2276))
    assert hugetab.fit(published("infant_survival"), "clinic*care + clinic*outcome").deviance == pytest.approx(
        0.0823, abs=1e-3
    )


@pytest.mark.parametrize("engine", ["exact", "irwls", "sampled"])
@pytest.mark.parametrize("coding", ["first", "sum"])
def test_a_ridge_is_on_the_users_coefficients(engine, coding):
    counts = np.array([[[4, 0], [9, 3]], [[0, 0], [7, 12]]])
    fit = hugetab.fit(from_counts(counts), ".^2", engine=engine, ridge=0.7, coding=coding, zeros={"ratio": 5000})
    matrix, labels = brute.design(counts.shape, [(0, 1), (0, 2), (1, 2)], coding)
    beta = terms(fit)[labels].to_numpy()
    assert matrix.T @ (counts.ravel() - np.exp(matrix @ beta)) == pytest.approx(
        0.7 * np.r_[0, beta[1:]], abs=0.1 if engine == "sampled" else 1e-4
    )


@pytest.mark.parametrize(("engine", "model"), [("exact", "A*B + C"), ("exact", ".^2"), ("irwls", ".^2")])
def test_flatten_adds_to_every_cell(engine, model):
    counts = np.array([[[4, 0], [9, 3]], [[0, 0], [7, 12]]])
    fit, same = (
        hugetab.fit(from_counts(counts), model, engine=engine, flatten=8),
        hugetab.fit(from_counts(counts + 1), model),
    )
    assert np.allclose(terms(fit)[1:], terms(same)[1:], atol=1e-5)
    assert np.allclose(terms(fit, "se"), terms(same, "se"), atol=1e-5)


@pytest.mark.parametrize("engine", ["exact", "irwls", "sampled"])
def test_an_offset_matches_a_poisson_regression(engine, tmp_path):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(np.indices((3, 4)).reshape(2, -1).T, columns=["A", "B"]).assign(
        exposure=rng.uniform(100, 9000, 12)
    )
    frame.assign(deaths=(deaths := rng.poisson(frame["exposure"] / 50))).to_csv(tmp_path / "t.csv", index=False)
    table = hugetab.tabulate(tmp_path / "t.csv", ["A", "B"], count="deaths")
    fit = hugetab.fit(table, "A + B", offset=tmp_path / "t.csv", engine=engine, zeros={"ratio": 1000})
    peer = sm.GLM(
        deaths, brute.design((3, 4), [(0,), (1,)])[0], sm.families.Poisson(), exposure=frame["exposure"]
    ).fit()
    assert np.allclose(fit.coefficients[["estimate", "se"]].T, [peer.params, peer.bse], atol=1e-4)
    assert fit.deviance == pytest.approx(peer.deviance, abs=1e-4)
    frame.head(11).to_csv(tmp_path / "short.csv", index=False)
    with pytest.raises(InputError, match=r"no row for \(A=2, B=3\)"):
        hugetab.fit(table, "A + B", offset=tmp_path / "short.csv")


@given(brute.problems(), st.sampled_from([1, 3]))
def test_the_boundary_is_found_chunk_by_chunk(monkeypatch, problem, chunk):
    monkeypatch.setattr("hugetab.tables.partition.CHUNK_CELLS", chunk)
    counts, generators = problem
    expected = brute.fit(counts, generators)[0]
    rank = np.linalg.matrix_rank(brute.design(counts.shape, generators, "first")[0][expected.ravel() > 0])
    fit = hugetab.fit(from_counts(counts), spelt(generators), engine="irwls")
    assert np.array_equal(fitted(fit) > 0, expected > 0)
    assert fit.df == np.count_nonzero(expected) - rank


def test_a_boundary_with_positive_margins_is_named():
    fit = hugetab.fit(from_counts([[[0, 5], [9, 4]], [[7, 3], [8, 0]]]), ".^2")
    assert (fit.mle_exists, fit.df, fit.df_nominal) == (False, 0, 1)
    assert list(fit.zero_cells["cells"]) == ["(A=0, B=0, C=0)", "(A=1, B=1, C=1)"]
    assert fit.coefficients["se"].isna().all()


def test_past_the_programmes_limit_a_runaway_is_still_caught(monkeypatch):
    monkeypatch.setattr("hugetab.fitting.inference.facial.TREE_CELLS", 0)
    fit = hugetab.fit(from_counts([[[0, 5], [9, 4]], [[7, 3], [8, 0]]]), ".^2")
    assert fit.mle_exists is not True
    assert fit.df in (0, None)
    assert fit.coefficients["se"].isna().all()


def test_sampled_information_is_close_and_says_so(monkeypatch):
    table = hugetab.tabulate(simulated(simulation.census(7), 3000))
    model = "age*sex + sex*marital + marital*education + education*age + ."
    exact = hugetab.fit(table, model)
    monkeypatch.setattr("hugetab.models.junction.evidence.MOMENTS_COST", 0)
    monkeypatch.setattr("hugetab.fitting.engines.exact.SCALING_WORK", 0)
    drawn = hugetab.fit(table, model)
    assert said(drawn, "drawn cells")
    assert np.allclose(
        drawn.coefficients[["estimate", "se"]],
        exact.coefficients[["estimate", "se"]],
        rtol=0.12,
        atol=1e-4,
        equal_nan=True,
    )


def test_a_direction_that_the_drawn_information_misses_is_still_climbed(monkeypatch):
    table = hugetab.tabulate(simulated(simulation.census(7), 60))
    model = "age*sex + sex*marital + marital*education + education*age + age*marital + sex*education + ."
    exact = hugetab.fit(table, model)
    monkeypatch.setattr("hugetab.models.junction.evidence.MOMENTS_COST", 0)
    monkeypatch.setattr("hugetab.fitting.engines.exact.SCALING_WORK", 0)
    monkeypatch.setattr("hugetab.fitting.likelihoods.poisson.INFORMATION_DRAWS", 100)
    monkeypatch.setattr("hugetab.fitting.inference.facial.TREE_CELLS", 0)
    drawn = hugetab.fit(table, model)
    assert drawn.converged
    assert drawn.loglik == pytest.approx(exact.loglik, abs=1e-6)


def test_engines_are_chosen_by_cost_and_refuse_what_is_too_big():
    table = hugetab.tabulate(simulated(simulation.banded(32, 2), 3000))
    assert hugetab.fit(table, ".").algorithm == "closed form"
    fit = hugetab.fit(table, ".^2", zeros={"ratio": 3})
    assert (fit.engine, fit.p_value) == ("sampled", None)
    assert "junction tree has 10^9.6 cells" in fit.engine_reason
    assert said(fit, "too sparse")
    for engine in ("exact", "irwls"):
        with pytest.raises(InputError, match=r"10\^9.6"):
            hugetab.fit(table, ".^2", engine=engine)
    with pytest.raises(InputError, match="41,449 parameters is past the limit"):
        hugetab.fit(table, ".^4")


def test_a_variable_with_many_levels_needs_no_information_matrix():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"postcode": np.r_[np.arange(40_000), rng.integers(40_000, size=100_000)], "sex": rng.integers(2, size=140_000)}
    )
    fit = hugetab.fit(hugetab.tabulate(frame), "postcode + sex")
    assert fit.parameters == 40_000
    assert terms(fit, "se")["sex[1]"] == pytest.approx(np.sqrt((1 / frame["sex"].value_counts()).sum()))


def test_pseudo_likelihood_recovers_a_model_from_its_expected_counts():
    rng = np.random.default_rng(0)
    logs = sum(rng.normal(0, 0.7, shape) for shape in [(3, 4, 1), (3, 1, 2), (1, 4, 2)])
    table = from_counts(np.round(1e6 * np.exp(logs)))
    exact, pseudo = (hugetab.fit(table, ".^2", engine=engine) for engine in ("exact", "pseudo"))
    assert pseudo.engine == "pseudo"
    assert list(pseudo.coefficients.estimate[1:]) == pytest.approx(list(exact.coefficients.estimate[1:]), abs=1e-3)
