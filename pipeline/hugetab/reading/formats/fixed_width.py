"""Fixed-width text. In a hierarchical file each record takes the fields of those that it stands under."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.errors import InputError
from hugetab.options import InputOptions
from hugetab.reading.formats import hierarchy
from hugetab.reading.formats.codebook import Codebook, Field, number_text
from hugetab.reading.formats.text import LINE_END, TextSource
from hugetab.reading.source import Batch, Spec
from hugetab.reading.stored import Stored


class FixedWidth(TextSource):
    def __init__(self, stored: Stored, options: InputOptions, book: Codebook | None) -> None:
        if not (book or options.positions):
            raise InputError(f"{stored.name}: fixed-width data needs input.codebook or input.positions.")
        self.book = book or Codebook({name: Field(at[0] - 1, at[1]) for name, at in options.positions.items()})
        if unplaced := [name for name, field in self.book.fields.items() if field.stop <= field.start]:
            raise InputError(f"The codebook gives no position for {unplaced[0]}. Set input.format or input.positions.")
        super().__init__(stored, options, self.book.encoding)
        self.skip_lines(self.book.skip if options.skip is None else 0)
        self.lineage: list[str] = []  # the counted type of record, and those that it stands under
        fields = self.book.fields
        if self.book.type_field:
            marks = fields[self.book.type_field]
            types = [line[marks.start : marks.stop].strip() for line in self.head_text().splitlines()]
            self.lineage = hierarchy.lineage(self.book, types, options.record_type, self.name)
            self.guesses["record_type"] = self.lineage[0]
            fields = {name: field for name, field in fields.items() if set(self.lineage) & set(field.record_types)}
        elif options.record_type:
            raise InputError(f"input.record_type: {self.name} has one type of record. Leave it out.")
        self.head = b""
        self.record_length = self._unended_length()
        self.set_columns(list(fields))

    def _unended_length(self) -> int | None:
        """Of a record, if the codebook gives it and the file has no line ends between records."""
        if not (length := self.book.record_length):
            return None
        with self.stream(self.start) as file:
            is_ended = LINE_END.search(file.read(2 * length))
        if not is_ended and self.transcoded:
            raise InputError(
                f"{self.name} has no line ends, and cannot be read so in {self.encoding}. Save it as UTF-8."
            )
        return None if is_ended else length

    def _lines(self, offset: int, data: bytes) -> tuple[pa.Array, str | None]:
        """Where positions count bytes, each byte is made a character; the encoding that undoes this is given too."""
        encoding = self.encoding or "utf-8"
        is_bytewise = self.book.in_bytes and not data.isascii() and not encoding.startswith(("utf-16", "utf-32"))
        if is_bytewise:
            data = data.decode().encode(encoding)
        if self.record_length:
            data = self._with_line_ends(offset, data.rstrip(b"\r\n"), self.record_length)
        if is_bytewise:
            data = data.decode("latin-1").encode()
        text = pa.array([data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")], pa.binary()).cast(pa.string())
        return pc.split_pattern(text, "\n").flatten(), encoding if is_bytewise else None

    def _with_line_ends(self, offset: int, data: bytes, length: int) -> bytes:
        if len(data) % length:
            raise InputError(
                f"{self.name}, record {(offset + len(data) - self.start) // length + 1}: it is short of the {length} "
                "bytes that the codebook's lrecl gives. Check that it belongs to this file, and that the file is whole."
            )
        return np.insert(np.frombuffer(data, np.uint8).reshape(-1, length), length, ord("\n"), axis=1).tobytes()

    def column(self, name: str) -> str:
        if not self.find(name) and name in self.book.fields:
            raise InputError(
                f"{self.name}: {name} belongs to records of type {self.book.fields[name].record_types[0]}, and those "
                f"of type {self.lineage[0]}, which are counted, do not stand under them. Set input.record_type."
            )
        return super().column(name)

    def cut(self, data: bytes, offset: int, final: bool) -> int:
        if self.record_length and not final:
            return len(data) - len(data) % self.record_length
        if final or not self.book.type_field:
            return super().cut(data, offset, final)
        start, top = self.book.fields[self.book.type_field].start, re.escape(self.lineage[-1].encode())
        household = re.match(rb"(?s:.*)[\r\n](?=[^\r\n]{%d} *%b)" % (start, top), data)
        return household.end() if household else 0

    def stored_batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        for offset, data in self.blocks(part):
            lines, encoding = self._lines(offset, data)
            numbers = np.flatnonzero(pc.utf8_length(pc.utf8_trim_whitespace(lines)))
            lines = lines.take(numbers)
            owners = self._owners(lines, partial(self._place, offset, numbers))
            rows, table = owners[0], {}
            for name in columns:
                field = self.book.fields[name]
                level = next((k for k, kind in enumerate(self.lineage) if kind in field.record_types), 0)
                try:
                    table[name] = _read(lines.take(owners[level]), field, encoding)
                except UnicodeError:
                    raise InputError(
                        f"{self.name}: {name} ends inside a letter, since its codebook counts bytes. If the file was "
                        "saved again in another encoding, use the original, or give the columns with input.positions."
                    ) from None
            yield Batch(pa.table(table), partial(self._place, offset, numbers[rows]), {"other": len(lines) - len(rows)})

    def _owners(self, lines: pa.Array, place: Callable[[int], str]) -> list[np.ndarray]:
        """For each type of the lineage, the latest line of that type at or above each counted record."""
        everything = np.arange(len(lines))
        if not self.book.type_field:
            self._check_lengths(lines, everything, list(self.book.fields.values()), place)
            return [everything]
        marks = replace(self.book.fields[self.book.type_field], numeric=False)
        kinds = _read(lines, marks).cast(pa.string()).to_numpy(zero_copy_only=False)
        types = {kind for field in self.book.fields.values() for kind in field.record_types}
        if len(odd := np.flatnonzero(~np.isin(kinds, list(types)))):
            raise InputError(f"{self.name}, {place(odd[0])}: {kinds[odd[0]]!r} is no record type of the codebook.")
        for kind in sorted(types):
            fields = [field for field in self.book.fields.values() if kind in field.record_types]
            self._check_lengths(lines, everything[kinds == kind], fields, place)
        is_counted = kinds == self.lineage[0]
        owners = [np.maximum.accumulate(np.where(kinds == kind, everything, -1))[is_counted] for kind in self.lineage]
        for kind, (inner, outer) in zip(self.lineage[1:], pairwise(owners), strict=True):
            if len(orphans := np.flatnonzero((outer < 0) | (outer > inner))):
                raise InputError(
                    f"{self.name}, {place(owners[0][orphans[0]])}: a record comes before its household, or lacks "
                    f"another that it stands under (type {kind} or below). Copy the file again."
                )
        return owners

    def _check_lengths(
        self, lines: pa.Array, rows: np.ndarray, fields: Sequence[Field], place: Callable[[int], str]
    ) -> None:
        # Editors trim the blanks at a line's end, so by declared positions the last field may be short or absent.
        needed = max(field.stop if self.book.is_whole else field.start for field in fields)
        lengths = pc.utf8_length(lines).to_numpy()[rows]
        wrong = lengths < needed
        if not self.book.is_whole:
            wrong = lengths <= max((field.start for field in fields if field.start < needed), default=-1)
        if self.book.is_whole and not self.book.type_field:
            wrong |= pc.utf8_length(pc.utf8_rtrim_whitespace(lines)).to_numpy()[rows] > needed
        if wrong.any():
            at = int(np.argmax(wrong))
            raise InputError(
                f"{self.name}, {place(rows[at])}: the record has {lengths[at]} characters, but its layout has "
                f"{max(field.stop for field in fields)}. "
                "Check that the layout belongs to this file, and that it is whole."
            )

    def _place(self, offset: int, numbers: np.ndarray, row: int) -> str:
        if self.record_length:
            return f"record {(offset - self.start) // self.record_length + numbers[row] + 1}"
        return f"line {self.line_at(offset) + numbers[row]}"


def _read(lines: pa.Array, field: Field, encoding: str | None = None) -> pa.Array:
    cut = pc.utf8_slice_codeunits(lines, field.start, field.stop)
    column = (cut if encoding else pc.utf8_trim_whitespace(cut)).dictionary_encode()
    if encoding:
        decoded = [text.encode("latin-1").decode(encoding).strip() for text in column.dictionary.to_pylist()]
        column = pa.DictionaryArray.from_arrays(column.indices, pa.array(decoded, pa.string()))
    if not field.numeric:
        return column
    texts = [number_text(code, field.decimals) for code in column.dictionary.to_pylist()]
    return pa.DictionaryArray.from_arrays(column.indices, pa.array(texts, pa.string()))
