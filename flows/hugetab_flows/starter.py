"""What `hugetab init` prints: an analysis file that runs as it is, with the reason for each choice."""

import json
import math
import os
import re
from collections.abc import Iterable, Iterator

from hugetab import files
from hugetab.errors import InputError, redact
from hugetab.options import InputOptions, parse
from hugetab.reading.discover import discover
from hugetab.reading.paths import ARCHIVES, data_name
from hugetab.reading.profiling.columns import Column
from hugetab.reading.profiling.profile import Profile, profile
from hugetab.wording import magnitude, some

CODEBOOKS = (".xml", ".dct")
DESCRIBED = (".dat", ".csv", ".raw", ".txt")  # the data that a codebook of the same name goes with


def _text(label: str) -> str:
    """Plain only if any reader of YAML would take it for text."""
    is_plain = re.fullmatch(r"(?!(null|true|false|yes|no|on|off)$)[a-z_][\w.-]*", label, re.ASCII | re.IGNORECASE)
    return label if is_plain else _quoted(label)


def _quoted(label: str) -> str:
    """In ASCII, by YAML's escapes, which unlike JSON's have no surrogate pairs."""
    return '"' + "".join(json.dumps(x)[1:-1] if ord(x) < 1 << 16 else f"\\U{ord(x):08x}" for x in label) + '"'


def _listed(labels: Iterable[str]) -> str:
    return f"[{', '.join(map(_quoted, labels))}]"


def _comment(text: str) -> str:
    """A name in it must not end the line."""
    return "# " + "".join(x if x.isprintable() else " " for x in text)


def _beside(stem: str, suffixes: Iterable[str]) -> str | None:
    return next((stem + suffix for suffix in suffixes if files.exists(files.absolute(stem + suffix))), None)


def _with_codebook(path: str, codebook: str | None) -> tuple[str, str | None]:
    """An extract comes with a codebook of the same name, and either may be given."""
    if path.lower().endswith(CODEBOOKS):
        data = _beside(path[:-4], (suffix + packed for suffix in DESCRIBED for packed in (".gz", "")))
        if not data:
            raise InputError(
                f"{redact(path)} is a codebook, and no .dat file lies beside it. Give the data, with --codebook."
            )
        return data, codebook or path
    if codebook or not data_name(path).endswith(DESCRIBED):
        return path, codebook
    stem = (os.path.splitext(path)[0] if path.lower().endswith(ARCHIVES) else path)[:-4]
    beside = _beside(stem, CODEBOOKS)
    is_foreign = beside and beside.endswith(".xml") and b"dataDscr" not in files.read(files.absolute(beside))
    return path, None if is_foreign else beside


def _search(found: Profile) -> str:
    """In a table with more cells than units, some margin is nearly sure to be empty."""
    cells = math.prod(column.levels for column in found.columns if column.is_variable)
    cells *= len(found.reading.wide.columns) if found.reading.wide else 1
    if cells > (sum(column.total for column in found.columns) or found.rows):
        return f"{{smooth: auto}}  # the table has {magnitude(cells)} cells, most of them empty"
    if found.reading.missing:
        return "{}  # a decomposable model would have to hold the suppressed cells' whole margin"
    return "{models: decomposable}  # quick and exact; graphical, the default, also allows cycles"


def _variable(column: Column) -> str:
    name = _text(column.name)
    if column.role == "category":
        return f"  {name}: {{{f'order: {column.order}' if column.order else ''}}}  {_comment('it ' + column.reason)}"
    if column.role == "amount":
        odd = f", missing: {_listed(column.odd)}" if column.odd else ""
        return f"  {name}: {{bins: {column.bins}, ordinal: true{odd}}}  {_comment('it ' + column.reason)}"
    return f"  # {name}: {{}}  {_comment('left out: it ' + column.reason)}"


def _layout(found: Profile) -> Iterator[str]:
    reading, reasons = found.reading, {column.name: column.reason for column in found.columns}
    if found.fill_down:
        yield f"  fill_down: {_listed(found.fill_down)}  # their labels are printed once, and left blank below"
    if reading.count:
        yield f"  count: {_text(reading.count)}  # it {reasons[reading.count]}; remove this if each row is one unit"
    if reading.wide:
        yield "  # The file has a row for each combination of its labels, and whole numbers beside them: a wide table."
        yield f"  wide: {{name: {_text(reading.wide.name)}, columns: {_listed(reading.wide.columns)}}}"
    if reading.missing:
        yield f"  missing: {_listed(reading.missing)}  # among the counts: taken for suppressed, which is not zero"
    if reading.exclude:
        yield "  exclude:  # these levels are sums of others"
        yield from (f"    {_text(name)}: {_listed(labels)}" for name, labels in reading.exclude.items())


def _design(found: Profile) -> Iterator[str]:
    patterns = [re.sub(r"\d+$", "[0-9]*", series[0]) for series in found.replicates]
    weights = [column.name for column in found.columns if column.role == "weight"]
    # The weight that the replicates are numbered after, or else a person's.
    weights.sort(key=lambda name: (f"{name}[0-9]*" not in patterns, not re.match(r"(?i)p", name)))
    patterns.sort(key=lambda pattern: (not (weights and pattern.startswith(weights[0])), "P[" not in pattern))
    if weights:
        yield f"  # weight: {_text(weights[0])}  # likely the survey's weight: remove the first # to use it"
    if patterns:
        yield f"  # replicates: {_quoted(patterns[0])}  # likely its replicates; also set replicate_type"
    for role in ("strata", "psu", "fpc"):
        if name := next((column.name for column in found.columns if column.role == role), None):
            yield f"  # {role}: {_text(name)}  # likely the survey's {role}: remove the first # to use it"


def starter(path: str, given: dict[str, str | None]) -> Iterator[str]:
    path, codebook = _with_codebook(path, given["codebook"])
    given = {key: value for key, value in (given | {"codebook": codebook}).items() if value}
    sources = discover(parse(InputOptions, {"path": path, **given}))
    found = profile(sources)
    if not any(column.is_variable for column in found.columns):
        raise InputError(
            f"{redact(path)} has no column that looks like a categorical variable. Write the analysis by hand."
        )
    rows = f"{'all' if found.is_whole else 'the first'} {found.rows:,} rows"
    yield f"# A first analysis, from {rows}. Save it, check it, then: hugetab run FILE"
    yield from (_comment(notice.message) for notice in sources[0].notices)
    yield "input:"
    for key, value in {"path": path, **given}.items():
        located = files.absolute(str(value)).replace(os.sep, "/") if key in ("path", "codebook") else str(value)
        yield f"  {key}: {_quoted(redact(located))}"
    yield from _layout(found)
    yield from _design(found)
    yield "variables:"
    for column in found.columns:
        if column.role not in ("wide", "replicate") and column.name != found.reading.count:
            yield _variable(column)
    for series in found.replicates:
        yield f"  {_comment(f'{some(series, 2)}: left out, as they look like replicate weights')}"
    if found.reading.wide:
        yield f"  {_text(found.reading.wide.name)}: {{}}  # its levels head the columns of counts"
    yield "missing: level  # or drop, or model"
    yield "steps:"
    yield f"  - search: {_search(found)}"
    yield "output: results"
