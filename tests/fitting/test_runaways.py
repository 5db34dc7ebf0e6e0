"""Sampled fits on awkward tables, and what becomes of one that fails."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hugetab
from helpers import EXTERNAL, Interrupted, Notebook, from_counts, needs_shared, said, terms, true_loglik
from hugetab import journal, simulation
from hugetab.fitting.engines.sampled import rounds
from hugetab.fitting.engines.sampled.trial import Setting, Trial
from hugetab.fitting.options import EngineOptions
from hugetab.fitting.problem import Problem
from hugetab.models.factor import Factor
from hugetab.models.model import Model

CYCLES = "(age + sex + marital + education)^2 + activity*occupation + activity*age + occupation*education + ."


def zipf(rng, levels, rows):
    chances = np.arange(1, levels + 1) ** -rng.uniform(1, 2.5)
    return rng.choice(levels, rows, p=chances / chances.sum())


def awkward(seed):
    """Zipf levels, a relabelling, a coarsening, a one-hot group, records unlike any other, and perhaps weights."""
    rng = np.random.default_rng(seed)
    rows = int(rng.choice([200, 1500, 6000]))
    a, hot = zipf(rng, 12, rows), zipf(rng, 3, rows)
    b = np.where(rng.random(rows) < 0.6, a % 9, zipf(rng, 9, rows))
    hot = np.where(rng.random(rows) < 0.5, b % 3, hot)
    columns = {"a": a, "b": b, "twin": 11 - a, "coarse": b // 3, "c": (zipf(rng, 7, rows) + hot) % 7}
    frame = pd.DataFrame(columns | {f"hot{k}": 1 * (hot == k) for k in range(3)} | {"d": zipf(rng, 8, rows)})
    frame.loc[0, ["a", "twin", "d"]] = 99
    frame.loc[1, ["b", "coarse", "c"]] = 99
    names = list(frame)
    model = [["a", "twin"], ["b", "coarse"], ["hot0", "hot1"], ["hot0", "hot2"], ["hot1", "hot2"], ["c"], ["d"]]
    model += [rng.choice(names, 2, replace=False).tolist() for _ in range(rng.integers(3, 10))]
    if rng.random() < 0.4:
        return hugetab.tabulate(frame.assign(w=rng.lognormal(0, 1.2, rows)), weight="w"), model
    return hugetab.tabulate(frame), model


def assert_accurate(table, model, **options):
    best = hugetab.fit(table, model, engine="exact", **options)
    fit = hugetab.fit(table, model, engine="sampled", **options)
    cost = 2 * (best.loglik - true_loglik(fit)) / fit.parameters
    assert fit.converged
    assert cost <= 0.25
    assert abs(fit.sampling_deviance / fit.parameters - cost) <= 0.05 + cost / 2
    return best, fit


@settings(max_examples=settings().max_examples // 3)
@given(st.integers(0, 2**32))
def test_sampling_costs_little_and_says_how_much(seed):
    assert_accurate(*awkward(seed), seed=seed)


@settings(max_examples=settings().max_examples // 8)
@given(st.integers(0, 2**32))
def test_so_it_does_with_no_junction_tree(tangled, seed):
    assert_accurate(*awkward(seed), seed=seed)


@needs_shared
def test_a_tree_of_adult_with_its_rare_countries():
    model = "`native-country`*(education + occupation + workclass) + occupation*(race + relationship)"
    assert_accurate(hugetab.tabulate(EXTERNAL / "adult.csv.gz"), model)


def census(rows=3000):
    return hugetab.tabulate(simulation.census(8).rows(rows, 0))


def test_counts_in_the_billions_still_reach_the_maximum():
    frame = simulation.census(8).rows(2000, 0).to_pandas().assign(n=10**6)
    assert_accurate(hugetab.tabulate(frame, count="n"), CYCLES)


def test_errors_and_a_ridge_and_an_offset_agree_with_the_exact_fit(tangled, tmp_path):
    table = census()
    cells = pd.MultiIndex.from_product([table.levels["sex"], table.levels["income"]], names=["sex", "income"])
    cells.to_frame().assign(exposure=np.arange(1, len(cells) + 1) % 5 + 1).to_csv(tmp_path / "e.csv", index=False)
    best, fit = assert_accurate(table, CYCLES, ridge=0.05, offset=tmp_path / "e.csv")
    assert ((terms(fit) - terms(best)) / terms(best, "se")).abs().max() < 1.5
    assert np.allclose(terms(fit, "se") / terms(best, "se"), 1.05, atol=0.2)


def test_no_one_coefficient_carries_the_whole_allowance(tangled):
    """Many idle parameters allow much deviance, and the start lacks the one weak term that matters."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 14, (8000, 3)), columns=list("ABC"))
    frame["X"] = 1 * (rng.random(8000) < 0.3 + 0.4 * (frame["A"] % 2))
    frame["Y"] = 1 * (rng.random(8000) < 0.3 + 0.3 * (frame["B"] % 2) + 0.08 * frame["X"])
    best, fit = assert_accurate(hugetab.tabulate(frame), "(A + B + C)^2 + A*X + B*Y + X*Y")
    assert terms(fit)["X[1]:Y[1]"] == pytest.approx(terms(best)["X[1]:Y[1]"], abs=terms(best, "se")["X[1]:Y[1]"])


def test_refits_go_the_whole_way_from_their_warm_start(request):
    table, model = census(), "(age + sex + marital)^2"
    exact = hugetab.fit(table, model, bootstrap=4)
    request.getfixturevalue("tangled")
    fit = hugetab.fit(table, model, engine="sampled", bootstrap=4)
    assert (terms(fit, "se") / terms(exact, "se")).median() == pytest.approx(1, abs=0.05)


def test_a_tiny_ratio_does_not_flatter_the_loglik(tangled):
    fit = hugetab.fit(census(400), CYCLES, engine="sampled", zeros={"ratio": 0.01})
    assert fit.loglik == pytest.approx(true_loglik(fit), abs=4 * fit.loglik_se)
    assert fit.loglik_se < 10


def test_a_coefficient_on_a_boundary_that_no_margin_shows_is_left_empty(request):
    counts = np.array([[[0, 9], [7, 12]], [[8, 5], [14, 0]]])[..., None] * np.array([1, 2])
    exact = hugetab.fit(from_counts(counts), "(A + B + C)^2 + D")
    request.getfixturevalue("tangled")
    fit = hugetab.fit(from_counts(counts), "(A + B + C)^2 + D", engine="sampled")
    assert terms(fit).isna().tolist() == terms(exact).isna().tolist()
    assert terms(fit)["D[1]"] == pytest.approx(np.log(2), abs=0.05)


def trial_of(table, model, change):
    """The exact fit with some factors added, on trial; and its true log total."""
    fitted = hugetab.fit(table, model, engine="exact").fitted
    problem = Problem(table, fitted.model, EngineOptions(), [])
    trial = Trial(Setting(problem, problem.empty_margins), 0, problem.design.beta(fitted.effects + change), 20_000)
    return trial, replace(fitted, effects=trial.factors).beliefs("a test").log_total


def test_the_check_finds_mass_on_an_island_that_one_record_stands_on(tangled):
    frame = pd.DataFrame(np.random.default_rng(0).integers(0, 4, (30_000, 6)), columns=list("ABCDEF"))
    frame.loc[0, ["A", "B", "C"]] = 4
    trial, log_total = trial_of(hugetab.tabulate(frame), "(A + B + C)^2 + C*D + E*F", [Factor((0,), np.eye(5)[4] * 9)])
    assert log_total > np.log(36_000)
    assert trial.normaliser.log_total == pytest.approx(log_total, abs=0.03)


def test_the_check_finds_a_mode_far_from_the_data_and_the_reference(tangled, monkeypatch):
    monkeypatch.setattr("hugetab.models.drawing.annealing.SCOUT_STEPS", 300)
    rows = 1 * (np.random.default_rng(0).random((200_000, 16)) < 0.008)
    pairs = [Factor(pair, np.array([[0, 0], [0, 0.75]])) for pair in Model.of(16, [range(16)]).edges]
    trial, log_total = trial_of(hugetab.tabulate(pd.DataFrame(rows).add_prefix("v")), ".^2", pairs)
    assert log_total > np.log(200_000) + 4
    assert trial.tuned.log_total < np.log(200_000) + 1  # the chains from the reference see nothing of it
    assert trial.normaliser.log_total == pytest.approx(log_total, abs=1)


def test_rounds_that_all_run_away_fall_back_to_the_start(tangled, monkeypatch):
    table = census()
    monkeypatch.setattr("hugetab.fitting.engines.sampled.progress.MOST_ROUNDS", 3)
    monkeypatch.setattr(rounds.Rounds, "step", lambda _, anchor: anchor.trial.beta * 2)
    fit = hugetab.fit(table, CYCLES, engine="sampled")
    start = hugetab.fit(table, [table.domain.named(f.scope) for f in fit.fitted.annealing.reference], engine="exact")
    assert not fit.converged
    assert said(fit, "falls back to its start")
    assert true_loglik(fit) == pytest.approx(start.loglik, abs=1)


def test_with_a_junction_tree_at_hand_they_are_repaired_by_it(monkeypatch):
    monkeypatch.setattr("hugetab.fitting.engines.sampled.progress.MOST_ROUNDS", 2)
    monkeypatch.setattr(rounds.Rounds, "step", lambda _, anchor: anchor.trial.beta * 2)
    best, fit = assert_accurate(census(), CYCLES, ridge=30)
    assert said(fit, "junction tree's exact fit")
    assert fit.loglik == pytest.approx(best.loglik)


def test_a_recipe_that_runs_away_gives_place_to_the_default():
    table, model = census(), CYCLES
    fit = hugetab.fit(table, model, engine="sampled", likelihood="conditional", zeros={"ratio": 0.3})
    assert said(fit, "ran away")
    assert 2 * (hugetab.fit(table, model).loglik - true_loglik(fit)) < 10 * fit.parameters


@pytest.mark.parametrize("is_tangled", [False, True])
def test_a_ratio_that_is_set_is_obeyed(is_tangled, request):
    if is_tangled:
        request.getfixturevalue("tangled")
    table = hugetab.tabulate(simulation.banded(14, 3, seed=1).rows(3000, 0))
    model = [table.domain.named(edge) for edge in simulation.banded(14, 3, seed=1).edges]
    few, many = (hugetab.fit(table, model, engine="sampled", zeros={"ratio": ratio}) for ratio in (2, 20))
    for fit, ratio in ((few, 2), (many, 20)):
        assert fit.converged
        assert 0.6 * ratio < fit.sampled_zeros / table.occupied <= 1.05 * ratio
    assert true_loglik(few) < true_loglik(many)


def test_the_order_of_the_rows_changes_nothing(tangled):
    frame = simulation.census(8).rows(1000, 0).to_pandas()
    first, second = (hugetab.fit(hugetab.tabulate(rows), CYCLES, engine="sampled") for rows in (frame, frame[::-1]))
    pd.testing.assert_frame_equal(first.coefficients, second.coefficients, atol=1e-6)


@pytest.mark.parametrize(("engine", "saves"), [("sampled", 2), ("sampled", 8), ("pseudo", 2), ("irwls", 2)])
def test_an_interrupted_fit_goes_on_from_its_last_newton_step(tangled, engine, saves):
    table, notebook, whole = census(20_000), Notebook(), Notebook()
    model = "(age + sex + marital + education + activity)^2"
    notebook.rounds, whole.rounds = saves, -1
    with journal.keeping(notebook), pytest.raises(Interrupted):
        hugetab.fit(table, model, engine=engine)
    assert ("rounds" in notebook) == (saves > 2)
    fits = []
    for own in (notebook, whole):
        with journal.keeping(own):
            fits.append(hugetab.fit(table, model, engine=engine))
    assert fits[0].summary == fits[1].summary
    pd.testing.assert_frame_equal(fits[0].coefficients, fits[1].coefficients)
    assert notebook.rounds == whole.rounds + 1 + saves  # no step was taken twice
