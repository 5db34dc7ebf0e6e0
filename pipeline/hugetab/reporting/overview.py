"""The data in plain words, for the top of the report and the end of a run."""

import math
from collections.abc import Mapping

from hugetab.plain import Json
from hugetab.wording import counted


def is_weighted(table: Mapping[str, Json]) -> bool:
    return not math.isclose(table.get("population", table["total"]) or 0, table["total"], rel_tol=1e-9)


def overview(table: Mapping[str, Json], least: int = 0, weight: str | None = None) -> str:
    """It says nothing that would give away a count under `least`."""
    records = counted(table["total"], "record") if table["total"] >= least else f"Fewer than {least} records"
    weighting = "not weighted"
    if weight or is_weighted(table):
        weighting = f"weighted by {weight}" if weight else "weighted"
        if is_weighted(table) and table["population"]:
            weighting += f" to a total of {table['population']:,.0f}"
    text = f"{records} on {counted(len(table['levels']), 'variable')}, {weighting}."
    left_out = [rows for reason, rows in table.get("left_out", {}).items() if rows and reason != "zero_count"]
    if any(rows < least for rows in left_out):
        return f"{text} Some rows of the input were left out."
    return f"{text} This leaves out {counted(sum(left_out), 'row')} of the input." if left_out else text
