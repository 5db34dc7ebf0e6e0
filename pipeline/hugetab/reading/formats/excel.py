"""Spreadsheets. A sheet holds a million rows at most, so it is one part."""

import datetime
from collections.abc import Iterator, Sequence

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from hugetab.errors import InputError, suggest
from hugetab.options import InputOptions
from hugetab.plain import Json
from hugetab.reading.formats import footer, header
from hugetab.reading.source import Batch, Spec
from hugetab.reading.stored import FileSource, Stored
from hugetab.reading.values import blank_rows
from hugetab.wording import some


class Excel(FileSource):
    def __init__(self, stored: Stored, options: InputOptions, wanted: Sequence[str]) -> None:
        super().__init__(stored)
        with self.reading("a spreadsheet", CalamineError, ValueError) as source:
            book = CalamineWorkbook.from_object(source)
            filled = [name for name in book.sheet_names if book.get_sheet_by_name(name).height]
        if options.sheet and options.sheet not in book.sheet_names:
            raise InputError(f"{self.name} has no sheet {options.sheet!r}. {suggest(options.sheet, book.sheet_names)}")
        if not options.sheet and len(filled) > 1:
            raise InputError(f"{self.name} has data on the sheets {some(filled)}. Choose one with input.sheet.")
        self.sheet = options.sheet or (filled or book.sheet_names)[0]
        skip, cells = options.skip or 0, self._rows()
        rows = [[_text(cell).strip() for cell in row] for row in cells[skip : skip + header.SAMPLE_ROWS]]
        found = header.settle_columns(self, rows, options, wanted)
        self.fields, self.footer, self.keeps_blanks = found.fields, found.footer, found.keeps_blanks
        self.first, self.stop = skip + found.first, len(cells)
        last = [[_text(cell).strip() for cell in row] for row in cells[self.first :][-header.SAMPLE_ROWS :]]
        notes = last[self.footer.start(last) :]
        self.stop -= len(notes)
        self.footer.report(self, footer.texts(notes))
        blanks = "keep" if self.keeps_blanks else "skip"
        self.guesses |= {"sheet": self.sheet, "skip": skip + found.above, "blank_rows": blanks}

    def _rows(self) -> Sequence[Sequence[object]]:
        with self.reading("a spreadsheet", CalamineError, ValueError) as source:
            sheet = CalamineWorkbook.from_object(source).get_sheet_by_name(self.sheet)
            return list(sheet.to_python(skip_empty_area=False))

    def plan(self) -> dict[str, Json]:
        return {"parts": [self.sheet]}

    def stored_batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        cells = list(zip(*self._rows()[self.first : self.stop], strict=True))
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
    if isinstance(cell, datetime.timedelta) and cell.days > 0:
        hours, rest = divmod(round(cell.total_seconds()), 3600)
        return f"{hours}:{rest // 60:02}:{rest % 60:02}"
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return str(cell)
