"""Estimates with their errors, and the frames of intervals that are formed from them on the logit and log scales."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hugetab.fitting.inference.pooling import rubin
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.models.formula import Query
from hugetab.notices import Notice
from hugetab.tables.domain import Domain
from hugetab.tables.frames import cell_frame, grid


class WithErrors(NamedTuple):
    values: Array
    se: Array


class Estimates(NamedTuple):
    """From one fit, or from the data of one table."""

    probabilities: WithErrors
    log_odds_ratios: dict[str, WithErrors]  # by the frame's name; empty unless two variables are asked
    counts: Array
    totals: WithErrors | None  # in the population of a survey
    monte_carlo_se: Array | None = None
    notices: tuple[Notice, ...] = ()


class Interval(NamedTuple):
    centre: Array
    se: Array
    half_width: Array
    pooling: dict[str, Array]  # further columns, if there were several copies


def cross_products(table: Array, sign: int = -1) -> Array:
    """For given x A x B [x more]: t(a, b) − t(a, first) − t(first, b) + t(first, first). A sign of 1 adds all four."""
    return table[:, 1:, 1:] + sign * (table[:, 1:, :1] + table[:, :1, 1:]) + table[:, :1, :1]


def local_cross_products(table: Array, sign: int = -1) -> Array:
    """The same against the levels just before a and b."""
    return table[:, 1:, 1:] + sign * (table[:, 1:, :-1] + table[:, :-1, 1:]) + table[:, :-1, :-1]


CONTRASTS = {"odds_ratios": cross_products, "local_odds_ratios": local_cross_products}


def by_condition(values: Array, outcomes: int) -> Array:
    """For each cell, the sum over the cells that share its given levels."""
    return np.repeat(values.reshape(-1, outcomes).sum(axis=1), outcomes)


def interval(copies: Sequence[WithErrors], df: float | None, level: float) -> Interval:
    """`df` is that of one copy's errors."""
    (centre, se), pooling = copies[0], {}
    pooled_df: Array | float = df or np.inf
    if len(copies) > 1:
        values, errors = map(np.array, zip(*copies, strict=True))
        # A probability of 0 in one copy has no variance within it, but still counts between the copies.
        errors = np.where(np.isnan(errors) & ~np.isnan(errors).all(axis=0), 0, errors)
        centre, se, pooled_df, missing_information = rubin(values, errors, df)
        pooling = {"df": pooled_df, "missing_information": missing_information}
    return Interval(centre, se, se * special.stdtrit(pooled_df, (1 + level) / 2), pooling)


def probability_columns(copies: Sequence[Estimates], df: float | None, level: float) -> dict[str, Array]:
    """An interval is logit p ± t se / (p (1 − p)), taken back to probabilities."""
    shares, se, half_width, pooling = interval([copy.probabilities for copy in copies], df, level)
    logits = special.logit(shares)
    logit_width = np.where(np.isnan(se), np.nan, ratio(half_width, shares * (1 - shares)))
    bounds = {"lower": special.expit(logits - logit_width), "upper": special.expit(logits + logit_width)}
    noise = {} if copies[0].monte_carlo_se is None else {"monte_carlo_se": copies[0].monte_carlo_se}
    return {"probability": shares, "se": se, **bounds, **pooling, **noise}


def odds_ratio_frames(
    domain: Domain, query: Query, copies: Sequence[Estimates], df: float | None, level: float
) -> dict[str, pd.DataFrame]:
    order, frames = query.given + query.asked, {}
    cells = grid(tuple(domain.shape[v] for v in order))
    for name in copies[0].log_odds_ratios:
        logs, log_se, half_width, pooling = interval([copy.log_odds_ratios[name] for copy in copies], df, level)
        beyond_first = cells[:, (cells[-2:] > 0).all(axis=0)]
        columns = {"lower": np.exp(logs - half_width), "upper": np.exp(logs + half_width), **pooling}
        frames[name] = cell_frame(domain, order, beyond_first, odds_ratio=np.exp(logs), log_se=log_se, **columns)
    return frames
