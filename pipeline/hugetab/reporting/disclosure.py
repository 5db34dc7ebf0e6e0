"""Keeping small cell counts, and what gives them away at a glance, out of the report."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hugetab.fitting.result import Fit
from hugetab.queries.results import Estimate
from hugetab.results import Result


def _safe_probabilities(result: Estimate, least: int) -> pd.DataFrame:
    """Probabilities add up to 1, so one small cell hides the others of its condition too."""
    frame = result.frames["probabilities"]
    small = frame.iloc[:, -1] < least
    if str(frame.columns[-2]).startswith("design_effect"):  # a survey's, with the records before it
        small |= frame.iloc[:, -3] < least
    if not result.given:
        return frame.iloc[:0] if small.any() else frame
    return frame[~small.groupby([frame[name] for name in result.given]).transform("any")]


def censor(result: Result, least: int) -> Result:
    frames = dict(result.frames)
    if isinstance(result, Fit):
        if "residuals" in frames:
            residuals = frames["residuals"]
            counts = residuals.select_dtypes(np.number).iloc[:, 0]
            frames["residuals"] = residuals[counts >= least]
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
