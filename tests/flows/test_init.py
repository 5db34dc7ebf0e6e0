import numpy as np
import pandas as pd
import pytest
import yaml

import hugetab
from helpers import EXTERNAL, PUBLISHED, cells, command, needs_shared, summary


def init_then_run(data, folder, capsys):
    status, text, errors = command(capsys, "init", data)
    assert status == 0, errors
    (folder / "a.yaml").write_text(text)
    status, _, errors = command(capsys, "run", folder / "a.yaml", "--direct")
    assert status == 0, errors
    return text, summary(folder / "results")


def test_init_leaves_identifiers_out_bins_amounts_and_points_to_a_weight(tmp_path, capsys):
    rng = np.random.default_rng(0)
    income = np.where(rng.random(500) < 0.1, "N", rng.lognormal(10, 1, 500).round(2).astype(str))
    columns = {
        "person": [f"p{k}" for k in range(500)],
        "a: b": rng.integers(3, size=500),
        "income": income,
        "PWGTP": rng.integers(1, 200, 500),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False)
    text, found = init_then_run(tmp_path / "t.csv", tmp_path, capsys)
    assert "# weight: PWGTP" in text
    assert {name: len(labels) for name, labels in found["table"]["levels"].items()} == {"a: b": 3, "income": 6}


def test_init_finds_the_counts(tmp_path, capsys):
    assert init_then_run(PUBLISHED / "dayton.csv", tmp_path, capsys)[1]["table"]["total"] == 2276


@needs_shared
@pytest.mark.parametrize("name", ["ipums/cps_00159.dat.gz", "labelled/gss_studentware.sav", "cig2019.csv.gz"])
def test_init_then_run_on_real_files(name, tmp_path, capsys):
    assert init_then_run(EXTERNAL / name, tmp_path, capsys)[1]["steps"]["search"]["edges"]


def test_init_smooths_a_sparse_table_leaves_out_repeats_and_orders_levels(tmp_path, capsys):
    rng = np.random.default_rng(1)
    area, age = np.sort(rng.integers(12, size=1500)), rng.integers(90, size=1500)
    columns = {
        "region": area // 4,
        "area": [f"area {k}" for k in area],
        "density": rng.random(12).round(3)[area],
        "age": age,
        "decade": age // 10,
        "school": np.where(age < 5, "N", rng.integers(1, 13, 1500).astype(str)),
        "sex": rng.integers(2, size=1500),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False)
    text, found = init_then_run(tmp_path / "t.csv", tmp_path, capsys)
    for reason in ("only joins levels of area", "repeats area under other labels", "is already grouped in decade"):
        assert reason in text
    levels = found["table"]["levels"]
    assert list(levels) == ["area", "decade", "school", "sex"]
    assert levels["school"] == [*map(str, range(1, 13)), "N"]
    assert levels["area"] == [f"area {k}" for k in range(12)]
    assert pd.read_csv(tmp_path / "results" / "search" / "coefficients.csv")["se"].notna().all()
    assert hugetab.tabulate(tmp_path / "t.csv", ["school"]).levels["school"][:3] == ["1", "10", "11"]


def proposed(frame, folder, capsys, name="t.csv"):
    """The analysis that init writes, and the table that it gives."""
    (folder / name).write_text(frame if isinstance(frame, str) else frame.to_csv(index=False))
    status, text, errors = command(capsys, "init", folder / name)
    assert status == 0, errors
    settings = yaml.safe_load(text)
    given = {("data" if key == "path" else key): value for key, value in settings["input"].items()}
    assert all("# " in line for line in text.partition("variables:\n")[2].partition("missing: level")[0].splitlines())
    return settings, hugetab.tabulate(variables=settings["variables"], **given)


def cells_of_a_census(seed=0):
    rows = pd.MultiIndex.from_product([["N", "E", "S", "W"], [1, 2], [2011, 2021], ["own", "rent", "free"]])
    rows = rows.to_frame(index=False, name=["area", "sex", "year", "tenure"])
    return rows.assign(Anz=np.random.default_rng(seed).integers(50, 5000, len(rows)))


def test_init_takes_a_number_for_each_combination_for_its_count(tmp_path, capsys):
    rows = cells_of_a_census()
    sums = rows.assign(sex=9).groupby(["area", "sex", "year", "tenure"], as_index=False).sum()
    published = pd.concat([sums, rows]).assign(
        unit="persons", share=lambda rows: rows.Anz / 77, code=np.arange(72) + 500
    )
    settings, table = proposed(published, tmp_path, capsys)
    assert (settings["input"]["count"], settings["input"]["exclude"]) == ("Anz", {"sex": ["9"]})
    assert (list(table.levels), table.total, table.notices) == (["area", "sex", "year", "tenure"], rows.Anz.sum(), ())
    withheld = rows.assign(Anz=rows.Anz.astype(str).mask(rows.index == 3, "..").mask(rows.index == 9, ""))
    assert proposed(withheld, tmp_path, capsys)[1].domain.suppressed == 2
    assert init_then_run(tmp_path / "t.csv", tmp_path, capsys)[1]["steps"]["search"]["converged"]


def test_init_reshapes_a_wide_table_with_labels_printed_once_and_totals(tmp_path, capsys):
    rows = cells_of_a_census()
    wide = (
        rows.pivot_table("Anz", ["area", "year"], "tenure", "sum").assign(Total=lambda x: x.sum(axis=1)).reset_index()
    )
    text = "Tenure by area\n\n" + wide.assign(area=wide.area.mask(wide.area.duplicated())).to_csv(index=False)
    settings, table = proposed(text + "\nSource: a census\n", tmp_path, capsys)
    assert settings["input"]["fill_down"] == ["area"]
    assert cells(table) == cells(hugetab.tabulate(rows, ["area", "year", "tenure"], count="Anz"))


@pytest.mark.parametrize("rows", [12, 40, 400])
def test_init_takes_no_amount_of_records_for_a_count(tmp_path, capsys, rows):
    rng = np.random.default_rng(rows)
    records = pd.DataFrame(rng.integers(3, size=(rows, 9))).add_prefix("q").assign(value=rng.integers(9000, size=rows))
    for columns in (records, records[["q0", "q1", "value"]].assign(name=[f"p{k}" for k in range(rows)])):
        assert proposed(columns, tmp_path, capsys)[1].total == rows


def test_init_tells_codes_and_the_design_from_amounts(tmp_path, capsys):
    rng = np.random.default_rng(0)
    columns = {
        "job": rng.choice(rng.integers(1000, 9000, 40), 900),
        "OCCP": rng.choice(rng.integers(10, 9000, 60), 900),
        "hours": rng.integers(1, 100, 900),
        "pay": np.where(rng.random(900) < 0.6, rng.choice([99998, 99999], 900), rng.integers(200, 9000, 900)),
        **{name: rng.integers(1, 9, 900) for name in ("SDMVSTRA", "VPSU", "strategy")},
        **{f"BRR{k}": rng.integers(0, 2, 900) * 20 for k in range(1, 5)},
        "dweight": rng.uniform(1, 3, 900),
    }
    variables = proposed(pd.DataFrame(columns), tmp_path, capsys)[0]["variables"]
    assert {name: len(settings.get("bins", ())) for name, settings in variables.items()} == {
        "job": 0, "OCCP": 0, "hours": 4, "pay": 4, "strategy": 0,
    }  # fmt: skip
    assert (variables["pay"]["missing"], "missing" in variables["hours"]) == (["99998", "99999"], False)


def test_init_keeps_odd_names_as_text(tmp_path, capsys):
    rows = pd.DataFrame({"a\nb: c": np.arange(99) % 9, "🙂 #": np.arange(99) % 9 // 3, "no": np.arange(99) % 2})
    assert list(proposed(rows, tmp_path, capsys)[1].levels) == ["a\nb: c", "no"]
