"""Sources that are read whole, as rows of texts: a sheet, or a text file that holds several tables."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from hugetab.errors import InputError
from hugetab.options import InputOptions
from hugetab.plain import Json
from hugetab.reading import notices
from hugetab.reading.formats import footer, header, printed
from hugetab.reading.formats.footer import Rows
from hugetab.reading.source import Batch, Spec, fold
from hugetab.reading.stored import FileSource
from hugetab.reading.values import blank_rows
from hugetab.tables.columns import free_name


class Grid(FileSource):
    def rows(self) -> Rows:
        raise NotImplementedError

    def settle(self, options: InputOptions, wanted: Sequence[str]) -> None:
        """Find the columns, and the rows of each table."""
        rows, skip = [[field.strip() for field in row] for row in self.rows()], options.skip or 0
        said = len(self.notices)
        # The names that are wanted would lead to a later table, and those above it would not be counted.
        first_names = [header.by_place(0)] if options.table else wanted
        found = header.settle_columns(self, rows[skip : skip + header.SAMPLE_ROWS], options, first_names)
        blocks = [] if options.columns else printed.blocks(rows, skip + found.above, found.size)
        self.labels: dict[str, list[str]] = {}  # for each table
        if options.table:
            if options.table > max(len(blocks), 1):
                raise InputError(f"input.table: {self.name} holds {max(len(blocks), 1)} table(s). Lower it.")
            if len(blocks) > 1:
                _, skip, stop = blocks[options.table - 1]
                rows, blocks, options = rows[:stop], [], options.model_copy(update={"skip": skip})
            del self.notices[said:]
            found = header.settle_columns(self, rows[skip : skip + header.SAMPLE_ROWS], options, wanted)
        self.fields, self.keeps_blanks = found.fields, found.keeps_blanks
        self.guesses |= {"skip": skip + found.above, "blank_rows": "keep" if self.keeps_blanks else "skip"}
        if len(blocks) > 1:
            self._join(rows, blocks, found)
            return
        last = rows[skip + found.first :][-header.SAMPLE_ROWS :]
        notes = last[found.footer.start(last) :]
        self.spans = [(skip + found.first, len(rows) - len(notes))]
        found.footer.report(self, footer.texts(notes))

    def _join(self, rows: Rows, blocks: Sequence[printed.Block], found: header.Header) -> None:
        headings = [[[fold(x) for x in row[1:] if x] for row in rows[b.header : b.header + found.size]] for b in blocks]
        if any(other != headings[0] for other in headings):
            starts = ", ".join(str(block.header + 1) for block in blocks[:10])
            raise InputError(
                f"{self.name} holds {len(blocks)} tables with different headers, in rows {starts}. "
                "Choose one with input.table, counting from 1."
            )
        self.spans = [(block.header + found.first - found.above, block.stop) for block in blocks]
        self.labels = {free_name(name, self.columns): x for name, x in printed.block_labels(rows, blocks).items()}
        self.keeps_blanks = False
        self.set_columns([*self.labels, *self.columns])
        self.guesses["tables"] = len(blocks)
        self.notices.append(notices.tables_joined(self.name, len(blocks), list(self.labels)))

    def plan(self) -> dict[str, Json]:
        return {"parts": [0]}

    def stored_batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        rows = self.rows()
        for number, (first, stop) in enumerate(self.spans):
            if stop > first:
                yield self._batch(rows[first:stop], first, number, columns)

    def _batch(self, rows: Rows, first: int, number: int, columns: Sequence[str]) -> Batch:
        width = len(self.fields)
        for k, row in enumerate(rows):
            if any(row[width:]) or (len(row) < width and any(row)):
                raise InputError(
                    f"{self.name}, row {first + k + 1}: {len(row)} fields where the header has {width}. "
                    "Mend the row, or check input.columns."
                )
        cells = zip(*(row[:width] if any(row) else [""] * width for row in rows), strict=True)
        table = pa.table({name: pa.array(x, pa.string()) for name, x in zip(self.fields, cells, strict=True) if name})
        blank = None if self.keeps_blanks else blank_rows(table)
        kept = range(len(table)) if blank is None else (~blank).nonzero()[0].tolist()
        for name, labels in self.labels.items():
            table = table.append_column(name, pa.repeat(labels[number], len(table)))
        chosen = table.select(columns).take(pa.array(kept, pa.int64()))
        return Batch(chosen, lambda row: f"row {first + kept[row] + 1}", {"blank": len(table) - len(chosen)})
