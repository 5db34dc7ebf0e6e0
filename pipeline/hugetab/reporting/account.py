"""The page's account of the data: the rows read and left out, and the variables."""

from collections.abc import Mapping

from hugetab.plain import Json
from hugetab.reporting import numbers
from hugetab.reporting.disclosure import Disclosure
from hugetab.reporting.labels import Labels
from hugetab.reporting.tables import HIDDEN, Shown
from hugetab.tables.domain import MISSING


def account_of(table: Mapping[str, Json], called: Labels, disclosure: Disclosure) -> dict[str, Json]:
    least = disclosure.least

    def count(value: float) -> str:
        return f"under {least}" if 0 < value < least else f"{value:,.0f}"

    reasons = {
        "where": "Left out by the filter",
        "missing": "Left out for a missing value",
        "zero_count": "With a count of 0",
        "zero_weight": "With a weight of 0",
        "exclude": "Excluded, as no records",
        "no_weight": "With no weight",
        "suppressed": "With a suppressed count",
        "impossible": "Left out for breaking an edit rule",
    }
    facts = [("Rows read", f"{table['rows']:,}")] * (
        table["rows"] not in disclosure.revealing and table["rows"] >= least
    )
    facts += [(reasons[key], count(n)) for key, n in table["left_out"].items() if n]
    facts += [
        ("Records used", count(table["total"])),
        ("Possible combinations of answers", numbers.of_magnitude(table["log10_cells"])),
        ("Patterns of answers that occur", f"{table['occupied']:,}"),
    ]
    facts += [("Patterns with one record", f"{table['singletons']:,}")] * (not least)
    rows = []
    for name, levels in table["levels"].items():
        labels = called.all_levels(name, levels)
        gaps = table["missing"].get(name, 0)
        is_shown = disclosure.shows_level(name, MISSING, gaps) and table["total"] - gaps >= least
        missing = "" if not gaps else numbers.percent_with(gaps / table["total"], 1) if is_shown else HIDDEN
        rows.append(
            [
                called.name(name),
                *[name] * bool(called.names),
                f"{len(labels):,}",
                missing,
                "; ".join(labels[:8]) + f"; and {len(labels) - 8:,} more" * (len(labels) > 8),
            ]
        )
    columns = [
        ("variable", False),
        *[("in the files", False)] * bool(called.names),
        ("levels", True),
        ("missing", True),
        ("labels", False),
    ]
    return {
        "facts": facts,
        "variables": Shown("Variables", columns, rows, "", is_stacked=True),
        "folded": len(rows) > 25,
    }
