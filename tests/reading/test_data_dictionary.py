import json

import pytest

import hugetab

CODES = {"01": "Owned", "02": "Rented, or free"}
DICTIONARIES = {
    "acs.csv": 'NAME,TEN,C,2,"Tenure"\nVAL,TEN,C,2,"bb","bb","N/A"\nVAL,TEN,C,2,"01","01","Owned"\n'
    'VAL,TEN,C,2,"02","02","Rented, or free"\nNAME,AGE,N,2,"Age"\n'
    'VAL,AGE,N,2,"0","0","Under 1"\nVAL,AGE,N,2,"1","99","Years"\n',
    "long.csv": 'Variable,Variable label,Code,Label\nTEN,Tenure,1,Owned\n,,2,"Rented, or free"\nAGE,Age,,\n',
    "semicolons.csv": "\ufeffname;value;label\r\nTEN;;Tenure\r\nTEN;1;Owned\r\nTEN;2;Rented, or free\r\n",
    "nist.json": json.dumps(
        {"TEN": {"description": "Tenure", "values": CODES}, "AGE": {"values": {"min": 0, "0": "Baby"}}}
    ),
    "api.json": json.dumps({"variables": {"TEN": {"label": "Tenure", "values": {"item": CODES}}}}),
    "listed.json": json.dumps(
        [{"name": "TEN", "title": "Tenure", "categories": [{"value": int(k), "label": x} for k, x in CODES.items()]}]
    ),
}


@pytest.mark.parametrize("name", DICTIONARIES)
@pytest.mark.parametrize("padding", ["", "0"])
def test_a_data_dictionary_labels_codes_and_leaves_amounts(tmp_path, name, padding):
    (tmp_path / "t.csv").write_text(f"TEN,AGE\n{padding}1,0\n{padding}2,30\n{padding}2,0\n")
    (tmp_path / name).write_bytes(DICTIONARIES[name].encode())
    table = hugetab.tabulate(tmp_path / "t.csv", codebook=tmp_path / name)
    assert table.levels == {"TEN": ["Owned", "Rented, or free"], "AGE": ["0", "30"]}
    assert table.records.parts[0].source.titles["TEN"] == "Tenure"


@pytest.mark.parametrize(
    ("text", "fault"), [('{"TEN": ', "line 1: this is not valid JSON"), ("a,b\n1,2", "code and label")]
)
def test_what_is_no_dictionary_is_refused(tmp_path, text, fault):
    (tmp_path / "t.csv").write_text("TEN\n1\n2\n")
    (tmp_path / "book.txt").write_text(text)
    with pytest.raises(hugetab.InputError, match=fault):
        hugetab.tabulate(tmp_path / "t.csv", codebook=tmp_path / "book.txt")
