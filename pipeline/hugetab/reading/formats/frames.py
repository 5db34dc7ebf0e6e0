"""Data already in Python: pandas, Polars, Arrow and Dask frames, and arrays of counts."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hugetab.cluster import tasks, threads
from hugetab.errors import InputError
from hugetab.options import TableOptions, VariableOptions
from hugetab.reading.source import BATCH_ROWS, Batch, Source, Spec, batch_rows, fold, numbered
from hugetab.tables.columns import free_name

BANDS = (pd.IntervalDtype, pd.PeriodDtype)


class Frame(Source):
    """Its parts are the data itself, so they travel as handles and are not part of the source."""

    def __init__(self, columns: Sequence[object]) -> None:
        super().__init__("the frame")
        self.set_columns([str(column) for column in columns])

    def stored_batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        (word, first), data = part
        if isinstance(data, pd.DataFrame):
            data = data.rename(columns=str)
            data = pa.table({name: _arrow(data[name]) for name in columns})
        for skip in range(0, data.num_rows, size := batch_rows(len(columns))):
            yield Batch(data.select(columns).slice(skip, size), numbered(first + skip, word))


def _arrow(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.CategoricalDtype) and isinstance(column.dtype.categories.dtype, BANDS):
        column = column.cat.rename_categories(str).cat.as_ordered()
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed types
        return pa.array(column.astype(str).where(column.notna(), None), pa.string(), from_pandas=True)


def open_frame(frame: Any, wanted: Sequence[str]) -> tuple[Frame, list[Spec], list[tasks.Handle[object]]]:
    """The source, and the place and the data of each part. Levels of an index are read if they are wanted."""
    if hasattr(frame, "to_delayed") and hasattr(frame, "columns"):
        from hugetab.cluster.frames import partitions

        handles: list[tasks.Handle[object]] = list(partitions(frame))
        return Frame(frame.columns), [(f"partition {k}, row", 0) for k in range(len(handles))], handles
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if isinstance(frame, pd.DataFrame):
        frame = with_index(frame, [name for name in frame.index.names if fold(str(name)) in map(fold, wanted)])
        source, cut = Frame(list(frame.columns)), lambda first: frame.iloc[first : first + BATCH_ROWS]
    else:
        kind, frame = type(frame).__name__, frame.collect() if hasattr(frame, "collect") else frame
        try:
            frame = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
            frame = pa.table(frame) if hasattr(frame, "__arrow_c_stream__") else None
        except (pa.ArrowException, TypeError):
            frame = None
        if frame is None:
            raise InputError(f"Cannot read rows from a {kind}. Pass a path or a frame.")
        source, cut = Frame(frame.column_names), lambda first: frame.slice(first, BATCH_ROWS)
    firsts = range(0, len(frame), BATCH_ROWS)
    return source, [("row", first) for first in firsts], [threads.ready(cut(first)) for first in firsts]


def with_index(frame: pd.DataFrame, levels: Sequence[Hashable]) -> pd.DataFrame:
    levels = [name for name in levels if name is not None and name not in frame.columns]
    return frame.reset_index(levels).set_axis(frame.index) if levels else frame


def is_array(data: object) -> bool:
    return isinstance(data, np.ndarray) or type(data).__module__.startswith("sparse.")


def from_array(counts: Any, options: TableOptions) -> tuple[pa.Table, TableOptions]:
    """The occupied cells of an array as grouped data. Axes are the variables in order; labels default to 0, 1, ..."""
    variables = options.variables or {f"V{axis + 1}": VariableOptions() for axis in range(counts.ndim)}
    if len(variables) != counts.ndim:
        raise InputError(f"The array has {counts.ndim} axes, but {len(variables)} variables are named. Name one each.")
    if isinstance(counts, np.ndarray):
        coords, values = np.array(counts.nonzero()), counts[counts.nonzero()]
    else:
        counts = counts.asformat("coo")
        if counts.fill_value != 0:
            raise InputError(f"The sparse array's fill value is {counts.fill_value}. Counts need a fill value of 0.")
        coords, values = counts.coords, counts.data
    columns, declared = {}, {}
    for (name, variable), size, codes in zip(variables.items(), counts.shape, coords, strict=True):
        labels = variable.levels or [str(level) for level in range(size)]
        if len(labels) != size:
            raise InputError(f"{name} has {len(labels)} levels declared, but its axis has {size}.")
        columns[name] = pa.DictionaryArray.from_arrays(codes.astype(np.int32), labels)
        declared[name] = (
            variable if variable.recode or variable.bins else variable.model_copy(update={"levels": labels})
        )
    count = free_name("count", columns)
    grouped = options.input.model_copy(update={"count": count})
    return pa.table(columns | {count: values}), options.model_copy(update={"input": grouped, "variables": declared})
