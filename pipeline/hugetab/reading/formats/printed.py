"""Tables as they are printed: headings in several rows, row names without a heading, one table below another."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from hugetab.reading.formats.footer import NUMBER, Rows
from hugetab.reading.source import fold

JOINT = " | "  # between the headings above one column
MOST_HEADER_ROWS = 4
YEAR = re.compile(r"(19|20)\d\d")


def _trimmed(row: Sequence[str]) -> list[str]:
    return list(row[: max((k + 1 for k, field in enumerate(row) if field), default=0)])


def _holds_numbers(rows: Rows, k: int) -> bool:
    """Apart from symbols, which are short."""
    fields = [row[k] for row in rows if len(row) > k and (len(row[k]) > 3 or NUMBER.fullmatch(row[k]))]
    return 2 * sum(bool(NUMBER.fullmatch(field.rstrip("%*"))) for field in fields) > len(fields)


def repeated(names: Sequence[str]) -> set[str]:
    return {name for name, uses in Counter(names).items() if name and uses > 1}


def same_words(row: Sequence[str], header: Sequence[str]) -> bool:
    """In any order, and whatever numbers stand beside them."""
    words = [sorted(fold(field) for field in one if field and not NUMBER.fullmatch(field)) for one in (row, header)]
    return words[0] == words[1] and len(set(words[0])) > 1


def lacks_corner(rows: Rows) -> bool:
    """R's write.table gives every row a name, and the header no field above those."""
    header, *data = [row for row in rows if any(row)] or [[]]
    if data and not any(row[-1] for row in [header, *data]):
        header, data = header[:-1], [row[:-1] for row in data]
    if not data or not all(header) or any(len(row) != len(header) + 1 for row in data):
        return False
    if len({row[0] for row in data}) < len(data) or not any(row[-1] for row in data):
        return False
    if all(row[0].isdigit() for row in data):
        return True
    return len(header) > 1 and any(NUMBER.fullmatch(field) and not YEAR.fullmatch(field) for field in data[0][1:])


def heads_counts(above: Sequence[str], row: Sequence[str]) -> bool:
    """Whether `above` has headings over the row's counts and none over its labels, of which there may be several."""
    headed = [k for k, heading in enumerate(above) if heading]
    if len(set(filter(None, above))) < 2 or above[0] or headed != list(range(headed[0], len(_trimmed(row)))):
        return False
    numbers = [row[k] for k in headed if NUMBER.fullmatch(row[k])]
    if any(len(row[k]) > 3 and row[k] not in numbers for k in headed) or all(map(YEAR.fullmatch, numbers)):
        return False
    # Ages or codes, as a lower row of headings has them, repeat or go up by one.
    steps = {int(after) - int(before) for before, after in pairwise(numbers) if (before + after).isdecimal()}
    return 2 * len(numbers) > len(headed) and 1 not in steps


def joined_names(headings: Rows, data: Rows) -> list[str]:
    """A heading stands over the blanks to its right, as far as the one above it reaches."""
    width = max(map(len, headings))
    if len(headings) > 2 and len(own := _trimmed(headings[-1])) < len(_trimmed(headings[-2])) - 1:
        return own + joined_names(headings[:-1], data)[len(own) :]
    columns = list(zip(*([*row, *[""] * (width - len(row))] for row in headings), strict=True))
    stubs = next((k for k, column in enumerate(columns) if k and column[0] and _holds_numbers(data, k)), 0)
    names = [next(filter(None, reversed(column)), "") for column in columns[:stubs]]
    above = [""] * len(headings)
    for column in columns[stubs:]:
        first = next((k for k, heading in enumerate(column) if heading), None)
        # A last column with a heading of its own, such as a total, stands under none.
        is_apart = (
            column is columns[-1] and first and repeated(headings[-1]) and column[-1] not in repeated(headings[-1])
        )
        above = list(column) if first is None or is_apart else [*above[:first], *column[first:]]
        names.append(JOINT.join(filter(None, above)))
    return names


def _names_stubs(row: Sequence[str], stubs: int) -> bool:
    """pandas gives the names of the rows' labels a row of their own."""
    return all(row[:stubs]) and not any(row[stubs:])


def header_span(rows: Rows, at: int, may_rise: bool) -> tuple[int, int]:
    """The first row of headings, and the one after the last. More rows are taken only to tell columns apart."""
    spans = [(at - up, at + size - up) for size in range(2, MOST_HEADER_ROWS + 1) for up in range(size)]
    has_spanning_cells = not all(_trimmed(rows[at])[1:]) or len(_trimmed(rows[at])) < len(rows[at])
    for first, stop in spans if repeated(rows[at]) or has_spanning_cells else ():
        if first < (0 if may_rise else at) or stop >= len(rows):
            continue
        headings, data = rows[first:stop], rows[stop:]
        if any(sum(map(bool, row[1:])) < 2 for row in headings):
            continue
        counted = [k for k, heading in enumerate(headings[-1]) if k and heading and _holds_numbers(data, k)]
        lowest = [headings[-1][k] for k in counted]
        is_record = any(NUMBER.fullmatch(x) and not YEAR.fullmatch(x) for x in lowest) and headings[-1][0]
        if repeated(lowest) and not (stop > at + 1 and is_record) and not repeated(joined_names(headings, data)):
            is_like_data = any(headings[-1][k] == row[k] for row in data for k in counted if k < len(row))
            if stop == at + 1 or not (is_like_data and headings[-1][0]):
                return first, stop + (all(headings[-1][:1] + headings[0][:1]) and _names_stubs(rows[stop], counted[0]))
    return at, at + 1


class Block(NamedTuple):
    """One of several tables."""

    titles: Rows
    header: int
    stop: int  # after its last row


def _is_aside(row: Sequence[str], width: int) -> bool:
    """A blank row, a title or a note."""
    filled = list(filter(None, row))
    if len(filled) == 2 and (filled[0].endswith(":") or not row[0]):
        return not NUMBER.fullmatch(filled[1]) or bool(row[0])
    return len(filled) < 2 or (len(filled) == 2 < width and not NUMBER.fullmatch(filled[1]))


def _opens_other_table(rows: Rows, at: int, seen: set[str]) -> bool:
    """New words, where the table above and the rows below have numbers."""
    row = _trimmed(rows[at])
    below = [other for other in rows[at + 1 : at + 4] if any(other)][:2]
    if len(row) < 2 or len(below) < 2 or any(len(_trimmed(other)) != len(row) for other in below):
        return False
    is_new = all(row[1:]) and row[-1] not in seen and not any(map(NUMBER.fullmatch, row))
    return is_new and all(NUMBER.fullmatch(other[len(row) - 1]) for other in below)


def blocks(rows: Rows, at: int, size: int) -> list[Block]:
    """The tables, of which the first has its `size` rows of headings at `at`. Titles or a blank row part them."""
    header = list(map(fold, _trimmed(rows[at])))
    width = len(_trimmed(rows[at + size - 1]))
    starts, seen = [at], set[str]()
    for k in range(at + size + 1, len(rows)) if width > 1 else ():
        if not _is_aside(rows[k - 1], width):
            seen.update(rows[k - 1])
            continue
        names = list(map(fold, _trimmed(rows[k])))
        is_again = names[1:] == header[1:] and (names[:1] == header[:1] or width > 2)
        is_again |= same_words(names, header)
        has_title = any(rows[k - 1]) or (any(rows[k - 2]) and _is_aside(rows[k - 2], width))
        is_parted = not all(map(any, rows[max(k - 4, 0) : k]))
        is_counts = k - starts[-1] > size + 1 and is_parted and (has_title or len(_trimmed(rows[k])) > 2)
        if is_again or (
            is_counts and _holds_numbers(rows[at + size : k][:50], width - 1) and _opens_other_table(rows, k, seen)
        ):
            starts.append(k)
    found, titles = [], rows[:at]
    for start, following in pairwise([*starts, len(rows)]):
        stop = following
        while stop > start + size and _is_aside(rows[stop - 1], width):
            stop -= 1
        found.append(Block([_trimmed(row) for row in titles if any(row)], start, stop))
        titles = rows[stop:following]
    return found


def block_labels(rows: Rows, found: Sequence[Block]) -> dict[str, list[str]]:
    """What tells the tables apart: lines such as `Sex: Male` above each, else a title, a corner or their number."""
    stated = []
    for block in found:
        lines = [" ".join(filter(None, row)).partition(":") for row in block.titles]
        stated.append({name.strip(): label.strip() for name, _, label in lines if name.strip() and label.strip()})
    labels = {name: [one[name] for one in stated] for name in stated[0] if all(name in one for one in stated)}
    labels = {name: column for name, column in labels.items() if len(set(column)) > 1}
    if len(set(zip(*labels.values(), strict=True))) == len(found):
        return labels
    depth = min(len(block.titles) for block in found)
    candidates = [[" ".join(filter(None, block.titles[-k])) for block in found] for k in range(1, depth + 1)]
    candidates += [[rows[block.header][0] for block in found], [str(k + 1) for k in range(len(found))]]
    return {"table": next(column for column in candidates if len(set(column)) == len(found))}
