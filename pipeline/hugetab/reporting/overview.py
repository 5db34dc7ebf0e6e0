"""A table in a sentence, for the top of the report and the end of a run."""

from collections.abc import Mapping

from hugetab.plain import Json
from hugetab.wording import counted


def overview(table: Mapping[str, Json]) -> str:
    cells = f"{10 ** table['log10_cells']:,.0f}" if table["log10_cells"] < 9 else f"10^{table['log10_cells']:.1f}"
    dropped = sum(table.get("left_out", {}).values())
    rows = counted(table["rows"], "row") + (f", {dropped:,} of them left out," if dropped else "")
    return (
        f"{rows} hold {counted(table['total'], 'unit')} on {counted(len(table['levels']), 'variable')}, in "
        f"{table['occupied']:,} of {cells} cells."
    )
