"""Finding the delimiter, and the header among title rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice

from hugetab.errors import InputError
from hugetab.options import InputOptions
from hugetab.reading import notices
from hugetab.reading.source import Source, fold

DELIMITERS = "\t;|,"
SAMPLE_ROWS = 1000
Rows = list[list[str]]


def parse(text: str, delimiter: str, most: int | None = SAMPLE_ROWS) -> tuple[Rows, list[int]]:
    """The first rows of the text, and the number of the line on which each ends."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != " ")
    rows, lines = [], []
    try:
        for row in islice(reader, most):
            rows.append([field.strip() for field in row])
            lines.append(reader.line_num)
    except csv.Error:
        pass  # an unclosed quote: the scan of the whole file reports it, with its line
    return rows, lines


def _usual_width(rows: Rows) -> tuple[int, float]:
    """The commonest number of fields above one, and the share of rows that have it."""
    widths = [len(row) for row in rows if any(row)]
    counts = Counter(width for width in widths if width > 1).most_common(1)
    return (counts[0][0], counts[0][1] / len(widths)) if counts else (1, 0.0)


def _names(row: Sequence[str], wanted: Sequence[str]) -> int:
    return len(set(map(fold, row)) & set(map(fold, wanted)))


def find_delimiter(text: str, wanted: Sequence[str]) -> str:
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        return declared[1]

    def merit(delimiter: str) -> tuple[int, float, int]:
        rows = parse(text, delimiter, 200)[0]
        width, share = _usual_width(rows)
        return max((_names(row, wanted) for row in rows if len(row) > 1), default=0), share, width

    best = max(DELIMITERS, key=merit)
    first = next((row for row in parse(text, best, 200)[0] if any(row)), [])
    return best if merit(best)[1] >= 0.3 or len(first) > 1 else ","


def _looks_like_data(rows: Rows, at: int) -> bool:
    """Whether most of the row's fields recur below it in their own columns, or all are numbers."""
    row = rows[at]
    below = [other for other in rows[at + 1 :] if other != row] or rows[at + 1 :]  # a header may be repeated
    recurs = sum(any(other[k : k + 1] == [field] for other in below) for k, field in enumerate(row) if field)
    return 2 * recurs >= len(row) or all(re.fullmatch(r"[-+\d.,]*", field) for field in row)


def find_header(source: Source, rows: Rows, wanted: Sequence[str]) -> int:
    """The position of the header: the first row that has the wanted names, else the first that is full."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    if not filled:
        raise InputError(f"{source.name} is empty. Remove it from the input, or copy it again.")
    width, share = _usual_width(rows)
    named = max(filled[:100], key=lambda at: _names(rows[at], wanted))
    if _names(rows[named], wanted) > 1:
        return named
    if share < 0.3 and len(rows[filled[0]]) == 1:
        return named  # a single column
    # A table's first column may lack a name, and a spreadsheet may add empty columns to the right.
    used = sorted({k for at in filled for k, field in enumerate(rows[at]) if field and k < width})
    needed = used[1:] or used

    def full(row: list[str]) -> bool:
        return len(row) > needed[-1] and (all(row[k] for k in needed) or sum(map(bool, row)) > max(2, 0.8 * len(used)))

    header = next((at for at in filled if full(rows[at])), filled[0])
    if _names(rows[named], wanted) and sum(map(bool, rows[named])) > 1:
        return named
    if _looks_like_data(rows, header):
        above = [at for at in filled if at < header and sum(map(bool, rows[at])) > 1]
        if above:
            return above[-1]
        raise InputError(
            f"{source.name}: row {header + 1} looks like data, not a header. Give the column names in input.columns; "
            f"or, if it is the header, say so with input.skip: {header}."
        )
    return header


def settle_columns(source: Source, rows: Rows, options: InputOptions, wanted: Sequence[str]) -> tuple[list[str], int]:
    """Name the source's columns from its first rows. Returns a name for every field, and the first row of data."""
    if options.columns:
        names, first = [name.strip() for name in options.columns], 0
        if rows and list(map(fold, rows[0])) == list(map(fold, names)):
            raise InputError(f"{source.name} has a header already. Leave input.columns out, or set input.skip: 1.")
    else:
        at = find_header(source, rows, wanted) if options.skip is None else _first_filled(source, rows)
        names, first = rows[at], at + 1
        if any(map(any, rows[:at])):
            source.notices.append(notices.title_skipped(source.name, at))
    source.set_columns(names)
    if unnamed := [k + 1 for k, name in enumerate(names) if not name and any(any(r[k : k + 1]) for r in rows[first:])]:
        source.guesses["unnamed_columns_ignored"] = unnamed
        source.notices.append(notices.unnamed_column(source.name, unnamed[0]))
    return names, first


def _first_filled(source: Source, rows: Rows) -> int:
    for at, row in enumerate(rows):
        if any(row):
            return at
    raise InputError(f"{source.name} is empty below the rows that input.skip passes over. Lower it.")


def keeps_blank_rows(names: Sequence[str], data: Rows, options: InputOptions) -> bool:
    """A row of empty fields is a record only in microdata whose other rows have gaps too."""
    if options.blank_rows:
        return options.blank_rows == "keep"
    if options.count or options.weight:
        return False
    return any(any(row) and not all(x for x, name in zip(row, names, strict=False) if name) for row in data)
