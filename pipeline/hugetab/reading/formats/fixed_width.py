"""Fixed-width text. In a hierarchical file each person takes the fields of the household above."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab import files
from hugetab.errors import InputError, suggest
from hugetab.options import InputOptions
from hugetab.reading.formats.codebook import Codebook, Field, number_text, read_ddi
from hugetab.reading.formats.text import TextSource
from hugetab.reading.source import Batch, Spec
from hugetab.reading.stored import Stored


class FixedWidth(TextSource):
    def __init__(self, stored: Stored, options: InputOptions) -> None:
        if options.codebook:
            self.book = read_ddi(files.absolute(options.codebook))
        elif options.positions:
            self.book = Codebook({name: Field(first - 1, last) for name, (first, last) in options.positions.items()})
        else:
            raise InputError(f"{stored.name}: fixed-width data needs input.codebook or input.positions.")
        super().__init__(stored, options, self.book.encoding)
        self.head = b""
        self.companions = [Stored.at(files.absolute(options.codebook))] if options.codebook else []
        self.declared = not options.codebook
        self.unit = None
        fields = dict(self.book.fields)
        if self.book.type_field:
            types = sorted({kind for field in fields.values() for kind in field.record_types})
            self.unit = self.guesses["record_type"] = options.record_type or ("P" if "P" in types else types[0])
            if self.unit not in types:
                raise InputError(f"input.record_type: {self.unit!r} is not in the codebook. {suggest('', types)}")
            above = {self.unit, self.book.top_type, *(["P"] if self.unit != self.book.top_type else [])}
            fields = {name: field for name, field in fields.items() if above & set(field.record_types)}
        self.set_columns(list(fields))
        self.value_labels = {name: field.labels for name, field in fields.items() if field.labels}

    def cut(self, data: bytes, offset: int, final: bool) -> int:
        if final or not self.book.type_field:
            return super().cut(data, offset, final)
        start = self.book.fields[self.book.type_field].start
        household = re.match(rb"(?s:.*)[\r\n](?=[^\r\n]{%d}%b)" % (start, str(self.book.top_type).encode()), data)
        return household.end() if household else 0

    def batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        for offset, data in self.blocks(part):
            text = pa.array([data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")], pa.binary()).cast(pa.string())
            lines = pc.split_pattern(text, "\n").flatten()
            numbers = np.flatnonzero(pc.utf8_length(pc.utf8_trim_whitespace(lines)))
            lines = lines.take(numbers)
            place = partial(self._place, offset, numbers)
            owners = self._owners(lines, place)
            rows = owners[self.unit]
            table = {}
            for name in columns:
                field = self.book.fields[name]
                kind = next(k for k in (self.unit, "P", self.book.top_type) if k is None or k in field.record_types)
                table[name] = _read(lines.take(owners[kind]), field)
            yield Batch(pa.table(table), partial(self._place, offset, numbers[rows]), {"other": len(lines) - len(rows)})

    def _owners(self, lines: pa.Array, place: Callable[[int], str]) -> dict[str | None, np.ndarray]:
        """For each record type, the latest line of that type at or above each counted record."""
        everything = np.arange(len(lines))
        if not self.book.type_field:
            self._check_lengths(lines, everything, list(self.book.fields.values()), place)
            return {None: everything}
        kinds = _read(lines, self.book.fields[self.book.type_field]).cast(pa.string()).to_numpy(zero_copy_only=False)
        types = {kind for field in self.book.fields.values() for kind in field.record_types}
        if len(odd := np.flatnonzero(~np.isin(kinds, list(types)))):
            raise InputError(f"{self.name}, {place(odd[0])}: {kinds[odd[0]]!r} is no record type of the codebook.")
        if len(lines) and kinds[0] != self.book.top_type:
            raise InputError(f"{self.name}, {place(0)}: a record comes before its household. Copy the file again.")
        owners: dict[str | None, np.ndarray] = {}
        for kind in types:
            fields = [field for field in self.book.fields.values() if kind in field.record_types]
            self._check_lengths(lines, everything[kinds == kind], fields, place)
            owners[kind] = np.maximum.accumulate(np.where(kinds == kind, everything, 0))[kinds == self.unit]
        return owners

    def _check_lengths(
        self, lines: pa.Array, rows: np.ndarray, fields: Sequence[Field], place: Callable[[int], str]
    ) -> None:
        # Editors trim the blanks at a line's end, so by declared positions the last field may be short or absent.
        needed = max(field.start if self.declared else field.stop for field in fields)
        lengths = pc.utf8_length(lines).to_numpy()[rows]
        wrong = lengths < needed
        if self.declared:
            wrong = lengths <= max((field.start for field in fields if field.start < needed), default=-1)
        if not self.declared and not self.book.type_field:
            wrong |= pc.utf8_length(pc.utf8_rtrim_whitespace(lines)).to_numpy()[rows] > needed
        if wrong.any():
            at = int(np.argmax(wrong))
            raise InputError(
                f"{self.name}, {place(rows[at])}: the record has {lengths[at]} characters, but its layout has "
                f"{max(field.stop for field in fields)}. "
                "Check that the layout belongs to this file, and that it is whole."
            )

    def _place(self, offset: int, numbers: np.ndarray, row: int) -> str:
        return f"line {self.line_at(offset) + numbers[row]}"


def _read(lines: pa.Array, field: Field) -> pa.Array:
    column = pc.utf8_trim_whitespace(pc.utf8_slice_codeunits(lines, field.start, field.stop)).dictionary_encode()
    if not field.numeric:
        return column
    texts = [number_text(code, field.decimals) for code in column.dictionary.to_pylist()]
    return pa.DictionaryArray.from_arrays(column.indices, pa.array(texts, pa.string()))
