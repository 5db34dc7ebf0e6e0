"""Chained equations against maximum likelihood, and what follows an imputation."""

import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import terms
from hugetab.errors import InputError


def hidden(values, share, rng, label=None):
    return np.where(rng.random(len(values)) < share, label, (1 * values).astype(str))


def pooled(table, model, copies=6):
    return hugetab.fit(hugetab.impute(table, copies=copies).table, model)


def test_predictors_that_nearly_agree_are_told_apart():
    rng = np.random.default_rng(2)
    cause = rng.random(20_000) < 0.5
    echo, answer = cause ^ (rng.random(20_000) < 0.03), rng.random(20_000) < 0.2 + 0.6 * cause
    table = hugetab.tabulate(
        pd.DataFrame({"A": 1 * echo, "B": 1 * cause, "Y": hidden(answer, 0.5, rng)}), missing="model"
    )
    right = hugetab.fit(table, ".^2")
    assert terms(pooled(table, ".^2"))["A[1]:Y[1]"] == pytest.approx(
        terms(right)["A[1]:Y[1]"], abs=terms(right, "se")["A[1]:Y[1]"]
    )


def test_an_association_in_one_cell_survives_among_many_predictors():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame(rng.integers(8, size=(4000, 12)), columns=list("ABCDEFGHIJKY"))
    rows.loc[(rows["K"] == 1) & (rng.random(4000) < 0.3), "Y"] = 1
    table = hugetab.tabulate(rows.assign(Y=hidden(rows["Y"].to_numpy(), 0.5, rng)), missing="model")
    found, right = (
        hugetab.estimate(fit, "Y | K").probabilities.iloc[9]
        for fit in (pooled(table, "K*Y"), hugetab.fit(table, "K*Y"))
    )
    assert found["probability"] == pytest.approx(right["probability"], abs=right["se"])


def test_mostly_coarse_answers_are_learned_from():
    rng = np.random.default_rng(4)
    group = rng.integers(2, size=20_000)
    answer = np.where(rng.random(20_000) < 0.2, 2, 1 * (rng.random(20_000) < 0.1 + 0.8 * group))
    labels = np.where(answer < 2, hidden(answer, 0.95, rng, "low"), "2")
    variables = {"X": {}, "Y": {"coarse": {"low": ["0", "1"]}}}
    table = hugetab.tabulate(pd.DataFrame({"X": group, "Y": labels}), variables, missing="model")
    found, right = (
        hugetab.estimate(fit, "Y | X").probabilities for fit in (pooled(table, "X*Y"), hugetab.fit(table, "X*Y"))
    )
    assert found["probability"].to_numpy() == pytest.approx(right["probability"], abs=0.02)


def test_a_search_allows_for_the_imputation():
    found = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame({name: hidden(rng.integers(2, size=600), 0.6, rng) for name in "AB"})
        table = hugetab.impute(hugetab.tabulate(rows, missing="model", blank_rows="keep"), copies=5, seed=seed).table
        found += len(hugetab.search(table, criterion="test").edges)
    assert found <= 2


def test_what_no_record_tells_is_said_or_refused_and_values_are_counted_unweighted():
    rng, half = np.random.default_rng(0), np.arange(400) < 100
    x, y, z = rng.integers(2, size=(3, 400)).astype(str)
    rows = pd.DataFrame({"X": np.where(half, None, x), "Y": np.where(half, y, None), "Z": z, "w": 1 + 4 * half})
    table = hugetab.tabulate(rows, weight="w", missing="model")
    chained, fit = hugetab.impute(table, copies=2), hugetab.fit(table, ".^2")
    assert chained.imputed == {"X": 100, "Y": 300}
    assert [notice.fields for notice in chained.notices] == [{"pairs": ["X and Y"]}]
    with pytest.raises(InputError, match="not identified"):
        hugetab.impute(fit, copies=2)
    with pytest.raises(InputError, match="not identified"):
        hugetab.posterior(fit, method="normal")
