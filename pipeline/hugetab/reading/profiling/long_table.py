"""A table of counts with a row for each cell, whether the file has it long or wide."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hugetab.kernels import Array
from hugetab.options import Wide
from hugetab.reading.formats.printed import JOINT, YEAR
from hugetab.reading.profiling.cells import Shape
from hugetab.reading.profiling.looking import Looked
from hugetab.reading.profiling.measures import Measure
from hugetab.reading.profiling.proposal import Setting
from hugetab.reading.sums.keys import Column
from hugetab.tables.columns import free_name
from hugetab.tables.domain import MISSING


@dataclass(frozen=True)
class Long:
    """The table with a row for each cell, as one choice of its counts makes it."""

    setting: Setting
    count: str
    headings: list[str]  # the variables of a wide table's header
    columns: dict[str, Column]  # of labels, and of whatever follows from them
    measure: Measure

    def take(self, rows: Array) -> Self:
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return type(self)(self.setting, self.count, self.headings, columns, self.measure.take(rows))

    @property
    def amounts(self) -> Array:
        return np.where(self.measure.numbers >= 0, self.measure.numbers, np.nan)


def long_table(looked: Looked, shape: Shape, measures: dict[str, Measure], counts: Sequence[str]) -> Long:
    kept = [name for name in looked.first if name in shape.labels or (name not in measures and shape.are_cells)]
    columns = {name: looked.first[name] for name in kept}
    if len(counts) == 1:
        return Long(Setting("input", "count", counts[0]), counts[0], [], columns, measures[counts[0]])
    rows, places = np.divmod(np.arange(len(measures[counts[0]].numbers) * len(counts)), len(counts))
    columns = {name: column.take(rows) for name, column in columns.items()}
    parts = [name.split(JOINT) for name in counts]
    depth, headings = max(map(len, parts)), list[str]()
    for k in range(depth):
        labels, codes = np.unique([one[min(k, len(one) - 1)] for one in parts], return_inverse=True)
        name = "year" if all(YEAR.match(label) for label in labels) else "heading" + f" {k + 1}" * (depth > 1)
        headings.append(free_name(name, [*looked.source.columns, *headings]))
        columns[headings[-1]] = Column(codes, labels.tolist()).take(places)
    wide = Wide(name=headings[-1], columns=list(counts), outer=headings[:-1])
    setting = Setting("input", "wide", wide.model_dump(exclude_defaults=True))
    return Long(setting, wide.count, headings, columns, Measure.stacked([measures[name] for name in counts]))


def labelled(looked: Looked, name: str, texts: Sequence[str]) -> list[str]:
    """By its value label, unless another code has the same."""
    labels = looked.texts[name].labels if name in looked.texts else {}
    listed = list(labels.values())
    return [labels[text] if text in labels and listed.count(labels[text]) == 1 else text or MISSING for text in texts]
