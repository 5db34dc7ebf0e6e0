"""Finding the delimiter, and the header among titles and descriptions."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import NamedTuple

from hugetab.errors import InputError
from hugetab.options import InputOptions
from hugetab.reading import notices
from hugetab.reading.formats import printed
from hugetab.reading.formats.footer import NUMBER, Footer, Rows
from hugetab.reading.source import Source, fold

DELIMITERS = "\t;|,"
SAMPLE_ROWS = 1000
MOST_DESCRIPTIONS = 4  # rows, unless the analysis gives their number
SUBHEADINGS = ("Response", "Open-Ended Response")  # which SurveyMonkey puts under each question
LONGEST_CODE = 15  # characters in a text such as "Not applicable", which a record may hold in every column


def parse(text: str, delimiter: str, most: int | None = SAMPLE_ROWS) -> tuple[Rows, list[int]]:
    """The first rows of the text, and the number of the line on which each ends."""
    if delimiter == " ":
        text = text.replace('\\"', '""')  # as R writes a quote inside a text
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
    """The width above one that holds the most fields, and the share of rows that have it."""
    widths = [len(row) for row in rows if any(row)]
    counts = Counter(width for width in widths if width > 1)
    repeated = [width for width, count in counts.items() if count > 1] or list(counts)[:1]
    usual = max(repeated, key=lambda width: width * counts[width], default=1)
    return usual, counts[usual] / max(len(widths), 1)


def _names(row: Sequence[str], wanted: Sequence[str]) -> int:
    return len(set(map(fold, row)) & set(map(fold, wanted)))


def _is_spaced(text: str) -> bool:
    """As R's write.table has it. Without its quotes, a column of labels of several words could look the same."""
    if re.match(r'("[^"\r\n]*" )+"[^"\r\n]*" ?[\r\n]|"[^"\r\n]*"\r?\n"1" ', text):
        return True
    rows = [row for row in parse(text, " ", 200)[0] if any(row)]
    if len(rows) < 3 or re.search(f"[{DELIMITERS}]", text[: 1 << 12]) or len({len(row) for row in rows[1:]}) > 1:
        return False
    if len(rows[0]) < len(rows[1]):
        is_matrix = len(rows[0]) > 1 and all(NUMBER.fullmatch(x) or x == "NA" for row in rows[1:] for x in row[1:])
        return is_matrix or [row[0] for row in rows[1:]] == [str(k) for k in range(1, len(rows))]
    return len(rows[0]) == len(rows[1]) > 2 and all(NUMBER.fullmatch(row[-1]) for row in rows[1:])


def find_delimiter(text: str, wanted: Sequence[str]) -> str:
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        return declared[1]
    if _is_spaced(text) and not _names(parse(text, ",", 1)[0][0], [name for name in wanted if " " in name]):
        return " "

    def merit(delimiter: str) -> tuple[int, float, int]:
        rows = parse(text, delimiter, 200)[0]
        width, share = _usual_width(rows)
        return max((_names(row, wanted) for row in rows if len(row) > 1), default=0), share, width

    best = max(DELIMITERS if re.search(r"[^,;|\t\r\n]\t", text) else DELIMITERS.replace("\t", ""), key=merit)
    # Commas are common inside fields and tabs are not, so tabs that keep in step with them separate the fields.
    padding = rf"([{best}\r\n])[ \t]+|(?<![ \t])[ \t]+(?=[{best}\r\n])"
    unpadded = re.sub(padding, r"\1", text) if best != "\t" and "\t" in text else ""
    if _usual_width(parse(unpadded, "\t", 200)[0])[1] >= max(0.9 * merit(best)[1], 0.3):
        return "\t"
    first = next((row for row in parse(text, best, 200)[0] if any(row)), [])
    return best if merit(best)[1] >= 0.3 or len(first) > 1 else ","


def _looks_like_data(rows: Rows, at: int) -> bool:
    """Whether most of the row's fields recur below it in their own columns, or all are numbers."""
    row = rows[at]
    corner = len(row) > 2  # it may name each of several tables
    below = [
        other
        for before, other in pairwise(rows[at:])
        # A header may be repeated, and below a title in another order.
        if other[corner:] != row[corner:] and (all(before[: len(row)] or [""]) or not printed.same_words(other, row))
    ] or rows[at + 1 :]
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
    counts = [field for field in rows[header] if NUMBER.fullmatch(field) and not printed.YEAR.fullmatch(field)]
    if header and 1 < len(used) - 1 <= min(len(counts), sum(map(bool, rows[header - 1]))):
        return header - 1  # its blank corner is not at the left
    if header and printed.heads_counts(rows[header - 1], rows[header]):
        return header - 1
    if _looks_like_data(rows, header):
        above = [at for at in filled if at < header and sum(map(bool, rows[at])) > 1]
        if above:
            return above[-1]
        raise InputError(
            f"{source.name}: row {header + 1} looks like data, not a header. Give the column names in input.columns; "
            f"or, if it is the header, say so with input.skip: {header}."
        )
    return header


class Header(NamedTuple):
    fields: list[str]  # a name for every one
    above: int  # rows
    size: int  # rows of headings
    first: int  # row of data
    footer: Footer
    keeps_blanks: bool


def _is_strange(field: str, name: str, below: Sequence[str]) -> bool:
    """Whether it is words in a column of numbers, or longer than any label of a column that keeps repeating them."""
    labels = Counter(filter(None, below))
    if not labels or not re.search(r"[^\W\d]|%", field):
        return False
    if sum(count for label, count in labels.items() if NUMBER.fullmatch(label)) > max(0.8 * labels.total(), 2):
        return True
    is_closed = sum(count == 1 for count in labels.values()) + 1 <= labels.total() / 4
    return is_closed and (len(field) > max(map(len, labels)) or fold(field) == fold(name))


def _describes(row: Sequence[str], names: Sequence[str], below: Rows, missing: Sequence[str]) -> bool:
    """No field of such a row could be a value of its column, and a missing code alone does not account for that."""
    if len(row) != len(names) or list(map(fold, row)) == list(map(fold, names)):
        return False
    strange = set()
    for field, name, column in zip(row, names, zip(*below, strict=True), strict=False):
        if field and (field in column or field in missing or NUMBER.fullmatch(field)):
            return False
        if _is_strange(field, name, [text for text in column if text not in missing]):
            strange.add(field)
    return (
        len(strange) > 1
        or any(field in SUBHEADINGS for field in row)
        or any(len(field) > LONGEST_CODE for field in strange)
    )


def _description_rows(names: Sequence[str], rows: Rows, missing: Sequence[str]) -> int:
    """The most of the first rows that can be taken to describe the columns."""
    for count in range(MOST_DESCRIPTIONS, 0, -1):
        below = [row for row in rows[count:] if len(row) == len(names)]
        if len(below) > count and all(_describes(row, names, below, missing) for row in rows[:count]):
            return count
    return 0


def by_place(k: int) -> str:
    """What a column is called that has no name of its own."""
    return f"column {k + 1}"


def _headings(source: Source, rows: Rows, options: InputOptions, wanted: Sequence[str]) -> tuple[list[str], int, int]:
    """The names, the first row of the header, and the row after it."""
    if printed.lacks_corner(rows):
        at = _first_filled(source, rows)
        return ["", *rows[at]], at, at + 1
    parts = [part for name in wanted for part in name.split(printed.JOINT)]
    at = find_header(source, rows, [*wanted, *parts]) if options.skip is None else _first_filled(source, rows)
    first, stop = printed.header_span(rows, at, may_rise=options.skip is None)
    if options.header_rows and options.header_rows != stop - first:
        first, stop = at, at + options.header_rows
    if any(map(any, rows[:first])):
        source.notices.append(notices.title_skipped(source.name, first))
    if stop - first == 1:
        return rows[first], first, stop
    if not options.header_rows:
        source.guesses["header_rows"] = stop - first
        source.notices.append(notices.headings_joined(source.name, stop - first))
    return printed.joined_names(rows[first:stop], rows[stop:]), first, stop


def _named_by_place(names: Sequence[str], data: Rows, options: InputOptions, wanted: Sequence[str]) -> list[str]:
    """A column with no name, or another's, is read only if it is asked for or labels the rows of a wide table."""
    asked = set(map(fold, wanted))
    unasked = {name for name in printed.repeated(names) if asked and fold(name) not in asked}
    stubs = next((k for k, name in enumerate(names) if name), 0)
    if not (options.wide and _names(names[stubs : stubs + 1], options.wide.columns)):
        stubs = 0  # beside named labels, it only numbers the rows
    own = ["" if name in unasked else name for name in names]
    is_used = [any(any(row[k : k + 1]) for row in data) for k in range(len(names))]
    return [
        name or (by_place(k) if is_used[k] and (k < stubs or by_place(k) in asked) else "")
        for k, name in enumerate(own)
    ]


def settle_columns(source: Source, rows: Rows, options: InputOptions, wanted: Sequence[str]) -> Header:
    """Name the source's columns from its first rows, and find where its data begins."""
    if options.columns:
        names, at, first = [name.strip() for name in options.columns], 0, 0
        if rows and list(map(fold, rows[0])) == list(map(fold, names)):
            raise InputError(f"{source.name} has a header already. Leave input.columns out, or set input.skip: 1.")
    else:
        names, at, first = _headings(source, rows, options, wanted)
        names = _named_by_place(names, rows[first:], options, wanted)
    source.set_columns(names)
    footer = Footer.of(names, options)
    data = rows[first:]
    if len(rows) < SAMPLE_ROWS:
        data = data[: footer.start(data)]
    described = options.description_rows or 0
    if options.description_rows is None and (described := _description_rows(names, data, options.missing)):
        source.guesses["description_rows"] = described
        source.notices.append(notices.descriptions_skipped(source.name, described, max(data[0], key=len)[:60]))
    if described and data:
        source.titles |= {name: title for name, title in zip(names, data[0], strict=False) if title}
    data = data[described:]
    if unnamed := [k + 1 for k, name in enumerate(names) if not name and any(any(row[k : k + 1]) for row in data)]:
        source.guesses["unnamed_columns_ignored"] = unnamed
        source.notices.append(notices.unnamed_column(source.name, unnamed[0]))
    return Header(
        names, at, first - at, min(first + described, len(rows)), footer, _keeps_blank_rows(names, data, options)
    )


def _first_filled(source: Source, rows: Rows) -> int:
    for at, row in enumerate(rows):
        if any(row):
            return at
    raise InputError(f"{source.name} is empty below the rows that input.skip passes over. Lower it.")


def _keeps_blank_rows(names: Sequence[str], data: Rows, options: InputOptions) -> bool:
    """A row of empty fields is a record only in microdata whose other rows have gaps too."""
    if options.blank_rows:
        return options.blank_rows == "keep"
    if options.count or options.weight or options.wide or options.fill_down:
        return False
    return any(any(row) and not all(x for x, name in zip(row, names, strict=False) if name) for row in data)
