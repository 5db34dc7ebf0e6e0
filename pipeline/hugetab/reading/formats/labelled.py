"""SPSS, Stata and SAS files, with their value labels and user-defined missing values."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyreadstat

from hugetab.options import InputOptions
from hugetab.plain import Json
from hugetab.reading.source import Batch, Spec, batch_rows, numbered
from hugetab.reading.stored import FileSource, Stored

_one_at_a_time = threading.Lock()  # ReadStat's file-object bridge is not known to be thread-safe


class Labelled(FileSource):
    def __init__(self, stored: Stored, options: InputOptions, kind: str, name: str) -> None:
        super().__init__(stored)
        usual = {"spss": "read_sav", "stata": "read_dta", "sas": "read_sas7bdat"}[kind]
        self.reader = {".por": "read_por", ".xpt": "read_xport"}.get(name[-4:], usual)
        self.kind, self.settings = kind, {"encoding": options.encoding} if options.encoding else {}
        meta = self._read(metadataonly=True)[1]  # the rows come with user-defined missing values already blank
        self.rows = meta.number_rows
        self.set_columns(meta.column_names)
        for column in self.columns:
            labels = {_text(code): str(x) for code, x in meta.variable_value_labels.get(column, {}).items()}
            self.value_labels[column] = labels

    def _read(self, **settings: Any) -> tuple[Any, Any]:
        errors = pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError
        with self.reading(self.kind.upper(), *errors) as source, _one_at_a_time:
            return getattr(pyreadstat, self.reader)(source, **self.settings, **settings)

    def plan(self) -> dict[str, Json]:
        """A part is a first row and a number of rows; that is None where the header does not give it."""
        if self.rows is None or self.rows < 0:
            return {"parts": [[0, None]]}
        size = batch_rows(len(self.columns))
        return {"parts": [[first, min(size, self.rows - first)] for first in range(0, self.rows, size)]}

    def batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        first, count = part
        size = count or batch_rows(len(columns))
        while True:
            frame = self._read(usecols=list(columns), row_offset=first, row_limit=size)[0]
            if len(frame):
                yield Batch(pa.Table.from_pandas(frame, preserve_index=False, nthreads=1), numbered(first))
            if count or len(frame) < size:
                return
            first += size


def _text(code: object) -> str:
    return str(int(code)) if isinstance(code, float) and code.is_integer() else str(code).strip()
