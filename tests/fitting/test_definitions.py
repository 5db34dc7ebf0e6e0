"""Ties that hold by definition, and large empty blocks."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency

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


@pytest.mark.parametrize("weight", [1, 20])
def test_one_household_makes_no_definition(weight):
    rows = people()[["married", "income"]].query("married != 'N'").assign(w=1.0)
    household = pd.DataFrame({"married": "odd", "income": "odd", "w": [weight] * 13})
    assert "definitions" not in hugetab.fit(hugetab.tabulate(pd.concat([rows, household]), weight="w"), ".^2").frames


@pytest.mark.parametrize("strays", [0, 5])
def test_a_shared_code_does_not_hide_the_rest_of_the_table(strays):
    rng, rows = np.random.default_rng(1), people()
    is_like = (rng.random(len(rows)) < 0.3) & (rows["married"] != "N")
    rows["income"] = rows["income"].mask(is_like, rows["married"]).mask(rows.index < strays, "N")
    fit = hugetab.fit(hugetab.tabulate(rows), "married*income")
    (tie,) = fit.definitions.itertuples()
    rest = pd.crosstab(rows["married"], rows["income"]).drop(index="N", columns="N")
    deviance = chi2_contingency(rest, lambda_="log-likelihood").statistic
    assert tie.share > 0.5 and tie.relation == "nearly " * bool(strays) + "share a code"
    assert tie.rest == pytest.approx((deviance - 3) / 2 / len(rows))
    assert "between married and income." in finding(fit)


@pytest.mark.parametrize(("miscoded", "relations"), [(30, ["nearly coarsens", "nearly repeats"]), (800, [])])
def test_a_near_recode_is_no_finding_but_a_strong_association_is(miscoded, relations):
    rows = people()
    rows.loc[:miscoded, "area"] = np.random.default_rng(1).integers(6, size=miscoded + 1)
    fit = hugetab.fit(hugetab.tabulate(rows), "area*density + area*region + area*car")
    assert sorted(fit.frames.get("definitions", {"relation": []})["relation"]) == relations
    assert ("between area and car." in finding(fit)) == bool(relations)
