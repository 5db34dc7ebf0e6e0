"""Spreadsheets. A sheet holds a million rows at most, so it is one part."""

import datetime
from collections.abc import Iterator, Sequence

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from hugetab.errors import InputError, suggest
from hugetab.options import InputOptions
from hugetab.plain import Json
from hugetab.reading.formats import header
from hugetab.reading.source import Batch, Spec
from hugetab.reading.stored import FileSource, Stored
from hugetab.reading.values import blank_rows
from hugetab.wording import some


class Excel(FileSource):
    def __init__(self, stored: Stored, options: InputOptions, wanted: Sequence[str]) -> None:
        super().__init__(stored)
        with self.reading("a spreadsheet", CalamineError) as source:
            book = CalamineWorkbook.from_object(source)
            filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
        if options.sheet and options.sheet not in book.sheet_names:
            raise InputError(f"{self.name} has no sheet {options.sheet!r}. {suggest(options.sheet, book.sheet_names)}")
        if not options.sheet and len(filled) > 1:
            raise InputError(f"{self.name} has data on the sheets {some(filled)}. Choose one with input.sheet.")
        self.sheet = options.sheet or (filled or book.sheet_names)[0]
        skip = options.skip or 0
        rows = [[_text(cell).strip() for cell in row] for row in self._rows(skip + header.SAMPLE_ROWS)[skip:]]
        self.fields, first = header.settle_columns(self, rows, options, wanted)
        self.first = skip + first
        self.keeps_blanks = header.keeps_blank_rows(self.fields, rows[first:], options)
        blanks = "keep" if self.keeps_blanks else "skip"
        self.guesses |= {"sheet": self.sheet, "skip": self.first - (not options.columns), "blank_rows": blanks}

    def _rows(self, most: int | None = None) -> Sequence[Sequence[object]]:
        with self.reading("a spreadsheet", CalamineError) as source:
            sheet = CalamineWorkbook.from_object(source).get_sheet_by_name(self.sheet)
            return list(sheet.to_python(skip_empty_area=False, nrows=most))

    def plan(self) -> dict[str, Json]:
        return {"parts": [self.sheet]}

    def batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        cells = list(zip(*self._rows()[self.first :], strict=True))
        if not cells:
            return
        if len(cells) != len(self.fields):
            raise InputError(f"{self.name} has {len(cells)} columns, but input.columns names {len(self.fields)}.")
        named = {name: column for name, column in zip(self.fields, cells, strict=True) if name}
        table = pa.table({name: pa.array(map(_text, column), pa.string()) for name, column in named.items()})
        blank = None if self.keeps_blanks else blank_rows(table)
        kept = range(len(table)) if blank is None else (~blank).nonzero()[0].tolist()
        rows = table.select(columns).take(pa.array(kept, pa.int64()))
        yield Batch(rows, lambda row: f"row {self.first + kept[row] + 1}", {"blank": len(table) - len(rows)})


def _text(cell: object) -> str:
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return str(cell)
