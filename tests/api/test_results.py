"""Results as Python objects."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hugetab
from helpers import PUBLISHED, from_counts, published, terms
from hugetab import InputError

EMPTY_CELL = [[[0, 9], [8, 7]], [[0, 5], [6, 4]], [[11, 3], [2, 12]]]


@pytest.fixture(scope="module")
def results():
    dayton, crime = published("dayton"), published("crime", missing="model")
    fit, gaps = hugetab.fit(dayton, ".^2"), hugetab.fit(crime, "V1*V2")
    imputation = hugetab.impute(gaps, copies=10)
    return [
        fit,
        hugetab.search(dayton),
        hugetab.collapse(published("berkeley_admissions"), merges=1),
        hugetab.compare(hugetab.fit(dayton, "."), fit),
        hugetab.estimate(fit, "alcohol + cigarette"),
        hugetab.predict(gaps, "V1"),
        hugetab.score(fit),
        imputation,
        hugetab.fit(imputation.table, "V1*V2"),
        hugetab.synthesize(fit, 50),
        hugetab.posterior(gaps, draws=10, chains=2, burn_in=2),
    ]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])  # noqa: S301
def test_a_pickle_or_a_copy_has_all_but_the_table(results, duplicate, tmp_path):
    for result in results:
        other = duplicate(result)
        assert (type(other), other.summary, other.notices) == (type(result), result.summary, result.notices)
        assert other.table is None
        assert all(getattr(other, name).equals(frame) for name, frame in result.frames.items())
        assert all(getattr(other, name).to_pandas().equals(rows.to_pandas()) for name, rows in result.datasets.items())
        hugetab.save(other, tmp_path / result.kind)
    assert hugetab.estimate(duplicate(results[0]), "alcohol + cigarette").odds_ratios.equals(results[4].odds_ratios)
    assert duplicate(results[-1]).fit.table is None
    with pytest.raises(InputError, match="table="):
        hugetab.impute(duplicate(results[-1]))


def test_a_table_is_copied_but_not_pickled():
    table = published("dayton")
    assert copy.deepcopy(table).total == copy.copy(table).total == 2276
    with pytest.raises(InputError, match=r"hugetab\.save"):
        pickle.dumps(table)


def test_a_notebook_shows_each_as_a_table_with_labels_as_text(results):
    assert all("<table" in result._repr_html_() for result in results)
    assert "V1[yes]" in results[5]._repr_html_()
    table = hugetab.tabulate(pd.DataFrame({"<i>": ["<b>", "<b>", "x"]}))
    rows = hugetab.synthesize(hugetab.fit(table, "."), 20)
    for shown in (table, rows, rows.synthetic):
        assert "&lt;i&gt;" in shown._repr_html_() and "<i>" not in shown._repr_html_()


@pytest.mark.parametrize("coding", ["first", "sum"])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("A*C + B*C", {}),
        ("A*B + B*C", {}),
        ("A*B + B*C", {"flatten": 2}),
        ("A*C + B*C", {"bootstrap": 20}),
        (".^2", {}),
        (".^2", {"ridge": 0.5}),
        (".^2", {"engine": "irwls"}),
        (".^2", {"engine": "sampled"}),
        (".^2", {"engine": "pseudo"}),
    ],
)
def test_the_covariance_lines_up_with_the_coefficients(model, options, coding):
    fit = hugetab.fit(from_counts(EMPTY_CELL), model, coding=coding, **options)
    assert list(fit.covariance.index) == list(fit.covariance.columns) == list(fit.coefficients["term"])
    assert np.allclose(np.sqrt(np.diag(fit.covariance)), fit.coefficients["se"], equal_nan=True)


def test_it_is_the_inverse_information_of_the_listed_design():
    counts = np.array(EMPTY_CELL) + 1
    fit = hugetab.fit(from_counts(counts), ".^2")
    cells = fit.residuals
    levels = {f"{name}[{level}]": 1.0 * (cells[name] == level) for name in "ABC" for level in "012"}
    ones = np.ones(len(cells))
    design = np.array([np.prod([levels.get(x, ones) for x in term.split(":")], axis=0) for term in fit.covariance]).T
    assert np.allclose(fit.covariance, np.linalg.inv(design.T * cells["fitted"].to_numpy() @ design))


def test_so_it_does_with_weights_gaps_and_copies_and_after_loading(results, tmp_path):
    rows = pd.DataFrame(np.random.default_rng(0).integers(1, 4, (300, 3)), columns=["A", "B", "w"])
    for fit in (hugetab.fit(hugetab.tabulate(rows, weight="w"), "A*B"), results[-1].fit, results[8]):
        hugetab.save(fit, tmp_path)
        assert np.allclose(np.sqrt(np.diag(fit.covariance)), fit.coefficients["se"])
        assert np.allclose(hugetab.load(tmp_path).covariance, fit.covariance)


def test_a_covariance_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr("hugetab.models.curvature.MOST_PARAMETERS", 3)
    with pytest.raises(InputError, match="too large"):
        _ = hugetab.fit(published("dayton"), ".^2").covariance


@pytest.mark.parametrize(
    "options",
    [
        *({"ridge": 1e-6, "engine": engine} for engine in ("exact", "irwls", "pseudo", "sampled")),
        *({"flatten": 1e-6, "engine": engine} for engine in ("exact", "irwls")),
        {"ridge": 1e-6, "nuggets": [{"where": {"A": "2"}, "count": 1}]},
    ],
    ids=str,
)
def test_however_slight_a_prior_it_leaves_no_coefficient_blank(options):
    fit = hugetab.fit(from_counts(EMPTY_CELL), ".^2 + A*B*C" if "ridge" in options else "A*B*C", **options)
    assert fit.coefficients["estimate"].iloc[1:].notna().all() and terms(fit, "se").max() > 5
    assert fit.mle_exists is None


@pytest.mark.parametrize("prior", [{"ridge": 1e-6}, {"flatten": 1e-6}])
def test_equal_weights_leave_the_errors_under_a_slight_prior_as_they_are(prior):
    cells = np.argwhere(np.ones((3, 2, 2))).repeat(10 * np.ravel(EMPTY_CELL), axis=0)
    rows = pd.DataFrame(cells, columns=list("ABC"))
    tables = hugetab.tabulate(rows), hugetab.tabulate(rows.assign(w=2.0), weight="w")
    plain, weighted = (terms(hugetab.fit(table, "A*B*C", **prior), "se").iloc[1:] for table in tables)
    assert np.allclose(plain, weighted, rtol=0.1)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_an_offset_may_be_a_frame_in_a_fit_and_in_a_search(kind, tmp_path):
    table, exposure = published("berkeley_admissions"), {"gender": ["female", "male"], "exposure": [1.0, 2.5]}
    pd.DataFrame(exposure).to_csv(tmp_path / "exposure.csv", index=False)
    for step, options in ((hugetab.fit, {"model": ".^2"}), (hugetab.search, {"bootstrap": 2})):
        from_file, from_frame = (step(table, offset=x, **options) for x in (tmp_path / "exposure.csv", kind(exposure)))
        pd.testing.assert_frame_equal(from_frame.coefficients, from_file.coefficients)
    plain, shifted = (hugetab.fit(table, ".", offset=offset) for offset in (None, kind(exposure)))
    assert terms(plain)["gender[male]"] - terms(shifted)["gender[male]"] == pytest.approx(np.log(2.5))
    with pytest.raises(InputError, match=r"the frame has no row for \(gender=male\)"):
        hugetab.fit(table, ".", offset=kind({"gender": ["female"], "exposure": [1.0]}))


def test_a_loaded_pooled_fit_keeps_its_offset(results, tmp_path):
    table = results[7].table
    offset = pd.DataFrame({"V1": ["no", "no", "yes", "yes"], "V2": ["no", "yes"] * 2, "exposure": [3, 1, 1, 2]})
    fit = hugetab.fit(table, "V1 + V2", offset=offset)
    hugetab.save(fit, tmp_path)
    ratio = hugetab.estimate(hugetab.load(tmp_path, table=table), "V1 + V2").odds_ratios["odds_ratio"]
    assert ratio.item() == pytest.approx(6)


def test_no_fit_is_dropped_in_silence(results):
    table = published("dayton")
    small, middle, large = (hugetab.fit(table, model) for model in (".", ". + alcohol*cigarette", ".^2"))
    tests = hugetab.compare({"small": small, "middle": middle}, large).tests
    assert [test["fits"] for test in tests] == [["small", "middle"], ["middle", "fit 3"]]
    assert len(hugetab.compare([small], {"middle": middle}, [large]).tests) == 2
    for fits in ([[small, None, large]], [{"fit 2": small}, large], [small]):
        with pytest.raises(InputError):
            hugetab.compare(*fits)
    with pytest.raises(InputError, match="two fits"):
        hugetab.impute(results[-1], results[-1].fit)
    assert hugetab.collapse(table, fit=large, merges=1).notices[-1].code == "fit-unused"


def test_a_posterior_predicts_for_a_frame_as_for_a_file(results):
    path = PUBLISHED / "crime.csv"
    from_file, from_frame = (hugetab.predict(results[-1], "V1", data) for data in (path, pd.read_csv(path)))
    assert np.allclose(*(one.predictions.to_pandas()["V1[yes]"] for one in (from_file, from_frame)))
