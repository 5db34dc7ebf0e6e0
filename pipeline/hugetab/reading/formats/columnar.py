"""Parquet and Arrow files."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hugetab.plain import Json
from hugetab.reading.source import Batch, Spec, batch_rows, numbered
from hugetab.reading.stored import FileSource, Stored
from hugetab.sizes import narrowed

PART_ROWS = 1 << 21


class Columnar(FileSource):
    def __init__(self, stored: Stored) -> None:
        super().__init__(stored)
        schema = self.schema()
        self.set_columns([name for name in schema.names if not name.startswith("__index_level_")])
        # Asking for a dictionary would discard the order of a column that is one already.
        self.as_stored = {x.name for x in schema if getattr(x.type, "ordered", False) or x.type.num_fields}
        self.has_pandas_types = bool(re.search(rb'"(period|interval)\[', (schema.metadata or {}).get(b"pandas", b"")))

    def schema(self) -> pa.Schema:
        raise NotImplementedError

    def declare_types(self) -> None:
        """Arrow reads pandas's periods as bare numbers, until pandas has declared them in this process."""
        if self.has_pandas_types:
            import pandas.core.arrays.arrow.extension_types  # noqa: F401

    @property
    def part_rows(self) -> int:
        return narrowed(PART_ROWS, self.width)


class Parquet(Columnar):
    @contextmanager
    def _file(self, labels: Sequence[str] = (), metadata: pq.FileMetaData | None = None) -> Iterator[pq.ParquetFile]:
        with self.reading("Parquet", pa.ArrowException, OSError, KeyError, ValueError) as source:
            yield pq.ParquetFile(
                source,
                metadata=metadata,
                read_dictionary=list(labels),
                pre_buffer=False,
                coerce_int96_timestamp_unit="us",  # nanoseconds overflow after the year 2262
            )

    def schema(self) -> pa.Schema:
        with self._file() as file:
            return file.schema_arrow

    def plan(self) -> dict[str, Json]:
        """Parts are ranges of rows: runs of small row groups, or slices of a very large one."""
        with self._file() as file:
            sizes = [file.metadata.row_group(k).num_rows for k in range(file.metadata.num_row_groups)]
        bounds, stop = [0], 0
        for size in sizes:
            stop += size
            while stop - bounds[-1] > 4 * self.part_rows:
                bounds.append(bounds[-1] + 2 * self.part_rows)
            if stop - bounds[-1] >= self.part_rows:
                bounds.append(stop)
        return {"parts": [[a, b] for a, b in zip(bounds, [*bounds[1:], stop], strict=True) if b > a]}

    def stored_batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        start, stop = part
        self.declare_types()
        with self._file() as file:
            metadata = file.metadata
        firsts = np.cumsum([0, *(metadata.row_group(k).num_rows for k in range(metadata.num_row_groups))]).tolist()
        groups = [k for k, (first, end) in enumerate(pairwise(firsts)) if end > start and first < stop]
        labels = set(columns) - self.as_stored - _delta_encoded(metadata, groups)
        with self._file(sorted(labels), metadata) as file:
            for group in groups:
                first = firsts[group]
                for rows in file.iter_batches(batch_rows(len(columns)), [group], columns, use_threads=False):
                    skip = max(start - first, 0)
                    if skip < rows.num_rows:
                        yield _batch(rows.slice(skip, stop - first - skip), columns, first + skip)
                    first += rows.num_rows
                    if first >= stop:
                        return


def _delta_encoded(metadata: pq.FileMetaData, groups: Sequence[int]) -> set[str]:
    """Arrow cannot read these columns as dictionaries."""
    chunks = (group.column(k) for group in map(metadata.row_group, groups) for k in range(group.num_columns))
    return {chunk.path_in_schema for chunk in chunks if any(name.startswith("DELTA") for name in chunk.encodings)}


def _batch(rows: pa.RecordBatch, columns: Sequence[str], first: int) -> Batch:
    return Batch(pa.table({name: rows.column(name) for name in columns}), numbered(first))


class Arrow(Columnar):
    @contextmanager
    def _file(self) -> Iterator[pa.RecordBatchFileReader | pa.RecordBatchStreamReader]:
        with self.reading("Arrow or Feather 2", pa.ArrowException, OSError, ValueError) as source:
            stream = pa.memory_map(source) if isinstance(source, str) else source
            is_file = stream.read(6) == b"ARROW1"
            stream.seek(0)
            yield pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)

    def _record_batches(
        self, reader: pa.RecordBatchFileReader | pa.RecordBatchStreamReader, start: int = 0
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        if isinstance(reader, pa.ipc.RecordBatchFileReader):
            return ((k, reader.get_batch(k)) for k in range(start, reader.num_record_batches))
        return ((k, rows) for k, rows in enumerate(reader) if k >= start)

    def schema(self) -> pa.Schema:
        with self._file() as reader:
            return reader.schema

    def plan(self) -> dict[str, Json]:
        """A part is its first record batch, the one after its last, and its first row."""
        parts: list[list[int]] = []
        done = 0
        with self._file() as reader:
            for k, rows in self._record_batches(reader):
                if not parts or done - parts[-1][2] >= self.part_rows:
                    parts.append([k, k, done])
                parts[-1][1], done = k + 1, done + rows.num_rows
        return {"parts": parts}

    def stored_batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        start, stop, first = part
        self.declare_types()
        with self._file() as reader:
            for k, rows in self._record_batches(reader, start):
                if k >= stop:
                    return
                for skip in range(0, rows.num_rows, size := batch_rows(len(columns))):
                    yield _batch(rows.slice(skip, size), columns, first + skip)
                first += rows.num_rows
