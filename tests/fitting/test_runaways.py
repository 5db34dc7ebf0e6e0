"""Sampled fits on awkward tables, and what becomes of one that fails."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hugetab
from helpers import EXTERNAL, Interrupted, Notebook, fit_tangled, from_counts, needs_shared, said, terms, true_loglik
from hugetab import journal, simulation
from hugetab.fitting.engines.sampled import rounds
from hugetab.fitting.engines.sampled.trial import Setting, Trial
from hugetab.fitting.likelihoods.local import Local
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


def fit_sampled(table, model, **options):
    return hugetab.fit(table, model, engine="sampled", **options)


def assert_accurate(table, model, sampled=fit_sampled, **options):
    """The exact fit that stands in for a failed one does not count."""
    best = hugetab.fit(table, model, engine="exact", **options)
    options = {"known": best.fitted.known, "ridge": options["ridge"]} if "offset" in options else options
    fit = sampled(table, model, **options)
    assert fit.iterations and not said(fit, "exact fit")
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
def test_so_it_does_with_no_junction_tree(seed):
    assert_accurate(*awkward(seed), fit_tangled, seed=seed)


@needs_shared
def test_a_tree_of_adult_with_its_rare_countries():
    model = "`native-country`*(education + occupation + workclass) + occupation*(race + relationship)"
    assert_accurate(hugetab.tabulate(EXTERNAL / "adult.csv.gz"), model)


@needs_shared
def test_the_cost_counts_what_is_left_among_nearly_aliased_levels():
    """An unknown class of worker nearly always has an unknown occupation, and only wives and husbands are married."""
    people = pd.read_csv(EXTERNAL / "adult.csv.gz").fillna("unk")
    people = people.assign(age=people.age // 15)[["age", "workclass", "marital-status", "occupation", "relationship"]]
    best, fit = assert_accurate(hugetab.tabulate(people), ".^2")
    assert fit.sampling_deviance == pytest.approx(2 * (best.loglik - true_loglik(fit)), rel=0.15)


def census(rows=3000):
    return hugetab.tabulate(simulation.census(8).rows(rows, 0))


def test_the_sample_does_not_grow_with_the_units_and_the_fit_still_reaches_the_maximum(monkeypatch):
    monkeypatch.setattr("hugetab.fitting.engines.sampled.trial.FEWEST_KEPT", 0)
    sizes, evaluate = [], Local.evaluate
    monkeypatch.setattr(Local, "evaluate", lambda own, x: sizes.append(own.sample.occupied) or evaluate(own, x))
    _, fit = assert_accurate(census(300_000), CYCLES, fit_tangled)
    assert max(sizes) < 40 * fit.parameters < fit.sampled_zeros / 20


def test_errors_and_a_ridge_and_an_offset_agree_with_the_exact_fit(tmp_path):
    table = census()
    cells = pd.MultiIndex.from_product([table.levels["sex"], table.levels["income"]], names=["sex", "income"])
    cells.to_frame().assign(exposure=np.arange(1, len(cells) + 1) % 5 + 1).to_csv(tmp_path / "e.csv", index=False)
    best, fit = assert_accurate(table, CYCLES, fit_tangled, ridge=0.05, offset=tmp_path / "e.csv")
    assert ((terms(fit) - terms(best)) / terms(best, "se")).abs().max() < 1.5
    assert np.allclose(terms(fit, "se") / terms(best, "se"), 1.05, atol=0.2)


def test_no_one_coefficient_carries_the_whole_allowance():
    """Many idle parameters allow much deviance, and the start lacks the one weak term that matters."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 14, (8000, 3)), columns=list("ABC"))
    frame["X"] = 1 * (rng.random(8000) < 0.3 + 0.4 * (frame["A"] % 2))
    frame["Y"] = 1 * (rng.random(8000) < 0.3 + 0.3 * (frame["B"] % 2) + 0.08 * frame["X"])
    best, fit = assert_accurate(hugetab.tabulate(frame), "(A + B + C)^2 + A*X + B*Y + X*Y", fit_tangled)
    assert terms(fit)["X[1]:Y[1]"] == pytest.approx(terms(best)["X[1]:Y[1]"], abs=terms(best, "se")["X[1]:Y[1]"])


def test_refits_go_the_whole_way_from_their_warm_start():
    table, model = census(), "(age + sex + marital)^2"
    exact = hugetab.fit(table, model, bootstrap=4)
    fit = fit_tangled(table, model, bootstrap=4)
    assert (terms(fit, "se") / terms(exact, "se")).median() == pytest.approx(1, abs=0.05)


def test_a_tiny_ratio_does_not_flatter_the_loglik():
    fit = fit_tangled(census(400), CYCLES, zeros={"ratio": 0.01})
    assert fit.loglik == pytest.approx(true_loglik(fit), abs=4 * fit.loglik_se)
    assert fit.loglik_se < 10


def test_a_coefficient_on_a_boundary_that_no_margin_shows_is_left_empty():
    counts = np.array([[[0, 9], [7, 12]], [[8, 5], [14, 0]]])[..., None] * np.array([1, 2])
    exact = hugetab.fit(from_counts(counts), "(A + B + C)^2 + D")
    fit = fit_tangled(from_counts(counts), "(A + B + C)^2 + D")
    assert terms(fit).isna().tolist() == terms(exact).isna().tolist()
    assert terms(fit)["D[1]"] == pytest.approx(np.log(2), abs=0.05)


def trial_of(table, model, change):
    """The exact fit with some factors added, on trial; and its true log total."""
    fitted = hugetab.fit(table, model, engine="exact").fitted
    problem = Problem(table, fitted.model, EngineOptions(), [], largest_tree=0)
    tables = problem.design.spread @ problem.design.beta(fitted.effects + change)
    trial = Trial(Setting(problem, problem.empty_margins), 0, tables, 20_000)
    return trial, replace(fitted, effects=trial.factors).beliefs("a test").log_total


def test_the_check_finds_mass_on_an_island_that_one_record_stands_on():
    frame = pd.DataFrame(np.random.default_rng(0).integers(0, 4, (30_000, 6)), columns=list("ABCDEF"))
    frame.loc[0, ["A", "B", "C"]] = 4
    trial, log_total = trial_of(hugetab.tabulate(frame), "(A + B + C)^2 + C*D + E*F", [Factor((0,), np.eye(5)[4] * 9)])
    assert log_total > np.log(36_000)
    assert trial.normaliser.log_total == pytest.approx(log_total, abs=0.03)


def test_the_check_finds_a_mode_far_from_the_data_and_the_reference():
    rows = 1 * (np.random.default_rng(0).random((200_000, 16)) < 0.008)
    pairs = [Factor(pair, np.array([[0, 0], [0, 0.75]])) for pair in Model.of(16, [range(16)]).edges]
    trial, log_total = trial_of(hugetab.tabulate(pd.DataFrame(rows).add_prefix("v")), ".^2", pairs)
    assert log_total > np.log(200_000) + 4
    assert trial.inference.log_total < np.log(200_000) + 1  # the chains from the reference see nothing of it
    assert trial.normaliser.log_total == pytest.approx(log_total, abs=1)


def test_rounds_that_all_run_away_fall_back_to_the_start(monkeypatch):
    table = census()
    monkeypatch.setattr("hugetab.fitting.engines.sampled.progress.MOST_ROUNDS", 3)
    monkeypatch.setattr(rounds.Rounds, "maximum", lambda _, checked, step: step.beta)
    fit = fit_tangled(table, CYCLES)
    start = hugetab.fit(table, [table.domain.named(f.scope) for f in fit.fitted.annealing.reference], engine="exact")
    assert not fit.converged
    assert said(fit, "falls back to its start")
    assert true_loglik(fit) == pytest.approx(start.loglik, abs=1)


@pytest.mark.parametrize("sampled", [fit_sampled, fit_tangled])
def test_the_tests_of_accuracy_fail_when_the_steps_are_broken(sampled, monkeypatch):
    monkeypatch.setattr("hugetab.fitting.engines.sampled.progress.MOST_ROUNDS", 3)
    monkeypatch.setattr(rounds.Rounds, "maximum", lambda _, checked, step: step.beta)
    with pytest.raises(AssertionError):
        assert_accurate(census(), CYCLES, sampled)


def test_with_a_junction_tree_at_hand_they_are_repaired_by_it(monkeypatch):
    monkeypatch.setattr("hugetab.fitting.engines.sampled.progress.MOST_ROUNDS", 2)
    monkeypatch.setattr(rounds.Rounds, "maximum", lambda _, checked, step: step.beta)
    best, fit = (hugetab.fit(census(), CYCLES, ridge=30, engine=engine) for engine in ("exact", "sampled"))
    assert said(fit, "junction tree's exact fit")
    assert fit.loglik == pytest.approx(best.loglik)


def test_a_recipe_that_runs_away_gives_place_to_the_default():
    table, model = census(), CYCLES
    fit = hugetab.fit(table, model, engine="sampled", likelihood="conditional", zeros={"ratio": 0.3})
    assert said(fit, "ran away")
    assert 2 * (hugetab.fit(table, model).loglik - true_loglik(fit)) < 10 * fit.parameters


@pytest.mark.parametrize("sampled", [fit_sampled, fit_tangled])
def test_a_ratio_that_is_set_is_obeyed(sampled):
    table = hugetab.tabulate(simulation.banded(14, 3, seed=1).rows(3000, 0))
    model = [table.domain.named(edge) for edge in simulation.banded(14, 3, seed=1).edges]
    few, many = (sampled(table, model, zeros={"ratio": ratio}) for ratio in (2, 20))
    for fit, ratio in ((few, 2), (many, 20)):
        assert fit.converged
        assert 0.6 * ratio < fit.sampled_zeros / table.occupied <= 1.05 * ratio
    assert true_loglik(few) < true_loglik(many)


def test_the_order_of_the_rows_changes_nothing():
    frame = simulation.census(8).rows(1000, 0).to_pandas()
    first, second = (fit_tangled(hugetab.tabulate(rows), CYCLES) for rows in (frame, frame[::-1]))
    pd.testing.assert_frame_equal(first.coefficients, second.coefficients, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"smooth": "auto"}, {"engine": "pseudo"}, {"engine": "irwls"}])
def test_an_interrupted_fit_goes_on_from_its_last_step(options):
    table, notebook, whole, saves = census(20_000), Notebook(), Notebook(), 1
    model = "(age + sex + marital + education + activity)^2"
    notebook.rounds, whole.rounds = saves, -1
    with journal.keeping(notebook), pytest.raises(Interrupted):
        fit_tangled(table, model, **options)
    fits = []
    for own in (notebook, whole):
        with journal.keeping(own):
            fits.append(fit_tangled(table, model, **options))
    assert fits[0].summary == fits[1].summary
    pd.testing.assert_frame_equal(fits[0].coefficients, fits[1].coefficients)
    assert notebook.rounds == whole.rounds + 1 + saves  # no step was taken twice
