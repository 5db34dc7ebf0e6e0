"""Whether a file has one row for each cell of a table, and which of its columns then hold the counts.

Records soon repeat a combination of labels by chance, and cells never do. Identifiers make records distinct too, so
they are no evidence.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hugetab.kernels import Array
from hugetab.reading.profiling.looking import Looked, Texts
from hugetab.reading.profiling.measures import Measure
from hugetab.reading.profiling.vocabulary import PERCENT, is_named
from hugetab.reading.sums.keys import Column, by_size, determine, groups, key_columns

CLASHES = 7.0  # that records would be expected to show: with none, the rows are cells
MOST_ANSWERS = 10  # distinct numbers, that may be the codes of answers
MOST_COLUMNS = 60  # of labels
USUAL = 0.8  # the share of rows in which a flag has its usual value
ROW_NAMES = "only names the rows"
COUNT_NAMES = ("frequency", "value", "count")


@dataclass(frozen=True)
class Shape:
    labels: list[str]  # the columns that say which cell a row is
    choices: list[list[str]]  # the column of counts, or those of a wide table; the likeliest choice first
    is_sure: bool  # of the first choice, if its numbers turn out whole or it is named like a count
    are_cells: bool = True
    others: dict[str, str] = field(default_factory=dict)  # why each other column is left out


def _are_codes(texts: Texts) -> bool:
    """Numbers that say which cell a row is."""
    if texts.is_padded or texts.is_worded:
        return True
    if is_named(texts.name, *COUNT_NAMES):
        return False
    if texts.is_named("time", "age", "identifier", "person", "person number", "weight"):
        return True
    if not texts.is_whole or texts.symbols or len(texts.known) < 2:
        return False
    is_consecutive = np.ptp(texts.known) == len(texts.known) - 1 and (np.diff(texts.known) > 0).all()
    return bool(texts.counts.min() == texts.counts.max() > 1 or (is_consecutive and len(texts.known) > 2))


def _is_running_number(name: str, key: Mapping[str, Column]) -> bool:
    """Whether it goes 1, 2, 3 within groups of uneven size, as persons are numbered in their households."""
    column = key[name]
    if len(key) < 2 or not all(label.isdigit() and len(label) < 4 for label in column.labels):
        return False
    numbers = np.array(column.labels, int)[column.codes]
    homes = groups([other for other in key.values() if other is not column], len(numbers))
    sizes, largest = np.bincount(homes), np.zeros(homes.max() + 1, int)
    np.maximum.at(largest, homes, numbers - numbers.min() + 1)
    return bool(np.ptp(sizes) and (largest == sizes).all())


def _are_nested(labels: Sequence[Column]) -> bool:
    """Whether the rows are sorted by one column within another, as a program lists cells."""
    outer_first = sorted(labels, key=lambda column: np.count_nonzero(np.diff(column.codes)))
    prefixes = (groups(outer_first[:k], len(labels[0].codes)) for k in range(1, len(labels)))
    return all((np.diff(prefix) >= 0).all() for prefix in prefixes)


def _are_crossed(labels: Sequence[Column], is_count_named: bool) -> bool:
    """Whether the rows, which are distinct, fill too much of their table to be records."""
    rows, crossed, chance = len(labels[0].codes), list[Column](), 1.0
    for column in sorted(labels, key=lambda column: -len(column.labels)):
        if not any(determine([other], column) for other in crossed):
            crossed.append(column)
            chance *= float(((column.sizes / rows) ** 2).sum())
    clashes, cells = math.comb(rows, 2) * chance, math.prod(len(column.labels) for column in crossed)
    if len(crossed) < 2:
        return False
    if clashes >= CLASHES or rows == cells:
        return True
    return is_count_named and (2 * rows > cells or (clashes >= 1 and _are_nested(crossed)))


def _follows(column: Column, key: Mapping[str, Column]) -> list[str] | None:
    """Fewer of the key's columns than all, that determine it."""
    singles = [[name] for name in key]
    for names in [*singles, *([other for other in key if other != name] for name in key)] if len(key) > 1 else ():
        chosen = [key[name] for name in names]
        # Where they tell nearly all rows apart, as in a sparse table, they determine anything.
        if determine(chosen, column) and groups(chosen, len(column.codes)).max() < len(column.codes) * 2 / 3:
            return names
    return None


def _choices(measures: Mapping[str, Measure]) -> tuple[list[list[str]], bool]:
    """Among the columns with a number for each cell, and whether the first choice is the only one."""
    names = [name for name, one in measures.items() if one.could_be_counts and not is_named(name, "statistic")]
    for kind in ("frequency", "value"):
        if len(named := [name for name in names if is_named(name, kind)]) == 1:
            return [named], True
    whole = [name for name in names if measures[name].is_fraction.mean() < USUAL or is_named(name, "count")]
    names = whole or names
    named = [name for name in names if is_named(name, *COUNT_NAMES)]
    is_amount = any(is_named(name, "amount") for name in names)
    if len(names) < 2:
        return [names] * len(names), not is_amount
    words = [set(name.lower().replace("_", " ").split()) for name in names]
    if not named or set.intersection(*words):
        return [names, *([name] for name in names[:2])], not is_amount
    return [*([name] for name in named), names], False


def _key(looked: Looked, columns: Mapping[str, Column], measures: Mapping[str, Measure]) -> dict[str, Column]:
    """Numbers are kept only if the labels do not tell the rows apart, and the leftmost column longest."""
    leftmost = next(iter(columns))

    def rank(name: str) -> int:
        if name in measures and is_named(name, *COUNT_NAMES):
            return 0
        return 1 if name in measures and name != leftmost and not looked.texts[name].is_named("code") else 2

    return {name: columns[name] for name in key_columns(columns, sorted(by_size(columns), key=rank))}


def _shape(looked: Looked, columns: Mapping[str, Column], measures: Mapping[str, Measure]) -> Shape | None:
    key = _key(looked, columns, measures)
    rows = len(next(iter(columns.values())).codes)
    if not key or groups(list(key.values()), rows).max() < rows - 1:
        return None
    labels, others, numbers = list(key), dict[str, str](), dict[str, Measure]()
    for name, column in columns.items():
        distinct, is_count = len(column.labels), name in measures and is_named(name, *COUNT_NAMES)
        if name in key or (distinct < 2 and not is_named(name, "frequency")):
            continue
        is_varied = name in measures and (is_count or distinct > min(MOST_ANSWERS, rows / 3))
        is_code = looked.texts[name].is_named("code") and not numbers and not is_count
        if not is_named(name, "frequency", "value") and (followed := _follows(column, key)):
            others[name] = f"depends only on {', '.join(followed)}"
        elif is_varied and not is_code:
            numbers[name] = measures[name]
        elif distinct == rows:
            others[name] = ROW_NAMES
        elif is_named(name, "flag") or column.is_blank.mean() >= USUAL:
            others[name] = "is a flag on the numbers"
        else:
            labels.append(name)
    choices, is_sure = _choices(numbers)
    if not choices or any(_is_amount(looked.texts[name]) for name in key):
        return None
    first = choices[0][0]
    is_named_count = is_named(first, *COUNT_NAMES)
    is_persons = any(is_named(name, "person", "person number") or _is_running_number(name, key) for name in key)
    if len(key) == 1:
        # One row for each label is no crossing. Only a region may stand beside its districts.
        if not all(_is_grouping(name, columns[name]) for name in labels if name not in key):
            is_cells = is_named(first, "frequency") and not is_persons
        else:
            is_cells = is_named(first, "frequency") or not is_persons
        is_sure &= is_named_count or (len(choices[0]) > 1 and not _is_numbering(looked.texts[next(iter(key))], others))
    else:
        is_crossed = not is_persons and _are_crossed([columns[name] for name in labels], is_named_count)
        is_cells = is_crossed or is_named(first, "frequency")
    others |= dict.fromkeys(numbers, "describes the cells, and is not their count")
    return Shape([name for name in columns if name in labels], choices, is_sure, others=others) if is_cells else None


def _is_amount(texts: Texts) -> bool:
    """And so no variable of a table."""
    is_fractional = texts.is_numeric and not texts.is_whole and len(texts.known) > MOST_ANSWERS
    is_measured = texts.is_numeric and len(texts.known) > MOST_ANSWERS and is_named(texts.name, "amount")
    return is_fractional or is_measured or (texts.is_numeric and is_named(texts.name, *COUNT_NAMES, "weight"))


def _is_grouping(name: str, column: Column) -> bool:
    return is_named(name, "code", "place") or int(np.count_nonzero(np.diff(column.codes))) < len(column.labels)


def _is_numbering(texts: Texts, others: Mapping[str, str]) -> bool:
    """Labels such as 17 or R0017, with no names beside them, could as well stand for persons."""
    is_numbered = all(re.fullmatch(r"\D{0,5}\d+", text) for text in texts.counted)
    return is_numbered and not (
        texts.is_named("age", "time", "code", "place") or texts.is_worded or ROW_NAMES in others.values()
    )


def _as_stated(count: str, columns: Mapping[str, Column], measures: Mapping[str, Measure], looked: Looked) -> Shape:
    """The user or the file's format names the count."""
    if looked.source.count:
        return Shape(
            [name for name, column in columns.items() if name != count and len(column.labels) > 1], [[count]], True
        )
    rest = {name: column for name, column in columns.items() if name != count}
    key = _key(looked, rest, measures) if rest else {}
    is_cells = groups(list(key.values()), len(columns[count].codes)).max() == len(columns[count].codes) - 1
    others = {
        name: "describes the cells, and is not their count"
        for name, column in rest.items()
        if name not in key
        and len(column.labels) > 1
        and (name in measures or is_named(name, "flag") or _follows(column, key))
    }
    labels = [name for name, column in rest.items() if name not in others and len(column.labels) > 1]
    return Shape(labels, [[count]], True, others=others) if is_cells else Shape([], [[count]], True, are_cells=False)


def rows_of_percentages(columns: Mapping[str, Column], measures: Mapping[str, Measure]) -> Array:
    """Those printed under rows of counts, with a blank or a per cent sign for their first label."""
    first = next(iter(columns.values()))
    is_unlabelled = first.holds(label for label in first.labels if not label or PERCENT.fullmatch(label))
    is_fraction = np.logical_or.reduce([np.zeros_like(is_unlabelled), *(one.is_fraction for one in measures.values())])
    is_apart = (
        is_unlabelled.any() and is_fraction[is_unlabelled].mean() > USUAL and not is_fraction[~is_unlabelled].any()
    )
    return is_unlabelled & bool(is_apart)


def table_shape(looked: Looked) -> tuple[Shape | None, dict[str, Measure]]:
    """None if the rows are records. Also the columns of numbers."""
    columns, stated = looked.first, looked.given.count or looked.source.count
    count = stated and looked.source.column(stated)
    measures = {
        name: measure
        for name, column in columns.items()
        if name == count or not _are_codes(looked.texts[name])
        if (measure := Measure.of(column, looked)).is_numeric or name == count
    }
    if count:
        return _as_stated(count, columns, measures, looked), measures
    if not measures or len(columns) - len(measures) > MOST_COLUMNS:
        return None, measures
    shape = None
    if (is_percentages := rows_of_percentages(columns, measures)).any():
        kept = {name: column.take(~is_percentages) for name, column in columns.items()}
        shape = _shape(looked, kept, {name: measure.take(~is_percentages) for name, measure in measures.items()})
    shape = shape or _shape(looked, columns, measures)
    named = [[name] for name, one in measures.items() if is_named(name, "frequency", "value") and one.could_be_counts]
    return shape or (Shape([], named, is_sure=False, are_cells=False) if named else None), measures
