"""An absent edge is a tested claim."""

import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import edge_set, hide
from hugetab.selection import limits


@pytest.fixture(scope="module")
def triangle():
    """All three pairs depend. A and B do so enough to pay for their own term, and not for that with C."""
    rng = np.random.default_rng(0)
    a, b, c = np.indices((2, 2, 30)).reshape(3, -1)
    chances = np.exp(0.5 * (a == b) + 2 * (a == c % 2) + 2 * (b == c // 15))
    cells = rng.choice(len(a), 8000, p=chances / chances.sum())
    return pd.DataFrame({"A": a[cells], "B": b[cells], "C": c[cells], "D": rng.integers(2, size=len(cells))})


def notice(fit, code):
    return next((notice for notice in fit.notices if notice.code == code), None)


def claims(fit):
    rows = fit.independences.itertuples()
    return edge_set((row.variable, other) for row in rows for other in row.independent_of.split(", "))


@pytest.mark.parametrize("gaps", [False, True])
def test_a_pair_that_pays_for_its_own_term_comes_in(triangle, gaps):
    table = hugetab.tabulate(hide(triangle, 0.02), missing="model") if gaps else hugetab.tabulate(triangle)
    found = hugetab.search(table)
    assert edge_set(found.model) == edge_set(["AB", "AC", "BC", "D"])
    without = hugetab.fit(table, "A*C + B*C + D")
    assert found.moves[-1]["change"] == pytest.approx(2 * (found.loglik - without.loglik), abs=0.01)
    assert not notice(found, "pairs-left-out")


def test_so_it_does_in_each_bootstrap_sample(triangle):
    shares = hugetab.search(hugetab.tabulate(triangle), bootstrap=4).edge_stability.set_index(["from", "to"])
    assert shares.loc[("A", "B"), "share"] == 1


@pytest.mark.parametrize(
    ("options", "constants"),
    [
        ({}, {}),
        ({}, {"TEXTBOOK_CELLS": 0}),  # refitted, once its margin shows promise
        ({}, {"TEXTBOOK_CELLS": 0, "SCREENED_WORK": 0}),  # by logits, as its margin understates it
        ({"ridge": 0.1}, {"TEXTBOOK_CELLS": 0}),  # by logits, as a prior moves the margins
    ],
)
def test_where_the_class_keeps_it_out_it_is_named(triangle, options, constants, monkeypatch):
    for name, value in constants.items():
        monkeypatch.setattr(limits, name, value)
    found = hugetab.search(hugetab.tabulate(triangle), models="decomposable", **options)
    assert found.model_class == "decomposable"
    assert notice(found, "pairs-left-out").severity == "serious"
    assert notice(found, "pairs-left-out").fields["pairs"] == ["A*B"]
    assert claims(found) == edge_set(["AD", "BD", "CD"])


def test_a_forbidden_pair_is_not_tested(triangle):
    found = hugetab.search(hugetab.tabulate(triangle), forbid=[["A", "B"]])
    assert frozenset("AB") in claims(found) and not notice(found, "pairs-left-out")


def test_a_pair_that_no_logit_can_see_comes_in_after_the_fit(monkeypatch):
    """Each variable has a twin that determines it, and the four of them form a cycle."""
    monkeypatch.setattr(limits, "TEXTBOOK_CELLS", 0)
    monkeypatch.setattr(limits, "SCREENED_WORK", 0)
    cycle, grid = [(0, 1), (1, 2), (2, 3), (0, 3)], np.indices((2,) * 4).reshape(4, -1)
    frame = pd.DataFrame({f"{name}{v}": grid[v] for v in range(4) for name in "xy"})
    frame["n"] = np.round(100 * np.exp(sum(grid[u] == grid[v] for u, v in cycle)))
    found = hugetab.search(hugetab.tabulate(frame, count="n"))
    assert edge_set([int(name[1]) for name in edge] for edge in found.edges) == edge_set([*cycle, [0], [1], [2], [3]])
    assert not notice(found, "pairs-left-out")
    assert found.path["bic"].iloc[-1] == pytest.approx(found.bic)


def test_a_pair_with_too_many_cells_is_not_called_independent():
    rng = np.random.default_rng(0)
    a, other = rng.integers(400, size=(2, 10_000))
    found = hugetab.search(hugetab.tabulate(pd.DataFrame({"a": a, "b": np.where(rng.random(10_000) < 0.5, a, other)})))
    assert notice(found, "pairs-untested").fields["pairs"] == ["a*b"]
    assert found.independences.empty


@pytest.mark.parametrize("models", [None, "decomposable"])
def test_a_variable_is_tied_to_one_that_it_determines(models):
    rng = np.random.default_rng(0)
    tract = rng.integers(400, size=4000)
    rows = pd.DataFrame({"tract": tract, "county": tract // 8, "state": tract // 80, "sex": rng.integers(2, size=4000)})
    found = hugetab.search(hugetab.tabulate(rows), models=models)
    assert edge_set(found.edges) == edge_set([("tract", "county"), ("county", "state")])
    assert notice(found, "nested-variables").fields["pairs"] == ["tract*county"]
    assert not notice(found, "pairs-left-out") and not notice(found, "pairs-untested")


def test_a_serial_number_is_tied_to_nothing():
    rows = pd.DataFrame({"serial": np.arange(500), "x": np.random.default_rng(0).integers(5, size=500)})
    assert hugetab.search(hugetab.tabulate(rows)).edges == []
