"""From moments to a Gaussian graphical model: the checks, the path of penalties, and the result."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from hugetab.cluster import tasks
from hugetab.continuous import notices
from hugetab.continuous.intervals import half_widths
from hugetab.continuous.lasso import Point, solve
from hugetab.continuous.result import Gaussian
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.models import graph as graphs
from hugetab.models.curvature import Curvature
from hugetab.notices import Notice
from hugetab.tables.moments import Moments, OfRows
from hugetab.wording import some

log = logging.getLogger("hugetab")
SHRINK, POINTS_A_ROUND, MOST_ROUNDS = 0.85, 4, 20
Total = Callable[[OfRows], Array]  # adds up a function over the rows
PATIENCE = 4  # larger graphs with a worse BIC, after which the path ends


def _refuse_degenerate(moments: Moments, names: Sequence[str], rows: int) -> None:
    if constant := [name for name, low, high in zip(names, *moments[-2:], strict=True) if low == high]:
        raise InputError(f"{some(constant)} never varies, and so has no correlations. Leave it out of `of`.")
    if not np.isfinite(moments.products).all() or not moments.products.diagonal().all():
        raise InputError("Some values are too large or too small to be squared. Rescale those columns.")
    correlations = moments.correlations
    curvature = Curvature(correlations, 1e-10)
    if rows > len(names) and len(curvature.aliased):  # with fewer rows, any columns are collinear
        tied = np.flatnonzero(np.abs(curvature.null_basis()[:, 0]) > 1e-6).tolist()
        raise InputError(
            f"{some([names[v] for v in tied], 8)} are collinear: one is a linear function of the others. "
            "Leave one out of `of`."
        )


def _path(correlations: Array, size: float) -> tuple[list[Point], bool]:
    """And whether it went past the best graph."""
    largest, pairs = float(np.abs(np.triu(correlations, 1)).max()) or 1.0, math.comb(len(correlations), 2)
    path: list[Point] = []
    for first in range(0, POINTS_A_ROUND * MOST_ROUNDS, POINTS_A_ROUND):
        penalties = largest * SHRINK ** np.arange(first, first + POINTS_A_ROUND)
        for point in tasks.run(partial(solve, correlations, penalty) for penalty in penalties.tolist()):
            if point is None or point.refitted is None:
                return path, False
            path.append(point)
            best = min(path, key=lambda one: round(one.bic(correlations, size), 4))
            if point.edges == pairs or len({one.edges for one in path if one.edges > best.edges}) >= PATIENCE:
                return path, True
        log.info("Graphical lasso: %d edges at a penalty of %.3g", path[-1].edges, path[-1].penalty)
    return path, True


def _partial_correlations(precision: Array) -> Array:
    return -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))


def _frames(point: Point, names: Sequence[str], moments: Moments, total: Total | None) -> dict[str, pd.DataFrame]:
    first, second = np.nonzero(np.triu(point.precision, 1))
    shrunken = _partial_correlations(point.precision)[first, second]
    refitted = shrunken * np.nan if point.refitted is None else _partial_correlations(point.refitted)[first, second]
    half_width = np.full(len(first), np.nan)  # of Fisher's z
    if total and len(first) and point.refitted is not None:
        half_width = half_widths(moments, point.refitted, np.array([first, second]), total)
    ends = {"from": np.array(names, object)[first], "to": np.array(names, object)[second]}
    lower, upper = (np.tanh(np.arctanh(refitted) + sign * half_width) for sign in (-1, 1))
    strength = -np.log1p(-(np.where(np.isnan(refitted), shrunken, refitted) ** 2)) / 2
    order = np.argsort(-strength.round(12), kind="stable")
    values = {"partial_correlation": shrunken, "refitted": refitted, "lower": lower, "upper": upper}
    graph = graphs.from_scopes(len(names), zip(first.tolist(), second.tolist(), strict=True))
    return {
        "precision": pd.DataFrame(point.precision, columns=list(names)),
        "partial_correlations": pd.DataFrame(ends | values).iloc[order].reset_index(drop=True),
        "dependences": pd.DataFrame(ends | {"strength": strength}).iloc[order].reset_index(drop=True),
        "independences": pd.DataFrame(graphs.independences(graph, names), columns=list(graphs.STATEMENT)),
    }


def gaussian(
    moments: Moments, names: Sequence[str], rows: int, penalty: float | None, total: Total | None, doubts: list[Notice]
) -> Gaussian:
    """Without `total` there are no intervals."""
    _refuse_degenerate(moments, names, rows)
    correlations, size, frames = moments.correlations, moments.effective_size, {}
    if penalty is None:
        path, has_ended = _path(correlations, size)
        criteria = np.array([one.bic(correlations, size) for one in path])
        # Of the penalties that give the best graph, the least shrinks least.
        chosen = int(np.flatnonzero(criteria <= criteria.min() + 1e-4)[-1])
        point: Point | None = path[chosen]
        listed = {"penalty": [one.penalty for one in path], "edges": [one.edges for one in path], "bic": criteria}
        frames["path"] = pd.DataFrame(listed).assign(chosen=np.arange(len(path)) == chosen)
        doubts += [] if has_ended else [notices.gaussian_path_cut(path[-1].penalty)]
    else:
        point = solve(correlations, penalty) if penalty or rows > len(names) else None
    if point is None:
        raise InputError(f"The correlations are too near to singular for a penalty of {penalty:g}. Raise it.")
    doubts += [] if point.converged else [notices.gaussian_not_converged()]
    frames |= _frames(point, names, moments, total)
    summary = {
        "of": list(names),
        "rows": rows,
        "effective_total": size,
        "edges": [[names[u], names[v]] for u, v in np.argwhere(np.triu(point.precision, 1))],
        "penalty": point.penalty,
        "converged": point.converged,
    }
    return Gaussian(summary=summary, frames=frames, notices=tuple(doubts))
