"""Exposures where variables are summed out or weighted; tests of fit that would mislead; estimates from draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hugetab
from helpers import from_counts
from hugetab.errors import InputError

DEATHS = pd.DataFrame({"region": list("nnnss"), "year": [1, 2, 3, 1, 2], "deaths": 100, "exposure": 1000, "w": 7})


@pytest.mark.parametrize(
    ("variables", "settings", "columns"),
    [
        (["region", "year"], {}, list(DEATHS)),
        (["region", "year"], {}, ["region", "year", "exposure"]),
        ({"region": {}, "year": {"recode": {"1": [1, 2]}}}, {}, ["region", "year", "exposure"]),
        ({"region": {}, "year": {"bins": [2]}}, {}, ["region", "year", "exposure"]),
        (["region"], {"where": {"year": [1, 3]}}, ["region", "year", "exposure"]),
        (["region"], {}, list(DEATHS)),
        (["region"], {"where": {"year": [1, 3]}}, list(DEATHS)),
        (["region"], {"weight": "w"}, list(DEATHS)),
    ],
)
def test_exposures_add_up_as_the_counts_do(variables, settings, columns):
    fit = hugetab.fit(hugetab.tabulate(DEATHS, variables, count="deaths", **settings), "region", offset=DEATHS[columns])
    assert np.exp(fit.coefficients["estimate"]).tolist() == pytest.approx([0.1, 1])


def test_a_populations_exposures_go_with_the_weighted_counts():
    table = hugetab.tabulate(DEATHS, ["region"], count="deaths", weight="w")
    fit = hugetab.fit(table, "region", offset=pd.DataFrame({"region": ["n", "s"], "exposure": [21_000, 14_000]}))
    assert np.exp(fit.coefficients["estimate"]).tolist() == pytest.approx([0.1, 1])


def test_exposures_follow_a_recode_of_the_models_variable():
    table = hugetab.tabulate(DEATHS, {"year": {"recode": {"1": [1, 2]}}, "region": {}}, count="deaths")
    fit = hugetab.fit(table, "year", offset=DEATHS[["region", "year", "exposure"]])
    assert np.exp(fit.coefficients["estimate"]).tolist() == pytest.approx([0.1, 1])


def test_a_lacking_row_or_answer_is_refused():
    table = hugetab.tabulate(DEATHS, ["region", "year"], count="deaths")
    with pytest.raises(InputError, match="no row for"):
        hugetab.fit(table, "region", offset=DEATHS[["region", "year", "exposure"]][1:])
    rows = pd.concat([DEATHS, DEATHS.head(1).assign(region=None)])
    with pytest.raises(InputError, match="missing or coarse"):
        hugetab.fit(hugetab.tabulate(rows, ["region", "year"], count="deaths", missing="model"), "region", offset=rows)


def test_rows_that_may_or_may_not_add_up_are_refused():
    with pytest.raises(InputError, match="unclear"):
        hugetab.fit(
            hugetab.tabulate(DEATHS, ["region"], count="deaths"), "region", offset=DEATHS.drop(columns="deaths")
        )


@pytest.mark.parametrize("prior", [{"flatten": 50}, {"ridge": 10}])
def test_a_prior_leaves_no_test_of_fit(prior):
    fit = hugetab.fit(from_counts([[900, 90], [100, 10]]), "A + B", **prior)
    assert fit.p_value is None and [notice.code for notice in fit.notices] == ["no-test-under-prior"]


def test_an_estimate_from_a_posterior_has_its_quantiles():
    found = hugetab.estimate(hugetab.posterior(hugetab.fit(from_counts([[1, 12], [9, 2]]), "A*B"), burn_in=0), "B | A")
    cell = found.probabilities.iloc[0]
    assert [cell["lower"], cell["upper"]] == pytest.approx(stats.beta(1, 12).ppf([0.025, 0.975]), rel=0.25)
