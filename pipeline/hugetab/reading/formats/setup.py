"""SPSS set-up files: where each variable lies in a record of one line, its labels, and its missing values."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

from hugetab.errors import InputError
from hugetab.reading.formats.codebook import Codebook, Field, number_text

COMMANDS = {
    "data_list": r"DATA\s+LIST",
    "get_data": r"GET\s+DATA",
    "file_handle": r"FILE\s+HANDLE",
    "file_type": r"FILE\s+TYPE|INPUT\s+PROGRAM",
    "titles": r"VAR\w*\s+LAB\w*",
    "labels": r"(ADD\s+)?VAL\w*\s+LAB\w*",
    "missing": r"MIS\w*\s+VAL\w*",
    "weight": r"WEIGHT\s+BY",
    "change": r"RECODE|COMPUTE|SELECT\s+IF|FILTER\s+BY|IF",
    "other": r"EXECUTE|FORMATS|SAVE\s+OUTFILE",
}
OPENING = re.compile("|".join(rf"(?P<{kind}>{words})(?![\w:])" for kind, words in COMMANDS.items()), re.IGNORECASE)
QUOTED = r"'(?:[^'\n]|'')*'" + r'|"(?:[^"\n]|"")*"'
COMMENT = re.compile(rf"({QUOTED})|/\*.*?(?:\*/|$)")
NAME = r"(?:[^\W\d]|[@#$])(?:[\w@#$.]*[\w@#$])?"
NUMBER = r"-?(?:\d+\.?\d*|\.\d+)"
TOKEN = re.compile(rf"(?:{QUOTED})(?:\s*\+\s*(?:{QUOTED}))*|{NAME}|{NUMBER}|[/()]")
NAMES = rf"(?P<names>{NAME}(?:[\s,]+{NAME})*+)"
BY_COLUMNS = re.compile(
    rf"[\s,]*{NAMES}[\s,]+(?P<first>\d{{1,7}})(?:\s*-\s*(?P<last>\d{{1,7}}))?"
    r"(?:\s*\(\s*(?P<form>[A-Za-z]*)[\s,]*(?P<decimals>\d{0,2})\s*\))?"
)
BY_FORMATS = re.compile(rf"[\s,]*{NAMES}\s*\((?P<formats>[^()]*)\)")
FORMAT = re.compile(r"(?i)(\d{0,4})([A-Z]+)(\d{0,5})(?:\.(\d\d?))?")
FROM_ZERO = re.compile(rf"({NAME})\s+(\d{{1,7}})\s*-\s*(\d{{1,7}})\s+([A-Za-z]+)")
BOUNDS = {"LO": -math.inf, "LOWEST": -math.inf, "HI": math.inf, "HIGHEST": math.inf}
NUMERIC_FORMS = ("", "F", "N", "E", "COMMA", "DOT", "DOLLAR", "PCT")
CURE = "Give the columns with input.positions, or save the data from SPSS as .sav."


def is_setup(text: str) -> bool:
    return bool(re.search(r"(?im)^\s*(DATA\s+LIST|GET\s+DATA|VALUE\s+LABELS)\b", text))


def _commands(text: str) -> Iterator[tuple[int, str]]:
    """Each with its first line. One ends with a full stop, or where another begins in the first column."""
    lines, first = list[str](), 0
    for number, written in enumerate(re.split(r"\r\n?|\n", text), 1):
        line = COMMENT.sub(lambda found: found[1] or " ", written).rstrip()
        is_comment = bool(lines) and not OPENING.match(lines[0].lstrip())
        if lines and (OPENING.match(line) or line.startswith("*") or (is_comment and not line)):
            yield first, "\n".join(lines).strip()
            lines = []
        if line and not lines:
            first = number
        lines += [line.removesuffix(".")] if line else []
        if line.endswith("."):
            yield first, "\n".join(lines).strip()
            lines = []
    yield first, "\n".join(lines).strip()


def _is_quoted(token: str) -> bool:
    return token[0] in "'\""


def _text(token: str) -> str:
    pieces = re.findall(QUOTED, token) if _is_quoted(token) else None
    return "".join(piece[1:-1].replace(piece[0] * 2, piece[0]) for piece in pieces).strip() if pieces else token


def _new_names(text: str) -> list[str]:
    """`Q1 TO Q3` makes three."""

    def spelt_out(run: re.Match[str]) -> str:
        return " ".join(f"{run[1]}{k:0{len(run[2])}}" for k in range(int(run[2]), int(run[3]) + 1))

    return re.findall(NAME, re.sub(rf"(?i)({NAME}?)(\d{{1,4}})\s+TO\s+\1(\d{{1,4}})\b", spelt_out, text))


class _Reader:
    def __init__(self) -> None:
        self.fields: dict[str, Field] = {}
        self.spellings: dict[str, str] = {}
        self.book = Codebook(self.fields, in_bytes=True)
        self.where = ""
        self.position = 0

    def fault(self, text: str) -> InputError:
        return InputError(f"{self.where}: {text}. {CURE}")

    def _define(self, name: str, start: int, width: int, form: str, decimals: int) -> None:
        if name.upper() in self.spellings or start < 0 or width < 1:
            raise self.fault(f"{name} stands twice, or has no characters")
        if form.upper() in ("Z", "P", "PK", "IB", "PIB", "RB"):
            raise self.fault(f"{name} is in the format {form}, which is not plain text")
        self.fields[name] = Field(start, start + width, form.upper() in NUMERIC_FORMS, decimals)
        self.spellings[name.upper()] = name
        self.position = start + width

    def _update(self, names: list[str], **changes: object) -> None:
        for name in names:
            self.fields[name] = replace(self.fields[name], **changes)  # type: ignore[arg-type]

    def _known(self, tokens: list[str]) -> list[str]:
        """`A TO C` is those two and all between. A file of labels alone has defined none."""
        names: list[str] = []
        for before, token in zip(["", *tokens], tokens, strict=False):
            if token.upper() == "ALL":
                names += self.fields
            elif token.upper() != "TO":
                name = self.spellings.setdefault(token.upper(), token)
                self.fields.setdefault(name, Field(0, 0, numeric=True))
                order = list(self.fields) if before.upper() == "TO" and names else None
                names += order[order.index(names[-1]) + 1 : order.index(name) + 1] if order else [name]
        return names

    def _code(self, token: str, name: str) -> str:
        return _text(token) if _is_quoted(token) and not self.fields[name].numeric else number_text(_text(token), 0)

    def file_handle(self, text: str) -> None:
        if length := re.search(r"(?i)\bLRECL\s*=?\s*(\d{1,7})", text):
            self.book = replace(self.book, record_length=int(length[1]))

    def file_type(self, text: str) -> None:
        raise self.fault("files with several types of record are read only by a DDI codebook")

    def data_list(self, text: str) -> None:
        settings, _, body = re.sub(QUOTED, "", text).partition("/")
        if self.position:
            raise self.fault("the set-up file has a second DATA LIST")
        if re.search(r"(?i)\b(LIST|FREE)\b", settings):
            return
        if "/" in body or re.search(r"(?i)RECORDS\s*=?\s*(?!1\b)\d", settings) or re.match(r"\s*(?!1\b)\d", body):
            raise self.fault("records of several lines are not read")
        if skip := re.search(r"(?i)\bSKIP\s*=?\s*(\d{1,7})", settings):
            self.book = replace(self.book, skip=int(skip[1]))
        body, at = re.sub(r"^\s*1\b", "", body).rstrip(), 0
        while at < len(body):
            if found := BY_COLUMNS.match(body, at):
                self._by_columns(found)
            elif found := BY_FORMATS.match(body, at):
                self._by_formats(_new_names(found["names"]), found["formats"])
            else:
                raise self.fault(f"{body[at:].strip()[:40]!r} gives no variable of fixed width")
            at = found.end()

    def _by_columns(self, found: re.Match[str]) -> None:
        names, start = _new_names(found["names"]), int(found["first"]) - 1
        width, spare = divmod(int(found["last"] or found["first"]) - start, len(names))
        if spare:
            raise self.fault(f"the columns of {names[0]} and its neighbours do not divide among them")
        for k, name in enumerate(names):
            self._define(name, start + k * width, width, found["form"] or "", int(found["decimals"] or 0))

    def _by_formats(self, names: list[str], formats: str) -> None:
        for repeats, form, width, decimals in FORMAT.findall(formats):
            if form.upper() == "X":
                self.position += int(repeats or 1)
            elif form.upper() == "T":
                self.position = int(width or 1) - 1
            else:
                for name in names[: int(repeats or 1)]:
                    self._define(name, self.position, int(width or 0), form, int(decimals or 0))
                names = names[int(repeats or 1) :]
        if names:
            raise self.fault(f"{names[0]} has no format")

    def get_data(self, text: str) -> None:
        """Its columns are counted from 0, and no decimals are implied."""
        if not re.search(r"(?i)ARRANGEMENT\s*=\s*FIXED", text):
            return
        if re.search(r"(?i)FIXCASE\s*=\s*(?!1\b)\d", text):
            raise self.fault("records of several lines are not read")
        if first := re.search(r"(?i)FIRSTCASE\s*=\s*(\d{1,7})", text):
            self.book = replace(self.book, skip=max(int(first[1]) - 1, 0))
        for name, start, last, form in FROM_ZERO.findall(re.sub(QUOTED, "", text)):
            self._define(name, int(start), int(last) - int(start) + 1, form, 0)

    def titles(self, text: str) -> None:
        names: list[str] = []
        for token in TOKEN.findall(text):
            if _is_quoted(token):
                self._update(self._known(names), title=_text(token))
                names = []
            elif re.fullmatch(NAME, token):
                names.append(token)

    def labels(self, text: str) -> None:
        for names, values in self._lists(text):
            for name in names:
                pairs = zip(values[::2], values[1::2], strict=False)
                labels = {self._code(code, name): _text(label) for code, label in pairs}
                self._update([name], labels={**self.fields[name].labels, **labels})
            if len(values) % 2 or not all(map(_is_quoted, values[1::2])):
                raise InputError(
                    f"{self.where}: the labels of {names[0]} are not pairs of a code and a text. Mend them."
                )

    def missing(self, text: str) -> None:
        for names, values in self._lists(text, keywords=("THRU", *BOUNDS)):
            ranges = []
            if "THRU" in (words := [value.upper() for value in values]):
                at = words.index("THRU")
                try:
                    low, high = (BOUNDS.get(words[k]) or float(words[k]) for k in (at - 1, at + 1))
                except (ValueError, IndexError):
                    raise InputError(f"{self.where}: the missing range of {names[0]} lacks an end. Mend it.") from None
                ranges.append((low, high))
                del values[at - 1 : at + 2]
            for name in names:
                self._update([name], missing=[self._code(value, name) for value in values], missing_ranges=ranges)

    def _lists(self, text: str, keywords: tuple[str, ...] = ()) -> Iterator[tuple[list[str], list[str]]]:
        """Each run of names, with the values that follow it."""
        names, values = list[str](), list[str]()
        for token in [*TOKEN.findall(text), "/"]:
            is_name = bool(re.fullmatch(NAME, token)) and token.upper() not in keywords
            if token in "/)" or (is_name and values):
                if known := self._known(names):
                    yield known, values
                names, values = [], []
            if token not in "/()":
                (names if is_name else values).append(token)

    def weight(self, text: str) -> None:
        self._update(self._known(re.findall(NAME, text)[:1]), is_weight=True)

    def change(self, text: str) -> None:
        self.book = replace(self.book, not_obeyed=(*self.book.not_obeyed, self.where))

    def other(self, text: str) -> None:
        """It says nothing of how the data is read."""


def parse_setup(text: str, name: str) -> Codebook:
    reader = _Reader()
    for line, command in _commands(text):
        if opening := OPENING.match(command):
            reader.where = f"{name}, line {line}"
            getattr(reader, str(opening.lastgroup))(command[opening.end() :])
    if not reader.fields:
        raise InputError(f"{name} is not an SPSS set-up file: it describes no variable. Check input.codebook.")
    # Labels may name a variable that the DATA LIST was trimmed of.
    placed = {key: field for key, field in reader.fields.items() if field.stop}
    return replace(reader.book, fields=placed or reader.fields)
