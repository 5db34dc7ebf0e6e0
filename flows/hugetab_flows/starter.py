"""What `hugetab init` prints: an analysis file that runs as it is."""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence

from hugetab import files
from hugetab.errors import InputError, redact
from hugetab.options import InputOptions, parse
from hugetab.reading.discover import data_name, discover
from hugetab.reading.profile import Column, profile
from hugetab.wording import magnitude

LEFT_OUT = {
    "identifier": "looks like an identifier",
    "constant": "has one value",
    "text": "has too many labels to start with; recode it",
    "weight": "looks like a weight",
    "count": "looks like a count",
    "strata": "looks like the strata",
    "psu": "looks like the sampling units",
}


def _text(label: str) -> str:
    return (
        label if re.fullmatch(r"[A-Za-z_][\w.-]*", label, re.ASCII) and label.lower() != "null" else json.dumps(label)
    )


def _codebook(path: str) -> str | None:
    """An IPUMS extract comes with a DDI file of the same name."""
    stem = re.sub(r"\.dat(\.\w+)?$", "", path, flags=re.IGNORECASE)
    return f"{stem}.xml" if data_name(path).endswith(".dat") and files.exists(files.absolute(f"{stem}.xml")) else None


def _repeat(column: Column, twin: Column) -> str:
    name = _text(twin.name)
    if column.distinct == twin.distinct:
        return f"repeats {name} under other labels"
    return f"only joins levels of {name}" if column.distinct < twin.distinct else f"is already grouped in {name}"


def _search(columns: Sequence[Column], rows: int) -> str:
    """In a table with more cells than units, some margin is nearly sure to be empty."""
    cells = math.prod(column.levels for column in columns if column.role in ("category", "amount"))
    if cells > next((column.total for column in columns if column.role == "count"), rows):
        return f"{{smooth: auto}}  # the table has {magnitude(cells)} cells, most of them empty"
    return "{models: decomposable}  # quick and exact; graphical, the default, also allows cycles"


def _variable(column: Column, by_name: Mapping[str, Column]) -> str:
    if column.role == "category":
        return f"  {_text(column.name)}: {{{'order: natural' * column.is_misordered}}}  # {column.distinct} labels"
    if column.role == "amount":
        odd = f", missing: [{', '.join(map(json.dumps, column.odd))}]" if column.odd else ""
        return (
            f"  {_text(column.name)}: {{bins: {column.bins}, ordinal: true{odd}}}  # an amount, cut near its quintiles"
        )
    reason = _repeat(column, by_name[column.twin]) if column.role == "repeat" else LEFT_OUT[column.role]
    return f"  # {_text(column.name)}: {{}}  # left out: it {reason}"


def starter(path: str, given: dict[str, str | None]) -> Iterator[str]:
    if path.lower().endswith(".xml"):
        beside = [name for suffix in (".dat.gz", ".dat") if files.exists(files.absolute(name := path[:-4] + suffix))]
        if not beside:
            raise InputError(
                f"{redact(path)} is a codebook, and no .dat file lies beside it. Give the data, with --codebook."
            )
        path = beside[0]
    given = {key: value for key, value in (given | {"codebook": given["codebook"] or _codebook(path)}).items() if value}
    columns, rows, whole = profile(discover(parse(InputOptions, {"path": path, **given})))
    if not any(column.role in ("category", "amount") for column in columns):
        raise InputError(
            f"{redact(path)} has no column that looks like a categorical variable. Write the analysis by hand."
        )
    first = {
        role: next((_text(c.name) for c in columns if c.role == role), None)
        for role in ("count", "weight", "strata", "psu")
    }
    yield (
        f"# A first analysis, from {'all' if whole else 'the first'} {rows:,} rows. Save it, check it, then: "
        "hugetab run FILE"
    )
    yield "input:"
    for key, value in {"path": path, **given}.items():
        located = files.absolute(str(value)).replace(os.sep, "/") if key in ("path", "codebook") else str(value)
        yield f"  {key}: {json.dumps(redact(located))}"
    if first["count"]:
        yield f"  count: {first['count']}  # each row stands for this many units; remove this if it does not"
    for role in ("weight", "strata", "psu"):
        if first[role]:
            yield f"  # {role}: {first[role]}  # likely the survey's {role}: remove the first # to use it"
    yield "variables:"
    by_name = {column.name: column for column in columns}
    yield from (_variable(column, by_name) for column in columns if _text(column.name) != first["count"])
    yield "missing: level  # or drop, or model"
    yield "steps:"
    yield f"  - search: {_search(columns, rows)}"
    yield "output: results"
