import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import softmax

import brute
import hugetab
from helpers import PUBLISHED, edge_set, hide, published, said, simulated, terms, true_edges
from hugetab import InputError, simulation

HIV = {"A": {}, "B": {}, "C": {}, "D": {}, "L": {"latent": 2}}


@pytest.fixture(scope="module")
def crime():
    return published("crime", missing="model")


def test_the_vignettes_crime_fits(crime):
    small, large = hugetab.fit(crime, "V1 + V2", coding="sum"), hugetab.fit(crime, "V1*V2")
    assert (small.loglik, large.loglik, small.deviance) == pytest.approx((-575.1943, -562.5034, 25.382), abs=1e-3)
    assert (terms(small)["V1[no]"], terms(small, "se")["V1[no]"]) == pytest.approx((0.6808, 0.05053), abs=1e-4)
    assert (small.no_answer, small.total, small.df) == (115, 641, 1)
    residuals = small.residuals.sort_values(["V2", "V1"])
    assert residuals["predicted"].tolist() == pytest.approx([520.4272, 109.3624, 81.3638, 44.8465], abs=1e-3)
    assert residuals["quasi_pearson_residual"].tolist() == pytest.approx(
        [1.147826, -2.277402, -2.584121, 5.126983], abs=1e-4
    )


def test_the_vignettes_predictions(crime):
    fit = hugetab.fit(crime, "V1*V2")
    rows = hugetab.predict(fit, "V1").predictions.to_pandas()
    assert rows["V1[no]"].tolist() == pytest.approx([1, 0, 0.8369768, 1, 0, 0.5902705, 1, 0, 0.7957538], abs=1e-6)
    assert rows["count"].astype(int) @ rows["loglik"] == pytest.approx(fit.loglik)
    joint = hugetab.predict(fit, "V1 + V2", pd.DataFrame({"id": [7], "V1": ["no"]}))
    assert said(joint, "no column V2")
    assert 33 * joint.predictions.to_pandas()["V1[no]:V2[no]"][0] == pytest.approx(28.90978, abs=1e-4)
    with pytest.raises(InputError, match="row 2: 'maybe' is no level of V1"):
        hugetab.predict(fit, "V2", pd.DataFrame({"V1": ["no", "maybe"]}))


def test_the_vignettes_latent_classes():
    table = published("hiv_tests", HIV)
    local, linked = hugetab.fit(table, "L*(A+B+C+D)"), hugetab.fit(table, "L*(A+B+C+D) + L*B*C")
    assert local.classes[["probability", "se"]].to_numpy() == pytest.approx(
        np.array([[0.5401, 0.0242], [0.4599, 0.0242]]), abs=1e-4
    )
    positive = local.profiles.query("level == 'pos'")
    assert positive["probability"].tolist() == pytest.approx(
        [1, 0.0297, 0.5710, 0.0356, 0.9129, 0, 1, 0.0805], abs=1e-4
    )
    assert positive["se"].tolist() == pytest.approx(
        [np.nan, 0.0131, 0.0327, 0.0132, 0.019, np.nan, np.nan, 0.02], abs=5e-4, nan_ok=True
    )
    assert said(local, "boundary")
    assert (local.deviance, local.df) == (pytest.approx(16.227, abs=1e-3), 6)
    assert sorted(local.residuals["quasi_pearson_residual"].round(2))[-2:] == [1.85, 2.62]
    assert local.local_dependence.iloc[0][["first", "second"]].tolist() == ["B", "C"]
    test = hugetab.compare(local, linked).tests[0]
    assert (test["change"], test["df"], test["p_value"]) == pytest.approx((13.171, 2, 0.0014), abs=1e-3)
    assert hugetab.compare(local, hugetab.fit(table, "A*B*C*D")).tests[0]["p_value"] == pytest.approx(0.0126, abs=1e-4)
    members = hugetab.predict(linked, "L").predictions.to_pandas()["L[1]"]
    assert members.tolist() == pytest.approx([0, 0, 0, 0, 0.976, 1, 0, 0.996, 1], abs=2e-3)
    assert sorted(linked.membership["L[1]"]) == pytest.approx(sorted(members))
    assert hugetab.fit(table, "L*(A+B+C+D)", seed=5).classes["probability"][0] == pytest.approx(0.5401, abs=1e-4)


def test_too_many_classes_are_not_identified():
    fit = hugetab.fit(
        published("dayton", {"alcohol": {}, "cigarette": {}, "L": {"latent": 2}}), "L*alcohol + L*cigarette"
    )
    assert fit.identified is False
    assert said(fit, "not identified")
    assert fit.classes["probability"].isna().all()


@settings(max_examples=8)
@given(
    st.integers(0, 999),
    st.sampled_from(
        [{}, {"ridge": 0.5}, {"flatten": 3.0}, {"nuggets": [{"where": {"A": [0, 1], "B": [1]}, "count": 4}]}]
    ),
)
def test_em_and_its_errors_match_direct_maximisation(seed, prior):
    rng, shape = np.random.default_rng(seed), (3, 2, 2)
    truth = rng.integers(shape, size=(500, 3))
    truth[:, 1] = np.where(rng.random(500) < 0.4, truth[:, 2], truth[:, 1])
    frame = hide(pd.DataFrame(truth.astype(str), columns=list("ABC")), 0.25, seed).dropna(how="all")
    frame.loc[frame["A"].isin(["1", "2"]) & (rng.random(len(frame)) < 0.3), "A"] = "high"
    fit = hugetab.fit(
        hugetab.tabulate(frame, {"A": {"coarse": {"high": [1, 2]}}, "B": {}, "C": {}}, missing="model"), ".^2", **prior
    )
    (matrix, labels), grid = brute.design(shape, [(0, 1), (0, 2), (1, 2)]), np.indices(shape).reshape(3, -1)
    means = {"high": [1, 2], "0": [0], "1": [1], "2": [2]}
    agrees = np.array(
        [
            np.all([np.isin(grid[v], means.get(x, [0, 1, 2])) for v, x in enumerate(row)], axis=0)
            for row in frame.to_numpy()
        ]
    )

    def loss(beta):
        p = softmax(matrix[:, 1:] @ beta)
        extra = prior.get("flatten", 0) * np.log(p).mean() - prior.get("ridge", 0) * beta @ beta / 2
        return (
            -np.log(agrees @ p).sum()
            - extra
            - 4 * ("nuggets" in prior) * np.log(p[(grid[0] < 2) & (grid[1] == 1)].sum())
        )

    beta, steps = minimize(loss, np.zeros(9)).x, 1e-3 * np.eye(9)
    hessian = [
        [(loss(beta + a + b) - loss(beta + a - b) - loss(beta - a + b) + loss(beta - a - b)) / 4e-6 for a in steps]
        for b in steps
    ]
    assert np.allclose(terms(fit)[labels[1:]], beta, atol=1e-3)
    assert np.allclose(terms(fit, "se")[labels[1:]], np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3)


def test_a_warm_start_continues(crime):
    first = hugetab.fit(crime, "V1*V2")
    again = hugetab.fit(crime, "V1*V2", warm_start=first)
    assert again.iterations == 1 < first.iterations
    assert hugetab.fit(crime, "V1 + V2", warm_start=first).loglik == pytest.approx(-575.1943, abs=1e-3)


def test_weights_and_structural_zeros_with_gaps():
    frame = pd.read_csv(PUBLISHED / "crime.csv").assign(w=40)
    plain, weighted = (
        hugetab.fit(hugetab.tabulate(frame, ["V1", "V2"], count="count", missing="model", **own), "V1*V2")
        for own in ({}, {"weight": "w"})
    )
    assert np.allclose(
        weighted.coefficients[["estimate", "se"]][1:], plain.coefficients[["estimate", "se"]][1:], rtol=0.01
    )
    table = hugetab.tabulate(
        frame.drop(index=4), ["V1", "V2"], count="count", missing="model", structural_zeros=[{"V1": "yes", "V2": "yes"}]
    )
    shares = hugetab.estimate(hugetab.fit(table, "V1 + V2"), "V1 + V2").probabilities["probability"]
    assert shares[3] == 0
    assert shares.sum() == pytest.approx(1)


@pytest.mark.parametrize("variables", [5, 14])
def test_a_search_with_gaps_finds_the_band(variables):
    truth = simulation.banded(variables, 3, seed=1)
    table = hugetab.tabulate(hide(simulated(truth, 30_000), 0.25), missing="model")
    found = hugetab.search(table)
    assert edge_set(found.edges) == true_edges(truth)
    assert found.loglik == pytest.approx(hugetab.fit(table, found.model).loglik)
