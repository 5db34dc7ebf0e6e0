"""One count of parameters for AIC and BIC, in fit, search and compare."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import brute
import hugetab
from helpers import from_counts, names, spelt


@settings(max_examples=40)
@given(brute.problems(), st.integers(0, 2**32))
def test_free_parameters_are_the_rank_on_the_possible_cells(problem, seed):
    (counts, generators), rng = problem, np.random.default_rng(seed)
    possible, zeros = np.ones(counts.shape, bool), []
    for _ in range(rng.integers(4)):
        cell = {v: int(rng.integers(counts.shape[v])) for v in rng.permutation(counts.ndim)[: rng.integers(2, 4)]}
        block = tuple(cell.get(v, slice(None)) for v in range(counts.ndim))
        if counts[block].sum() < (counts * possible).sum():
            possible[block] = False
            zeros.append({names(8)[v]: [level] for v, level in cell.items()})
    counts = counts * possible
    for v in range(counts.ndim):
        np.moveaxis(possible, v, 0)[~np.moveaxis(counts, v, 0).reshape(counts.shape[v], -1).any(axis=1)] = False
    fit = hugetab.fit(from_counts(counts, structural_zeros=zeros), spelt(generators))
    rank = np.linalg.matrix_rank(brute.design(counts.shape, generators)[0][possible.ravel()])
    assert fit.free_parameters == rank - 1
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * (rank - 1))
    assert fit.bic == pytest.approx(-2 * fit.loglik + np.log(counts.sum()) * (rank - 1))


def test_a_declared_empty_level_changes_no_criterion():
    counts = np.array([[60, 35], [40, 65]])
    plain, padded = from_counts(counts), from_counts(np.pad(counts, ((0, 4), (0, 0))))
    fits = [hugetab.fit(padded, model) for model in ("A + B", "A*B")]
    assert [fit.bic for fit in fits] == pytest.approx([hugetab.fit(plain, model).bic for model in ("A + B", "A*B")])
    assert [(fit.parameters, fit.free_parameters) for fit in fits] == [(6, 2), (11, 3)]
    assert hugetab.search(padded).bic == pytest.approx(fits[1].bic)
    compared = hugetab.compare(*fits).analysis_of_deviance
    assert compared["bic"].tolist() == pytest.approx([fit.bic for fit in fits])
    assert compared["free_parameters"].tolist() == [2, 3]


def test_a_triangular_table_keeps_an_edge_that_pays_for_its_free_parameters():
    counts = np.triu(np.full((5, 5), 100) + 90 * np.eye(5, dtype=int))
    zeros = [{"A": [row], "B": list(range(row))} for row in range(1, 5)]
    table = from_counts(counts, structural_zeros=zeros)
    small, large = hugetab.fit(table, "A + B"), hugetab.fit(table, "A*B")
    assert (small.free_parameters, large.free_parameters) == (8, 14)
    assert 6 < small.deviance / np.log(table.total) < 16
    assert hugetab.search(table).edges == [["A", "B"]]


@pytest.mark.parametrize("models", ["graphical", "decomposable"])
def test_a_skip_pattern_among_many_variables_is_no_dependence(models):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({f"B{k}": rng.choice(["0", "1"], 3000) for k in range(12)})
    rows["G"], zeros = rng.choice(["y", "n"], 3000), []
    for question in "PQR":
        rows[question] = np.where(rows["G"] == "y", rng.choice(["0", "1", "2"], 3000), "skipped")
        zeros += [{"G": ["y"], question: ["skipped"]}, {"G": ["n"], question: ["0", "1", "2"]}]
    table = hugetab.tabulate(rows, structural_zeros=zeros)
    found = hugetab.search(table, models=models)
    independence = hugetab.fit(table, " + ".join(rows.columns))
    assert not any("G" in move["term"] for move in found.summary["moves"])
    assert found.path["bic"].iloc[0] == pytest.approx(independence.bic, abs=0.01)


def test_a_term_with_no_free_parameter_is_never_added():
    rows = pd.DataFrame([("0", "0", "1")] * 290 + [("1", "1", "0")] * 564, columns=["A", "B", "C"])
    zeros = [{"B": "0", "C": "0"}, {"A": "1", "C": "1"}]
    found = hugetab.search(hugetab.tabulate(rows, structural_zeros=zeros))
    assert [move for move in found.summary["moves"] if move["action"] == "add" and not move["df"]] == []
