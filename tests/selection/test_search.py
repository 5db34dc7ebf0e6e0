from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

import brute
import hugetab
from helpers import (
    Interrupted,
    Notebook,
    assert_same,
    edge_set,
    from_counts,
    hide,
    names,
    published,
    said,
    simulated,
    true_edges,
)
from hugetab import InputError, journal, simulation


def textbook(counts, models, possible):
    """Stepwise BIC from independence, refitting every neighbour of the current graph."""

    def bic(edges):
        graph = nx.empty_graph(counts.ndim)
        graph.add_edges_from(edges)
        if models == "decomposable" and not nx.is_chordal(graph):
            return np.inf
        generators = (
            [*edges, *((v,) for v in graph)]
            if models == "pairwise"
            else [tuple(sorted(c)) for c in nx.find_cliques(graph)]
        )
        rank = np.linalg.matrix_rank(brute.design(counts.shape, generators)[0][possible.ravel()])
        return brute.fit(counts, generators, possible)[1] + np.log(counts.sum()) * rank

    edges = set()
    while bic(best := min((edges ^ {pair} for pair in combinations(range(counts.ndim), 2)), key=bic)) < bic(edges):
        edges = best
    return edge_set((names(9)[u], names(9)[v]) for u, v in edges)


@pytest.mark.parametrize("models", ["graphical", "pairwise", "decomposable"])
@settings(max_examples=4)
@given(brute.problems(most=4, sparse=False), st.booleans())
def test_the_search_is_the_textbook_one(models, problem, structural):
    counts, possible = problem[0], np.ones(problem[0].shape, bool)
    possible[0, 0] = not structural
    table = from_counts(counts * possible, structural_zeros=[{"A": [0], "B": [0]}] * structural)
    found = hugetab.search(table, models=models, start="independence")
    assert edge_set(found.edges) == textbook(counts * possible, models, possible)
    gained = sum(move["change"] * (1 if move["action"] == "add" else -1) for move in found.moves)
    assert gained == pytest.approx(hugetab.fit(table, ".").deviance - found.deviance, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"models": "pairwise"},
        {"models": "decomposable"},
        {"engine": "sampled", "start": "independence"},
        {"zeros": {"proposal": "uniform"}},
        {"zeros": {"proposal": "uniform", "ratio": 60}, "likelihood": "poisson", "batch": 1},
    ],
)
def test_the_band_is_recovered(options):
    truth = simulation.banded(13, 3, seed=1)
    assert edge_set(hugetab.search(hugetab.tabulate(truth.rows(20_000, 0)), **options).edges) == true_edges(truth)


@pytest.mark.parametrize("options", [{}, {"engine": "sampled"}, {"engine": "sampled", "models": "hierarchical"}])
def test_cycles_are_recovered(options):
    truth = simulation.census(12, 3)
    found = hugetab.search(hugetab.tabulate(truth.rows(40_000, 0)), **options)
    assert len(edge_set(found.edges) ^ true_edges(truth)) <= 1
    assert found.model_class != "decomposable"


def test_a_sampled_search_drops_edges_too():
    truth = simulation.banded(13, 3, seed=1)
    found = hugetab.search(
        hugetab.tabulate(truth.rows(20_000, 0)), models="pairwise", direction="backward", engine="sampled"
    )
    assert edge_set(found.edges) == true_edges(truth)
    assert {move["action"] for move in found.moves} == {"drop"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"engine": "sampled"},
        {"models": "hierarchical"},
        {"direction": "backward"},
        {"method": "pseudo-lasso"},
        {"method": "stochastic", "iterations": 50},
    ],
)
def test_keep_forbid_and_constant_variables(options):
    table = hugetab.tabulate(simulated(simulation.banded(5, seed=1), 8000).assign(same="x"))
    edges = edge_set(hugetab.search(table, keep=[["x1", "x5"]], forbid=[["x2", "x3"]], **options).edges)
    assert frozenset(["x1", "x5"]) in edges
    assert frozenset(["x2", "x3"]) not in edges
    assert not any("same" in edge for edge in edges)


def test_batch_limits_the_moves_of_a_round():
    table = hugetab.tabulate(simulation.banded(13, 3, seed=1).rows(20_000, 0))
    rounds = [move["round"] for move in hugetab.search(table, models="decomposable", batch=5).moves]
    assert np.bincount(rounds).max() == 5


def test_wermuths_backward_elimination():
    found = hugetab.search(
        published("women_and_mathematics"), models="decomposable", direction="backward", criterion="test"
    )
    assert [move["change"] for move in found.moves[:3]] == pytest.approx([11.673, 5.822, 5.789], abs=1e-3)
    assert sorted(map(len, found.model)) == [4, 4, 4]


def test_a_start_outside_the_class_is_refused():
    with pytest.raises(InputError, match="not a decomposable model"):
        hugetab.search(published("dayton"), models="decomposable", start=".^2")


def test_a_start_that_is_too_large_is_refused_at_once():
    with pytest.raises(InputError, match=r"term of 10\^19.1 cells"):
        hugetab.search(
            hugetab.tabulate(simulation.banded(40).rows(300, 0)), models="decomposable", direction="backward"
        )


@pytest.mark.parametrize(
    ("step", "options", "rounds"),
    [
        (hugetab.search, {}, 4),
        (hugetab.search, {"models": "pairwise", "start": "independence"}, 2),
        (hugetab.search, {"engine": "sampled", "start": "independence", "batch": 4}, 2),
        (hugetab.search, {"method": "lasso", "zeros": {"ratio": 2}}, 6),
        (hugetab.search, {"method": "pseudo-lasso", "criterion": "cv"}, 9),
        (hugetab.search, {"method": "stochastic", "iterations": 1200, "chains": 2}, 3),
        (hugetab.search, {"method": "stochastic", "iterations": 1200, "chains": 2}, 6),
        (hugetab.search, {"models": "decomposable", "bootstrap": 3}, 20),
        (hugetab.collapse, {"max_cells": 50}, 5),
    ],
)
def test_an_interrupted_step_goes_on_to_the_same_result(step, options, rounds, monkeypatch):
    monkeypatch.setattr("hugetab.tables.table.PORTABLE_CELLS", 0)  # jobs then run in turn, so rounds can be counted
    monkeypatch.setattr("hugetab.selection.limits.STRETCH_WORK", 1e7)
    size = (4, 2) if "criterion" in options else (5, 3) if "method" in options else (8, 4)
    table, notebook = hugetab.tabulate(simulation.census(*size).rows(20_000, 0)), Notebook()
    notebook.rounds = rounds
    with journal.keeping(notebook), pytest.raises(Interrupted):
        step(table, **options)
    with journal.keeping(notebook):
        resumed = step(table, **options)
    counter = Notebook()
    counter.rounds = -1
    with journal.keeping(counter):
        whole = step(table, **options)
    assert_same(dict(resumed.summary), dict(whole.summary))
    for name, frame in whole.frames.items():
        pd.testing.assert_frame_equal(resumed.frames[name], frame, atol=1e-7)
    assert notebook.rounds == counter.rounds + 1 + rounds  # no round was done twice
    assert notebook.keys() == counter.keys()


@pytest.mark.parametrize("scorer", ["entropies", "conditionals", "screened-refits", "structural-EM", "EM-refits"])
def test_every_scorer_goes_on_from_its_first_round(scorer):
    class Stopping(Notebook):
        def record(self, name, state):
            is_first = name == f"search-{scorer}" and name not in self
            super().record(name, state)
            if is_first:
                raise Interrupted

    frame = simulated(simulation.census(4 if scorer == "EM-refits" else 12, 3), 6000)
    table = hugetab.tabulate(hide(frame, 0.1), missing="model") if "EM" in scorer else hugetab.tabulate(frame)
    broken, whole = Stopping(), Notebook()
    with journal.keeping(broken), pytest.raises(Interrupted):
        hugetab.search(table)
    results = []
    for notebook in (broken, whole):
        with journal.keeping(notebook):
            results.append(hugetab.search(table))
    assert_same(results[0].moves, results[1].moves)
    assert results[0].bic == pytest.approx(results[1].bic)
    assert broken[f"search-{scorer}"]["spent"] == whole[f"search-{scorer}"]["spent"]


def test_edge_stability():
    truth = simulation.banded(6, seed=1)
    found = hugetab.search(hugetab.tabulate(truth.rows(1500, 0)), models="decomposable", bootstrap=30)
    shares = found.edge_stability.set_index(["from", "to"])["share"]
    assert shares[tuple(found.dependences.iloc[0][["from", "to"]])] > 0.9
    assert all(share < 0.3 for edge, share in shares.items() if frozenset(edge) not in true_edges(truth))
    assert ((shares > 0) & (shares < 1)).any()


def test_edges_that_chance_alone_would_give_are_told():
    noise = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (200, 40))).add_prefix("x")
    fit = hugetab.search(hugetab.tabulate(noise), models="decomposable")
    assert said(fit, f"about {780 * chi2.sf(np.log(200), 1):.0f} edges")
    assert 10 < len(fit.edges) < 30
    assert not said(hugetab.search(published("dayton"), criterion="aic"), "even if no variable")
