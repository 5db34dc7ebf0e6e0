"""Delimited text. Every field is read as text: type inference would merge `007` with `7` and lose `NA`."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from hugetab.errors import InputError
from hugetab.options import InputOptions
from hugetab.plain import Json
from hugetab.reading.formats import footer, header, printed
from hugetab.reading.formats.text import HEAD_BYTES, LINE_END, TextSource, last_line_end
from hugetab.reading.source import Batch, Spec
from hugetab.reading.stored import Stored


def _holds_several(text: str, delimiter: str, rows: footer.Rows, found: header.Header) -> bool:
    """Tables, in the head of the file. Beyond its first rows only the same header again is looked for."""
    if len(rows) == header.SAMPLE_ROWS and text.count(max(rows[found.above], key=len)) > 1:
        rows = header.parse(text, delimiter, None)[0]
    return len(printed.blocks(rows, found.above, found.size)) > 1


class Delimited(TextSource):
    delimiter: str

    def __init__(self, stored: Stored, options: InputOptions, wanted: Sequence[str]) -> None:
        super().__init__(stored, options)
        text = self.head_text()
        given = "\t" if options.delimiter in ("tab", "\\t") else options.delimiter
        self.delimiter = given or header.find_delimiter(text, wanted)
        if re.match(r'"?sep=."?[\r\n]', text):
            self.skip_lines(1)
            text = self.head_text()
        rows, lines = header.parse(text, self.delimiter)
        found = header.settle_columns(self, rows, options, wanted)
        self.fields, self.footer, self.keeps_blanks = found.fields, found.footer, found.keeps_blanks
        self.holds_several = not options.columns and _holds_several(text, self.delimiter, rows, found)
        self.skip_lines(lines[found.first - 1] if found.first else 0)
        self.head = b""
        if not given:
            self.guesses["delimiter"] = self.delimiter
        if options.skip is None and not options.columns:
            self.guesses["skip"] = lines[found.above - 1] if found.above else 0
        if not options.blank_rows:
            self.guesses["blank_rows"] = "keep" if self.keeps_blanks else "skip"

    def first_rows(self, columns: Sequence[str]) -> dict[str, set[str]]:
        """Without Arrow where that can be, since `hugetab check` would spend half its time loading it."""
        if self.layouts:
            return super().first_rows(columns)
        with self.stream(self.start) as file:
            data = file.read(HEAD_BYTES)
        encoding = "utf-8" if self.transcoded else self.encoding or "utf-8"
        rows = header.parse(data.decode(encoding, "replace"), self.delimiter, None)[0]
        end = -1 if len(data) == HEAD_BYTES else self.footer.start(rows)
        rows = [row for row in rows[:end] if len(row) == len(self.fields) and any(row)]
        return {name: {row[k] for row in rows} for name in columns for k in [self.fields.index(name)]}

    def notes_below(self, tail: bytes, offset: int) -> tuple[int, list[str]]:
        encoding = "utf-8" if self.transcoded else self.encoding or "utf-8"
        rows, ends = header.parse(tail.decode(encoding, "replace").removesuffix("\x1a"), self.delimiter, None)
        end = self.footer.start(rows)
        if end == len(rows):
            return len(tail), []
        line_ends = [0, *(line.end() for line in LINE_END.finditer(tail))]
        return line_ends[ends[end - 1] if end else 0], footer.texts(rows[end:])

    def adopt(self, plan: Mapping[str, Json]) -> None:
        super().adopt(plan)
        self.footer.report(self, plan.get("notes", ()))

    def cut(self, data: bytes, offset: int, final: bool) -> int:
        data = self._unescaped(data)
        if b'"' not in data:
            return len(data) if final else last_line_end(data)
        import numpy as np

        from hugetab.reading.formats import quotes

        end, opened = quotes.scan(np.frombuffer(data, np.uint8), ord(self.delimiter))
        if final and opened >= 0:
            raise InputError(
                f"{self.name}, line {self.line_at(offset + opened)}: a quote opens and is never closed. "
                "Close it; if the file was cut short, copy it again."
            )
        return len(data) if final else int(end)

    def stored_batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        for offset, data in self.blocks(part):
            if data.isspace() or not data:
                continue
            place = partial(self._place, offset, data)
            plain = self._unpad_quotes(self._unescaped(data))
            table, skipped = self._parse(plain, columns, partial(self._ragged, offset, data))
            yield Batch(table, place, {"blank": skipped})

    def _unescaped(self, data: bytes) -> bytes:
        """R's write.table puts a backslash before a quote inside a text."""
        return data.replace(b'\\"', b'""') if self.delimiter == " " else data

    def _unpad_quotes(self, data: bytes) -> bytes:
        """Arrow sees a quote only as a field's first byte."""
        if self.delimiter == " " or b'"' not in data or b' "' not in data:
            return data
        field_start = b"(?:^|(?<=[\r\n" + re.escape(self.delimiter.encode()) + b"]))"
        return re.sub(field_start + rb' *("[^"]*(?:""[^"]*)*")', rb"\1", data)

    def _parse(self, data: bytes, columns: Sequence[str], ragged: Callable[[], InputError]) -> tuple[Any, int]:
        import pyarrow as pa
        from pyarrow import csv

        from hugetab.reading.values import blank_rows

        names = [name or f"\0{k}" for k, name in enumerate(self.fields)]
        spacing = self.delimiter + ' \t"'

        def read(chosen: Sequence[str], handler: Any = None) -> Any:
            return csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=handler),
                csv.ConvertOptions(
                    include_columns=list(chosen),
                    column_types=dict.fromkeys(chosen, pa.dictionary(pa.int32(), pa.string())),
                    null_values=[],
                    check_utf8=False,
                ),
            )

        short: list[int] = []

        def pass_blank(row: Any) -> str:
            short.append(row.number)
            return "error" if row.text.strip(spacing) else "skip"

        try:
            table = read(columns, pass_blank)
        except pa.ArrowInvalid:
            raise ragged() from None
        skipped = len(short)
        if not self.keeps_blanks and (blank := blank_rows(table)) is not None:
            if len(columns) < len(names):
                blank = blank_rows(read(names, pass_blank))
            if blank is not None:
                table, skipped = table.filter(~blank), skipped + int(blank.sum())
        return table, skipped

    def _records(self, offset: int, data: bytes) -> Iterator[tuple[int, list[str]]]:
        """The first line and the fields of each record that becomes a row; slow, and for messages only."""
        rows, ends = header.parse(data.decode(), self.delimiter, None)
        first = self.line_at(offset)
        for row, before in zip(rows, [0, *ends], strict=False):
            if any(row) or (self.keeps_blanks and len(row) == len(self.fields)):
                yield first + before, row

    def _place(self, offset: int, data: bytes, row: int) -> str:
        lines = [line for line, _ in self._records(offset, data)]
        return f"line {lines[row]}" if row < len(lines) else f"after line {self.line_at(offset)}"

    def _ragged(self, offset: int, data: bytes) -> InputError:
        self.check_unchanged()
        for line, row in self._records(offset, data):
            if len(row) != len(self.fields):
                return InputError(
                    f"{self.name}, line {line}: {len(row)} fields where the header has {len(self.fields)}: "
                    f"{self.delimiter.join(row)[:80]!r}. Mend the row, quote fields that hold {self.delimiter!r}, "
                    "or set input.delimiter and input.skip; if these are notes below the table, input.footer_rows; "
                    "if another table begins here, input.table."
                )
        return InputError(f"{self.name}: the text after line {self.line_at(offset)} is not delimited data. Mend it.")
