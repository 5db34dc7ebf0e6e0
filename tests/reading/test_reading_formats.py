import datetime

import dask.dataframe as dd
import fsspec
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest

import hugetab
from helpers import EXTERNAL, cells, needs_shared
from hugetab import InputError

FRAME = pd.DataFrame({"a": ["x", "y", None, "x"] * 30, "b": [1, 2, 2, None] * 30})
EXPECTED = {("x", "1"): 30, ("y", "2"): 30, ("(missing)", "2"): 30, ("x", "(missing)"): 30}


def arrow_stream(path):
    with pa.ipc.new_stream(path, pa.Table.from_pandas(FRAME).schema) as stream:
        stream.write_table(pa.Table.from_pandas(FRAME), max_chunksize=7)


WRITERS = {
    "t.parquet": lambda path: FRAME.to_parquet(path, row_group_size=7),
    "one-group.parquet": lambda path: FRAME.astype("category").set_axis(np.arange(120) ** 2).to_parquet(path),
    "no-suffix": FRAME.to_parquet,
    "hive": lambda path: pq.write_to_dataset(pa.Table.from_pandas(FRAME), path, partition_cols=["a"]),
    "t.feather": lambda path: pyarrow.feather.write_feather(FRAME, path, chunksize=50),
    "t.arrows": arrow_stream,
    "t.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "t.sav": lambda path: pyreadstat.write_sav(FRAME.fillna({"a": ""}), path),
    "t.dta": lambda path: pyreadstat.write_dta(FRAME.fillna({"a": ""}), path),
    "t.xpt": lambda path: pyreadstat.write_xport(FRAME.fillna({"a": ""}), path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table(name, tmp_path, tiny_chunks):
    WRITERS[name](str(tmp_path / name))
    assert cells(hugetab.tabulate(tmp_path / name, ["a", "b"])) == EXPECTED
    assert sorted(hugetab.tabulate(tmp_path / name).levels) == ["a", "b"]


@pytest.mark.parametrize("name", ["t.parquet", "t.feather", "t.xlsx", "t.sav", "t.dta"])
def test_a_truncated_file_is_named(name, tmp_path):
    WRITERS[name](str(tmp_path / name))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-300])
    with pytest.raises(InputError, match=f"{name} cannot be read"):
        hugetab.tabulate(tmp_path / name)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame,
        pa.Table.from_pandas,
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).lazy(),
        lambda frame: dd.from_pandas(frame, 3),
    ],
)
def test_frames(convert, tiny_chunks):
    assert cells(hugetab.tabulate(convert(FRAME))) == EXPECTED


def test_urls():
    with fsspec.open("memory://census/part.csv.gz", "wt", compression="gzip") as file:
        FRAME.to_csv(file, index=False, float_format="%.0f")
    assert cells(hugetab.tabulate("memory://census/*.gz")) == EXPECTED


def test_typed_columns_and_ordered_categories(tmp_path):
    day = datetime.date(2020, 1, 31)
    frame = pd.DataFrame(
        {
            "flag": [True, False],
            "day": [day, None],
            "time": pd.to_datetime([day, day]),
            "size": pd.Categorical(["small", "large"], ["small", "large"], ordered=True),
        }
    )
    frame.to_parquet(tmp_path / "t.parquet")
    expected = {
        "flag": ["false", "true"],
        "day": ["2020-01-31", "(missing)"],
        "time": ["2020-01-31"],
        "size": ["small", "large"],
    }
    assert hugetab.tabulate(frame).levels == hugetab.tabulate(tmp_path / "t.parquet").levels == expected


def test_value_labels_come_in_code_order_without_user_missing_values(tmp_path):
    labels = {"life": {1: "Exciting", 2: "Routine", 10: "Dull", 11: "Dull", 98: "Refused"}}
    pyreadstat.write_sav(
        pd.DataFrame({"life": [10, 2, 1, 98, 5, 11]}),
        tmp_path / "t.sav",
        variable_value_labels=labels,
        missing_ranges={"life": [{"lo": 90, "hi": 99}]},
    )
    assert hugetab.tabulate(tmp_path / "t.sav").levels["life"] == [
        "Exciting",
        "Routine",
        "5",
        "Dull (10)",
        "Dull (11)",
        "(missing)",
    ]
    assert hugetab.tabulate(tmp_path / "t.sav", value_labels=False).levels["life"] == [
        "1",
        "2",
        "5",
        "10",
        "11",
        "(missing)",
    ]
    assert hugetab.tabulate(tmp_path / "t.sav", where={"life": [1, "Routine"]}).total == 2
    assert cells(hugetab.tabulate(tmp_path / "t.sav", {"life": {"bins": [6], "missing": ["Exciting"]}})) == {
        ("<6",): 2,
        ("6+",): 2,
        ("(missing)",): 2,
    }


def test_several_sheets_need_a_choice(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("data")
    for row in (["Title"], ["a", "n"], ["x", 3], [None, None], ["y", -1]):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"input\.sheet"):
        hugetab.tabulate(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="row 5: the count"):
        hugetab.tabulate(tmp_path / "t.xlsx", sheet="data", count="n")


def test_declared_positions(tmp_path):
    (tmp_path / "t.txt").write_text("01Köln x\r\n02Bonn\r\n\r\n")
    positions = {"id": [1, 2], "town": [3, 7], "flag": [8, 8]}
    assert cells(hugetab.tabulate(tmp_path / "t.txt", positions=positions)) == {
        ("01", "Köln", "x"): 1,
        ("02", "Bonn", "(missing)"): 1,
    }


DDI = """<codeBook xmlns="ddi:codebook:2_5"><fileDscr><fileTxt><fileStrc type="hierarchical">
<recGrp keyvar="SERIAL" recidvar="RECTYPE" rectype="P"/><recGrp recidvar="RECTYPE" rectype="H"/>
</fileStrc></fileTxt></fileDscr><dataDscr>
<var name="RECTYPE" rectype="H P"><location StartPos="1" EndPos="1"/><varFormat type="character"/></var>
<var name="STATE" rectype="H"><location StartPos="2" EndPos="3"/>
<catgry><catValu>02</catValu><labl>North</labl></catgry>
<catgry><catValu>10</catValu><labl>East</labl></catgry></var>
<var name="WT" dcml="2" rectype="P"><location StartPos="2" EndPos="5"/></var></dataDscr></codeBook>"""


def test_persons_take_their_households_fields(tmp_path, tiny_chunks):
    (tmp_path / "t.xml").write_text(DDI)
    (tmp_path / "t.dat").write_text("H10\nP0150\nP0200\nH10\nH02\nP0150\n" * 50)
    table = hugetab.tabulate(tmp_path / "t.dat", ["STATE", "WT"], codebook=tmp_path / "t.xml")
    assert cells(table) == {("East", "1.5"): 50, ("East", "2"): 50, ("North", "1.5"): 50}
    assert (table.levels["STATE"], table.summary["not_rows"]["other_record_types"]) == (["North", "East"], 150)
    assert hugetab.tabulate(tmp_path / "t.dat", ["STATE"], codebook=tmp_path / "t.xml", record_type="H").total == 150
    (tmp_path / "t.dat").write_text("H10\nP0150\nP02")
    with pytest.raises(InputError, match="line 3: the record has 3 characters"):
        hugetab.tabulate(tmp_path / "t.dat", codebook=tmp_path / "t.xml")


@needs_shared
@pytest.mark.skipif(pd.__version__ < "3", reason="older pandas cannot read this Stata file, to compare with")
def test_real_files_match_pandas():
    stata = pd.read_stata(EXTERNAL / "labelled/gss_teaching.dta", columns=["sex"])["sex"].value_counts()
    assert cells(hugetab.tabulate(EXTERNAL / "labelled/gss_teaching.dta", ["sex"], missing="drop")) == {
        (k,): n for k, n in stata.items()
    }
    sas = pd.read_sas(EXTERNAL / "labelled/help.sas7bdat").rename(columns=str.lower)["female"].value_counts()
    assert cells(hugetab.tabulate(EXTERNAL / "labelled/help.sas7bdat", ["female"])) == {
        (f"{k:.0f}",): n for k, n in sas.items()
    }
    ipums = hugetab.tabulate(
        EXTERNAL / "ipums/cps_00159.dat.gz", ["STATEFIP"], codebook=EXTERNAL / "ipums/cps_00159.xml"
    )
    lines = pd.read_csv(EXTERNAL / "ipums/cps_00159.dat.gz", header=None)[0]
    states = lines.str[23:25].where(lines.str[0] == "H").ffill()[lines.str[0] == "P"]
    assert ipums.one_way[0].tolist() == states.value_counts().sort_index().tolist()


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_count_that_may_be_a_thousand_is_not_guessed(tmp_path, suffix):
    def total(counts, **options):
        frame, path = pd.DataFrame({"a": ["x", "y"], "n": counts}), tmp_path / f"t.{suffix}"
        (frame.to_csv if suffix == "csv" else frame.to_excel)(path, index=False)
        return hugetab.tabulate(path, count="n", **options).total

    with pytest.raises(hugetab.InputError, match=r"'1.000' may have a decimal mark or a thousands separator"):
        total(["1.000", "12"])
    assert total(["1.000", "12"], decimal=",") == 1012
    assert total(["1.000", "12.000"]) == 13
    assert total(["1.125", "12"]) == 13.125
