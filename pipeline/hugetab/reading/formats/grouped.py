"""What pandas makes by grouping or cross-tabulating: the labels are in its index, and its values are counts."""

import pandas as pd

from hugetab.notices import Notice
from hugetab.options import TableOptions
from hugetab.reading import notices
from hugetab.reading.formats.frames import with_index
from hugetab.reading.source import fold
from hugetab.tables.columns import free_name

MOST_CODES, ROWS_A_CODE = 12, 10  # a pivoted frame with so few values, each in so many rows, holds answers


def _is_numeric(frame: pd.DataFrame) -> bool:
    return all(pd.api.types.is_numeric_dtype(kind) and not pd.api.types.is_bool_dtype(kind) for kind in frame.dtypes)


def _counted(counts: pd.Series, options: TableOptions) -> tuple[pd.DataFrame, TableOptions]:
    names = [f"level_{k}" if name is None else str(name) for k, name in enumerate(counts.index.names)]
    given = options.input
    count = given.count or given.weight or free_name("count", names)
    given = given if given.weight else given.model_copy(update={"count": count})
    return counts.rename_axis(names).rename(count).reset_index(), options.model_copy(update={"input": given})


def _is_crosstab(frame: pd.DataFrame, options: TableOptions) -> bool:
    given = options.input
    if None in (*frame.index.names, *frame.columns.names) or given.count or given.weight or given.wide:
        return False
    asked = set(map(fold, options.variables or ()))
    return _is_numeric(frame) and not asked & {fold(str(name)) for name in frame.columns}


def as_rows(data: object, options: TableOptions, doubts: list[Notice]) -> tuple[object, TableOptions]:
    if isinstance(data, pd.Series):
        has_labels = data.index.nlevels > 1 or (data.index.name is not None and data.name in (None, "count", "size"))
        is_counts = has_labels and _is_numeric(data.to_frame()) and str(data.name) not in (options.variables or ())
        return _counted(data, options) if is_counts else as_rows(data.to_frame(), options, doubts)
    if not isinstance(data, pd.DataFrame):
        return data, options
    if _is_crosstab(data, options):
        axes, distinct = [str(name) for name in (*data.index.names, *data.columns.names)], data.nunique().max()
        is_counts = bool(options.variables) or distinct > MOST_CODES or len(data) < ROWS_A_CODE * MOST_CODES
        if not options.variables:
            doubts.append(notices.frame_may_be_crosstab(axes, is_counts))
        if is_counts:
            return _counted(data.stack(list(range(data.columns.nlevels)), future_stack=True).dropna(), options)
    given = options.input
    # An index that names each record once is no variable, but one that names each cell is.
    if given.count or given.wide or not data.index.is_unique:
        return with_index(data, data.index.names), options
    if data.index.nlevels > 1 and not options.variables:
        doubts.append(notices.index_left_out([str(name) for name in data.index.names]))
    return data, options
