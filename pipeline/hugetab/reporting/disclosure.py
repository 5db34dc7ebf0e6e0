"""Keeping small cell counts, and what gives them away at a glance, out of the report."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.queries.results import Estimate
from hugetab.reporting import known_margins
from hugetab.reporting.pairs import Contrast, Pair
from hugetab.results import Result


def _safe_probabilities(result: Estimate, least: int) -> pd.DataFrame:
    """Probabilities add up to 1, so one small cell hides the others of its condition too."""
    frame = result.frames["probabilities"]
    small = frame.iloc[:, -1] < least
    if str(frame.columns[-2]).startswith("design_effect"):  # a survey's, with the records before it
        small |= frame.iloc[:, -3] < least
    elif str(frame.columns[-2]).startswith("records"):
        small |= frame.iloc[:, -2] < least
    if not result.given:
        return frame.iloc[:0] if small.any() else frame
    return frame[~small.groupby([frame[name] for name in result.given]).transform("any")]


def hidden_rows(pair: Pair, least: int) -> Array:
    """Of an edge's table. A row's shares add up to 100%, so one small cell hides it. The margins give away the sum of
    the hidden rows, so the smallest others are hidden too until no cell of that sum is small."""
    records = np.moveaxis(np.array(pair.records), pair.down, 0)
    is_hidden = records.min(axis=1) < least
    for row in np.argsort(records.sum(axis=1), kind="stable"):
        is_hidden[row] |= is_hidden.any() and records[is_hidden].sum(axis=0).min() < least
    return is_hidden


def safe_contrasts(pair: Pair, least: int) -> list[Contrast]:
    """One about a hidden row would take that row out of their sum."""
    is_hidden, shown = hidden_rows(pair, least), list(pair.levels[pair.down])
    hidden = {level for level, hides in zip(shown, is_hidden, strict=False) if hides}
    return [c for c in pair.contrasts if c.fewest >= least and c.levels[pair.down] not in hidden]


def censor(result: Result, least: int) -> Result:
    frames = dict(result.frames)
    if "margins" in frames:
        frames["margins"] = known_margins.censored(frames["margins"], least)
    if isinstance(result, Fit):
        if "residuals" in frames:
            residuals = frames["residuals"]
            counts = residuals.select_dtypes(np.number).iloc[:, 0]
            frames["residuals"] = residuals[
                (counts >= least) & ("design_effect" not in result.summary)
            ]  # weights hide how few
        # A coefficient's standard error is, near enough, a function of its rarest cell's count.
        # And an empty block is a count of 0.
        for name in {"coefficients", "logistic", "empty_blocks"} & set(frames):
            frames[name] = frames[name].iloc[:0]
    elif isinstance(result, Estimate):
        frames = {"probabilities": _safe_probabilities(result, least)}
    elif result.kind == "risk":
        bands = frames["bands"]
        frames["bands"] = bands[:0] if bands["sample_uniques"].between(1, least - 1).any() else bands
    elif result.kind == "posterior":
        frames.pop("probabilities", None)
    return replace(result, frames=frames)
