"""Reading the data as a proposed analysis would, for the people that it counts and the labels that it meets."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.options import TableOptions
from hugetab.reading.coder import Coder
from hugetab.reading.labels import Seen
from hugetab.reading.pieces import Part
from hugetab.reading.source import Source, Spec
from hugetab.tables.cells import COUNT, UNITS
from hugetab.wording import counted


@dataclass
class Headcount:
    people: float
    weighted: float | None  # the sum of their weights
    tally: Counter[str]
    seen: dict[str, Seen]

    def __str__(self) -> str:
        people = "1 person" if self.people == 1 else f"{self.people:,.0f} people"
        weighted = "" if self.weighted is None else f", whose weights add up to {self.weighted:,.0f}"
        unknown = self.tally["suppressed"]
        return people + weighted + (f", and {counted(unknown, 'cell')} of unknown size" if unknown else "")


def _of_part(options: TableOptions, source: Source, specs: Sequence[Spec]) -> Headcount:
    coder, people, weighted = Coder(source, options), 0.0, 0.0
    for batch in source.batches(specs, coder.columns or source.columns[:1]):
        coded = coder.code(batch)
        if coded.values is None:
            people += len(coded.table)
        else:
            people += coded.values[:, UNITS if options.input.is_survey else COUNT].sum()
            weighted += coded.values[:, COUNT].sum()
        for name, answers in coded.answers.items():
            rows, units = np.bincount(answers.indices, minlength=len(answers.labels)), coder.seen[name].units
            for level in np.flatnonzero(rows).tolist():
                units[answers.labels[level]] = units.get(answers.labels[level], 0) + int(rows[level])
    return Headcount(people, weighted if options.input.weight else None, coder.tally, coder.seen)


def _added(first: Headcount, second: Headcount) -> Headcount:
    seen = {name: Seen() for name in first.seen}
    for name, both in seen.items():
        both.add(first.seen[name])
        both.add(second.seen[name])
    weighted = None if first.weighted is None else first.weighted + (second.weighted or 0)
    return Headcount(first.people + second.people, weighted, first.tally + second.tally, seen)


def headcount(parts: Sequence[Part], options: TableOptions) -> Headcount:
    return tasks.total((part.submit(partial(_of_part, options)) for part in parts), _added)
