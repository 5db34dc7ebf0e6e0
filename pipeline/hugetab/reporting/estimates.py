"""An estimate as one table, with a row and a drawn interval for each probability."""

import numpy as np
import pandas as pd

from hugetab.queries.results import Estimate
from hugetab.reporting import numbers
from hugetab.reporting.disclosure import Disclosure, figure
from hugetab.reporting.labels import Labels
from hugetab.reporting.tables import HIDDEN, MOST_ROWS, Shown, Span
from hugetab.tables.matching import canonical

AFFIRMATIVE = {"yes", "y", "true"}
BETWEEN_LABELS = " · "


def _leading_level(result: Estimate, called: Labels) -> str | None:
    """Of two answers, the one to show: the other is its complement."""
    frame, name = result.probabilities, result.of[0]
    means = frame.iloc[:, len(result.given) + len(result.of)].groupby(frame[name], sort=False).mean()
    if len(result.of) > 1 or len(means) != 2:
        return None
    affirmative = [level for level in means.index if canonical(called.level(name, level)) in AFFIRMATIVE]
    return affirmative[0] if affirmative else "1" if set(means.index) == {"0", "1"} else means.fillna(0).idxmin()


def _figures(result: Estimate, rows: pd.Index, shows_totals: bool) -> dict[str, list[str]]:
    def column(name: str) -> pd.Series:
        values = figure(result, name)
        return pd.Series(np.nan, rows) if values is None else values[rows].astype(float)

    def in_percent(name: str) -> list[str]:
        return [numbers.percent_with(share, decimals) for share in column(name)]

    shares = column("probability")
    typical = np.minimum(shares, 1 - shares)[lambda nearer: nearer > 0].median()
    decimals = 1 if not typical < 0.01 else 2 if typical >= 0.001 else 4
    ends = zip(in_percent("lower"), in_percent("upper"), strict=True)
    figures = {
        "estimate": in_percent("probability"),
        f"{result.level:.0%} interval": [f"{lower} to {upper}" if lower else "" for lower, upper in ends],
        "direct estimate": in_percent("direct") if result.summary.get("method") != "direct" else [],
        "population total": [numbers.fixed(total, 0) for total in column("total")] if shows_totals else [],
        "records": [numbers.fixed(records, 0) for records in column("records")] if shows_totals else [],
    }
    return {heading: texts for heading, texts in figures.items() if heading == "estimate" or any(texts)}


def _spans(result: Estimate, rows: pd.Index, is_shown: pd.Series) -> tuple[list[Span | None], float]:
    """In percent of an axis from 0, and the end of that axis."""
    ends = pd.DataFrame({key: figure(result, key) for key in ("lower", "probability", "upper")}).loc[rows]
    ends = ends.apply(lambda end: end.fillna(ends["probability"])).where(is_shown)
    top = next(top for top in (0.01, 0.05, 0.1, 0.25, 0.5, np.inf) if not ends["upper"].max() > top)
    scaled = (100 * ends / min(top, 1.0)).round().to_numpy()
    return [None if np.isnan(span).any() else Span(*map(int, span)) for span in scaled], min(top, 1.0)


def probabilities_table(result: Estimate, called: Labels, disclosure: Disclosure, file: str) -> Shown:
    frame, names, level = result.probabilities, result.given + result.of, _leading_level(result, called)
    if not (safe := disclosure.estimate(result)):
        reason = "The table is too large to check for small counts. Estimate over fewer variables or levels."
        return Shown("The probabilities are withheld", [], [], reason)
    direct, modelled = (pd.Series(is_shown, frame.index) for is_shown in safe)
    listed = frame if level is None else frame[frame[result.of[0]] == level]
    is_empty = listed.iloc[:, len(names)].isna()
    rows = (is_empty | ~direct[listed.index]).sort_values(kind="stable").index[:MOST_ROWS]
    figures = _figures(result, rows, disclosure.shows_totals(names))
    for heading, texts in figures.items():
        is_shown = (direct if heading in ("direct estimate", "records") else modelled)[rows]
        figures[heading] = np.where(is_shown, texts, HIDDEN).tolist()
    labelled = result.given if level is not None and result.given else names
    labels = [BETWEEN_LABELS.join(map(called.level, labelled, row)) for row in frame.loc[rows, labelled].to_numpy()]
    spans, top = _spans(result, rows, modelled[rows])
    asked = " and ".join(called.name(result.of))
    title = (
        f"Probability that {asked} is “{called.level(result.of[0], level)}”" if level else f"Probabilities of {asked}"
    )
    notes = {
        f"The drawn intervals lie on a scale from 0% to {top:.0%}.": any(spans),
        "The direct estimate is from the records alone, without the model.": "direct estimate" in figures,
        "Rows without figures come last.": is_empty.any() or not direct[rows].all(),
        f"A dash hides a figure that rests on, or would give away, a count under {disclosure.least}.": (
            not modelled[rows].all()
        ),
        f"{len(rows):,} of {len(listed):,} rows are shown; all are in {file}.": len(rows) < len(listed),
    }
    return Shown(
        title + f", by {' and '.join(called.name(result.given))}" * bool(result.given),
        [(BETWEEN_LABELS.join(called.name(labelled)), False), *((heading, True) for heading in figures)],
        [list(row) for row in zip(labels, *figures.values(), strict=True)],
        " ".join(note for note, applies in notes.items() if applies),
        spans if any(spans) else (),
        is_stacked=True,
    )
