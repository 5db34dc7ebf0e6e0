"""Small tables of known totals or of areas, from a file of any format or a frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.options import InputOptions, TableOptions, VariableOptions
from hugetab.reading import values
from hugetab.reading.coder import Coder
from hugetab.reading.formats import grouped
from hugetab.reading.labels import Rules
from hugetab.reading.parts import open_rows
from hugetab.reading.pieces import Part
from hugetab.reading.roles import with_own_count
from hugetab.reading.source import Source, Spec
from hugetab.tables.domain import MISSING, Variable
from hugetab.tables.matching import Matcher
from hugetab.tables.rows import RowSource


@dataclass(frozen=True)
class Opened:
    name: str
    source: Source  # the first
    parts: Sequence[Part]
    given: InputOptions
    notices: Sequence[Notice]


def open_table(data: object, given: InputOptions, wanted: Sequence[str], called: str) -> Opened:
    """`data` is a frame, or None for the files of `given`. `wanted` holds names that help to find the header."""
    doubts: list[Notice] = []
    if isinstance(data, pd.DataFrame) and "count" in data and not (given.count or given.wide):
        given = given.model_copy(update={"count": "count"})  # so that its index is taken for labels
    if data is not None:
        data, options = grouped.as_rows(data, TableOptions(input=given), doubts)
        given = options.input
    sources, parts = open_rows(list(given.path) if data is None else data, given, wanted)
    if data is not None:
        sources[0].name = called
    given = with_own_count(given, sources[0])
    return Opened(sources[0].name, sources[0], parts, given, [one for source in sources for one in source.notices])


def _texts(coder: Coder, table: pa.Table, name: str) -> Array:
    column = values.encode(table[coder.source.column(name)], coder.source.about(name))
    called = [coder.called(name, text) for text in column.distinct.to_pylist()]
    return np.array([text if text.strip() else MISSING for text in called], object)[column.indices]


def _figures(coder: Coder, name: str, role: str, may_be_negative: bool) -> Array:
    """NaN where the field is empty, or is listed as missing."""
    stored = coder.table[coder.source.column(name)]
    column = values.encode(stored, coder.source.about(name))
    if values.is_numeric(stored.type):
        figures = stored.cast(pa.float64(), safe=False).to_numpy()
    else:
        figures = coder.amounts.parse(name, column, whole=role == "count")[column.indices]
    is_withheld = values.is_blank(column.distinct)[column.indices]
    if (is_listed := coder.amounts.is_absent(name, empty_too=True)) is not None:
        is_withheld |= is_listed
    is_bad = ~is_withheld & (~np.isfinite(figures) | ((figures < 0) & (not may_be_negative)))
    if is_bad.any():
        row = int(np.argmax(is_bad))
        text = column.distinct[column.indices[row]].as_py()
        if figures[row] < 0:
            cure = "Only a count with a standard error, in a column `se`, can be."
            raise coder.fault(row, f"the {role} in {name}, {text!r}, is negative. {cure}")
        cure = "If it is withheld, list it under the margin's `missing`."
        raise coder.fault(row, f"the {role} in {name}, {text!r}, is not a number. {cure}")
    return np.where(is_withheld, np.nan, figures)


@dataclass(frozen=True)
class Wanted:
    labels: Sequence[str]
    count: str | None = None
    se: str | None = None
    are_amounts: bool = False  # the counts are totals of a numeric column, and so may be negative


def _read(given: InputOptions, wanted: Wanted, source: Source, specs: Sequence[Spec]) -> list[pd.DataFrame]:
    coder, frames = Coder(source, TableOptions(input=given)), []
    for batch in source.batches(specs, source.columns):
        table = coder.selected(batch)
        columns = [_texts(coder, table, name) for name in wanted.labels]
        if wanted.count:
            columns.append(_figures(coder, wanted.count, "count", wanted.are_amounts or bool(wanted.se)))
            columns.append(_figures(coder, wanted.se, "standard error", False) if wanted.se else np.zeros(len(table)))
        frames.append(pd.DataFrame(dict(enumerate(columns))))
    source.check_unchanged()
    return frames


def read_table(opened: Opened, wanted: Wanted) -> tuple[pd.DataFrame, Array]:
    """The labels; and, if there is a count, a row of counts and one of standard errors."""
    parts = tasks.gather([part.submit(partial(_read, opened.given, wanted)) for part in opened.parts])
    frames = [frame for part in parts for frame in part if len(frame)]
    if not frames:
        raise InputError(f"{opened.name} has no rows. Check the file, and any `where` or `exclude` beside it.")
    rows, width = pd.concat(frames, ignore_index=True), len(wanted.labels)
    return rows.iloc[:, :width].set_axis(list(wanted.labels), axis=1), rows.iloc[:, width:].to_numpy(float).T


def _recoded(text: str, name: str, reading: RowSource) -> str:
    """What a record with this text was counted as."""
    declared = (reading.options.variables or {}).get(name, VariableOptions())
    rules = Rules(name, declared, reading.options.input.missing, exact=False)
    if declared.bins and rules.missing.find(text) is None and rules.olds.find(text) is None:
        (number,) = values.parse_numbers(pa.array([text]), ".")
        text = text if np.isnan(number) else rules.bands[np.searchsorted(declared.bins, number, side="right")]
    label = rules.label(text) or text
    for renaming in reading.renamed:
        merged = renaming.get(name, {})
        label = merged.get(Matcher(merged, exact=False).find(label) or "", label)
    return label


def as_levels(texts: pd.Series, variable: Variable, reading: RowSource | None) -> Array:
    """The variable's level for each text, or the text itself if it has none.

    Texts are taken as levels, or as the input's own labels, or as headings such as `age_3`: whichever finds the most.
    """
    indices, distinct = pd.factorize(texts)
    matcher, readings = Matcher(variable.levels, exact=False), [list(distinct)]
    if not set(distinct) <= set(variable.levels):
        readings.append([text.removeprefix(f"{variable.name}_") for text in distinct])
        if reading:
            readings += [[_recoded(text, variable.name, reading) for text in way] for way in readings]
    levels = min(([matcher.find(text) for text in way] for way in readings), key=lambda found: found.count(None))
    return np.array([level or text for level, text in zip(levels, distinct, strict=True)], object)[indices]
