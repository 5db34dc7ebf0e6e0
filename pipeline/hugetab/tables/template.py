"""How rows looked in their source, so that they can be handed back in that form.

The index of a pandas frame travels with its rows, as columns under reserved names.
"""

import re
from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd
import pyarrow as pa

from hugetab.tables.columns import free_name
from hugetab.tables.domain import Domain
from hugetab.tables.matching import Matcher

INDEX = re.compile(r"__index_\d+__(.*)", re.DOTALL)
NUMBERED = "row number"  # the title of the index that pandas gives by default


def index_column(level: int, name: Hashable) -> str:
    return f"__index_{level}__{'' if name is None else name}"


def without_index(rows: pa.Table) -> pa.Table:
    return rows.drop_columns([name for name in rows.column_names if INDEX.fullmatch(name)])


def index_as_columns(rows: pa.Table) -> pa.Table:
    """For a file. An index that only numbers the rows is left out, and so is one that is a column already."""
    plain = without_index(rows)
    for column in reversed(rows.schema):
        if match := INDEX.fullmatch(column.name):
            name = match[1] or "index"
            if name not in plain.column_names and (match[1] or not pa.types.is_integer(column.type)):
                plain = plain.add_column(0, name, rows[column.name])
    return plain


@dataclass(frozen=True)
class Column:
    title: str | None = None
    levels: Sequence[str] = ()  # in order, if it is a variable
    labels: Mapping[str, str] = field(default_factory=dict)  # of its codes
    is_decoded: bool = False  # its levels are those labels, and not the codes
    holds_levels: bool = False  # a step wrote them in place of what the source had

    # In a pandas frame
    name: Hashable = None
    dtype: Any = None
    values: Mapping[str, object] = field(default_factory=dict)  # for each text, what it was made from

    def typed(self, column: pd.Series) -> pd.Series:
        """With its former type, unless it now holds something that the type cannot."""
        if self.dtype is None:
            return column
        if self.values and pd.api.types.infer_dtype(column) == "string":
            matcher = Matcher(self.values, exact=False)
            codes, texts = pd.factorize(column)
            values = [self.values.get(matcher.find(text) or "", text) for text in texts]
            column = pd.Series(pd.Series([*values, None], dtype=object).to_numpy()[codes], column.index, object)
        if isinstance(self.dtype, pd.CategoricalDtype):
            added = pd.Index(column.dropna().unique()).difference(self.dtype.categories, sort=False)
            categories = self.dtype.categories.append(added) if len(added) else self.dtype.categories
            return column.astype(pd.CategoricalDtype(categories, self.dtype.ordered))
        if self.dtype == bool and pd.api.types.infer_dtype(column, skipna=False) != "boolean":
            return column  # any text would become True
        with suppress(ValueError, TypeError, OverflowError):
            is_number_as_text = self.dtype.kind in "iuf" and pd.api.types.infer_dtype(column) == "string"
            return (pd.to_numeric(column) if is_number_as_text else column).astype(self.dtype)
        return column


@dataclass(frozen=True)
class Template:
    columns: Mapping[str, Column] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Column:
        return self.columns.get(name, Column())

    def with_columns(self, columns: Mapping[str, Column]) -> Self:
        return replace(self, columns={**self.columns, **columns})

    def with_levels(self, domain: Domain) -> Self:
        return self.with_columns({v.name: replace(self[v.name], levels=v.levels) for v in domain.variables})

    def after_labelling(self, names: Iterable[str], derived: Container[str], fitted: "Template") -> Self:
        """These variables' columns come to hold their levels, whose codes are those of the `fitted` source.

        What a derived variable's column held moves to NAME_original.
        """
        changed = {}
        for name in names:
            own, coding = self[name], fitted[name]
            if name in derived:
                changed[free_name(f"{name}_original", self.columns)] = replace(own, name=None)
                changed[name] = Column(coding.title, holds_levels=True, name=own.name)
            else:
                changed[name] = replace(coding, holds_levels=True, name=own.name, dtype=own.dtype, values=own.values)
        return self.with_columns(changed)

    def labels_only(self) -> Self:
        """For rows that are not the source's own."""
        columns = {name: replace(column, name=None, dtype=None, values={}) for name, column in self.columns.items()}
        return replace(self, columns=columns)

    def restore(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With the index, the column names and the types of the frame that the rows came from."""
        frame = pd.DataFrame({name: self[name].typed(frame[name]) for name in frame}, frame.index)
        levels = {name: match[1] or None for name in frame if (match := INDEX.fullmatch(name))}
        if levels:
            names = [name if self[column].name is None else self[column].name for column, name in levels.items()]
            frame = frame.set_index(list(levels)).rename_axis(names)
            if names == [None] and self[next(iter(levels))].title == NUMBERED and frame.index.has_duplicates:
                frame = frame.reset_index(drop=True)  # grouped rows were split, so their numbers match nothing
        return frame.rename(columns={name: x.name for name, x in self.columns.items() if x.name is not None})
