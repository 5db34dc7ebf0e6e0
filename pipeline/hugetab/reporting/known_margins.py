"""What the report shows of a fit to known margins."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hugetab.models.factor import ratio
from hugetab.results import Result

MOST_MARGINS, MOST_CONTROLS = 100, 10
FIGURES = ["target", "se", "before", "after", "met"]  # the last columns of margins.csv, whatever the variables' names


def _figures(margins: pd.DataFrame) -> pd.DataFrame:
    return margins.iloc[:, -len(FIGURES) :].set_axis(FIGURES, axis=1)


def by_margin(margins: pd.DataFrame) -> pd.DataFrame:
    """A margin's distance from its targets is the sum of its absolute misses, in percent of their sum."""
    figures = _figures(margins)
    parts = {key: (figures[key] - figures["target"]).abs() for key in ("before", "after")}
    columns = parts | {"size": figures["target"].abs(), "controls": 1, "missed": ~figures["met"]}
    sums = pd.DataFrame(columns).groupby(margins.iloc[:, 0].rename("margin"), sort=False).sum(min_count=1)
    distances = {
        f"percent_off_{key}": (100 * sums[key] / sums["size"].where(sums["size"] > 0)).round(4) for key in parts
    }
    return sums[["controls", "missed"]].assign(**distances).reset_index()


def _furthest(margins: pd.DataFrame, column: str) -> pd.DataFrame:
    """Each control's labels in one column, the furthest from its target first."""
    figures = _figures(margins)
    totals, targets = figures[column].to_numpy(), figures["target"].to_numpy()
    order = np.argsort(-ratio((totals - targets) ** 2, np.abs(totals) + np.abs(targets)), kind="stable")[:MOST_CONTROLS]
    labels = margins.iloc[order, 1 : -len(FIGURES)].to_dict("records")
    cells = [", ".join(f"{name} = {label}" for name, label in row.items() if label) for row in labels]
    shown = figures.iloc[order].drop(columns=["met", *["se"] * (not figures["se"].any())])
    return pd.DataFrame({"margin": margins.iloc[order, 0], "cell": cells}).join(shown)


def frames_of(result: Result) -> Iterator[tuple[str, pd.DataFrame, int]]:
    """Each with its title, and the rows to show."""
    margins = result.frames["margins"]
    yield "The margins", by_margin(margins), MOST_MARGINS
    if not result.summary["met"]:
        yield "The controls that are missed most", _furthest(margins[~_figures(margins)["met"]], "after"), MOST_CONTROLS
    elif _figures(margins)["before"].notna().any():
        yield "The controls that were furthest off at the start", _furthest(margins, "before"), MOST_CONTROLS
    if "spread" in result.frames:
        yield "The spread of the weights", result.frames["spread"], MOST_CONTROLS


def censored(margins: pd.DataFrame, least: int) -> pd.DataFrame:
    """A weighted total hides how few records are under it, so none of those from before is shown."""
    figures, names = _figures(margins), margins.columns[-len(FIGURES) :]
    is_small = (figures[["target", "after"]].abs() < least).any(axis=1)
    hidden = {"before": np.nan, **{key: figures[key].mask(is_small) for key in ("target", "se", "after")}}
    return margins.assign(**{names[FIGURES.index(key)]: values for key, values in hidden.items()})
