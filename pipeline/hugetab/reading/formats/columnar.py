"""Parquet and Arrow files, with hive partitions."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hugetab.plain import Json
from hugetab.reading.source import Batch, Spec, batch_rows, numbered
from hugetab.reading.stored import FileSource, Stored
from hugetab.sizes import narrowed

PART_ROWS = 1 << 21
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class Columnar(FileSource):
    def __init__(self, stored: Stored, partition: Mapping[str, str]) -> None:
        super().__init__(stored)
        names = [name for name in self.stored_columns() if not name.startswith("__index_level_")]
        self.partition = {key: "" if x == HIVE_NULL else x for key, x in partition.items() if key not in names}
        self.set_columns([*names, *self.partition])

    def stored_columns(self) -> list[str]:
        raise NotImplementedError

    @property
    def part_rows(self) -> int:
        return narrowed(PART_ROWS, self.width)

    def batch(self, rows: pa.Table | pa.RecordBatch, columns: Sequence[str], first: int) -> Batch:
        def column(name: str) -> pa.Array:
            if name in self.partition:
                return pa.DictionaryArray.from_arrays(np.zeros(rows.num_rows, np.int32), [self.partition[name]])
            return rows.column(name)

        return Batch(pa.table({name: column(name) for name in columns}), numbered(first))


class Parquet(Columnar):
    @contextmanager
    def _file(self, labels: Sequence[str] = ()) -> Iterator[pq.ParquetFile]:
        with self.reading("Parquet", pa.ArrowException, OSError, KeyError) as source:
            yield pq.ParquetFile(source, read_dictionary=list(labels), pre_buffer=False)

    def stored_columns(self) -> list[str]:
        with self._file() as file:
            # Asking for a dictionary would discard the order of a column that is one already.
            self.ordered = {field.name for field in file.schema_arrow if getattr(field.type, "ordered", False)}
            return list(file.schema_arrow.names)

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

    def batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        start, stop = part
        stored = [name for name in columns if name not in self.partition]
        with self._file([name for name in stored if name not in self.ordered]) as file:
            first = 0
            for group in range(file.metadata.num_row_groups):
                end = first + file.metadata.row_group(group).num_rows
                if end > start:
                    for rows in file.iter_batches(batch_rows(len(columns)), [group], stored, use_threads=False):
                        skip = max(start - first, 0)
                        if skip < rows.num_rows:
                            yield self.batch(rows.slice(skip, stop - first - skip), columns, first + skip)
                        first += rows.num_rows
                        if first >= stop:
                            return
                first = end


class Arrow(Columnar):
    @contextmanager
    def _file(self) -> Iterator[pa.RecordBatchFileReader | pa.RecordBatchStreamReader]:
        with self.reading("Arrow or Feather 2", pa.ArrowException, OSError) as source:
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

    def stored_columns(self) -> list[str]:
        with self._file() as reader:
            return list(reader.schema.names)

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

    def batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        start, stop, first = part
        with self._file() as reader:
            for k, rows in self._record_batches(reader, start):
                if k >= stop:
                    return
                for skip in range(0, rows.num_rows, size := batch_rows(len(columns))):
                    yield self.batch(rows.slice(skip, size), columns, first + skip)
                first += rows.num_rows
