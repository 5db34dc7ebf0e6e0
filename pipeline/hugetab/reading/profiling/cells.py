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
from hugetab.reading.formats.printed import YEAR
from hugetab.reading.profiling.looking import Looked, Texts
from hugetab.reading.profiling.measures import Measure
from hugetab.reading.profiling.vocabulary import PERCENT, is_named
from hugetab.reading.sums.keys import Column, by_size, determine, groups, key_columns
from hugetab.reading.sums.names import says_total

CLASHES = 7.0  # that records would be expected to show: with none, the rows are cells
MOST_ANSWERS = 10  # distinct numbers, that may be the codes of answers
MOST_COLUMNS = 60  # of labels
MOST_LABELS = 1000  # that are searched for the name of a total
REPEATING = 2 / 3  # distinct values for each row, up to which labels repeat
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
    if texts.is_named("time", "age", "identifier", "person", "person number", "weight") and not texts.is_named("level"):
        return True
    if not texts.is_whole or texts.symbols or len(texts.known) < 2:
        return False
    is_consecutive = np.ptp(texts.known) == len(texts.known) - 1 and len(texts.known) > 2
    is_aligned = len(texts.known) > MOST_ANSWERS and len(set(map(len, texts.counted))) == 1
    is_numbering = (is_consecutive or is_aligned) and (np.diff(texts.known) > 0).all()
    return bool(texts.counts.min() == texts.counts.max() > 1 or is_numbering)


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
    rows, crossed = len(labels[0].codes), list[Column]()
    clashes, cells = float(math.comb(rows, 2)), 1
    for column in sorted(labels, key=lambda column: -len(column.labels)):
        if clashes < 1 and cells > 2 * rows:
            return False
        if not any(determine([other], column) for other in crossed):
            crossed.append(column)
            clashes *= float(((column.sizes / rows) ** 2).sum())
            cells *= len(column.labels)
    if len(crossed) < 2 or len(crossed[0].labels) > REPEATING * rows:
        return False
    if clashes >= CLASHES or rows == cells:
        return True
    return is_count_named and (2 * rows > cells or (clashes >= 1 and _are_nested(crossed)))


def _followers(columns: Mapping[str, Column], key: Mapping[str, Column]) -> dict[str, list[str]]:
    """The columns that fewer of the key's than all determine, and those."""
    found: dict[str, list[str]] = {}
    subsets = [[name] for name in key] + [[other for other in key if other != name] for name in key]
    for names in subsets if len(key) > 1 else ():
        slices = groups([key[name] for name in names], len(key[names[0]].codes))
        firsts = np.unique(slices, return_index=True)[1]
        # Where they tell nearly all rows apart, as in a sparse table, they determine anything.
        for name in columns.keys() - key.keys() - found.keys() if len(firsts) <= REPEATING * len(slices) else ():
            if np.array_equal(columns[name].codes, columns[name].codes[firsts][slices]):
                found[name] = names
    return found


def _choices(measures: Mapping[str, Measure]) -> tuple[list[list[str]], bool]:
    """Among the columns with a number for each cell, and whether the first choice is the only one."""
    names = [name for name, one in measures.items() if one.could_be_counts and not is_named(name, "statistic")]
    for kind in ("frequency", "value"):
        if len(named := [name for name in names if is_named(name, kind)]) == 1:
            return [named], True
    whole = [name for name in names if measures[name].is_fraction.mean() < USUAL or is_named(name, "count")]
    names = whole or names
    named = [name for name in names if is_named(name, *COUNT_NAMES)]
    # Lower and Upper may be bounds on a count, or levels of schooling.
    if len(plain := [name for name in names if not is_named(name, "derived")]) == 1 and named:
        names = plain
    is_amount = any(is_named(name, "amount") for name in names)
    if len(names) < 2:
        return [names] * len(names), not is_amount and names == plain
    words = [set(name.lower().replace("_", " ").split()) for name in names]
    if not named or set.intersection(*words):
        return [names, *([name] for name in names[:2])], not is_amount
    return [*([name] for name in named), names], False


def _key(looked: Looked, columns: Mapping[str, Column], measures: Mapping[str, Measure]) -> dict[str, Column]:
    """Numbers are kept only if the labels do not tell the rows apart, and longest if they stand where labels do."""
    names = [name for name, column in columns.items() if len(column.labels) > 1 and not is_named(name, "flag")]
    are_numbers = [name in measures for name in names]
    has_labels_last = not all(are_numbers) and are_numbers == sorted(are_numbers, reverse=True)
    leftmost = [] if has_labels_last else names[:1]

    def rank(name: str) -> int:
        if name in measures and is_named(name, *COUNT_NAMES):
            return 0
        return 1 if name in measures and name not in leftmost and not looked.texts[name].is_named("code") else 2

    return {name: columns[name] for name in key_columns(columns, sorted(by_size(columns), key=rank))}


def _cell_numbers(
    looked: Looked, key: Mapping[str, Column], columns: Mapping[str, Column], measures: Mapping[str, Measure]
) -> list[str]:
    """Those that vary too much for codes of answers; and, in a wide table, the small counts beside them."""
    rows, order = len(next(iter(key.values())).codes), list(columns)
    spare = [name for name in measures if name not in key and len(columns[name].labels) > 1]
    followers = _followers(columns, key)
    spare = [name for name in spare if is_named(name, "frequency", "value") or name not in followers]
    if spare and looked.texts[spare[0]].is_named("code") and not is_named(spare[0], *COUNT_NAMES):
        del spare[0]
    named = [name for name in measures if name not in key and is_named(name, "frequency")]
    named += [name for name in spare if is_named(name, *COUNT_NAMES)]
    varied = [name for name in spare if len(columns[name].labels) > min(MOST_ANSWERS, rows / 3)]
    after = [name for name in spare if order.index(name) > max(map(order.index, key))]
    beside = after or [name for name in spare if order.index(name) < min(map(order.index, key))]
    is_wide = (
        len(varied) > 1 and 2 * len(varied) >= len(beside) and not any(is_named(x, "frequency", "value") for x in named)
    )
    if not (named or varied) and len(key) > 1 and len(spare) == 1:
        return spare
    return [name for name in order if name in {*named, *varied, *(beside if is_wide else ())}]


def _names_persons(name: str, column: Column) -> bool:
    """A `subject` with a few labels is more likely one at school."""
    is_many = len(column.labels) > min(MOST_ANSWERS, REPEATING * len(column.codes))
    return is_named(name, "person number") or (is_named(name, "person") and is_many)


def _are_frequencies(counts: Measure, labels: Sequence[Column], columns: Mapping[str, Column]) -> bool:
    """In a sparse table, whose cells are too few to fill it: they are in order, or most hold one unit."""
    return not any(map(_names_persons, columns, columns.values())) and (
        _are_nested(labels) or bool(np.mean(counts.numbers == 1) > 0.5)
    )


def _shape(looked: Looked, columns: Mapping[str, Column], measures: Mapping[str, Measure]) -> Shape | None:
    key = _key(looked, columns, measures)
    rows = len(next(iter(columns.values())).codes)
    if not key or groups(list(key.values()), rows).max() < rows - 1:
        return None
    if any(_is_amount(looked.texts[name]) for name in key):
        return None
    has_frequency = any(is_named(name, "frequency") for name in measures)
    if not (len(key) == 1 or has_frequency or _are_crossed(list(key.values()), is_count_named=True)):
        return None
    numbers = {name: measures[name] for name in _cell_numbers(looked, key, columns, measures)}
    choices, is_sure = _choices(numbers)
    if not choices:
        return None
    others = dict.fromkeys(numbers, "describes the cells, and is not their count")
    followers = _followers(columns, key)
    for name, column in columns.items():
        if name in key or name in numbers or len(column.labels) < 2:
            continue
        if followed := followers.get(name):
            others[name] = f"depends only on {', '.join(followed)}"
        elif len(column.labels) == rows:
            others[name] = ROW_NAMES
        elif is_named(name, "flag") or column.is_blank.mean() >= USUAL:
            others[name] = "is a flag on the numbers"
    labels = {name: column for name, column in columns.items() if name not in others and len(column.labels) > 1}
    first = choices[0][0]
    is_count_named = is_named(first, *COUNT_NAMES) or bool(YEAR.fullmatch(first))
    is_persons = any(_names_persons(name, key[name]) or _is_running_number(name, key) for name in key)
    if len(key) == 1:
        # One row for each label is no crossing. Only a region may stand beside its districts.
        is_cells = not is_persons and all(_is_grouping(name, labels[name]) for name in labels.keys() - key.keys())
        is_sure &= is_count_named or (len(choices[0]) > 1 and not _is_numbering(looked.texts[next(iter(key))], others))
    else:
        is_cells = not is_persons and _are_crossed(list(labels.values()), is_count_named)
        is_sure &= is_count_named or len(choices[0]) > 1 or len(columns[first].labels) > min(MOST_ANSWERS, rows / 3)
    if not is_cells and is_named(first, "frequency"):
        is_cells = _are_frequencies(numbers[first], list(labels.values()), columns) or len(labels) == 1
    if is_cells:
        return Shape(list(labels), choices, is_sure, others=others)
    # A further label for each row may be a note on a cell, or an answer of a person.
    is_wide = len(choices[0]) > 1 and len(key) > 1 and _are_crossed(list(key.values()), is_count_named=False)
    return Shape([], choices[:1], is_sure=False, are_cells=False) if is_wide and not is_persons else None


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
    followers = _followers(rest, key)
    is_cells = groups(list(key.values()), len(columns[count].codes)).max() == len(columns[count].codes) - 1
    others = {
        name: "describes the cells, and is not their count"
        for name, column in rest.items()
        if name not in key
        and len(column.labels) > 1
        and (name in measures or is_named(name, "flag") or name in followers)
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


def _under_a_total(columns: Mapping[str, Column], measures: Mapping[str, Measure]) -> list[list[str]]:
    """The columns that peak in a row called Total. Labels repeat in a table whose levels are only indented."""
    name, first = next(iter(columns.items()))
    is_total = first.holds(filter(says_total, first.labels[:MOST_LABELS]))
    if name in measures or not 0 < is_total.mean() < 1 / 2:
        return []
    peaking = []
    for name, measure in measures.items():
        numbers = np.nan_to_num(measure.numbers)
        if measure.could_be_counts and numbers[is_total].max() > numbers[~is_total].max():
            peaking.append(name)
    return _choices({name: measures[name] for name in peaking})[0]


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
    if shape:
        return shape, measures
    choices = named or _under_a_total(columns, measures)
    return Shape([], choices, is_sure=False, are_cells=False) if choices else None, measures
