"""A table in a sentence, for the top of the report and the end of a run."""

from collections.abc import Mapping

from hugetab.plain import Json
from hugetab.wording import counted


def overview(table: Mapping[str, Json]) -> str:
    cells = f"{10 ** table['log10_cells']:,.0f}" if table["log10_cells"] < 9 else f"10^{table['log10_cells']:.1f}"
    dropped = sum(table.get("left_out", {}).values())
    rows = counted(table["rows"], "row") + (f", {dropped:,} of them left out," if dropped else "")
    places = f"{table['occupied']:,} of {cells} cells"
    if table["occupied"] > 10 ** min(table["log10_cells"], 18) + 0.5:  # gaps that are modelled lie in no cell
        places = f"{table['occupied']:,} patterns of answers and gaps"
    return f"{rows} hold {counted(table['total'], 'unit')} on {counted(len(table['levels']), 'variable')}, in {places}."
