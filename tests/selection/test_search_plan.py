"""What a search chooses to run, and how it ends."""

import logging
import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hugetab
from helpers import edge_set, hide, published, said, simulated
from hugetab import InputError, simulation
from hugetab.selection import limits, loop
from hugetab.selection.options import SearchOptions
from hugetab.selection.plan import Shape, plan_search

SMALL, SURVEY, WIDE = Shape(5, 32, 32), Shape(70, 3**70, 20_000), Shape(1000, 2**1000, 100_000)
LARGE = ["entropies", "conditionals", "screened-refits"]


@pytest.mark.parametrize(
    ("shape", "options", "scorers"),
    [
        (SMALL, {}, ["entropies", "refits", "refits"]),
        (SMALL, {"models": "graphical"}, ["entropies", "refits"]),
        (SMALL, {"start": "independence"}, ["refits", "refits"]),
        (SMALL, {"direction": "backward"}, ["refits"]),
        (SMALL._replace(has_known_terms=True), {}, ["refits", "refits", "refits"]),
        (SMALL._replace(has_known_terms=True), {"models": "decomposable"}, ["refits"]),
        (SMALL._replace(has_gaps=True), {}, ["EM-refits", "EM-refits"]),
        (Shape(7, 49_000_000, 600_000), {}, [*LARGE, "score-tests"]),
        (Shape(7, 49_000_000, 600_000), {"smooth": "auto"}, ["smoothing", "score-tests"]),
        (Shape(16, 2**16, 3000), {"direction": "backward"}, LARGE),
        (Shape(16, 2**16, 3000, has_known_terms=True), {"direction": "backward"}, ["refits"]),
        (SURVEY, {}, LARGE),
        (SURVEY._replace(has_known_terms=True), {}, LARGE[1:]),
        (SURVEY, {"models": "pairwise", "criterion": "aic"}, LARGE),
        (SURVEY, {"models": "decomposable"}, ["entropies"]),
        (SURVEY, {"criterion": "test"}, ["refits"]),
        (SURVEY, {"engine": "sampled"}, ["entropies", "sampled"]),
        (SURVEY, {"zeros": {"proposal": "uniform"}}, ["sampled"]),
        (SURVEY, {"method": "pseudo-lasso"}, ["pseudo-lasso"]),
        (SURVEY._replace(has_gaps=True), {}, ["structural-EM"]),
        (WIDE, {}, ["entropies", "conditionals"]),
    ],
)
def test_the_plan_follows_the_shape_and_the_options(shape, options, scorers):
    assert [stage.scorer for stage in plan_search(shape, SearchOptions(**options)).stages] == scorers


@given(
    st.integers(0, 1000),
    st.integers(2, 60),
    st.integers(1, 10**9),
    st.booleans(),
    st.sampled_from(["graphical", "decomposable", "pairwise", "hierarchical"]),
    st.sampled_from(["both", "forward", "backward"]),
)
def test_every_stepwise_plan_ends_in_its_class_within_one_bound(variables, levels, occupied, known, models, direction):
    shape = Shape(variables, levels**variables, min(occupied, levels**variables), False, known)
    by_work, by_clock = (
        plan_search(shape, SearchOptions(models=models, direction=direction, max_seconds=seconds))
        for seconds in (None, 60)
    )
    assert by_work.models == models
    assert by_work.stages == by_clock.stages
    assert math.isfinite(by_work.operations) and math.isinf(by_clock.operations)


@pytest.mark.parametrize("options", [{"models": "pairwise"}, {"criterion": "test"}, {"method": "stochastic"}])
def test_what_gaps_rule_out_is_refused(options):
    with pytest.raises(InputError, match="With missing: model"):
        plan_search(SURVEY._replace(has_gaps=True), SearchOptions(**options))


@pytest.fixture(scope="module")
def census():
    return hugetab.tabulate(simulation.census(12, 3).rows(20_000, 0))


def test_the_result_says_what_ran_and_why(census, caplog):
    with caplog.at_level(logging.INFO, "hugetab"):
        large, small = hugetab.search(census), hugetab.search(published("dayton"))
    assert "conditionals" in large.plan and "12 variables" in large.plan_reason
    assert small.plan.startswith("decomposable models by entropies, then graphical models by refits, then absent")
    assert (large.models, small.models) == ("hierarchical", "graphical")
    assert large.stopped_by == small.stopped_by == "no move left"
    assert any(f" to {small.bic:,.0f}, with {len(small.edges)} edges" in m for m in caplog.messages)


def test_a_work_budget_returns_the_best_model_so_far(census, monkeypatch):
    whole, stopped = hugetab.search(census), []
    monkeypatch.setattr(limits, "WORK_A_CODE", 0)
    for operations in (1, 6e6, 1e8):
        monkeypatch.setattr(limits, "BASE_WORK", operations)
        stopped.append(hugetab.search(census))
    assert all(fit.stopped_by == "work budget" and fit.converged and said(fit, "max_seconds") for fit in stopped)
    assert stopped[0].edges == []
    assert stopped[0].bic > stopped[1].bic > stopped[2].bic > whole.bic
    assert hugetab.search(census, max_seconds=3600).model == whole.model


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"engine": "sampled", "start": "independence", "batch": 1},
        {"method": "pseudo-lasso"},
        {"method": "lasso", "zeros": {"ratio": 2}},
        {"method": "stochastic", "iterations": 10**6},
        {"missing": "model"},
    ],
)
def test_the_clock_stops_every_method(options, monkeypatch):
    """Each round takes a minute of a clock that stands still otherwise."""
    clock, pay = SimpleNamespace(now=0.0), loop.Budget.pay

    def pay_slowly(budget, operations):
        is_paid = pay(budget, operations)
        clock.now += 60
        return is_paid

    monkeypatch.setattr(loop.Budget, "elapsed", property(lambda _: clock.now))
    monkeypatch.setattr(loop.Budget, "pay", pay_slowly)
    frame, options = simulated(simulation.census(11, 3), 4000), dict(options)
    table = (
        hugetab.tabulate(hide(frame, 0.1), missing="model") if options.pop("missing", 0) else hugetab.tabulate(frame)
    )
    fit = hugetab.search(table, max_seconds=230, **options)
    assert fit.stopped_by == "max_seconds" and said(fit, "stopped by max_seconds")
    assert fit.converged and fit.edges
    assert clock.now <= 360


def test_a_model_that_proves_worse_gives_way_to_the_start(census, monkeypatch):
    monkeypatch.setattr(limits, "SCREENED_WORK", 0)
    start = hugetab.search(census, models="decomposable")
    # The logits now take any edge that they see, and claim that it pays.
    logits = "hugetab.selection.scorers.neighbourhood.Neighbourhood"
    monkeypatch.setattr(f"{logits}._shortlist", lambda _, logit, beta, moves: moves[:1])
    monkeypatch.setattr(
        f"{logits}._additions",
        lambda self, logit, fit, _, quadratic, moves: ({m: 1e4 for m in moves if len(self.contexts) < 12}, fit),
    )
    monkeypatch.setattr(f"{logits}._drops", lambda *_: {})
    fit = hugetab.search(census, models="graphical")
    assert edge_set(fit.edges) == edge_set(start.edges)
    assert fit.bic == pytest.approx(start.bic)
    assert said(fit, "has a higher BIC")
    assert len(fit.moves) == len(start.moves)


def test_backward_elimination_of_many_variables_only_drops():
    table = hugetab.tabulate(simulated(simulation.census(11, 2), 20_000))
    fit = hugetab.search(table, direction="backward")
    assert {move["action"] for move in fit.moves} == {"drop"}
    assert fit.stopped_by == "no move left"
    assert fit.bic <= hugetab.search(table, direction="backward", models="decomposable").bic + 1e-6


def test_variables_of_very_many_levels_do_not_stop_the_search_of_the_rest():
    frame, rng = simulated(simulation.census(12, 3), 20_000), np.random.default_rng(0)
    wide = frame.assign(serial=rng.integers(0, 15_000, len(frame)), amount=rng.integers(0, 2000, len(frame)))
    fit = hugetab.search(hugetab.tabulate(wide))
    assert fit.stopped_by == "no move left" and said(fit, "serial*amount only because")
    assert edge_set(fit.edges) == edge_set(hugetab.search(hugetab.tabulate(frame)).edges)


def test_more_constant_variables_than_an_array_has_axes():
    frame = simulated(simulation.census(3, 2), 2000)
    fit = hugetab.search(hugetab.tabulate(frame.assign(**{f"constant{k}": "same" for k in range(70)})))
    plain = hugetab.search(hugetab.tabulate(frame))
    assert (fit.bic, fit.p_value) == pytest.approx((plain.bic, plain.p_value))
    assert np.allclose(fit.residuals["fitted"], plain.residuals["fitted"])


def test_keep_does_not_reshape_a_start_of_the_wrong_class():
    rows = pd.DataFrame(np.random.default_rng(0).choice(["0", "1"], (200, 5)), columns=list("ABCDE"))
    with pytest.raises(InputError, match="not a pairwise model"):
        hugetab.search(hugetab.tabulate(rows), models="pairwise", start="A*B*C", keep=[["D", "E"]])


@pytest.mark.parametrize("variables", [5, 12])
@pytest.mark.parametrize("prior", [{"flatten": 500}, {"ridge": 20}])
def test_priors_leave_the_path_as_it_is(variables, prior):
    table = hugetab.tabulate(simulated(simulation.census(variables, 2), 3000))
    plain, shrunk = hugetab.search(table), hugetab.search(table, **prior)
    assert shrunk.bic > plain.bic + 1
    assert np.allclose(shrunk.path[["deviance", "bic"]], plain.path[["deviance", "bic"]], atol=0.1)


def test_the_path_of_structural_em_starts_at_the_fit_of_independence():
    frame = hide(simulated(simulation.census(11, 3), 2000), 0.1)
    table = hugetab.tabulate(frame, missing="model")
    fit = hugetab.search(table)
    assert fit.path["bic"].iloc[0] == pytest.approx(hugetab.fit(table, model=" + ".join(frame)).bic)
    assert fit.path["bic"].iloc[-1] == pytest.approx(fit.bic)


def test_refits_take_no_move_whose_final_fit_would_overrun(monkeypatch):
    table = published("dayton")
    monkeypatch.setattr("hugetab.selection.scorers.refits.fit_cost", lambda _, model: 1e15 * (len(model.edges) > 1))
    fit = hugetab.search(table, start="independence", max_seconds=600)
    assert (len(fit.edges), fit.stopped_by) == (1, "max_seconds")


def test_an_offset_does_not_pass_for_dependence_in_a_large_table(tmp_path):
    rng, names = np.random.default_rng(0), list("ABCDEFGHIJKL")
    rows = pd.DataFrame(rng.choice(["0", "1"], (4000, 12)), columns=names)
    rows["B"] = rows["A"].where(rng.random(4000) < 0.5, rows["B"])  # they agree three times as often as not
    rows["D"] = rows["C"].where(rng.random(4000) < 0.5, rows["D"])
    (tmp_path / "offset.csv").write_text("A,B,exposure\n0,0,3\n0,1,1\n1,0,1\n1,1,3\n")
    fit = hugetab.search(hugetab.tabulate(rows), offset=tmp_path / "offset.csv")
    assert edge_set(fit.edges) == edge_set([("C", "D")])
