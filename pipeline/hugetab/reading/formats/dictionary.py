"""Stata dictionaries, of the `infile` and the `infix` kind, for one line a record."""

import re

from hugetab.errors import InputError
from hugetab.reading.formats.codebook import Codebook, Field

OPENING = re.compile(r"(?m)^[ \t]*(infix[ \t]+|infile[ \t]+)?dictionary\b[^{\n]*\s?\{")
COMMENT = re.compile(r'("[^"\n]*")|/\*(?s:.*?)(?:\*/|\Z)|//.*|^[ \t]*\*.*', re.MULTILINE)
DIRECTIVE = re.compile(r"\s*_([a-z]+)(?:\(\s*([0-9]{1,7})\s*\))?(?!\w)")
INFIX_DIRECTIVE = re.compile(r"\s*([0-9]{1,7})\s*(first[a-z]*|lines|:)")
_NAME = r"\s*(?:(?P<type>byte|int|long|float|double|str[0-9]*|strL)\s+)?(?P<name>[^\W\d]\w*)(?:\s*:\s*[^\W\d]\w*)?"
INFILE = re.compile(
    _NAME + r'\s+%(?P<width>[0-9]{1,5})(?:\.(?P<dec>[0-9]{1,2}))?(?P<form>[fgesS])\s*(?:"(?P<title>.*)")?'
)
INFIX = re.compile(_NAME + r"\s+(?:1:\s*)?(?P<first>[0-9]{1,7})(?:\s*-\s*(?P<last>[0-9]{1,7}))?(?!\s*:)")


def is_dictionary(text: str) -> bool:
    return bool(OPENING.search(text))


class _Reader:
    def __init__(self, is_infix: bool) -> None:
        self.is_infix, self.position, self.skip = is_infix, 0, 0
        self.record_length: int | None = None
        self.fields: dict[str, Field] = {}

    def take(self, line: str, where: str) -> str:
        """Read one directive or variable. Returns the rest of the line."""
        if found := (INFIX_DIRECTIVE if self.is_infix else DIRECTIVE).match(line):
            word, number = found.group(2, 1) if self.is_infix else found.group(1, 2)
            self._obey(word, int(number or 1), where)
        elif found := (INFIX if self.is_infix else INFILE).match(line):
            field = self._field(found.groupdict())
            if found["name"] in self.fields or not 0 <= field.start < field.stop:
                raise InputError(f"{where}: {found['name']} stands twice, or has no characters. Use input.positions.")
            self.fields[found["name"]], self.position = field, field.stop
        else:
            raise InputError(f"{where}: {line.strip()[:60]!r} gives no variable of fixed width. Use input.positions.")
        return line[found.end() :]

    def _obey(self, word: str, number: int, where: str) -> None:
        if word == "column":
            self.position = number - 1
        elif word == "skip":
            self.position += number
        elif word.startswith("first"):
            self.skip = max(number - 1, 0)
        elif word == "lrecl":
            self.record_length = number
        elif not (word in ("lines", "line", ":") and number == 1):
            raise InputError(f"{where}: records of several lines are not read. Save the data from Stata as .dta.")

    def _field(self, parts: dict[str, str]) -> Field:
        numeric = not (parts["type"] or "").startswith("str") and parts.get("form") not in ("s", "S")
        if self.is_infix:
            return Field(int(parts["first"]) - 1, int(parts["last"] or parts["first"]), numeric)
        stop, decimals = self.position + int(parts["width"]), int(parts["dec"] or 0)
        return Field(self.position, stop, numeric, decimals, title=parts["title"] or "")


def parse_dictionary(text: str, name: str) -> Codebook:
    text = COMMENT.sub(lambda found: found[1] or "\n" * found[0].count("\n"), re.sub(r"\r\n?", "\n", text))
    opening = OPENING.search(text)
    if not opening:
        raise InputError(f"{name} is not a Stata dictionary. Check input.codebook.")
    reader = _Reader(is_infix=(opening[1] or "").startswith("infix"))
    for number, line in enumerate(text[opening.end() :].split("\n"), text.count("\n", 0, opening.end()) + 1):
        while line.strip():
            if line.lstrip().startswith("}") and reader.fields:
                return Codebook(reader.fields, skip=reader.skip, in_bytes=True, record_length=reader.record_length)
            line = reader.take(line, f"{name}, line {number}")
    raise InputError(f"{name}: the dictionary has no closing brace, so it may be cut short. Copy it again.")
