"""Text files: their encoding, and cutting them into blocks of whole records."""

import codecs
import io
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from hugetab.errors import InputError
from hugetab.options import InputOptions
from hugetab.plain import Json
from hugetab.reading import cursors, notices
from hugetab.reading.stored import FileSource, Stored, refuse_stand_in

HEAD_BYTES = 1 << 19
TAIL_BYTES = 1 << 16  # in which notes below the table are looked for
BLOCK_BYTES = 1 << 23
PART_BLOCKS = 8
STREAM_PART_BLOCKS = 48  # a worker must read a compressed stream up to its part, so those are longer
MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
LINE_END = re.compile(rb"\r\n|\r|\n")
FALLBACK = "cp1252"


class _Transcoded(io.RawIOBase):
    """A stream in some encoding, read as UTF-8."""

    def __init__(self, file: Any, encoding: str) -> None:
        self.file, self.decoder, self.ready = file, codecs.getincrementaldecoder(encoding)(), bytearray()

    def read(self, size: int = -1) -> bytes:
        while len(self.ready) < size:
            raw = self.file.read(max(size, 1 << 16))
            self.ready += self.decoder.decode(raw, final=not raw).encode()
            if not raw:
                break
        data = bytes(self.ready[:size])
        del self.ready[:size]
        return data


class TextSource(FileSource):
    """Offsets count the bytes of the stream that `stream` gives."""

    start = 0  # of the first record
    end = 0  # of the last, once that is known

    def __init__(self, stored: Stored, options: InputOptions, declared: str | None = None) -> None:
        super().__init__(stored)
        with stored.open() as file:
            head = file.read(4096)
        refuse_stand_in(self.name, head)
        self.encoding = named_encoding(options.encoding) or marked_encoding(head) or named_encoding(declared)
        # Where line ends, quotes and delimiters are plain ASCII bytes, a file can be cut without decoding it.
        self.transcoded = bool(self.encoding) and not re.match(
            r"utf-8|cp125|iso8859|ascii|mac|cp[48]", self.encoding or ""
        )
        self.guessed = options.encoding is None
        with self.stream() as file:
            self.head = file.read(HEAD_BYTES)
        if b"\0" in self.head:
            raise InputError(f"{self.name} is not text in a known encoding. Set input.format or input.encoding.")
        self.whole = len(self.head) < HEAD_BYTES
        if not self.whole:
            self.head = self.head[: max(self.head.rfind(b"\n"), self.head.rfind(b"\r")) + 1]
        self.start = len(codecs.BOM_UTF8) if self.head.startswith(codecs.BOM_UTF8) else 0
        self.skip_lines(options.skip or 0)

    def __getstate__(self) -> dict[str, Json]:
        return self.__dict__ | {"head": b""}

    def skip_lines(self, lines: int) -> None:
        for _ in range(lines):
            end = LINE_END.search(self.head, self.start)
            self.start = end.end() if end else len(self.head)
            if not end:
                break

    def head_text(self) -> str:
        data = self.head[self.start :]
        return self.utf8(data, self.start, self.encoding or ("utf-8" if is_utf8(data) else FALLBACK)).decode()

    @contextmanager
    def _from_start(self) -> Iterator[Any]:
        with self.stored.open() as file:
            try:
                yield _Transcoded(file, str(self.encoding)) if self.transcoded else file
            except UnicodeError as error:
                raise InputError(f"{self.name} is not valid {self.encoding} ({error}). Set input.encoding.") from None

    @contextmanager
    def stream(self, offset: int = 0, more_follows: bool = False) -> Iterator[Any]:
        if self.seekable:
            with self._from_start() as file:
                file.seek(offset)
                yield file
        else:
            key = (*self.stored.identity, self.transcoded and self.encoding)
            with cursors.at(key, offset, self._from_start, more_follows) as cursor:
                yield cursor

    @property
    def seekable(self) -> bool:
        return not (self.transcoded or self.stored.compression)

    def utf8(self, data: bytes, offset: int, encoding: str | None = None) -> bytes:
        encoding = encoding or self.encoding or "utf-8"
        if self.transcoded or data.isascii():
            return data
        try:
            return data.decode(encoding).encode()
        except UnicodeDecodeError as error:
            raise InputError(
                f"{self.name}, line {self.line_at(offset + error.start)}: the byte {data[error.start]:#x} is not "
                f"valid {encoding}. Set input.encoding to the file's encoding."
            ) from None

    def line_at(self, offset: int) -> int:
        """The number of the line that holds an offset. It reads the file, so it is for error messages only."""
        lines, last = 1, b""
        with self.stream() as file:
            for done in range(0, offset, BLOCK_BYTES):
                data = file.read(min(BLOCK_BYTES, offset - done))
                lines += data.count(b"\n") + data.count(b"\r") - (last + data).count(b"\r\n")
                last = data[-1:]
        return lines

    def cut(self, data: bytes, offset: int, final: bool) -> int:
        """The length of the longest run of whole records at the start of the data."""
        return len(data) if final else last_line_end(data)

    def notes_below(self, tail: bytes, offset: int) -> tuple[int, list[str]]:
        """The length of the file's last whole records without the notes that follow them, and those notes."""
        return len(tail), []

    def first_part(self) -> list[list[int]]:
        with self.stream(self.start) as file:
            data = file.read(HEAD_BYTES)
        if len(data) < HEAD_BYTES or not (length := self.cut(data, self.start, final=False)):
            plan = self.plan()
            self.encoding = plan["encoding"]
            return plan["parts"][:1]
        self.encoding = self.encoding or ("utf-8" if is_utf8(data[:length]) else FALLBACK)
        return [[self.start, self.start + length]]

    def _without_notes(self, bounds: list[int], last_blocks: Sequence[memoryview]) -> tuple[list[int], list[str]]:
        data = b"".join(last_blocks)
        tail = data[self.cut(data[:-TAIL_BYTES], bounds[-1] - len(data), final=False) :]
        start = bounds[-1] - len(tail)
        length, notes = self.notes_below(tail, start)
        return [bound for bound in bounds if bound < start + length] + [start + length], notes

    def plan(self) -> dict[str, Json]:
        """One pass finds the true ends of records, and whether the whole file is UTF-8."""
        bounds, rest, kinds, last_blocks = [self.start], b"", set(), list[memoryview]()
        with self.stream(self.start) as file:
            while True:
                more = file.read(BLOCK_BYTES)
                data = rest + more if rest else more
                length = self.cut(data, bounds[-1], final=not more)
                if length:
                    if self.encoding is None and not data.isascii() and not data[:length].isascii():
                        kinds |= _encodings(data[:length])
                    bounds.append(bounds[-1] + length)
                    last_blocks = [*(last_blocks if length < TAIL_BYTES else ()), memoryview(data)[:length]]
                elif len(data) > max(8 * BLOCK_BYTES, 1 << 24):
                    self.cut(data, bounds[-1], final=True)
                    raise InputError(f"{self.name}, line {self.line_at(bounds[-1])}: the record never ends. Mend it.")
                rest = data[length:]
                if not more:
                    break
                if rest and length and self.seekable:  # cheaper than copying the next block onto the remainder
                    file.seek(bounds[-1])
                    rest = b""
        if len(kinds) > 1:
            raise InputError(f"{self.name} mixes UTF-8 with another encoding. Save it in one, or set input.encoding.")
        bounds, notes = self._without_notes(bounds, last_blocks)
        step = PART_BLOCKS if self.seekable else STREAM_PART_BLOCKS
        parts = [bounds[k : k + step + 1] for k in range(0, len(bounds) - 1, step)]
        return {"parts": parts, "encoding": self.encoding or (kinds.pop() if kinds else "utf-8"), "notes": notes}

    def adopt(self, plan: Mapping[str, Json]) -> None:
        if self.encoding is None and plan["encoding"] == FALLBACK:
            self.notices.append(notices.encoding_guessed(self.name, FALLBACK))
        self.encoding, self.end = plan["encoding"], plan["parts"][-1][-1] if plan["parts"] else 0
        if self.guessed:
            self.guesses["encoding"] = self.encoding

    def blocks(self, part: list[int]) -> Iterator[tuple[int, bytes]]:
        """The offset and the UTF-8 bytes of each block of a part."""
        with self.stream(part[0], more_follows=part[-1] < self.end) as file:
            for start, stop in itertools.pairwise(part):
                data = file.read(stop - start)
                if stop == part[-1]:
                    data = data.removesuffix(b"\x1a")  # the DOS end-of-file mark
                yield start, self.utf8(data, start)


def last_line_end(data: bytes) -> int:
    return (data.rfind(b"\n") + 1) or (data.rfind(b"\r", 0, -1) + 1)


def named_encoding(encoding: str | None) -> str | None:
    try:
        b"a".decode(encoding or "ascii", "ignore")
        return encoding and codecs.lookup(encoding).name.removesuffix("-sig")
    except LookupError:
        raise InputError(f"input.encoding: {encoding!r} is unknown. Try utf-8, utf-16 or cp1252.") from None


def marked_encoding(head: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _encodings(data: bytes) -> set[str]:
    """UTF-8, the fallback, or both: lines of each kind, as when two files were joined."""
    if is_utf8(data):
        return {"utf-8"}
    # Accented Latin letters in UTF-8 begin with these bytes, which hardly occur so in a code page.
    return {FALLBACK, "utf-8"} if re.search(rb"\xc3[\x9f-\xbf]", data) else {FALLBACK}
