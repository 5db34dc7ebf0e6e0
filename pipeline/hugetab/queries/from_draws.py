"""Probabilities and odds ratios from a posterior's draws: their means, and intervals with equal tails."""

import math
from collections.abc import Sequence

import numpy as np

from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.formula import Query
from hugetab.notices import Notice
from hugetab.queries.direct import disagreements
from hugetab.queries.estimate import direct_columns, direct_of, few_records, result_of
from hugetab.queries.intervals import CONTRASTS
from hugetab.queries.results import Estimate
from hugetab.tables.frames import cell_frame, grid


def estimate_from_draws(fit: Fit, query: Query, joint: Array, level: float, doubts: Sequence[Notice]) -> Estimate:
    """`joint` is draws x the cells of the given variables and then the asked ones."""
    domain, order, tails = fit.fitted.domain, query.given + query.asked, [(1 - level) / 2, (1 + level) / 2]
    cells, shape = grid(tuple(domain.shape[v] for v in order)), [domain.shape[v] for v in query.asked]
    with np.errstate(divide="ignore", invalid="ignore"):
        by_condition = joint.reshape(len(joint), -1, math.prod(shape))
        shares = (by_condition / by_condition.sum(axis=2, keepdims=True)).reshape(joint.shape)
        lower, upper = np.quantile(shares, tails, axis=0)
        columns = {"probability": shares.mean(axis=0), "se": shares.std(axis=0, ddof=1), "lower": lower, "upper": upper}
        frames = {}
        for name, contrast in CONTRASTS.items() if len(shape) == 2 else ():
            logs = contrast(np.log(joint).reshape(-1, *shape)).reshape(len(joint), -1)
            logs = np.where(np.isfinite(logs), logs, np.nan)
            lower, upper = np.exp(np.quantile(logs, tails, axis=0))
            ratios = {"odds_ratio": np.exp(logs.mean(axis=0)), "log_se": logs.std(axis=0, ddof=1)}
            beyond_first = cells[:, (cells[-2:] > 0).all(axis=0)]
            frames[name] = cell_frame(domain, order, beyond_first, **ratios, lower=lower, upper=upper)
    direct = direct_of(fit, query)
    columns |= direct_columns(direct, joint.shape[1]) | {"fitted": fit.total * joint.mean(axis=0)}
    doubts = [*(disagreements(direct, fit.fitted, columns) if direct else ()), *doubts, *few_records(direct)]
    return result_of(domain, query, level, columns, frames, doubts, "posterior")
