"""Any input to a parser of ours gives a result or an InputError. Each starts from a valid text, and is mangled."""

import random
from contextlib import suppress

import pytest
from hypothesis import settings

import hugetab
from hugetab import InputError
from hugetab.models import formula
from hugetab_flows import analysis

PIECES = [
    *"\n\r\t\"'`,;|{}[]()<>:=*^+-.%#&/\\ \x00\x1a\xa0é²٣０",
    *[
        "0",
        "-1",
        "9" * 5000,
        "1e999",
        "nan",
        "_column(",
        "<!--",
        "&a ",
        "*a",
        "!!",
        "null",
        "\n\n",
        "  ",
        "\\U",
        " " * 3000,
    ],
]
DDI = (
    '<codeBook><fileDscr><fileTxt><fileType charset="utf-8"/><fileStrc type="hierarchical"><recGrp recidvar="T" '
    'rectype="H"/><recGrp keyvar="I" recidvar="T" rectype="P"/></fileStrc></fileTxt></fileDscr><dataDscr><var name="T" '
    'rectype="H P"><location StartPos="1" EndPos="1"/></var><var name="A" dcml="1" rectype="P"><location StartPos="2" '
    'EndPos="3"/><catgry><catValu>01</catValu><labl>x</labl></catgry>'
    "<codInstr>99 = NIU</codInstr></var></dataDscr></codeBook>"
)
DICTIONARY = 'infile dictionary {\n * c\n _column(1) str1 t %1s "T"\n _skip(0) byte a:l %2.1f /* c */\n}\n'
INFIX = "infix dictionary {\n 1 firstlineoffile\n str t 1\n a 1: 2-3\n}\n"
TABLE = "Title\n\nsex,area,n\nThe sex of the person,The area,Number\n"
TABLE += 'f,"a, b",1\n,c,2\nm,c,x\nm,d,"1,200"\nf,d,3\n\nSource: us\n'
ANALYSIS = (
    "input: {path: t.csv, count: n, where: {a: [x]}, wide: null}\nvariables:\n  a: {bins: [1, 2.5], "
    "recode: {u: [v]}}\n"
    '  b: &b {order: natural}\nstructural_zeros: [{a: x}]\nsteps:\n  - fit: {model: "a*b", name: f}\n'
    "  - estimate: {of: a}\n"
)


def mangled(text, seed):
    rng = random.Random(seed)
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(text) + 1)
        stop, elsewhere = start + rng.choice([0, 1, 1, 4, 30]), rng.randrange(len(text) + 1)
        text = text[:start] + rng.choice(["", rng.choice(PIECES), text[elsewhere : elsewhere + 12]]) + text[stop:]
    return text


def by_codebook(name):
    def parse(text, folder):
        (folder / "t.dat").write_text("H00\nP01\nP99\n")
        (folder / name).write_text(text)
        return hugetab.tabulate(folder / "t.dat", codebook=folder / name)

    return parse


def as_table(text, folder):
    (folder / "t.csv").write_text(text)
    return hugetab.tabulate(folder / "t.csv", count="n" if len(text) % 3 else None, missing=["x"])


def as_analysis(text, folder):
    (folder / "a.yaml").write_text(text)
    return analysis.read(str(folder / "a.yaml"), [])


PARSERS = {
    "formula": ("(a + `b c`)^2 * d - a:d + . | e", lambda text, _: formula.parse(text, ["a", "b c", "d", "e"])),
    "header": (TABLE, as_table),
    "ddi": (DDI, by_codebook("t.xml")),
    "infile": (DICTIONARY, by_codebook("t.dct")),
    "infix": (INFIX, by_codebook("t.dct")),
    "analysis": (ANALYSIS, as_analysis),
}


@pytest.mark.parametrize("name", PARSERS)
def test_any_text_gives_a_result_or_an_input_error(name, tmp_path):
    text, parse = PARSERS[name]
    assert parse(text, tmp_path)
    results = 0
    for seed in range(8 * settings().max_examples):
        with suppress(InputError):
            results += bool(parse(mangled(text, seed), tmp_path))
    assert results > 0
