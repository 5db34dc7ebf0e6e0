"""Draws from a model that no junction tree holds, and the steps that rest on them, beside exact answers."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import as_tangled, fit_tangled, hide, said, simulated, terms
from hugetab import InputError, simulation

CYCLES = "(age + sex + marital + education)^2 + activity*occupation + activity*age + occupation*education + income*age"


@pytest.fixture(scope="module")
def frame():
    return simulated(simulation.census(7), 3000)


@pytest.fixture
def few_listed(monkeypatch):
    monkeypatch.setattr("hugetab.models.drawing.completions.LISTED_A_CHAIN", 1)
    monkeypatch.setattr("hugetab.models.drawing.completions.AMPLE_RECORDS", 256)


def test_predictions_and_scores_agree_with_messages(frame, few_listed):
    fit, rows = hugetab.fit(hugetab.tabulate(frame), CYCLES, flatten=5), hide(frame[:60], 0.45)
    exact, scored = hugetab.predict(fit, "age + sex", rows).predictions.to_pandas(), hugetab.score(fit, rows)
    fit = as_tangled(fit)
    predicted, drawn = hugetab.predict(fit, "age + sex", rows), hugetab.score(fit, rows)
    errors = (predicted.predictions.to_pandas().filter(like="[") - exact.filter(like="[")).abs().max(axis=1)
    assert said(predicted, "Gibbs")
    assert errors.max() < 0.07
    assert errors[rows.isna().sum(axis=1) <= 1].max() < 1e-9
    assert 0 < drawn.mean_loglik_se < 0.02
    assert drawn.mean_loglik == pytest.approx(scored.mean_loglik, abs=0.04)
    assert drawn.mean_pseudo_loglik == pytest.approx(scored.mean_pseudo_loglik, abs=0.1)


def test_a_loaded_fit_estimates_its_own_terms_exactly_and_others_closely(frame, tmp_path):
    table = hugetab.tabulate(frame)
    best = hugetab.fit(table, CYCLES)
    exact = {of: hugetab.estimate(best, of).probabilities for of in ("sex | age", "sex | activity")}
    fit = fit_tangled(table, CYCLES)
    hugetab.save(fit, tmp_path)
    loaded = as_tangled(hugetab.load(tmp_path, table=table))
    for of, tolerance in zip(exact, (1e-4, 1.5), strict=True):
        drawn = hugetab.estimate(loaded, of).probabilities
        assert ((drawn["probability"] - exact[of]["probability"]).abs() < tolerance * exact[of]["se"]).all()
        assert np.allclose(drawn["se"] / exact[of]["se"], 1.1, atol=0.2)
    pd.testing.assert_frame_equal(drawn, hugetab.estimate(fit, of).probabilities)
    assert hugetab.score(loaded, frame).mean_loglik == pytest.approx(fit.loglik / 3000)


def test_a_stored_fit_that_hides_mass_is_normalised_afresh(frame, tmp_path):
    """As the first release could store one: with no reference, and factors that sum to more than the total."""
    fit = hugetab.fit(hugetab.tabulate(frame), CYCLES)
    hugetab.save(fit, tmp_path)
    model = json.loads((tmp_path / "model.json").read_text())
    model["factors"][0]["log_values"] = (np.array(model["factors"][0]["log_values"], float) + 3).tolist()
    (tmp_path / "model.json").write_text(json.dumps(model).replace("NaN", "null"))
    scored = hugetab.score(as_tangled(hugetab.load(tmp_path)), frame)
    assert scored.mean_loglik == pytest.approx(fit.loglik / 3000, abs=0.03)
    assert said(scored, "run away")


def test_sampled_em_agrees_with_exact_em(request):
    truth = simulation.banded(7, 3, seed=1)
    rows = hide(simulated(truth, 2000), 0.25)
    rows.loc[rows["x1"].isin(["1", "2"]) & (np.arange(2000) % 3 == 0), "x1"] = "low"
    variables = {name: {} for name in rows} | {"x1": {"coarse": {"low": ["1", "2"]}}}
    table, model = hugetab.tabulate(rows, variables, missing="model"), [truth.domain.named(e) for e in truth.edges]
    best = hugetab.fit(table, model)
    fit = fit_tangled(table, model)
    loglik = hugetab.score(replace(fit, fitted=replace(fit.fitted, largest_tree=np.inf))).mean_loglik * fit.total
    cost = 2 * (best.loglik - loglik) / fit.parameters
    assert (fit.engine, fit.converged, fit.identified) == ("sampled", True, True)
    assert cost <= 0.25
    assert abs(fit.sampling_deviance / fit.parameters - cost) <= 0.05 + cost / 2
    assert fit.loglik == pytest.approx(loglik, abs=4 * fit.loglik_se)
    assert np.allclose(terms(fit, "se") / terms(best, "se"), 1.05, atol=0.12)

    request.getfixturevalue("few_listed")
    imputed = hugetab.impute(fit)
    filled = imputed.copy_1.to_pandas()[list(rows)].astype(object)
    assert ((filled == rows) | rows.isna() | (rows == "low")).all(axis=None)
    assert filled["x1"][rows["x1"] == "low"].isin(["1", "2"]).all()
    assert ((terms(hugetab.fit(imputed.table, model, engine="exact")) - terms(fit)) / terms(fit, "se")).abs().max() < 3


def test_sampled_em_leaves_empty_what_no_record_tells():
    rows = simulated(simulation.banded(4, 2, seed=1), 2000)
    rows.loc[:999, "x1"], rows.loc[1000:, "x4"] = None, None
    fit = fit_tangled(hugetab.tabulate(rows, missing="model"), ".^2")
    assert said(fit, "not be identified")
    assert np.isnan(terms(fit)["x1[2]:x4[2]"])


def test_sampled_em_leaves_empty_what_is_on_the_boundary():
    rows = simulated(simulation.banded(4, 3, seed=1), 2000)
    table = hugetab.tabulate(hide(rows[(rows["x1"] != "1") | (rows["x2"] != "1")], 0.2), missing="model")
    best, fit = hugetab.fit(table, ".^2"), hugetab.fit(table, ".^2", engine="sampled")
    assert said(fit, "(x1=1, x2=1)")
    assert terms(fit).isna().tolist() == terms(best).isna().tolist()


def test_odds_ratios_of_a_huge_population_own_up_to_their_draws(frame, request):
    fit = hugetab.fit(hugetab.tabulate(frame.assign(n=10**5), count="n"), CYCLES)
    exact = hugetab.estimate(fit, "sex + activity").odds_ratios
    fit = as_tangled(fit)
    request.getfixturevalue("monkeypatch").setattr("hugetab.fitting.inference.probabilities.MOST_DRAWS", 2e5)
    drawn = hugetab.estimate(fit, "sex + activity").odds_ratios
    assert (np.log(drawn["odds_ratio"] / exact["odds_ratio"]).abs() < 4 * drawn["log_se"]).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"flatten": 1}, "flatten"),
        ({"nuggets": [{"where": {"age": "x"}, "count": 1}]}, "nuggets"),
        ({"zeros": {"proposal": "uniform"}}, "Uniform zeros"),
    ],
)
def test_sampled_em_refuses_by_name(frame, options, words):
    with pytest.raises(InputError, match=words):
        hugetab.fit(hugetab.tabulate(hide(frame, 0.1), missing="model"), CYCLES, engine="sampled", **options)
