"""Spreadsheets. A sheet holds a million rows at most, so it is one part."""

import datetime
from collections.abc import Sequence

from python_calamine import CalamineError, CalamineWorkbook

from hugetab.errors import InputError, suggest
from hugetab.options import InputOptions
from hugetab.reading.formats.footer import Rows
from hugetab.reading.formats.grid import Grid
from hugetab.reading.stored import Stored
from hugetab.wording import some


class Excel(Grid):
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
        self.settle(options, wanted)
        self.guesses["sheet"] = self.sheet

    def rows(self) -> Rows:
        with self.reading("a spreadsheet", CalamineError, ValueError) as source:
            sheet = CalamineWorkbook.from_object(source).get_sheet_by_name(self.sheet)
            return [list(map(_text, row)) for row in sheet.to_python(skip_empty_area=False)]


def _text(cell: object) -> str:
    if isinstance(cell, str):
        return cell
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
