"""Labels for the months, quarters and weeks that Stata and SPSS store as numbers."""

import re
from functools import cache

import numpy as np

from hugetab.kernels import Array

YEARS = range(1800, 2200)
STATA = {"m": (12, "{}-{:02}"), "q": (4, "{}-Q{}"), "h": (2, "{}-H{}"), "w": (52, "{}-W{:02}")}
STATA_ORIGIN = 1960
SPSS = {"MOYR": "m", "QYR": "q", "WKYR": "w"}
SPSS_ORIGIN = np.datetime64("1582-10-14", "s")


def spss_period(form: str) -> str | None:
    return SPSS.get(form.rstrip("0123456789."))


def spss_starts(seconds: Array, period: str) -> Array:
    """The first instant of the period in which each lies. Weeks are counted from 1 January."""
    is_known = np.abs(seconds) < 1e12
    instants = SPSS_ORIGIN + np.where(is_known, seconds, 0).astype("timedelta64[s]")
    years = instants.astype("datetime64[Y]")
    unit, length = {"m": ("M", 1), "q": ("M", 3), "w": ("D", 7)}[period]
    passed = (instants.astype(f"datetime64[{unit}]") - years).astype(np.int64)
    starts = years + (passed - passed % length).astype(f"timedelta64[{unit}]")
    return np.where(is_known, (starts - SPSS_ORIGIN).astype(np.int64), seconds)


@cache
def period_labels(form: str) -> dict[str, str]:
    """For each number that a column of this display format may hold; none if it holds no periods."""
    if found := re.match(r"%-?t([mqhw])", form):
        parts, text = STATA[found[1]]
        return {
            str((year - STATA_ORIGIN) * parts + k): text.format(year, k + 1) for year in YEARS for k in range(parts)
        }
    if not (period := spss_period(form)):
        return {}
    parts, text = STATA[period]
    labels = {}
    for year in YEARS:
        for k in range(parts + (period == "w")):
            passed = np.timedelta64(7 * k, "D") if period == "w" else np.timedelta64(12 // parts * k, "M")
            start = np.datetime64(str(year), "Y") + passed
            labels[str((start - SPSS_ORIGIN).astype(np.int64))] = text.format(year, k + 1)
    return labels
