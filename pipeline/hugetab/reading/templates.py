"""What a source says of its columns beyond their values: titles, value labels, and a pandas frame's index and types."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import pyarrow as pa

from hugetab.options import TableOptions, VariableOptions
from hugetab.reading import values
from hugetab.reading.formats.frames import Frame, _arrow
from hugetab.reading.source import Source, Spec, fold
from hugetab.tables.domain import MISSING
from hugetab.tables.matching import canonical
from hugetab.tables.template import NUMBERED, Column, Template, index_column


def _index_levels(frame: pd.DataFrame) -> dict[str, pd.Series]:
    index = frame.index
    return {
        index_column(k, name): index.get_level_values(k).to_series(pd.RangeIndex(len(index)), name)
        for k, name in enumerate(index.names)
    }


def index_of(source: Source, specs: Sequence[Spec], options: TableOptions) -> dict[str, pa.Array]:
    """The index of these parts of a pandas frame, as columns. Nothing for another source."""
    if not isinstance(source, Frame) or options.input.wide or not isinstance(specs[0][1], pd.DataFrame):
        return {}
    frame = pd.concat([data.iloc[:, :0] for _, data in specs])
    return {name: _arrow(level) for name, level in _index_levels(frame).items()}


def _in_frame(about: Column, column: pd.Series, is_variable: bool) -> Column:
    """A variable comes back as text, and so do bands and mixed types. Other than numbers, those need a key."""
    about, kind = replace(about, name=column.name, dtype=column.dtype), pd.api.types.infer_dtype(column)
    if is_variable and column.hasnans:  # a gap that is a level comes back as that level's name
        about = replace(about, values={MISSING: None})
    is_plain = kind == "string" or column.dtype.kind in "iuf"
    if kind not in ("categorical", "mixed", "mixed-integer") and (is_plain or not is_variable):
        return about
    try:
        distinct = pd.Series(column.dtype.categories) if kind == "categorical" else column.drop_duplicates().dropna()
        texts = values.encode(_arrow(distinct.astype(column.dtype)))
    except (TypeError, values.Unreadable):  # lists or records, which Arrow keeps as they are
        return about
    made_from = dict(zip(texts.distinct.take(texts.indices).to_pylist(), distinct, strict=True))
    return replace(about, values={**about.values, **made_from})


def _value_labels(sources: Sequence[Source], name: str) -> dict[str, str]:
    """None, if two files give one code different labels: the rows do not say which file they came from."""
    labels: dict[str, str] = {}
    for source in sources:
        for code, label in source.value_labels.get(source.find(name) or name, {}).items():
            if canonical(labels.setdefault(code, label)) != canonical(label):
                return {}
    return labels


def template_of(sources: Sequence[Source], options: TableOptions, data: object = None) -> Template:
    """Columns go by the analysis's spelling of their names. `data` is what the source was made from."""
    source, declared = sources[0], options.variables or {}
    spelling = {fold(name): name for name in [*declared, *filter(None, [options.input.count])]}
    in_frame = {str(name): name for name in data.columns} if isinstance(data, pd.DataFrame) else {}
    columns = {}
    for stored in source.columns:
        name = stored if stored in declared else spelling.get(fold(stored), stored)
        variable, labels = declared.get(name, VariableOptions()), _value_labels(sources, stored)
        is_decoded = options.input.value_labels and bool(labels)
        title = variable.label or source.titles.get(stored)
        columns[name] = Column(title, (), labels if is_decoded else {**labels, **variable.labels}, is_decoded)
        if isinstance(data, pd.DataFrame) and stored in in_frame:
            columns[name] = _in_frame(columns[name], data[in_frame[stored]], name in declared and not variable.bins)
    if isinstance(data, pd.DataFrame):
        about = Column(NUMBERED if isinstance(data.index, pd.RangeIndex) else None)
        columns |= {name: _in_frame(about, level, False) for name, level in _index_levels(data).items()}
    return Template(columns)
