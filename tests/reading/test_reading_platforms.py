"""What archives, codebooks, statistical packages and data platforms make of a file."""

import datetime
import json
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import hugetab
from helpers import cells, said
from hugetab import InputError


def ddi(variables, groups=""):
    structure = f'<fileStrc type="hierarchical">{groups}</fileStrc>' if groups else ""
    return f"<codeBook><fileDscr><fileTxt>{structure}</fileTxt></fileDscr><dataDscr>{variables}</dataDscr></codeBook>"


def var(name, first, last, types="", inner=""):
    return f'<var name="{name}" rectype="{types}"><location StartPos="{first}" EndPos="{last}"/>{inner}</var>'


def test_each_record_takes_the_fields_of_those_that_it_stands_under(read, tmp_path, tiny_chunks):
    names = ["Household", "Person", "Activity", "Who", "Eldercare"]
    groups = "".join(
        f'<recGrp keyvar="ID" recidvar="RT" rectype="{k}"><labl>{name}</labl></recGrp>'
        for k, name in enumerate(names, 1)
    )
    fields = var("RT", 1, 1, "1 2 3 4 5") + "".join(var(name, 2, 2, k) for k, name in enumerate(names, 1))
    (tmp_path / "t.xml").write_text(ddi(fields, groups))
    text = "\n".join(
        ["11", "21", "31", "41", "42", "32", "43", "51", "22", "33", "12", "23", "34", "44", "35", "52"] * 20
    )

    def counted(*variables, **options):
        return {
            "".join(key): n
            for key, n in cells(read(text, variables, "t.dat", codebook=tmp_path / "t.xml", **options)).items()
        }

    assert counted("Household", "Person") == {"11": 20, "12": 20, "23": 20}
    assert counted(*names[:4], record_type=4) == {"1111": 20, "1112": 20, "1123": 20, "2344": 20}
    assert counted("Person", "Eldercare", record_type=5) == {"11": 20, "32": 20}
    with pytest.raises(InputError, match="Activity belongs to records of type 3"):
        counted("Activity", record_type=5)
    (tmp_path / "t.xml").write_text(ddi(fields, groups.replace("Person", "")))
    with pytest.raises(InputError, match=r"Say which to count with input.record_type"):
        counted("Household")


def test_a_delimited_extract_takes_its_labels_and_codes_from_the_ddi(read, tmp_path):
    labels = "<catgry><catValu>01</catValu><labl>Male</labl></catgry><catgry><catValu>02</catValu>"
    labels += "<labl>Female</labl></catgry>"
    special = "<codInstr>Codes9999 = N.I.U.\n9997 = $9,997 or more (top code)</codInstr>"
    (tmp_path / "t.xml").write_text(ddi(var("SEX", 1, 2, inner=labels) + var("INC", 3, 6, inner=special)))
    variables = {"SEX": {}, "INC": {"bins": [50]}}
    fixed = read("010010\n029997\n029999\n", variables, "t.dat", codebook=tmp_path / "t.xml")
    for name in ("t.csv", "t.txt"):
        table = read("SEX,INC\n1,10\n02,9997\n2,9999\n", variables, name, codebook=tmp_path / "t.xml")
        assert (cells(table), table.levels["SEX"]) == (cells(fixed), ["Male", "Female"])
        assert [notice.fields["codes"] for notice in table.notices] == [{"9999": "N.I.U."}]


@pytest.mark.parametrize(
    "dictionary",
    [
        '* a comment\ninfile dictionary using t.raw {\n _column(1) str2 a %2s "A // b"\n'
        " _skip(1) /* gap */ double w:lbl %3.1f\n}",
        "infix dictionary {\n  1 lines\n  str a 1-2\n  w 4 - 6\n}\n",
    ],
)
def test_a_stata_dictionary(read, tmp_path, dictionary):
    (tmp_path / "t.dct").write_text(dictionary)
    table = read("01x015\nb x2.5 more\n01x  .\n", name="t.raw", codebook=tmp_path / "t.dct")
    assert cells(table) == {
        ("01", "15" if "infix" in dictionary else "1.5"): 1,
        ("b", "2.5"): 1,
        ("01", "(missing)"): 1,
    }
    (tmp_path / "t.dct").write_text("dictionary {\n _lines(2)\n a %1f\n}")
    with pytest.raises(InputError, match="line 2: records of several lines"):
        read("1\n", name="t.raw", codebook=tmp_path / "t.dct")


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.parquet", "t.sav", "t.xlsx"])
def test_a_pointer_is_not_the_data(read, name):
    with pytest.raises(InputError, match="git lfs pull"):
        read("version https://git-lfs.github.com/spec/v1\noid sha256:ab\nsize 1\n", name=name)


@pytest.mark.parametrize("write", ["to_csv", "to_excel", "to_stata", "to_feather"])
def test_folders_give_columns_in_every_format(tmp_path, write):
    for year, sexes in {"2018": "fmm", "a%2Fb": "ff"}.items():
        (folder := tmp_path / f"year={year}").mkdir()
        suffix = {"to_excel": "xlsx", "to_stata": "dta"}.get(write, write[3:])
        getattr(pd.DataFrame({"sex": list(sexes)}), write)(folder / f"part.{suffix}")
    assert cells(hugetab.tabulate(tmp_path, ["year"])) == {("2018",): 3, ("a/b",): 2}


def test_a_delta_table_is_read_by_its_log(tmp_path):
    (log := tmp_path / "_delta_log").mkdir()
    (tmp_path / "y=1 1").mkdir()
    paths = [f"y=1%201/{k}.parquet" for k in range(4)]
    for k in range(4):
        pq.write_table(pa.table({"a": [str(k)]}), tmp_path / f"y=1 1/{k}.parquet")

    def commit(version, *actions):
        (log / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))

    pq.write_table(pa.table({"add": [{"path": paths[0]}, {"path": paths[1]}]}), log / f"{10:020}.checkpoint.parquet")
    commit(11, {"add": {"path": paths[2]}}, {"remove": {"path": paths[0]}})
    for path in (tmp_path, tmp_path / "y=1 1", tmp_path / "*/*.parquet"):
        assert hugetab.tabulate(path, ["a"]).levels["a"] == ["1", "2"]
    commit(12, {"add": {"path": paths[2], "deletionVector": {"cardinality": 1}}}, {"remove": {"path": paths[2]}})
    with pytest.raises(InputError, match="deletion vectors"):
        hugetab.tabulate(tmp_path)
    (log / f"{11:020}.json").unlink()
    with pytest.raises(InputError, match="lacks part of its log"):
        hugetab.tabulate(tmp_path)


def test_metadata_beside_the_data(tmp_path):
    def zipped(**members):
        with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
            for name, text in members.items():
                archive.writestr(f"{name}.csv", text)
        return tmp_path / "t.zip"

    data = "a,b\nx,u\ny,v\n"
    table = hugetab.tabulate(zipped(t=data, t_MetaData="Title,Id\nTenure,17\n", notes_2020=data))
    assert table.total == 4 and said(table, "t_MetaData.csv")
    with pytest.raises(InputError, match=r"no column in common.*download.zip/table.csv"):
        hugetab.tabulate(zipped(t=data, other="Title,Id\nTenure,17\n"))
    assert hugetab.tabulate(tmp_path / "t.zip/t*.csv").total == 2


def test_parquet_as_spark_and_pandas_write_it(tmp_path):
    columns = {
        "whole": pa.array(map(Decimal, [0, 10]), pa.decimal128(38, 10)),
        "until": pa.array([datetime.datetime(2020, 1, 1), datetime.datetime(9999, 12, 31)]),
        "text": ["x", "y"],
        "bytes": [b"\xff", b"a"],
        "lists": [[1], [2]],
    }
    settings = {"use_dictionary": False, "column_encoding": {"text": "DELTA_BYTE_ARRAY"}, "store_schema": False}
    pq.write_table(pa.table(columns), path := tmp_path / "t.parquet", use_deprecated_int96_timestamps=True, **settings)
    assert cells(hugetab.tabulate(path, list(columns)[:3])) == {
        ("0", "2020-01-01", "x"): 1,
        ("10", "9999-12-31", "y"): 1,
    }
    for name in ("bytes", "lists"):
        with pytest.raises(InputError, match=f"the column {name} holds {name}"):
            hugetab.tabulate(path, [name])
    frame = pd.DataFrame({"quarter": pd.period_range("2019Q4", periods=2, freq="Q")})
    frame.to_parquet(path)
    assert hugetab.tabulate(path).levels == hugetab.tabulate(frame).levels == {"quarter": ["2019Q4", "2020Q1"]}


def test_what_pandas_makes_by_cutting_grouping_and_crossing():
    rows = pd.DataFrame({"age": pd.cut([3, 20, 30, 170, np.nan], [0, 15, 100, 200]), "sex": list("fmmmf")})
    assert hugetab.tabulate(rows).levels["age"] == ["(0, 15]", "(15, 100]", "(100, 200]", "(missing)"]
    rows = rows.dropna()
    sizes = rows.groupby(["age", "sex"], observed=True).size()
    for grouped in (
        sizes,
        rows.value_counts(),
        pd.crosstab(rows.age, rows.sex),
        sizes.unstack(),
        rows.set_index("age"),
    ):
        found = hugetab.tabulate(grouped, ["age", "sex"])
        assert cells(found) == cells(hugetab.tabulate(rows)) and hugetab.tabulate(grouped).total == 4
    assert cells(hugetab.tabulate(sizes.to_frame("n"), count="n")) == cells(hugetab.tabulate(rows))
    assert said(hugetab.tabulate(pd.crosstab(rows.age.astype(str), rows.sex, margins=True)), "row of totals")
    assert list(hugetab.tabulate(rows.rename_axis("person")).levels) == ["age", "sex"]


@pytest.mark.parametrize("suffix", ["sav", "xpt"])
def test_durations_keep_their_hours(tmp_path, suffix):
    write = pyreadstat.write_sav if suffix == "sav" else pyreadstat.write_xport
    hours = pd.DataFrame({"hours": 3600 * np.array([100, 16, 40.5, np.nan]), "a": 1.0})
    write(hours, path := tmp_path / f"t.{suffix}", variable_format={"hours": "TIME8"})
    levels = hugetab.tabulate(path).levels["hours"]
    assert levels == ["16:00:00.000000", "40:30:00.000000", "100:00:00.000000", "(missing)"]


def test_odd_values_of_an_spss_file_fail_only_where_they_are_used(tmp_path):
    rows = pd.DataFrame({"a": [1.0, 2.0], "seen": [13_797_216_000.0, 1e13], "text": ["QQQQ", "b"], "b": ["é", "e"]})
    pyreadstat.write_sav(rows, path := tmp_path / "t.sav", variable_format={"seen": "DATETIME20"})
    path.write_bytes(path.read_bytes().replace(b"QQQQ", b"\xff\xfeQQ"))
    table = hugetab.tabulate(path, ["a", "seen", "b"])
    assert table.levels == {"a": ["1", "2"], "seen": ["10000000000000", "2020-01-01"], "b": ["e", "é"]}
    assert len(hugetab.predict(hugetab.fit(table, "."), "a").predictions.to_pandas()) == 2
    with pytest.raises(InputError, match="the column text holds bytes"):
        hugetab.tabulate(path)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_two_data_sets_or_cut_short(read, tmp_path, version):
    members = []
    for name, size in {"ONE": 30, "TWO": 21}.items():
        rows = pd.DataFrame({"a": np.arange(size) % 2.0, name: 1.0, "c": 2.0})
        pyreadstat.write_xport(rows, tmp_path / "m.xpt", file_format_version=version, table_name=name)
        members.append((tmp_path / "m.xpt").read_bytes())
    both = members[0] + members[1][240:]
    with pytest.raises(InputError, match=r"data sets ONE, TWO. Choose one with input.sheet"):
        read(both, name="t.xpt")
    assert [read(both, name="t.xpt", sheet=name).total for name in ("ONE", "two")] == [30, 21]
    for lost in (7, 24, 80):
        with pytest.raises(InputError, match="truncated"):
            read(members[0][:-lost], name="t.xpt")
