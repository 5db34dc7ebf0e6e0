"""Every cell of the manual's table of steps against features.

`yes`: the feature changes the step's answer. `same`: it rightly changes nothing. `refused`: an error names it.
"""

import re
from functools import cache
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import ROOT
from hugetab.errors import InputError
from hugetab.steps.catalogue import STEPS


@cache
def rows():
    rng, psu = np.random.default_rng(0), np.repeat(np.arange(20), 40)
    a = rng.binomial(2, 0.2 + 0.6 * rng.random(20)[psu])
    b = np.where(a == 0, 0, 1 * (rng.random(800) < 0.3 * a)) + (rng.random(800) < 0.3)
    c = 1 * (rng.random(800) < 0.2 + 0.2 * b)
    frame = pd.DataFrame({"A": a, "B": b, "C": c, "psu": psu, "w": 1 + a + rng.random(800)})
    frame["gappy"] = np.where(rng.random(800) < 0.3, None, c.astype(str))
    return frame.assign(**{f"r{k}": frame["w"] * (psu != k) * 20 / 19 for k in range(20)})


EXPOSURES = pd.DataFrame([(a, c, 1 + 3 * a * c) for a in range(3) for c in range(2)], columns=["A", "C", "exposure"])
KNOWN = pd.DataFrame({"B": [0, 1, 2], "count": [50_000, 30_000, 20_000]})
READING = {
    "weights": {"weight": "w"},
    "designs": {"weight": "w", "psu": "psu"},
    "replicates": {"weight": "w", "replicates": "r*", "replicate_type": "jk1"},
    "structural zeros": {"structural_zeros": [{"A": "0", "B": "2"}]},
    "loaded": {"weight": "w", "psu": "psu"},
}
FITTING = {
    "offsets": {"offset": EXPOSURES},
    "priors": {"flatten": 20},
    "smoothing": {"smooth": "auto"},
    "loaded": {"offset": EXPOSURES},
    "structural zeros": {"flatten": 20},  # or the empty cell would be fitted at zero anyway
}
WITHOUT = {
    "designs": "weights",
    "replicates": "weights",
    "structural zeros": "priors",
}  # what a feature is set against, if not the plain table
NAMED = {
    "gaps": "missing",
    "copies": "pooled|no value is missing|imputed copies|was imputed",
}
LABELS = {"A": {"recode": {"0": ["0"], "1": ["2"], "2": ["1"]}}, "B": {}, "C": {}}


def reloaded(thing, **table):
    with TemporaryDirectory() as folder:
        hugetab.save(thing, folder)
        return hugetab.load(folder, **table)


@cache
def table_with(feature, has_gaps=False, is_live=False):
    has_gaps |= feature in ("gaps", "copies")
    data = rows().assign(C=rows()["gappy"]) if has_gaps else rows()
    table = hugetab.tabulate(data, LABELS, missing="model" if has_gaps else "level", **READING.get(feature, {}))
    if feature == "copies":
        return hugetab.impute(table, copies=3).table
    return reloaded(table) if feature == "loaded" and not is_live else table


@cache
def fit_with(feature, model="A*B + B*C", has_gaps=False, is_live=False):
    table = table_with(feature, has_gaps, is_live)
    fit = hugetab.fit(table, model, **FITTING.get(feature, {}))
    return reloaded(fit, table=table) if feature == "loaded" and not is_live else fit


def answer(step, feature, is_live=False):
    """As numbers."""
    fit, table = fit_with(feature, is_live=is_live), table_with(feature, is_live=is_live)
    new = rows().head(50)[["A", "B", "C", "w"]]
    new.loc[0, ["A", "B"]] = 0, 2
    match step:
        case "fit":
            return fit.coefficients[["estimate", "se"]], fit.df, fit.free_parameters
        case "search":
            found = hugetab.search(table, **FITTING.get(feature, {}))
            return found.bic, found.coefficients["se"]
        case "compare":
            frame = hugetab.compare(fit_with(feature, "A + B*C", is_live=is_live), fit).analysis_of_deviance
            return (frame[["aic", "df"]].astype(float),)
        case "estimate":
            return (hugetab.estimate(fit, "A + C").probabilities[["probability", "se"]],)
        case "posterior":
            return (hugetab.posterior(fit, method="normal", draws=20).coefficients[["estimate", "se"]],)
        case "score":
            return (hugetab.score(fit, new).mean_loglik,)
        case "predict":
            return (hugetab.predict(fit, "B", new.drop(columns="B")).predictions.to_pandas().filter(like="B["),)
        case "synthesize":
            return (hugetab.synthesize(fit, 3000).synthetic.to_pandas().astype(int),)
        case "impute":
            filled = hugetab.impute(fit_with(feature, has_gaps=True, is_live=is_live), copies=2).table
            return (filled.margins([(0, 1, 2)])[0],)
        case "risk":
            return (hugetab.risk(fit, population=1e4).risks.to_pandas()["correct_match"].agg(["min", "max"]),)
        case "collapse":
            return (hugetab.collapse(table).path[["loss", "df"]].astype(float),)
        case "calibrate":
            calibrated = hugetab.calibrate(table, [KNOWN])
            shares = hugetab.estimate(hugetab.fit(calibrated.table, "A*B + B*C"), "A + C").probabilities
            return calibrated.margins["before"], shares[["probability", "se"]]
        case "update":
            return (hugetab.update(fit, [KNOWN]).margin(["A", "B", "C"]).todense(),)
        case "populate":
            made = hugetab.populate(table, [KNOWN.assign(zone="z")])
            return (made.population.to_pandas()[["A", "B"]].astype(int).value_counts().sort_index(),)
        case "differences":
            return (hugetab.differences(table, "A").differences[["statistic", "df", "size"]].astype(float),)


def numbers(*arguments, **options):
    return np.concatenate([np.ravel(np.array(part, float)) for part in answer(*arguments, **options)])


def cells():
    section = (ROOT / "docs" / "choosing.md").read_text().partition("## Steps and features")[2].partition("\n## ")[0]
    head, _, *lines = ([x.strip(" `") for x in line.split("|")[1:-1]] for line in re.findall(r"^\|.*", section, re.M))
    return [
        (line[0], feature, cell)
        for line in lines
        for feature, cell in zip(head[1:], line[1:], strict=True)
        if cell != "–"
    ]


@pytest.mark.parametrize(("step", "feature", "cell"), cells())
def test_a_feature_has_its_effect_or_is_refused_by_name(step, feature, cell):
    if cell == "refused":
        with pytest.raises(InputError, match=NAMED[feature]):
            answer(step, feature)
        return
    found = numbers(step, feature)
    other = numbers(step, feature, is_live=True) if feature == "loaded" else numbers(step, WITHOUT.get(feature))
    is_same = found.shape == other.shape and np.allclose(found, other, rtol=1e-7, equal_nan=True)
    assert np.isfinite(found).any() and is_same == (cell == "same")


def test_the_table_has_every_step():
    assert {step for step, _, _ in cells()} == set(STEPS) - {"gaussian"}


def test_a_loaded_pooled_fit_keeps_its_offset_and_a_fit_alone_its_recode():
    table = table_with("copies")
    fit = hugetab.fit(table, "A*B + B*C", offset=EXPOSURES)
    loaded = reloaded(fit, table=reloaded(table))
    first, second = (hugetab.estimate(one, "C | A").probabilities for one in (fit, loaded))
    pd.testing.assert_frame_equal(first, second)
    scores = [hugetab.score(one, rows()[list("ABC")]).mean_loglik for one in (fit, reloaded(fit))]
    assert scores[0] == pytest.approx(scores[1])
