"""Delimited text that holds one table below another."""

from collections.abc import Sequence

from hugetab.errors import InputError
from hugetab.options import InputOptions
from hugetab.reading.formats import header
from hugetab.reading.formats.delimited import Delimited
from hugetab.reading.formats.footer import Rows
from hugetab.reading.formats.grid import Grid

MOST_BYTES = 1 << 26  # since it is read whole


class SeveralTables(Grid):
    def __init__(self, text: Delimited, options: InputOptions, wanted: Sequence[str]) -> None:
        super().__init__(text.stored)
        self.text, self.delimiter = text, text.delimiter
        text.notices.clear()
        text.adopt({"encoding": text.plan()["encoding"], "parts": []})
        self.notices += text.notices
        self.guesses |= {key: text.guesses[key] for key in ("encoding", "delimiter") if key in text.guesses}
        self.settle(options, wanted)

    def rows(self) -> Rows:
        with self.text.stream() as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise InputError(f"{self.name} holds several tables in over {MOST_BYTES >> 20} MiB. Give each a file.")
        text = self.text.utf8(data, 0).decode().lstrip("\ufeff").removesuffix("\x1a")
        return header.parse(text, self.text.delimiter, None)[0]
