import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import hugetab
from helpers import EXTERNAL, cells, edge_set, hide, needs_shared, published, said, simulated, terms, true_edges
from hugetab import InputError, simulation

TRUTH = simulation.census(5, 3)


def completed(frame, method, model=".^2", **options):
    variables = options.pop("variables", list(TRUTH.domain.names))
    table = hugetab.tabulate(frame, variables, missing="model", structural_zeros=options.pop("zeros", ()))
    return hugetab.impute(hugetab.fit(table, model) if method == "model" else table, **options)


@pytest.mark.parametrize("method", ["model", "chained"])
def test_rows_keep_their_order_values_and_other_columns(method, tiny_chunks):
    whole = simulated(TRUTH, 700).query("age != '1' or sex != '1'").reset_index(drop=True)
    frame = hide(whole, 0.3).assign(id=lambda own: own.index[::-1])
    frame.loc[frame["marital"].isin(["2", "3"]) & (frame.index % 3 == 0), "marital"] = "high"
    variables = dict.fromkeys(TRUTH.domain.names) | {"marital": {"coarse": {"high": [2, 3]}}}
    found = completed(frame, method, variables=variables, zeros=[{"age": [1], "sex": [1]}])
    rows = found.copy_1.to_pandas()
    flags = [f"{name}_imputed" for name in whole]
    assert np.array_equal(rows[flags], (frame.isna() | (frame == "high"))[list(whole)])
    rows = rows.drop(columns=flags)
    assert rows.notna().all().all()
    assert ((rows == frame) | frame.isna() | (frame == "high")).all().all()
    assert set(rows["marital"][frame["marital"] == "high"]) == {"2", "3"}
    assert not len(rows.query("age == '1' and sex == '1'"))
    assert cells(found.table) == cells(hugetab.tabulate(rows.drop(columns="id")))
    assert said(found, "one copy")


@pytest.mark.parametrize("method", ["model", "chained"])
def test_imputation_keeps_the_associations(method):
    whole = simulated(TRUTH, 20_000)
    filled = completed(hide(whole, 0.3), method).table
    before, after = (hugetab.fit(table, ".^2", coding="sum") for table in (hugetab.tabulate(whole), filled))
    assert np.polyfit(terms(before)[16:], terms(after)[16:], 1)[0] == pytest.approx(1, abs=0.06)


def test_dont_know_stays_a_level_and_binned_columns_keep_their_values():
    frame = pd.DataFrame({"q": ["yes", "dk", "not asked", "no"] * 20, "age": [20, 70, 44, None] * 20})
    found = hugetab.impute(hugetab.tabulate(frame, {"q": {"missing": ["not asked"]}, "age": {"bins": [40]}}))
    assert found.table.levels == {"q": ["dk", "no", "yes"], "age": ["<40", "40+"]}
    assert found.copy_1.to_pandas()["age_original"].equals(frame["age"])
    with pytest.raises(InputError, match="nothing to impute"):
        hugetab.impute(found.table)


@pytest.mark.parametrize("kept", [10_000, 300])
def test_a_banded_number_gets_a_value_from_a_donor_in_its_band(kept, monkeypatch):
    monkeypatch.setattr("hugetab.imputation.donors.DONORS", kept)
    ages = np.repeat([20, 30, 50, 999], [600, 600, 600, 3000])
    frame = pd.DataFrame({"age": ages, "weight": np.where(ages == 30, 3.0, 1.0), "sex": np.arange(len(ages)) % 2})
    table = hugetab.tabulate(
        frame, {"age": {"bins": [40], "missing": [999]}, "sex": {}}, weight="weight", missing="model"
    )
    found = hugetab.impute(hugetab.fit(table, "age + sex"))
    rows = found.copy_1.to_pandas()
    assert rows["age_imputed"].equals(frame["age"] == 999) and rows["age_original"].equals(frame["age"])
    assert (rows["age_value"][:1800] == ages[:1800]).all()
    values = rows[rows["age_imputed"]].groupby("age")["age_value"]
    assert values.agg(set).to_dict() == {"<40": {20, 30}, "40+": {50}}
    assert values.mean()["<40"] == pytest.approx(27.5, abs=0.7)  # donors count by their weights
    assert found.shares["before"].tolist() == pytest.approx([0.8, 0.2])
    assert found.shares["imputed"][0] == pytest.approx((rows["age"][1800:] == "<40").mean())


def test_grouped_rows_are_split_and_pooled_as_in_the_vignette():
    fit = hugetab.fit(published("crime", missing="model"), "V1*V2")
    found = hugetab.impute(fit, copies=60)
    assert found.copy_01.to_pandas()["count"].sum() == 756
    pooled = hugetab.fit(found.table, "V1*V2")
    row = pooled.coefficients.iloc[-1]
    assert (row["estimate"], row["se"]) == pytest.approx((1.27, 0.249), abs=0.04)
    assert 0.1 < row["missing_information"] < 0.4
    shares, direct = (hugetab.estimate(own, "V2 | V1").probabilities[["probability", "se"]] for own in (pooled, fit))
    assert np.allclose(shares, direct, rtol=0.1)
    test = hugetab.compare(hugetab.fit(found.table, "V1 + V2"), pooled).tests[0]
    assert 1e-8 < test["p_value"] < 1e-5  # the observed-data test gives 5e-7; the completed data alone, 1e-8


def test_copies_are_pooled_even_if_other_gaps_remain():
    table = hugetab.tabulate(hide(simulated(TRUTH, 600), 0.2), missing="model")
    found = hugetab.impute(hugetab.fit(table, "age*sex"), copies=4)
    assert said(found, "gaps remain")
    assert hugetab.fit(found.table, "age*sex + marital").coefficients["missing_information"].max() > 0.1


def test_rubins_rules_by_hand():
    pooled = hugetab.pool([1.0, 1.2, 1.4], [0.3, 0.3, 0.3], df=100).iloc[0]
    total, share = 0.09 + 4 / 3 * 0.04, 4 / 3 * 0.04 / (0.09 + 4 / 3 * 0.04)
    df = 1 / (share**2 / 2 + 1 / (101 / 103 * 100 * (1 - share)))
    increase = share / (1 - share)
    expected = [1.2, np.sqrt(total), df, (increase + 2 / (df + 3)) / (1 + increase)]
    assert pooled[["estimate", "se", "df", "missing_information"]].tolist() == pytest.approx(expected)
    with pytest.raises(InputError, match="two or more"):
        hugetab.pool([1.0], [0.3])


@pytest.mark.parametrize("method", ["model", "chained"])
def test_pooled_intervals_cover(method, monkeypatch):
    monkeypatch.setattr("hugetab.bayes.posterior.IMPUTATION_BURN_IN", 10)
    shares, covered = np.array([0.3, 0.15, 0.15, 0.4]), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(np.transpose(np.divmod(rng.choice(4, 400, p=shares), 2)), columns=["A", "B"])
        frame["B"] = frame["B"].mask(rng.random(400) < np.where(frame["A"], 0.6, 0.25))
        table = completed(frame, method, "A*B", variables=["A", "B"], copies=5, seed=seed).table
        row = hugetab.fit(table, "A*B").coefficients.iloc[2:]
        covered += list(
            np.abs(row["estimate"] - np.log([0.5, 0.12 / 0.0225])) < special.stdtrit(row["df"], 0.975) * row["se"]
        )
    assert 0.9 < np.mean(covered) < 0.99


def test_a_search_reports_the_share_of_copies_for_each_edge():
    truth = simulation.banded(5, seed=1)
    table = hugetab.impute(hugetab.tabulate(hide(simulated(truth, 20_000), 0.15)), copies=3).table
    found = hugetab.search(table)
    assert edge_set(found.edge_shares.query("share == 1")[["from", "to"]].to_numpy()) == true_edges(truth)
    assert found.copies == 3


def test_latent_classes_keep_their_labels_across_copies():
    table = published("hiv_tests", {"A": {}, "B": {}, "C": {}, "D": {}, "L": {"latent": 2}})
    found = hugetab.impute(hugetab.fit(table, "L*(A+B+C+D)", flatten=2), copies=8)
    for dataset in found.datasets.values():
        assert set(dataset.to_pandas().query("A == 'pos' and B == 'pos' and C == 'pos'")["L"]) == {"1"}


def test_synthetic_rows_follow_the_fit():
    fit = hugetab.fit(published("berkeley_admissions"), ".^2")
    rows = hugetab.synthesize(fit, 200_000).synthetic.to_pandas()
    assert np.allclose(
        pd.crosstab(rows["dept"], rows["admit"]) / 200_000, fit.margin(["dept", "admit"]).todense() / 4526, atol=0.003
    )
    shares = {
        parameters: [
            (
                hugetab.synthesize(fit, 100_000, parameters=parameters, seed=k).synthetic.to_pandas()["dept"] == "A"
            ).mean()
            for k in range(8)
        ]
        for parameters in ("estimate", "posterior")
    }
    assert np.std(shares["posterior"]) > 2 * np.std(shares["estimate"])


@needs_shared
def test_the_vignettes_detailed_example():

    coarse = {"nonHispNA": ["nonHispWhite", "nonHispBlack", "nonHispOther"], "NAWhite": ["nonHispWhite", "Hisp"]}
    table = hugetab.tabulate(
        EXTERNAL / "abortion2000.csv",
        {"Sex": {}, "RH": {"coarse": coarse}, "PolViews": {}, "AbAny": {}},
        missing="model",
    )
    draws = hugetab.posterior(hugetab.fit(table, ".^4", ridge=0.5, coding="sum"), draws=600, chains=2, burn_in=200)
    assert 0.6 < draws.acceptance_rate < 0.95
    assert draws.rhat < 1.15
    formula = "y ~ Sex + C(RH, Treatment('nonHispWhite')) + C(PolViews, Poly, levels=['Con', 'Mod', 'Lib'])"
    copies = (dataset.to_pandas() for dataset in hugetab.impute(draws, copies=25).datasets.values())
    fits = [smf.logit(formula, rows.assign(y=1 * (rows["AbAny"] == "Yes"))).fit(disp=False) for rows in copies]
    pooled = hugetab.pool([fit.params for fit in fits], [fit.bse for fit in fits])
    estimates = np.array([-0.37629, 0.0038774, -0.5976, -0.36592, 0.072955, 0.85831, -0.023446])
    errors = np.array([0.076647, 0.10104, 0.20517, 0.24868, 0.47976, 0.090432, 0.07808])
    assert (np.abs(pooled["estimate"] - estimates) < 0.6 * errors).all()
    assert np.allclose(pooled["se"], errors, rtol=0.35)
