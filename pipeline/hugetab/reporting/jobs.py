"""The page's tables for an office's recurring jobs: imputation, suspect answers, synthetic rows and differences.

They are made from results that have not been censored or relabelled, and so see to both themselves.
"""

from collections.abc import Iterator, Sequence

import pandas as pd

from hugetab.groups.result import LEVEL, Differences
from hugetab.imputation.result import Imputation
from hugetab.queries.results import Score
from hugetab.reporting.labels import Labels
from hugetab.reporting.tables import ROWS, Shown
from hugetab.results import Result
from hugetab.synthesis.result import Synthesis

VARIABLES, TERMS, GROUPS = 40, 6, 8  # the most that get a table, and the most groups in one


def _shown(title: str, words: Sequence[str], numbers: Sequence[str], rows: Sequence[Sequence[str]], note: str) -> Shown:
    columns = [(heading, False) for heading in words] + [(heading, True) for heading in numbers]
    return Shown(title, columns, [list(row) for row in rows], note.strip())


def _with_complement(is_small: pd.Series, records: pd.Series) -> pd.Series:
    """Shares add up to 100%, so one that is hidden alone takes the next smallest with it."""
    if is_small.sum() == 1 and not is_small.all():
        return is_small | (is_small.index == records[~is_small].idxmin())
    return is_small


def _left_out(shown: int, of: int, things: str) -> str:
    return f"{shown} of {of:,} {things} are shown." if shown < of else ""


def _imputed(result: Imputation, called: Labels, least: int) -> Iterator[Shown]:
    shares = result.frames.get("shares")
    for name in (
        sorted(result.imputed, key=lambda name: -result.imputed[name])[:VARIABLES] if shares is not None else ()
    ):
        levels = result.shares[result.shares["variable"] == name]
        given, imputed = levels["records_given"], levels["records_imputed"]
        is_hidden = _with_complement(given.between(0, least, "neither"), given)
        is_hidden |= _with_complement(imputed.between(0, least, "neither") | is_hidden, given)
        shown = levels[~is_hidden].nlargest(2 * ROWS, "after").sort_index()
        rows = [
            [called.level(name, level), *(f"{share:.1%}" if given.any() or k else "" for k, share in enumerate(own))]
            for level, *own in shown[["level", "before", "imputed", "after"]].to_numpy()
        ]
        if rows:
            title = f"{called.name(name)}, before and after imputation"
            headings = ["answers given", "imputed", "completed"]
            yield _shown(title, ["level"], headings, rows, _left_out(len(rows), len(levels), "levels"))


def _suspects(result: Score, called: Labels, least: int) -> Iterator[Shown]:
    counts = result.suspect_variables
    rows = [
        [called.name(name), *(f"under {least}" if 0 < number < least else f"{number:,}" for number in numbers)]
        for name, *numbers in counts.head(ROWS).to_numpy()
    ]
    title = "Rows by their most suspect answer, and its probability given the rest"
    yield _shown(title, ["variable"], list(counts)[1:], rows, _left_out(len(rows), len(counts), "variables"))


def _fidelity(result: Synthesis, called: Labels) -> Iterator[Shown]:
    sides = {"synthetic rows": "", "real holdout": "holdout_"}
    sides = {side: prefix for side, prefix in sides.items() if f"{prefix}pair_distance" in result.summary}
    measures = {
        "Mean distance of the two-way tables": ("pair_distance", ".4f"),
        "Unique records copied": ("uniques_copied", ".1%"),
    }
    rows = [
        [
            measure,
            *("" if (x := result.summary[prefix + key]) is None else format(x, form) for prefix in sides.values()),
        ]
        for measure, (key, form) in measures.items()
    ]
    note = "A distance is the share of rows that would have to change cell. Both measures depend on the number of rows."
    yield _shown("Against the fitted data", ["measure"], list(sides), rows, note)
    pairs = result.pair_distances
    rows = [[*called.name([a, b]), *(f"{x:.4f}" for x in own)] for a, b, *own in pairs.head(ROWS).to_numpy()]
    if rows:
        note = _left_out(len(rows), len(pairs), "tables")
        yield _shown("The two-way tables furthest from the data", ["variable", "and"], list(sides), rows, note)


def _term(result: Differences, cells: pd.DataFrame, names: Sequence[str], called: Labels, least: int) -> Shown:
    """The combinations and the groups that differ most."""
    cells, keys = cells.assign(misfit=cells["residual"] ** 2), ["first_level", "second_level"][: len(names)]
    is_chosen = cells["group"].isin(cells.groupby("group")["misfit"].sum().nlargest(GROUPS).index)
    combinations = cells.groupby(keys, sort=False).ngroup()
    totals = cells.groupby(combinations).agg({"misfit": "sum", "records": "min"})
    is_safe = ~_with_complement(totals["records"] < least, totals["records"])
    is_chosen &= combinations.isin(totals.loc[is_safe, "misfit"].nlargest(ROWS).index)
    rows = [
        [
            *map(called.level, names, levels),
            *(
                f"{x:.1%}" + f" ({fit:.1%})" * (len(names) > 1)
                for x, fit in own[["share", "expected_share"]].to_numpy()
            ),
        ]
        for levels, own in cells[is_chosen].groupby(keys, sort=False)
    ]
    groups = [called.level(result.by, group) for group in cells.loc[is_chosen, "group"].unique()]
    notes = [
        "In brackets is the share if the groups had the same odds ratios." * (len(names) > 1),
        _left_out(len(rows), len(totals), "rows"),
        _left_out(len(groups), cells["group"].nunique(), "groups"),
    ]
    title = f"{' and '.join(map(called.name, names))}: shares within each level of {called.name(result.by)}"
    return _shown(title, called.name(list(names)), groups, rows, " ".join(filter(None, notes)))


def _differences(result: Differences, called: Labels, least: int) -> Iterator[Shown]:
    tests = result.differences
    rows = [
        [
            " and ".join(called.name(name) for name in names if name),
            f"{size:.3f}",
            "< 0.001" if p < 0.001 else f"{p:.3f}",
        ]
        for *names, size, p in tests.head(ROWS)[["from", "to", "size", "p_adjusted"]].to_numpy()
    ]
    note = f"The size is Cohen's w, less what chance would give. {_left_out(len(rows), len(tests), 'terms')}"
    yield _shown("The largest differences", ["margin or association"], ["size", "adjusted p-value"], rows, note)
    for term, *names in tests.loc[tests["p_adjusted"] < LEVEL, ["term", "from", "to"]].head(TERMS).to_numpy():
        cells = result.tables[result.tables["term"] == term]
        if len(cells) and (shown := _term(result, cells, list(filter(None, names)), called, least)).rows:
            yield shown


def job_tables(result: Result, called: Labels, least: int) -> list[Shown]:
    if isinstance(result, Imputation):
        return list(_imputed(result, called, least))
    if isinstance(result, Score) and "suspect_variables" in result.frames:
        return list(_suspects(result, called, least))
    if isinstance(result, Synthesis) and "pair_distance" in result.summary:
        return list(_fidelity(result, called))
    if isinstance(result, Differences):
        return list(_differences(result, called, least))
    return []
