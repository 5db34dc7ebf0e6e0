"""The search under a smoothing prior."""

import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import Interrupted, Notebook, edge_set, hide, simulated, true_edges
from hugetab import journal, simulation


def test_it_finds_the_true_graph_and_nothing_in_noise():
    truth = simulation.banded(variables=7, levels=3)
    rows = simulated(truth, 20_000)
    found = hugetab.search(hugetab.tabulate(rows), smooth="auto")
    assert found.converged and edge_set(found.edges) == true_edges(truth)
    noise = pd.DataFrame(np.random.default_rng(0).integers(12, size=(3000, 6)), columns=list("ABCDEF"))
    assert hugetab.search(hugetab.tabulate(noise), smooth="auto").edges == []


def three_way_rows():
    rng = np.random.default_rng(0)
    a, b, d = rng.integers(4, size=(3, 6000))
    return pd.DataFrame({"A": a, "B": b, "C": rng.random(6000) < 0.15 + 0.07 * a * b, "D": d})


def test_it_takes_a_three_way_term_that_pays_unless_told_not_to():
    table = hugetab.tabulate(three_way_rows())
    assert hugetab.search(table, smooth="auto").model == [["A", "B", "C"], ["D"]]
    assert max(map(len, hugetab.search(table, smooth="auto", models="pairwise").model)) == 2


def test_a_search_that_was_stopped_goes_on_to_the_same_answer():
    table, notebook = hugetab.tabulate(three_way_rows()), Notebook()
    notebook.rounds = 2
    with pytest.raises(Interrupted), journal.keeping(notebook):
        hugetab.search(table, smooth="auto")
    with journal.keeping(notebook):
        resumed = hugetab.search(table, smooth="auto")
    assert resumed.loglik == pytest.approx(hugetab.search(table, smooth="auto").loglik, abs=1e-4)


def test_where_terms_are_chosen_unsmoothed_it_says_so():
    found = hugetab.search(hugetab.tabulate(hide(three_way_rows(), 0.1), missing="model"), smooth="auto")
    assert [notice.fields for notice in found.notices] == [{"obstacle": "missing: model"}]
    assert found.converged and found.free_parameters < found.parameters


def test_a_repeated_variable_does_not_hide_a_dependence():
    rng = np.random.default_rng(0)
    a = rng.integers(4, size=600)
    b = np.where(rng.random(600) < 0.4, a // 2, rng.integers(2, size=600))
    found = hugetab.search(hugetab.tabulate(pd.DataFrame({"A": a, "A2": a, "B": b})), smooth="auto")
    assert any("B" in edge for edge in found.edges)


def test_a_constant_has_nothing_to_smooth():
    found = hugetab.search(hugetab.tabulate(pd.DataFrame({"A": ["x"] * 9})), smooth="auto")
    assert found.converged and found.free_parameters == 0
