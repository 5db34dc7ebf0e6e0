"""Rows that a step made, in parts that stay on the workers until they are written."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hugetab import files
from hugetab.cluster import tasks, threads
from hugetab.errors import ClusterError, redact
from hugetab.tables import export
from hugetab.tables.template import Template, index_as_columns
from hugetab.wording import counted, some

SHOWN_ROWS = 8
SHOWING_SECONDS = 90  # a network file system may take a minute to show what another machine wrote


@dataclass(frozen=True, repr=False)
class Dataset:
    """Rows that a step made. They stay on the workers until you call `to_pandas` or `write`, or pickle them."""

    parts: Sequence[tasks.Handle[pa.Table] | str]  # Arrow tables, or the Parquet files that hold them
    template: Template = field(default_factory=Template)

    def __repr__(self) -> str:
        return f"rows in {counted(len(self.parts), 'part')}"

    def _repr_html_(self) -> str:
        if not self.parts:
            return repr(self)
        (first,) = tasks.gather([tasks.submit(_head, *Dataset(self.parts[:1]).handles())])
        return f"{index_as_columns(first).to_pandas().to_html(index=False, na_rep='')}<p>The first of the {self!r}.</p>"

    def __getstate__(self) -> tuple[list[pa.Table], Template]:
        return tasks.gather(self.handles()), self.template

    def __setstate__(self, state: tuple[list[pa.Table], Template] | list[pa.Table]) -> None:
        parts, template = state if isinstance(state, tuple) else (state, Template())  # as earlier releases pickled it
        object.__setattr__(self, "template", template)
        object.__setattr__(self, "parts", [threads.ready(part) for part in parts])

    def handles(self) -> list[tasks.Handle[pa.Table]]:
        return [tasks.submit(partial(read_part, part)) if isinstance(part, str) else part for part in self.parts]

    def _one_by_one(self) -> Iterator[pa.Table]:
        for part in self.parts:
            yield _plain(index_as_columns(read_part(part) if isinstance(part, str) else tasks.gather([part])[0]))

    def write(self, folder: str | os.PathLike[str], convert: Callable[..., pa.Table] | None = None) -> list[str]:
        """Write the parts as Parquet files whose names sort in the order of the rows. Returns those names.

        A path that ends in `.csv`, `.dta` or `.sav` gets one such file instead, with the rows' labels.
        """
        folder = files.absolute(folder)
        if writer := export.WRITERS.get(os.path.splitext(folder)[1].lower()):
            with files.replacing(folder) as file:
                writer(self._one_by_one(), self.template, file)
            return [os.path.basename(folder)]
        names = [f"part-{number:06}.parquet" for number in range(len(self.parts))]
        jobs = [partial(write_part, files.join(folder, name), convert or index_as_columns) for name in names]
        tasks.gather([tasks.submit(job, part) for job, part in zip(jobs, self.handles(), strict=True)])
        if tasks.is_remote():
            _require_written(folder, names)
        return names

    def to_pandas(self) -> pd.DataFrame:
        """All the rows, in this process. Those of a pandas frame have its index and its column types."""
        # As floats, large whole numbers beside a gap would lose digits before they got their type back.
        is_typed = any(column.dtype is not None for column in self.template.columns.values())
        parts = [_plain(part).to_pandas(integer_object_nulls=is_typed) for part in tasks.gather(self.handles())]
        return self.template.restore(pd.concat(parts, ignore_index=True))


def column_names(rows: Dataset) -> list[str]:
    return list(tasks.gather([tasks.submit(_head, *Dataset(rows.parts[:1]).handles())])[0].column_names)


def _require_written(folder: str, names: Sequence[str]) -> None:
    """A worker that lacks the shared disk writes to its own, and reports no fault."""
    deadline = time.monotonic() + SHOWING_SECONDS
    while absent := sorted(set(names) - set(files.listing(folder))):
        if time.monotonic() > deadline:
            raise ClusterError(
                f"A worker wrote {some(absent)} to {redact(folder)}, but this machine cannot see them there. "
                "Put the output on storage that all workers share, under the same path or URL."
            )
        time.sleep(0.5)


def _head(part: pa.Table) -> pa.Table:
    return part.take(list(range(min(len(part), SHOWN_ROWS))))  # a slice would travel with all its buffers


def _plain(table: pa.Table) -> pa.Table:
    fields = [
        field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
        for field in table.schema
    ]
    return table.cast(pa.schema(fields))


def write_part(path: str, convert: Callable[..., pa.Table] | None, part: object) -> None:
    table = convert(part) if convert else part
    with files.replacing(path) as file:
        # Without Arrow's schema the labels are read back as plain text, the same in every part.
        pq.write_table(
            table,
            file,
            store_schema=False,
            compression="zstd",
            compression_level=1,
            write_statistics=False,
            write_page_checksum=True,
        )


def read_part(path: str, labels: Sequence[str] = ()) -> pa.Table:
    with files.open_binary(path) as file:
        return pq.ParquetFile(file, read_dictionary=list(labels), page_checksum_verification=True).read(
            use_threads=False
        )
