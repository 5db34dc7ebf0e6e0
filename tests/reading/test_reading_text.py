import bz2
import csv
import gzip
import io
import zipfile
from collections import Counter

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hugetab
from helpers import cells, said
from hugetab import InputError

CLEAN = "town,sex,n\nKöln,f,1200\nKöln,m,20\nMünchen,f,5\n"
EXPECTED = {("Köln", "f"): 1200, ("Köln", "m"): 20, ("München", "f"): 5}


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.pdf", "not data")
        archive.writestr("data/t.csv", data)
    return buffer.getvalue()


COMPRESSORS = [gzip.compress, bz2.compress, zipped, lambda data: pa.compress(data, "zstd", asbytes=True)]
FORMS = {
    **{f"delimiter {d!r}": CLEAN.replace(",", d) for d in ";\t|"},
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{f"compressed {k}": compress(CLEAN.encode()) for k, compress in enumerate(COMPRESSORS)},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "title": "Census 2022, table 5\n\n" + CLEAN,
    "padded title": "Census;;\n;;\n" + CLEAN.replace(",", ";") + ";;\n",
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "padding": CLEAN.replace(",", " , "),
    "padded quotes": CLEAN.replace(",f,", ', "f" ,'),
    "all quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "empty last column": CLEAN.replace("\n", ",\n"),
    "header case": CLEAN.replace("town,sex,n", " TOWN,Sex ,N"),
    "variants": CLEAN.replace("Köln,m", "KO\u0308LN ,m"),
    "thousands comma": CLEAN.replace("1200", '"1,200"'),
    "thousands point": CLEAN.replace(",", ";").replace("1200", "1.200"),
    "thousands space": CLEAN.replace("1200", "1\u00a0200"),
    "decimal comma": CLEAN.replace(",", ";").replace("1200", "1.200,0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_gives_the_clean_table(read, form):
    assert cells(read(FORMS[form], ["town", "sex"], count="n")) == EXPECTED
    assert sorted(cells(read(FORMS[form], count="n")).values()) == [5, 20, 1200]


def test_guesses_are_recorded_and_can_be_overridden(read):
    table = read(("Title\n" + CLEAN.replace(",", ";")).encode("cp1252"), count="n")
    assert table.summary["files"][0]["guesses"] == {
        "delimiter": ";",
        "skip": 1,
        "blank_rows": "skip",
        "encoding": "cp1252",
    }
    assert said(table, "input.encoding")
    assert read("a,b\nŁódź,x\n".encode("cp1250"), encoding="cp1250").levels["a"] == ["Łódź"]
    assert cells(read("junk\n" + CLEAN.partition("\n")[2], columns=["town", "sex", "n"], skip=1, count="n")) == EXPECTED
    assert read("a;n\nx;1.200\n", count="n", decimal=".").total == 1.2


@pytest.mark.parametrize(
    "encode", [str.encode, lambda text: gzip.compress(text.encode()), lambda text: text.encode("utf-16")]
)
@given(
    st.lists(st.tuples(*[st.text('ab,"\né', min_size=0, max_size=6).map("x{}x".format)] * 2), min_size=30, max_size=120)
)
def test_a_split_file_is_never_cut_inside_quotes(read, tiny_chunks, encode, rows):
    text = io.StringIO()
    csv.writer(text).writerows([("p", "q"), *rows])
    assert cells(read(encode(text.getvalue()), ["p", "q"])) == Counter(rows)


def test_a_stray_quote_is_text_and_a_late_code_page_is_noticed(read, tiny_chunks):
    table = read(("a,b\n" + '5" pipe,x\n' * 201 + "Köln,y\n").encode("cp1252"))
    assert cells(table) == {('5" pipe', "x"): 201, ("Köln", "y"): 1}


def test_labels_stay_text_and_only_variants_are_joined(read):
    text = "a,b\n01,NA\n1,None\n1.0,null\n1.10,na\n1.1,NA\n10,\n2,NA\n"
    table = read(text)
    assert table.levels == {"a": ["01", "1", "1.1", "1.10", "2", "10"], "b": ["NA", "None", "null", "(missing)"]}
    assert said(table, "'1.0' as '1'")
    assert read(text, exact_labels=True).domain.shape == (7, 5)


def test_where_recode_bins_and_the_account_of_rows(read):
    text = "year;age;status;n\n2019;14,5;1;2\n2019;15;2;3\n"
    text += "2019;64;3;0\n2019;999;4;1\n2018;x;9;7\n2019;65;?;4\n2019;70;4;5\n"
    variables = {
        "age": {"bins": [15, 25, 65], "missing": [999]},
        "status": {"recode": {"married": [1, 2], "other": [3, 4]}},
    }
    table = read(text, variables, count="n", where={"year": 2019}, missing="drop", missing_labels="?")
    assert cells(table) == {("<15", "married"): 2, ("15-24", "married"): 3, ("65+", "other"): 5}
    assert table.levels["age"] == ["<15", "15-24", "25-64", "65+"]
    assert (table.rows, table.summary["rows_used"]) == (7, 3)
    assert table.summary["left_out"] == {"where": 1, "missing": 2, "zero_count": 1, "zero_weight": 0}


def test_rows_of_empty_fields_are_records_when_other_rows_have_gaps(read):
    assert read("a,b\nx,u\n,\ny,\n").total == 3
    spaced = read("a,b\nx,u\n,\ny,v\n")
    assert spaced.total == 2
    assert said(spaced, "blank_rows")
    assert read("a,b,c\nx,u,1\n,,2\n", ["a", "b"], blank_rows="skip").total == 2


def test_a_row_of_totals_is_flagged(read):
    assert said(read(CLEAN + "Total,,1225\n", count="n"), "row of totals")


GOOD = "a,b,n\n" + "x,u,1\n" * 100


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (GOOD + "y,v\n", {}, r"t\.csv, line 102: 2 fields.*'y,v'"),
        (GOOD + '"p\nq",v,1\n\ny,v,-2\n', {"count": "n"}, r"t\.csv, line 105: the count in n, '-2', is negative"),
        (GOOD + "y,v,many\n", {"count": "n"}, "line 102.*'many', is not a number"),
        (GOOD + "y,v,\n", {"count": "n"}, "line 102: the count.*empty.*input.missing"),
        (GOOD + "z,v,1\n", {"variables": {"a": {"levels": ["x"]}}}, "line 102: 'z' is not among the levels"),
        (GOOD + "x,v,N\n", {"variables": {"n": {"bins": [5]}}}, "line 102: n is binned, but 'N'"),
        (GOOD + "y,v,1\n", {"structural_zeros": [{"a": "y", "b": "v"}]}, r"line 102: the record \(a=y, b=v\)"),
        (GOOD, {"structural_zeros": [{"a": "xx"}]}, "structural_zeros: 'xx' is not a level"),
        (GOOD + 'y,"v,1\n', {}, "line 102: a quote opens"),
        (GOOD + GOOD, {}, "line 102: the header is repeated"),
        ("a,b\n" + "x,u,1\n" * 9, {}, "line 2: 3 fields"),
        ("a,b,a\nx,y,z\n", {}, "'a' stands twice"),
        ("x,u,1\n" * 9, {}, "input.columns"),
        ("", {}, r"t\.csv is empty"),
        ("a,b\n", {}, "no rows"),
        (GOOD, {"where": {"a": "q"}}, "none of the 100 rows is left after input.where"),
        ("a;w\nx;1.234\n", {"weight": "w"}, "line 2.*'1.234'.*input.decimal"),
        ("a,b\nKöln,x\n".encode() + "Köln,y\n".encode("cp1252"), {}, "mixes UTF-8"),
        (b"a,b\n\x81\xff,x\n", {}, "line 2.*input.encoding"),
        # These bytes hold the time, and workers must agree on the tests' names.
        *(pytest.param(pack(GOOD.encode())[:-9], {}, "truncated", id=f"cut{k}") for k, pack in enumerate(COMPRESSORS)),
    ],
)
def test_faults_name_the_file_the_row_and_the_value(read, tiny_chunks, content, options, words):
    with pytest.raises(InputError, match=words):
        read(content, **options)


def test_identifiers_are_refused_but_postcodes_are_not(read):
    with pytest.raises(InputError, match=r"id has more than 100,000 levels.*bins"):
        read("id,b\n" + "".join(f"{k},x\n" for k in range(110_000)))
    assert read("code,b\n" + "".join(f"{k % 40_000:05},x\n" for k in range(110_000))).domain.shape == (40_000, 1)


def test_many_files(tmp_path):
    (tmp_path / "p1.csv").write_text("a,b\n94103,u\n")
    (tmp_path / "p2.csv").write_text("B;A\nU;94103.0\nw;94103-2585\n")
    assert sorted(cells(hugetab.tabulate(tmp_path)).values()) == [1, 2]
    (tmp_path / "p3.csv").write_text("a\n1\n")
    with pytest.raises(InputError, match=r"p3\.csv has no column 'b'"):
        hugetab.tabulate(tmp_path / "p*.csv")
