"""A data dictionary in CSV or JSON, which gives the variables' titles and the labels of their codes."""

import csv
import io
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from hugetab.errors import InputError
from hugetab.plain import Json
from hugetab.reading.formats.codebook import Codebook, Field, number_text

NAME = ("variable", "variablename", "varname", "var", "name", "column", "field")
CODE = ("code", "value", "level")
LABEL = ("valuelabel", "codelabel", "label", "meaning", "text", "description")
TITLE = ("variablelabel", "varlabel", "title", "question", "description", "label")
CODES = ("values", "valuelabels", "labels", "codes", "categories")
ACS_BLANK = re.compile("b+")


@dataclass
class Entry:
    title: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    is_amount: bool = False  # it has a range of values, which stay numbers

    def described(self) -> Field:
        labels = {code: " ".join(text.split()) for code, text in self.labels.items() if not ACS_BLANK.fullmatch(code)}
        # Leading zeros are dropped on both sides, since a file that has been through a spreadsheet has lost them.
        plain = {number_text(code, 0): text for code, text in labels.items()}
        is_numeric = not self.is_amount and bool(labels) and len(plain) == len(labels)
        labels = plain if is_numeric else labels
        special = {code: text for code, text in labels.items() if self.is_amount and code.lstrip("-").isdecimal()}
        named = {code: text for code, text in labels.items() if code not in special}
        return Field(0, 0, numeric=is_numeric, labels=named, special_codes=special, title=self.title.rstrip(". "))


def _key(heading: object) -> str:
    return re.sub("[^a-z]", "", str(heading).lower())


def _first(record: Mapping[str, Json], keys: Sequence[str]) -> Json:
    """The value under the first of these keys that is there, however it is spelt."""
    spelt = {_key(heading): value for heading, value in record.items()}
    return next((spelt[key] for key in keys if key in spelt), None)


def _json_entry(record: Mapping[str, Json]) -> Entry:
    codes, title = _first(record, CODES), _first(record, TITLE)
    if codes is None and title is None:  # nothing but codes and their labels
        codes = record
    if isinstance(codes, list):
        codes = {str(_first(one, CODE)): _first(one, LABEL) for one in codes if isinstance(one, dict)}
    codes = codes if isinstance(codes, dict) else {}
    is_amount = bool({"min", "max", "range"} & set(codes))
    codes = codes.get("item", codes)  # as the Census Bureau's API has it
    labels = {code: text for code, text in codes.items() if isinstance(text, str) and code not in ("min", "max")}
    return Entry(title if isinstance(title, str) else "", labels, is_amount)


def _from_json(text: str, file: str) -> dict[str, Entry]:
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{file}, line {error.lineno}: this is not valid JSON ({error.msg}). Correct it.") from None
    if isinstance(content, dict) and isinstance(listed := _first(content, ("variables", "fields")), dict | list):
        content = listed
    if isinstance(content, list):
        content = {_first(one, NAME): one for one in content if isinstance(one, dict)}
    return {
        name: _json_entry(record) if isinstance(record, dict) else Entry(record)
        for name, record in content.items()
        if isinstance(name, str) and isinstance(record, dict | str)
    }


def _from_acs(rows: Iterator[list[str]]) -> dict[str, Entry]:
    """Rows of NAME, variable, type, width, title; and of VAL, variable, type, width, lowest, highest, label."""
    entries: dict[str, Entry] = {}
    for row in rows:
        if len(row) >= 5 and row[0] == "NAME":
            entries.setdefault(row[1], Entry()).title = row[4]
        elif len(row) >= 7 and row[0] == "VAL":
            entry, (lowest, highest, label) = entries.setdefault(row[1], Entry()), row[4:7]
            if lowest == highest:
                entry.labels[lowest] = label
            else:
                entry.is_amount = True
    return entries


def _from_csv(text: str) -> dict[str, Entry]:
    """A row for each code, or for each variable. A variable's name may be left blank below its first row."""
    delimiter = max(",;\t|", key=text.partition("\n")[0].count)
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    if text.lstrip('"').startswith("NAME") and re.search(r'^"?VAL\b', text, re.MULTILINE):
        return _from_acs(rows)
    headings, entries, name = next(rows, []), dict[str, Entry](), ""
    label_key = next((key for key in LABEL if key in map(_key, headings)), "")
    for row in rows:
        record = dict(zip(headings, map(str.strip, row), strict=False))
        if name := _first(record, NAME) or name:
            entry, code = entries.setdefault(name, Entry()), _first(record, CODE)
            titles = [key for key in TITLE if key != label_key or not code]
            entry.title = entry.title or next(filter(None, (_first(record, [key]) for key in titles)), "")
            if code and (label := _first(record, LABEL)):
                entry.labels[code] = label
    return entries


def parse_data_dictionary(text: str, file: str) -> Codebook | None:
    """None if the text is no such thing."""
    try:
        entries = _from_json(text, file) if text.lstrip().startswith(("{", "[")) else _from_csv(text)
    except csv.Error:
        return None
    fields = {name: entry.described() for name, entry in entries.items() if entry.title or entry.labels}
    return Codebook(fields) if fields else None
