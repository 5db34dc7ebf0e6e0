"""Whether a file has one row for each cell of a table, and which of its columns then hold the counts."""

import math
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hugetab.kernels import Array
from hugetab.reading.profiling.columns import CODE_NAMES, MOST_NUMBERS, Column, Texts, as_counts

COUNT_NAMES = re.compile(
    r"(?i)(obs(ervation)?[_ ]?)?values?|obs(ervation)?|(.*[_ ])?(count|freq|number|total|population|pop|persons|people"
    r"|households|cases|estimate|wert|valeur|valor)([_ ].*)?|n_.*"
)
TIME_NAMES = re.compile(r"(?i)year|age|time(_period)?|ref_date|period|month|week")
CLASHES = 3.0  # that records would be expected to show: with none, the rows are cells


def _is_measure(texts: Texts) -> bool:
    """Numbers that describe a cell and do not say which it is."""
    if not texts.is_numeric or texts.is_padded or texts.is_worded or len(texts.counted) < 2:
        return False
    if COUNT_NAMES.fullmatch(texts.name) or texts.is_named("count"):
        return True
    if CODE_NAMES.fullmatch(texts.name) or TIME_NAMES.fullmatch(texts.name) or texts.is_named("identifier"):
        return False
    is_evenly_used = texts.counts.min() == texts.counts.max() > 1
    is_numbering = np.ptp(texts.known) == len(texts.known) - 1 and texts.known.min() <= 1
    return len(texts.counted) > min(MOST_NUMBERS, texts.rows / 2) and not (is_evenly_used or is_numbering)


def _are_cells(labels: list[Array], is_named: bool) -> bool:
    """Whether no two rows have the same labels, although by chance some records would."""
    rows = len(labels[0])
    coded = sorted((pd.factorize(column)[0] for column in labels), key=lambda codes: -codes.max())
    crossed = [codes for codes in coded if codes.max() < rows - 1]
    if not crossed:
        return len(coded) <= 2  # a label for each row, and perhaps its code
    joint, chance = np.zeros(rows, np.int64), 1.0
    for codes in crossed:
        finer = pd.factorize(joint * (codes.max() + 1) + codes)[0]
        if finer.max() > joint.max():  # else it only repeats earlier columns
            joint, chance = finer, chance * float(((np.bincount(codes) / rows) ** 2).sum())
    return joint.max() == rows - 1 and math.comb(rows, 2) * chance >= (CLASHES / 3 if is_named else CLASHES)


def as_table(
    columns: Mapping[str, Texts], judged: Mapping[str, Column], sample: Mapping[str, Array]
) -> dict[str, Column]:
    """New roles for the columns of numbers, if the rows are cells. `sample` has some rows' hashes."""
    free = [name for name, column in judged.items() if column.role in ("category", "amount", "count", "left out")]
    measures = [name for name in free if _is_measure(columns[name])]
    labels = [name for name in free if name not in measures and len(columns[name].counted) > 1]
    counts = [name for name in measures if columns[name].could_be_counts]
    named = sorted((name for name in counts if COUNT_NAMES.fullmatch(name) or judged[name].role == "count"),
                   key=lambda name: judged[name].role != "count")  # fmt: skip
    if not (counts and labels and _are_cells([sample[name] for name in labels], bool(named))):
        return {}
    is_identified = len(labels) == 1 and columns[labels[0]].is_named("identifier")
    sums = [name for name in counts if re.fullmatch(r"(?i)total|all|sum", name)]
    levels = [name for name in counts if name not in sums]
    is_wide = len(levels) > 1 and not set(named) - set(sums) and len(counts) == len(measures)
    if is_identified or not (is_wide or named or len(counts) == 1):
        return {}
    roles = {name: Column(name, "left out", "describes the cells, and is not their count") for name in measures}
    for name in labels:
        if not judged[name].is_variable and len(labels) == 1:
            roles[name] = Column(name, "category", "labels the table's rows", len(columns[name].counted))
    if is_wide:
        return roles | {name: as_counts(columns[name], "wide", "holds the counts of one level") for name in levels}
    count = (named or counts)[0]
    return roles | {count: as_counts(columns[count], "count", "has a whole number for each combination of the others")}
