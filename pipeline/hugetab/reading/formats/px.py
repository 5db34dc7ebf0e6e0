"""PC-Axis files, in their main language: entries `KEYWORD("variable")=values;`, the last of which is DATA."""

import codecs
import math
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.options import InputOptions
from hugetab.reading import notices
from hugetab.reading.formats.cube import Cube, Dimension
from hugetab.reading.formats.text import FALLBACK, is_utf8, marked_encoding, named_encoding
from hugetab.reading.stored import Stored

ENTRY = re.compile(r'\s*([\w-]+)\s*(\[[^\]]*\])?\s*(?:\(((?:"[^"]*"|[^")])*)\))?\s*=')
VALUE = re.compile(r'((?:"[^"]*"|[^";])*+);')
ITEM = re.compile(r'(?:"[^"]*"\s*)+|[^\s,"]+')  # a long text is written as several, with no comma between
DATUM = re.compile(r'"[^"]*"|[^\s,;"]+')
NIL = "-"
Entries = dict[tuple[str, str], list[str]]  # by keyword and variable


def _items(text: str) -> list[str]:
    return [("".join(item.split('"')[1::2]) if '"' in item else item).strip() for item in ITEM.findall(text)]


class PcAxis(Cube):
    unknown_counts = tuple("." * dots for dots in range(1, 8))

    def __init__(self, stored: Stored, options: InputOptions) -> None:
        super().__init__(stored)
        with stored.open() as file:
            data = file.read()
        self.encoding = named_encoding(options.encoding) or self._encoding(data)
        entries, self.start = self._entries(self._decoded(data))
        stub, heading = entries.get(("STUB", ""), []), entries.get(("HEADING", ""), [])
        dimensions = [self._dimension(name, entries) for name in stub + heading]
        self.set_dimensions(dimensions)
        self.unit = " ".join(entries.get(("UNITS", ""), []))
        # In the sparse form each row of data opens with its place, as a label or a code of each stub variable.
        self.keys = [
            {text: k for k, text in enumerate(one.codes if entries["KEYS", one.name] == ["CODES"] else one.labels)}
            for one in dimensions[: len(stub)]
            if ("KEYS", one.name) in entries
        ]
        if self.keys and len(self.keys) < len(stub):
            raise InputError(f"{self.name} has KEYS for only some variables of its STUB. Download it again.")

    def _encoding(self, data: bytes) -> str:
        """Files are often saved again as UTF-8 with their old CODEPAGE, and no other text is valid UTF-8 by chance."""
        if marked := marked_encoding(data[:4096]):
            return marked
        if is_utf8(data):
            return "utf-8"
        declared = re.search(rb'CODEPAGE\s*=\s*"([\w-]+)"', data)
        if declared and (encoding := named_encoding(declared[1].decode())) != "utf-8":
            return str(encoding)
        self.notices.append(notices.encoding_guessed(self.name, FALLBACK))
        return FALLBACK

    def _decoded(self, data: bytes) -> str:
        try:
            return data.removeprefix(codecs.BOM_UTF8).decode(self.encoding).removesuffix("\x1a")
        except UnicodeError as error:
            raise InputError(f"{self.name} is not valid {self.encoding} ({error}). Set input.encoding.") from None

    def _entries(self, text: str) -> tuple[Entries, int]:
        """And where the data begins."""
        entries: Entries = {}
        at = 0
        while entry := ENTRY.match(text, at):
            keyword, language, about = entry.groups("")
            if keyword.upper() == "DATA":
                return entries, entry.end()
            if not (value := VALUE.match(text, entry.end())):
                break
            if not language:
                entries[keyword.upper(), "\0".join(_items(about))] = _items(value[1])
            at = value.end()
        line = text.count("\n", 0, len(text) - len(text[at:].lstrip())) + 1
        raise InputError(f"{self.name}, line {line}: the PC-Axis file is damaged, or has no DATA. Download it again.")

    def _dimension(self, name: str, entries: Entries) -> Dimension:
        labels = entries.get(("VALUES", name))
        if not labels:
            raise InputError(f"{self.name}: the PC-Axis file has no VALUES for {name}. Download it again.")
        codes = entries.get(("CODES", name), [])
        if not len(codes) == len(set(codes)) == len(labels):
            codes = labels
        is_measure = entries.get(("CONTVARIABLE", "")) == [name]
        # ELIMINATION names the level that is shown when the variable is left out: of groups of people, their total.
        whole = [] if is_measure or ("TIMEVAL", name) in entries else entries.get(("ELIMINATION", name), [])
        totals = [code for code, label in zip(codes, labels, strict=True) if [label] == whole and whole != ["YES"]]
        units = [" ".join(entries.get(("UNITS", label), [])) for label in labels] if is_measure else []
        return Dimension(name, codes, labels, totals=totals, is_measure=is_measure, units=units)

    def cells(self) -> tuple[Array, pa.Array]:
        with self.stored.open() as file:
            data = DATUM.findall(self._decoded(file.read()), self.start)
        texts = pc.utf8_trim(pa.array(data, pa.string()), '" ')
        positions, texts = self._keyed(texts) if self.keys else self.every_cell(texts)
        return positions, pc.if_else(pc.equal(texts, NIL), "0", texts)

    def _keyed(self, texts: pa.Array) -> tuple[Array, pa.Array]:
        """Rows of zeros are left out of such a file."""
        stubs = len(self.keys)
        width = math.prod(self.shape[stubs:])
        starts = np.arange(0, len(texts), stubs + width)
        fault = InputError(f"{self.name}: the rows of DATA do not agree with its KEYS. Download it again.")
        if len(texts) % (stubs + width):
            raise fault
        indices = []
        for k, key in enumerate(self.keys):
            found = pc.index_in(texts.take(starts + k), pa.array(list(key)))
            if found.null_count:
                raise fault
            indices.append(np.array(list(key.values()))[found.to_numpy()])
        rows, across = np.ravel_multi_index(tuple(indices), self.shape[:stubs]), np.arange(width)
        return np.add.outer(rows * width, across).ravel(), texts.take(np.add.outer(starts + stubs, across).ravel())
