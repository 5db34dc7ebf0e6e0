"""Ties that hold by definition, and large empty blocks."""

import json

import numpy as np
import pandas as pd

import hugetab
from helpers import from_counts
from hugetab.steps.fit import finding


def people(size=4000):
    rng = np.random.default_rng(0)
    age, area = rng.integers(8, size=size), rng.integers(6, size=size)
    return pd.DataFrame({
        "age": age,
        "married": np.where(age < 2, "N", rng.integers(2, size=size)),
        "income": np.where(age < 2, "N", rng.integers(4, size=size)),
        "area": area,
        "density": 7 - area,
        "region": area // 3,
        "car": rng.random(size) < 0.2 + 0.1 * area,
    })  # fmt: skip


MODEL = "age*married + married*income + area*density + area*region + area*car"


def test_ties_are_named_and_kept_out_of_the_findings():
    fit = hugetab.fit(hugetab.tabulate(people()), MODEL)
    assert set(fit.definitions["detail"]) == {
        "density repeats area under other labels",
        "region joins levels of area",
        "married is N exactly when income is N",
        "age is one of 0, 1 exactly when married is N",
    }
    assert "between area and car." in finding(fit)


def test_an_offered_block_can_be_pasted_in_and_is_then_offered_no_more():
    fit = hugetab.fit(hugetab.tabulate(people()), MODEL, smooth="auto")
    blocks = [json.loads(text) for text in fit.empty_blocks["structural_zero"]]
    assert {"age": ["0", "1"], "married": ["0", "1"]} in blocks
    child = people().head(1).assign(age=0, married="1")
    declared = hugetab.fit(hugetab.tabulate(people(), structural_zeros=blocks), MODEL, smooth="auto")
    assert (hugetab.score(fit, child).impossible, hugetab.score(declared, child).impossible) == (0, 1)
    assert "empty_blocks" not in declared.frames


def test_sparseness_alone_is_no_tie():
    rng = np.random.default_rng(0)
    for shape, units in [((300, 3), 200), ((100, 100), 80), ((2, 2), 6), ((40, 40), 2000)]:
        shares = np.outer(*(rng.dirichlet(np.ones(n)) for n in shape))
        fit = hugetab.fit(from_counts(rng.multinomial(units, shares.ravel()).reshape(shape)), "A*B")
        assert not {"definitions", "empty_blocks"} & set(fit.frames)
