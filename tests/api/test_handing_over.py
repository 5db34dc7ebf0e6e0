import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import hugetab
from helpers import PUBLISHED, published, said
from hugetab import InputError


@pytest.fixture
def typed():
    frame = pd.DataFrame(
        {
            "size": pd.Categorical(["small", "large", None] * 20, ["small", "large", "huge"], ordered=True),
            "rooms": pd.array([1, 2, None, 2] * 15, "Int8"),
            "owner": pd.Series([True, None, False, True, False] * 12, dtype=object),
            "rent": np.array([0.1, np.nan] + [2.0] * 58, np.float32),
            "urban": [True, False] * 30,
            7: pd.array([2**60 + 1, None] * 30, "Int64"),
            "when": pd.date_range("2020", periods=60, tz="Europe/Berlin"),
            "note": [1, "a"] * 30,
        }
    )
    return frame, ["size", "rooms", "owner", "rent", "urban"]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(60),
        pd.Index([f"p{k}" for k in range(60)][::-1], name="person"),
        pd.Index([*range(30), *map(str, range(30, 60))]),
        pd.MultiIndex.from_product([range(20), list("abc")], names=["home", None]),
        pd.Index(np.arange(60) // 2, name="home"),
    ],
)
def test_a_frame_comes_back_with_its_index_and_its_types(typed, index, tiny_chunks):
    frame, variables = typed[0].set_axis(index), typed[1]
    table = hugetab.tabulate(frame, variables, missing="model", exclude={"rent": 0.1})
    rows = pickle.loads(pickle.dumps(hugetab.impute(hugetab.fit(table, ".")).copy_1)).to_pandas()  # noqa: S301
    assert rows[variables].notna().all().all()
    kept = frame.iloc[1:]
    pd.testing.assert_frame_equal(
        rows[list(frame)].mask(kept.isna().to_numpy()), kept.mask(kept.isna()), check_index_type="equiv"
    )


def test_new_rows_keep_their_index_too(typed):
    frame, variables = typed
    fit, new = hugetab.fit(hugetab.tabulate(frame, variables), "."), frame.iloc[::-7]
    for rows in (hugetab.predict(fit, "urban", new).predictions, hugetab.score(fit, new, records=True).records):
        pd.testing.assert_frame_equal(rows.to_pandas()[list(new)], new)


@pytest.mark.parametrize(("suffix", "reader"), [(".dta", pyreadstat.read_dta), (".sav", pyreadstat.read_sav)])
def test_a_labelled_file_gets_its_codes_and_labels_back(tmp_path, suffix, reader):
    frame = pd.DataFrame({"sex": [1, 2, np.nan, 2] * 5, "region": [10, 20] * 10, "id": [f"{k:03}" for k in range(20)]})
    labels = {"sex": {1: "männlich", 2: "weiblich"}, "region": {10: "North", 20: "South"}}
    pyreadstat.write_sav(
        frame, tmp_path / "in.sav", column_labels={"sex": "Sex at birth"}, variable_value_labels=labels
    )
    copy = hugetab.impute(hugetab.fit(hugetab.tabulate(tmp_path / "in.sav", ["sex"], missing="model"), ".")).copy_1
    copy.write(tmp_path / f"out{suffix}")
    rows, about = reader(tmp_path / f"out{suffix}")
    assert {name: about.variable_value_labels[name] for name in labels} == labels
    assert about.column_names_to_labels["sex"] == "Sex at birth"
    assert rows["sex"].isin([1, 2]).all() and rows["sex_imputed"].sum() == 5
    assert (rows[list(frame)] == frame)[frame["sex"].notna()].all().all()
    copy.write(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()[1] == "männlich,North,000,False"


def test_text_levels_become_codes_in_their_order_and_names_are_made_legal(tmp_path):
    frame = pd.DataFrame({"in": ["low", "high", "=mid"] * 3}, pd.Index(list("abcdefghi"), name="key"))
    fit = hugetab.fit(hugetab.tabulate(frame, {"in": {"levels": ["low", "=mid", "high"]}}), ".")
    rows = hugetab.predict(fit, "in").predictions
    rows.write(tmp_path / "a.dta")
    read, about = pyreadstat.read_dta(tmp_path / "a.dta")
    assert list(read)[:3] == ["key", "v_in", "in_low"] and about.column_names_to_labels["in_low"] == "in[low]"
    assert read["v_in"][:3].tolist() == [1, 3, 2] and about.variable_value_labels["v_in"][3] == "high"
    rows.write(tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["in"][2] == "'=mid"


def test_a_file_too_large_for_memory_is_refused_and_leaves_nothing(tmp_path, monkeypatch):
    rows = hugetab.synthesize(hugetab.fit(published("dayton"), ".")).synthetic
    monkeypatch.setattr("hugetab.tables.export.FIELD_BYTES", 1 << 40)
    with pytest.raises(InputError, match="Write CSV or Parquet"):
        rows.write(tmp_path / "a.sav")
    assert not list(tmp_path.iterdir())


def test_a_tables_margin_as_a_frame():
    counts = published("dayton").to_pandas(["cigarette", "alcohol"])
    assert counts.to_numpy().tolist() == [
        ["No", "No", 281],
        ["No", "Yes", 500],
        ["Yes", "No", 46],
        ["Yes", "Yes", 1449],
    ]


def test_run_gives_results_that_can_be_worked_on_and_exports_their_rows(tmp_path):
    (tmp_path / "a.yaml").write_text(
        f"input: {{path: {PUBLISHED / 'crime.csv'}, count: count}}\nmissing: model\nexport: stata\n"
        "steps: [fit: {name: both, model: V1*V2}, impute, synthesize: {rows: 50}]"
    )
    for _ in range(2):  # the second time, from saved progress
        results = hugetab.run(tmp_path / "a.yaml")
        assert list(results) == ["both", "impute", "synthesize"]
        assert results["impute"].table.total == hugetab.impute(results["both"]).table.total == 756
        assert results["impute"].copy_1.to_pandas()["count"].sum() == 756
        assert set(pd.read_stata(tmp_path / "results/synthesize/synthetic.dta")["V1"]) == {"no", "yes"}
    hugetab.report(results, tmp_path / "page.html", title="<Crime>")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "&lt;Crime&gt;" in page and "V1, before and after imputation" in page and "Against the fitted data" in page
    assert "Reproducing" not in page


def test_a_report_needs_no_table_and_refuses_what_is_no_result(tmp_path):
    fit = pickle.loads(pickle.dumps(hugetab.fit(published("dayton"), ".^2")))  # noqa: S301
    hugetab.report([fit, fit], tmp_path / "page.html")
    assert "fit 2" in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert said(hugetab.synthesize(fit, 10), "not compared")
    with pytest.raises(InputError, match="results of steps"):
        hugetab.report([fit, 3], tmp_path / "page.html")


def test_a_level_with_few_records_is_not_shown_before_and_after(tmp_path):
    frame = pd.DataFrame({"a": np.repeat(["x", "yy", "zz", "ww", None], [200, 100, 50, 2, 200]), "b": 1})
    found = hugetab.impute(hugetab.fit(hugetab.tabulate(frame, missing="model"), "a"))
    for least, hidden in ((0, []), (5, ["ww", "zz"])):
        hugetab.report([found], tmp_path / "page.html", min_count=least)
        page = (tmp_path / "page.html").read_text(encoding="utf-8")
        assert [level for level in ("x", "ww", "yy", "zz") if f"<td>{level}</td>" not in page] == hidden


def children(path, labels):
    """The labels are numbers too, but other ones than their codes."""
    frame = pd.DataFrame({"kids": [1, 2, 3, np.nan] * 5, "area": [1, 2] * 10})
    coding = {"kids": dict(enumerate(labels, 1)), "area": dict(enumerate(labels[:2], 1))}
    pyreadstat.write_sav(frame, path, variable_value_labels=coding)
    return path


def first_rows(path):
    if path.suffix == ".csv":
        rows = pd.read_csv(path, dtype=str)
    else:
        rows = pyreadstat.read_sav(path, apply_value_formats=True)[0]
    return rows["kids"][:3].tolist(), rows["area"][:2].tolist()


@pytest.mark.parametrize(("export", "suffix"), [("csv", ".csv"), ("spss", ".sav")])
def test_rows_keep_their_meaning_whatever_the_codes_of_their_file(tmp_path, export, suffix):
    old, new = ["0", "1", "2+"], ["2+", "0", "1"]
    fit = hugetab.fit(hugetab.tabulate(children(tmp_path / "old.sav", old), ["kids"], missing="model"), ".")
    other = children(tmp_path / "new.sav", new)
    (tmp_path / "a.yaml").write_text(
        f"input: old.sav\nvariables: [kids]\nmissing: model\nexport: {export}\nsteps: [fit: {{model: .}}, "
        "score: {data: new.sav, records: true}, synthesize: {given: new.sav}, impute]"
    )
    hugetab.run(tmp_path / "a.yaml")
    for name, rows, labels in [
        ("impute/copy_1", hugetab.impute(fit).copy_1, old),
        ("score/records", hugetab.score(fit, other, records=True).records, new),
        ("synthesize/synthetic", hugetab.synthesize(fit, given=other).synthetic, new),
    ]:
        rows.write(tmp_path / f"out{suffix}")
        assert first_rows(tmp_path / f"out{suffix}") == (labels, labels[:2])
        assert first_rows(tmp_path / f"results/{name}{suffix}") == (labels, labels[:2])


def test_one_files_labels_are_not_put_on_anothers_codes(tmp_path):
    paths = [children(tmp_path / "a.sav", ["x", "y", "z"]), children(tmp_path / "b.sav", ["z", "x", "y"])]
    table = hugetab.tabulate(paths, ["kids"], missing="model")
    hugetab.impute(hugetab.fit(table, ".")).copy_1.write(tmp_path / "out.sav")
    rows = pyreadstat.read_sav(tmp_path / "out.sav", apply_value_formats=True)[0]
    assert rows["kids"][[0, 20]].tolist() == ["x", "z"] and rows["area"][[0, 20]].tolist() == [1, 1]


def test_given_gaps_that_are_a_level_come_back_as_gaps(typed):
    frame, variables = typed
    given = frame[variables[:-1]]
    rows = hugetab.synthesize(hugetab.fit(hugetab.tabulate(frame, variables), "."), given=given).synthetic.to_pandas()
    pd.testing.assert_frame_equal(rows[list(given)], given, check_column_type=False)
