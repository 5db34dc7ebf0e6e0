"""The formats of statistical offices and archives, each against what its specification says that a file means."""

import datetime
import json
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import hugetab
from helpers import cells, said
from hugetab import InputError

CELLS = dict(zip(product(["Männer", "Frauen"], ["young", "mid; dle", "old"]), [31, 52, 24, 30, 55, 33], strict=True))
PX = """CHARSET="ANSI";CODEPAGE="iso-8859-1";LANGUAGE="de";
TITLE="A title; in "
"two lines";
STUB="sex";STUB[en]="gender";HEADING="age (years)";
VALUES("sex")="Männer","Frauen";VALUES[en]("gender")="men","women";
VALUES("age (years)")="young","mid; "
"dle",
"old";
CODES("sex")="1","2";
"""


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8-sig"])
@pytest.mark.parametrize(
    "data",
    [
        "DATA=\n31 52 24\n30 55 33;",
        "DATA=31,52,24;\n30\t55\t33\n;\n",
        'KEYS("sex")=CODES;DATA=\n"2",30 55 33\n"1",31 52 24;',
    ],
)
def test_pc_axis(read, data, encoding):
    for name in ("t.px", "t.txt"):
        table = read((PX + data).encode(encoding), name=name)
        assert (cells(table), table.levels["sex"], table.notices) == (CELLS, ["Männer", "Frauen"], ())


def test_pc_axis_symbols_and_damage(read):
    table = read(PX + 'DATA=31 "-" 24 ".." 55 33;', name="t.px")
    assert (table.total, table.domain.suppressed) == (143, 1)
    assert read(PX + "DATA=31 52 24 30 55 33;", name="t.px", where={"sex": "2"}).total == 118
    with pytest.raises(InputError, match="5 values for 6 cells"):
        read(PX + "DATA=31 52 24 30 55", name="t.px")
    with pytest.raises(InputError, match="has no DATA"):
        read(PX, name="t.px")


DIMENSIONS = {
    "sex": {"category": {"index": {"F": 1, "M": 0}, "label": {"F": "Frauen", "M": "Männer"}}},
    "age": {"category": {"index": ["young", "mid; dle", "old"]}},
    "year": {"category": {"label": {"2020": "2020"}}},
}
LAYOUT = {"id": ["sex", "year", "age"], "size": [2, 1, 3]}
DATA_SET = {"class": "dataset", **LAYOUT, "dimension": DIMENSIONS, "value": list(CELLS.values())}


@pytest.mark.parametrize(
    "content",
    [
        DATA_SET,
        DATA_SET | {"value": {str(k): str(n) for k, n in reversed(list(enumerate(CELLS.values())))}},
        {"only": {"dimension": DIMENSIONS | LAYOUT, "value": list(CELLS.values())}},
        {"class": "collection", "link": {"item": [DATA_SET]}},
    ],
)
def test_json_stat(read, content):
    assert cells(read(json.dumps(content), ["sex", "age"], "t.json")) == CELLS


def test_json_stat_gaps_bundles_and_other_json(read):
    table = read(json.dumps(DATA_SET | {"value": {"0": 4, "1": None, "3": 0, "4": 1, "5": 2}}), name="t.json")
    assert (table.total, table.domain.suppressed) == (7, 2)
    bundle = json.dumps({"a": DATA_SET | {"value": [1] * 6}, "b": DATA_SET})
    assert read(bundle, name="t.json", sheet="a").total == 6
    for text, words in [(bundle, "input.sheet"), ('[{"a": 1}]', "no JSON-stat"), (bundle[:90], "cannot be read")]:
        with pytest.raises(InputError, match=words):
            read(text, name="t.json")


def test_flagged_counts_are_counts_and_a_flagged_colon_is_none(read):
    table = read("a,n\nu,12 p\nv,: c\nw,3 (e)\nx,4*\ny,1 000 bep\n", count="n", missing=[":"])
    assert cells(table) == {("u",): 12, ("w",): 3, ("x",): 4, ("y",): 1000} and said(table, "carry a flag")
    with pytest.raises(InputError, match="'12 k', is not a number"):
        read("a,n\nu,12 k\n", count="n")


@pytest.mark.parametrize(
    "header",
    [
        "age,Men,Men,Women,Women\n,works,not,works,not\n",
        "Table 1\n\n,Men,,Women,\nage,works,not,works,not\n",
        "age,Men,,Women,\n,works,not,works,not\n",
        "sex,Men,Men,Women,Women\njob,works,not,works,not\nage,,,,\n",
    ],
)
def test_a_header_of_several_rows(read, header):
    columns = [f"{sex} | {job}" for sex, job in product(["Men", "Women"], ["works", "not"])]
    wide = {"name": "job", "outer": ["sex"], "columns": columns}
    table = read(header + "young,1,2,3,4\nold,5,6,7,8\n", ["age", "sex", "job"], wide=wide)
    assert cells(table) == dict(
        zip(product(["young", "old"], ["Men", "Women"], ["works", "not"]), range(1, 9), strict=True)
    )


def test_a_blank_corner_and_r_tables(read):
    expected, wide = (
        {("x", "a"): 1, ("x", "b"): 2, ("y z", "a"): 3, ("y z", "b"): 4},
        {"name": "v", "columns": ["a", "b"]},
    )
    for text in (",a,b\nx,1,2\ny z,3,4\n", '"a" "b"\n"x" 1 2\n"y z" 3 4\n', "a\tb\nx\t1\t2\ny z\t3\t4\n"):
        assert cells(read(text, wide=wide)) == expected
    for text in ('"a" "b"\n"1" "x" 7\n"2" "x" 8\n', "a b\n1 x 7\n2 x 8\n", '"","a","b"\n"1","x",7\n"2","x",8\n'):
        assert read(text).levels == {"a": ["x"], "b": ["7", "8"]}
    assert read("home town\nNorth Vale\nSouth Bay\nNorth Vale\n").levels == {"home town": ["North Vale", "South Bay"]}


def test_several_tables_in_one_file(read):
    def block(title, first):
        return f"Residents\n{title}\n\narea,own,rent\nN,{first},2\nS,3,4\n\nSource: a census\n\n"

    wide = {"name": "tenure", "columns": ["own", "rent"]}
    text = block("Sex:,Male", 1) + block("Sex:,Female", 11)
    assert cells(read(text, ["Sex"], wide=wide)) == {("Male",): 10, ("Female",): 20}
    assert cells(read(block("Men", 1) + block("Women", 11), ["table"], wide=wide)) == {("Men",): 10, ("Women",): 20}
    assert read(text, wide=wide, table=2).total == 20
    text += "By age\narea,young,old\nN,50,60\nS,70,80\n"
    with pytest.raises(InputError, match=r"3 tables with different headers.*input\.table"):
        read(text, wide=wide)
    assert read(text, wide={"name": "age", "columns": ["young", "old"]}, table=3).total == 260


LABELS = """VARIABLE LABELS SEX "The person's sex" /q1 'One'.
* MISSING VALUES SEX (1).
value labels sex 1 'Male' 2 "Fe" + "male" /* a comment */
  / Q1 TO Q2 01 'it''s so.' 02 "no"
  / TOWN 'ab' "Abbey".
MISSING VALUES Q1 (7 THRU HI) /Q2 (8, 9).
WEIGHT BY W.
"""


@pytest.mark.parametrize(
    "layout",
    [
        "* No end\nDATA LIST FILE='a/b.dat' RECORDS=1 /1\n SEX 1 Q1 TO Q2 2-5\n TOWN 6-7 (A) W 9-11 (1).\n",
        "data list /SEX Q1 Q2 (F1, 2F2.0) TOWN W (A2, 1X, F3.1).\n",
    ],
)
def test_an_spss_set_up_file(read, tmp_path, layout):
    (tmp_path / "t.sps").write_text(layout + LABELS)
    table = read("10102ab 015\n20709cd 2.5\n", name="t.dat", codebook=tmp_path / "t.sps")
    expected = {("Male", "it's so.", "no", "Abbey", "1.5"): 1, ("Female", "(missing)", "(missing)", "cd", "2.5"): 1}
    assert cells(table) == expected
    assert cells(read("SEX,Q1,Q2,TOWN,W\n1,1,2,ab,1.5\n2,7,9,cd,2.5\n", codebook=tmp_path / "t.sps")) == expected


def test_set_up_files_that_count_from_zero_or_do_more(read, tmp_path):
    def by(text):
        (tmp_path / "t.sps").write_text(text)
        return read("123\n", name="t.dat", codebook=tmp_path / "t.sps")

    assert cells(by("GET DATA /TYPE=TXT /ARRANGEMENT=FIXED /VARIABLES=/1 A 0-0 F1.0 B 1-2 F2.1.")) == {("1", "23"): 1}
    assert said(by("DATA LIST / A 1.\nRECODE A (1=2).\n"), "t.sps, line 2")
    with pytest.raises(InputError, match=r"several lines.*input\.positions"):
        by("DATA LIST RECORDS=2 /1 A 1 /2 B 1.")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("end", ["\n", ""])
def test_statas_columns_and_record_length_are_in_bytes(read, tmp_path, tiny_chunks, encoding, end):
    (tmp_path / "t.dct").write_text("dictionary {\n _lrecl(8)\n str7 town %7s\n byte sex %1f\n}\n")
    records = [town.encode(encoding).ljust(7) + b"%d" % k + end.encode() for k, town in enumerate(["Città", "Bern"])]
    table = read(b"".join(records * 40), name="t.raw", codebook=tmp_path / "t.dct")
    assert cells(table) == {("Città", "0"): 40, ("Bern", "1"): 40}


def test_a_ddi_of_several_files_with_missing_categories(read, tmp_path):
    def var(file, first, rest=""):
        category = f"<catgry><catValu>1</catValu><labl>{first}</labl></catgry>"
        return f'<var name="q" dcml="2" files="{file}">{category}{rest}</var>'

    missing = '<catgry missing="Y"><catValu>8</catValu></catgry><invalrng><range minExclusive="8"/></invalrng>'
    files = "".join(f'<fileDscr ID="{x}"><fileTxt><fileName>{x}.sav</fileName></fileTxt></fileDscr>' for x in "ab")
    book = tmp_path / "t.xml"
    book.write_text(f"<codeBook>{files}<dataDscr>{var('a', 'Owner', missing)}{var('b', 'Male')}</dataDscr></codeBook>")
    assert cells(read("q,r\n1.00,x\n8,x\n9,x\n", ["q"], "a.csv", codebook=book)) == {("Owner",): 1, ("(missing)",): 2}
    assert cells(read("q,r\n1,x\n8,x\n", ["q"], "b.csv", codebook=book)) == {("Male",): 1, ("8",): 1}
    with pytest.raises(InputError, match=r"describes the files a\.sav, b\.sav"):
        read("q,r\n1,x\n", name="c.csv", codebook=book)


def test_a_delta_log_gives_partitions_and_later_columns(tmp_path):
    schema = json.dumps({"fields": [{"name": name} for name in ("a", "b", "year")]})
    actions = [{"metaData": {"schemaString": schema}}]
    for path, columns, year in [
        ("Xk/0.parquet", {"a": ["x"]}, "2020"),
        ("7b/1.parquet", {"a": ["x"], "b": ["u"]}, None),
    ]:
        (tmp_path / path).parent.mkdir()
        pq.write_table(pa.table(columns), tmp_path / path)
        actions.append({"add": {"path": path, "partitionValues": {"year": year}}})
    pq.write_table(pa.table({"a": ["replaced"]}), tmp_path / "Xk/2.parquet")
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / f"_delta_log/{0:020}.json").write_text("\n".join(map(json.dumps, actions)))
    for path in (tmp_path, tmp_path / "*/*.parquet"):
        assert cells(hugetab.tabulate(path)) == {("x", "(missing)", "2020"): 1, ("x", "u", "(missing)"): 1}


def test_one_instant_and_one_label_are_one_level_each(tmp_path):
    instants = [datetime.datetime(2020, 1, 1), datetime.datetime(2020, 1, 1, 0, 0, 10, 500_000)]
    for unit, space in (("ms", " "), ("ns", "\u00a0")):
        columns = {"at": pa.array(instants, pa.timestamp(unit, "UTC")), "town": [f"North{space}Vale"] * 2}
        pq.write_table(pa.table(columns), tmp_path / f"{unit}.parquet")
    levels = hugetab.tabulate(tmp_path).levels
    assert levels == {"at": ["2020-01-01 00:00:00Z", "2020-01-01 00:00:10.5Z"], "town": ["North Vale"]}


def test_single_precision_months_and_quarters(tmp_path):
    days = pd.to_datetime(["2019-12-01", "2020-02-17"])
    frame = pd.DataFrame({"share": np.array([0.7, 0.9], np.float32), "m": days, "q": days})
    frame.to_stata(tmp_path / "t.dta", write_index=False, convert_dates={"m": "tm", "q": "tq"})
    seconds = [(day.date() - datetime.date(1582, 10, 14)).total_seconds() for day in days]
    forms = {"m": "MOYR8", "q": "QYR8"}
    pyreadstat.write_sav(
        frame.assign(share=[0.7, 0.9], m=seconds, q=seconds), tmp_path / "t.sav", variable_format=forms
    )
    for name in ("t.dta", "t.sav"):
        levels = hugetab.tabulate(tmp_path / name, encoding="latin-1").levels
        assert levels == {"share": ["0.7", "0.9"], "m": ["2019-12", "2020-02"], "q": ["2019-Q4", "2020-Q1"]}


def test_system_files_and_brackets_in_a_folders_name(tmp_path):
    (folder := tmp_path / "Census [2021]").mkdir()
    for name in ("part1.csv", "part2.csv", "Thumbs.db", "desktop.ini"):
        (folder / name).write_text("a,b\nx,u\ny,v\n")
    assert [hugetab.tabulate(folder / pattern).rows for pattern in ("", "*.csv", "part[1].csv")] == [4, 4, 2]


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("m.px", 'STUB="sex";VALUES("sex")="All","f","m","x";DATA=90 60 30 "-";', {"exclude": {"sex": "All"}}),
        (
            "m.json",
            '{"id": ["sex"], "size": [3], "dimension": {"sex": {"category": {"index": ["f", "m", "x"]}}}, '
            '"value": [60, 30, 0]}',
            {},
        ),
        ("m.csv", "DATAFLOW,sex,OBS_VALUE\nA:B(1.0),f,60\nA:B(1.0),m,30\nA:B(1.0),x,0\n", {"count": "OBS_VALUE"}),
        ("m.tsv", "unit,sex\\TIME\t2021 \nNR,f\t60 p\nNR,m\t30 \nNR,x\t0 n\n", {"count": "2021"}),
        ("m.csv", "sex,count\nf,60\nm,30\nx,-\n", {"exclude": {"count": "-"}}),
    ],
)
def test_they_serve_as_margins(tmp_path, name, text, options):
    (tmp_path / name).write_text(text)
    table = hugetab.tabulate(pd.DataFrame({"sex": list("ffmx")}))
    found = hugetab.calibrate(table, margins=[{"path": tmp_path / name, **options}])
    assert found.weights.to_pandas().calibrated_weight.tolist() == pytest.approx([30, 30, 30, 0], abs=1e-4)
