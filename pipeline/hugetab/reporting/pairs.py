"""What the report needs from the data: the table of each edge, and for the strongest, a contrast that people grasp.

A contrast is the share with one level of a variable among those with one level of another, and among the rest. It
is as observed, among the records that answer both, so the model's own odds ratio for it is given too.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from hugetab.cluster import tasks, threads
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference.definitions import SURPRISE
from hugetab.fitting.inference.pooling import rubin
from hugetab.fitting.inference.strength import RECORDS, pair_conditionals
from hugetab.fitting.result import Fit, findings_of
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.plain import Json
from hugetab.surveys.variance import design_df, score_covariance
from hugetab.tables.cells import COUNT, UNITS, Cells
from hugetab.tables.domain import MISSING, Scope, Variable
from hugetab.tables.margins import size
from hugetab.tables.sampling import generator, thin
from hugetab.tables.table import Table

SHOWN_LEVELS = 12  # the commonest; the rest are shown as one
MOST_CELLS = 40_000  # in all of a fit's tables, which keeps the page small enough to mail
LARGEST_MARGIN = 1 << 20
LEADING_EDGES, CONTRASTS_AN_EDGE = 12, 3  # several, since a small count may rule some out


class Contrast(NamedTuple):
    given: int  # which end of the edge, 0 or 1, defines the group
    levels: Sequence[int]  # of the two ends
    fewest: float  # records in any of its four cells
    shares: Sequence[float]  # in the group, and in the rest
    intervals: Sequence[Sequence[float]] = ()  # at 95%
    adjusted: float | None = None  # the model's odds ratio, given all other variables; None if 0 or infinite


class Pair(NamedTuple):
    edge: Scope
    levels: Sequence[Sequence[int]]  # shown, of each end; a last row or column beyond them has all others
    counts: Sequence[Sequence[float]]
    records: Sequence[Sequence[float]]
    contrasts: Sequence[Contrast]

    @property
    def down(self) -> int:
        """The end whose levels are the rows of its table: the one with more."""
        return int(len(self.counts[0]) > len(self.counts))

    @staticmethod
    def from_json(stored: Sequence[Json]) -> "Pair":
        edge, levels, counts, records, contrasts = stored
        return Pair(tuple(edge), levels, counts, records, [Contrast(*contrast) for contrast in contrasts])


def _fourfold(counts: Array) -> Array:
    """For each cell, its 2 x 2 table against all other levels; those are the first two axes."""
    rows, columns = counts.sum(axis=1, keepdims=True), counts.sum(axis=0, keepdims=True)
    rest = counts.sum(axis=(0, 1)) - rows - columns + counts
    return np.maximum(np.array([[counts, rows - counts], [columns - counts, rest]]), 0)


def _is_bound(records: Array) -> Array:
    """Cells with a level that, in many records, goes with one level of the other and no more; or with that other.

    Such as "under 15" for an income and "not applicable" for an industry, which is seldom news.
    """
    rows, columns = records.sum(axis=1, keepdims=True), records.sum(axis=0, keepdims=True)
    is_sure = ((records == rows) | (records == columns)) & (records >= SURPRISE)
    return np.logical_or.outer(is_sure.any(axis=1), is_sure.any(axis=0))


def _contrasts(fit: Fit, edge: Scope, counts: Array, records: Array) -> list[Contrast]:
    """The cells that are commoner than chance, the most surely so first. Gaps and bound levels come last."""
    four, fewest = _fourfold(counts), _fourfold(records).min(axis=(0, 1))
    expected = four.sum(axis=1, keepdims=True) * four.sum(axis=0, keepdims=True) / counts.sum()
    deviances = special.rel_entr(four, expected).sum(axis=(0, 1)) * (counts > expected[0, 0] * (1 + 1e-9))
    is_gap = np.logical_or.outer(*(np.array(fit.fitted.domain[v].levels) == MISSING for v in edge))
    is_given = [fit.fitted.domain.names[v] in fit.summary.get("given", ()) for v in edge]
    order = np.lexsort([-deviances.ravel().round(6), (is_gap | _is_bound(records)).ravel(), deviances.ravel() <= 0])
    contrasts = []
    for a, b in zip(*np.unravel_index(order[:CONTRASTS_AN_EDGE], counts.shape), strict=True):
        if deviances[a, b] > 0:
            ways = [table[:, 0] / table.sum(axis=1) for table in (four[..., a, b], four[..., a, b].T)]
            # The earlier variable defines the group, unless that leaves only a few points of difference to show.
            given = is_given[1] if is_given[0] != is_given[1] else np.ptp(ways[0]) < min(np.ptp(ways[1]), 0.1)
            contrasts.append(Contrast(int(given), (int(a), int(b)), float(fewest[a, b]), ways[int(given)].tolist()))
    return contrasts


def _indicators(shape: Sequence[int], asked: Sequence[tuple[Scope, Contrast]], codes: Array) -> tuple[Array, Array]:
    """Cells x shares: whether the cell counts towards the share's denominator, and whether it has the outcome."""
    counted, outcomes = [], []
    for edge, (given, levels, *_) in asked:
        answers_both = np.all([codes[v] < shape[v] for v in edge], axis=0)
        in_group = codes[edge[given]] == levels[given]
        counted += [answers_both & in_group, answers_both & ~in_group]
        outcomes += [codes[edge[1 - given]] == levels[1 - given]] * 2
    return np.array(counted, float).T, np.array(outcomes, float).T


def _totals(shape: Sequence[int], asked: Sequence[tuple[Scope, Contrast]], cells: Cells) -> Array:
    totals = np.zeros((2, 2 * len(asked)))
    for block in cells.blocks():
        counted, outcomes = _indicators(shape, asked, block.codes())
        totals += [block.counts @ counted, block.counts @ (counted * outcomes)]
    return totals


def _linearised(shape: Sequence[int], asked: Sequence[tuple[Scope, Contrast]], totals: Array, codes: Array) -> Array:
    counted, outcomes = _indicators(shape, asked, codes)
    return ratio(counted * (outcomes - ratio(totals[1], totals[0])), totals[0])


def _shares(asked: Sequence[tuple[Scope, Contrast]], table: Table) -> Array:
    """Rows: the shares, and their standard errors under the design."""
    totals = table.reduce(partial(_totals, table.domain.shape, asked))
    rows = partial(_linearised, table.domain.shape, asked, totals)
    variances = score_covariance(table, rows, totals.shape[1]).matrix.diagonal()
    return np.array([ratio(totals[1], totals[0]), np.sqrt(np.maximum(variances, 0))])


def _intervals(table: Table, asked: Sequence[tuple[Scope, Contrast]], shares: Array, records: Array) -> Array:
    """Wilson's, on the sample size that would give the same variance (Korn and Graubard, 1998). Contrasts x 2 x 2."""
    df: Array | float = design_df(table) or np.inf
    if table.copies:
        copies = np.array(table.each_copy(partial(_shares, asked)))
        _, errors, df, _ = rubin(copies[:, 0], copies[:, 1], design_df(table))
    else:
        errors = _shares(asked, table)[1] if table.survey else np.zeros(len(shares))
    sizes = np.where(errors > 1e-12, ratio(shares * (1 - shares), errors**2), records)
    pull = special.stdtrit(df, 0.975) ** 2 / sizes
    centres, half_widths = shares + pull / 2, np.sqrt(pull * shares * (1 - shares) + pull**2 / 4)
    return (np.array([centres - half_widths, centres + half_widths]) / (1 + pull)).T.reshape(-1, 2, 2).clip(0, 1)


def _adjusted(fitted: Fitted, asked: Sequence[tuple[Scope, Contrast]], cells: Cells) -> list[float | None]:
    """Pooled over some typical records, as Mantel and Haenszel (1959) pool over strata."""
    ratios = []
    for edge, contrast in asked:
        ((joint, shares),) = pair_conditionals(fitted.domain.shape, fitted.factors, [edge], cells)
        a, b = contrast.levels
        row, column = joint[a].sum(axis=0) - joint[a, b], joint[:, b].sum(axis=0) - joint[a, b]
        alike, unlike = shares @ (joint[a, b] * (1 - row - column - joint[a, b])), shares @ (row * column)
        ratios.append(float(alike / unlike) if min(alike, unlike) > 1e-12 else None)
    return ratios


def _typical_records(fitted: Fitted, table: Table) -> tasks.Handle:
    if table.domain.complete:
        return thin(table, RECORDS)
    codes = fitted.inference(0).simulate(RECORDS, generator(0))
    return threads.ready(Cells.from_codes(codes, np.ones(RECORDS), table.domain.layout))


def _completed(fit: Fit, table: Table, margins: Mapping[Scope, tuple[Array, Array]]) -> dict[Scope, list[Contrast]]:
    leading = [table.domain.scope(ends) for ends in findings_of(fit)[["from", "to"]].itertuples(index=False)]
    leading = [edge for edge in leading if edge in margins][:LEADING_EDGES]
    asked = [(edge, contrast) for edge in leading for contrast in _contrasts(fit, edge, *margins[edge])]
    if not asked:
        return {}
    sizes = [
        _fourfold(margins[edge][1])[..., contrast.levels[0], contrast.levels[1]].sum(axis=1 - contrast.given)
        for edge, contrast in asked
    ]
    intervals = _intervals(table, asked, np.ravel([contrast.shares for _, contrast in asked]), np.ravel(sizes))
    (adjusted,) = tasks.gather(
        [tasks.submit(partial(_adjusted, fit.fitted, asked), _typical_records(fit.fitted, table))]
    )
    contrasts: dict[Scope, list[Contrast]] = {}
    for (edge, contrast), bounds, odds_ratio in zip(asked, intervals.tolist(), adjusted, strict=True):
        contrasts.setdefault(edge, []).append(contrast._replace(intervals=bounds, adjusted=odds_ratio))
    return contrasts


def _shown_levels(variable: Variable, totals: Array) -> Array:
    """The commonest, in their order. If that is only the alphabet's, 2 is put before 10."""
    codes = sorted(np.argsort(-totals, kind="stable")[: min(SHOWN_LEVELS, np.count_nonzero(totals))])
    if list(variable.levels) == sorted(variable.levels):
        codes.sort(key=lambda code: int(variable.levels[code]) if variable.levels[code].isdecimal() else np.inf)
    return np.array(codes)


def _shortened(counts: Array, levels: Sequence[Array]) -> Array:
    for axis, shown in enumerate(levels):
        others = np.delete(counts, shown, axis).sum(axis, keepdims=True)
        counts = np.concatenate([counts.take(shown, axis), *[others] * bool(others.any())], axis)
    return counts.round(3)


def pairs_of(fit: Fit) -> list[Pair]:
    """Of the edges between observed variables, the strongest first."""
    if fit.kind == "update":  # it has no records to show
        return []
    table, edges, cells = fit.data("A report"), list[Scope](), 0
    domain = table.domain
    for edge in map(domain.scope, fit.dependences[["from", "to"]].itertuples(index=False)):
        if size(domain.widths, edge) <= LARGEST_MARGIN and not any(domain[v].latent for v in edge):
            cells += size([min(levels, SHOWN_LEVELS + 1) for levels in domain.shape], edge)
            edges += [edge] if cells <= MOST_CELLS else []
    weighted = table.margins(edges, COUNT)
    margins: dict[Scope, tuple[Array, Array]] = {
        (u, v): (counts[: domain.shape[u], : domain.shape[v]], records[: domain.shape[u], : domain.shape[v]])
        for (u, v), counts, records in zip(
            edges, weighted, table.margins(edges, UNITS) if table.survey else weighted, strict=True
        )
    }
    margins = {edge: tables for edge, tables in margins.items() if tables[0].any()}
    contrasts, pairs = _completed(fit, table, margins), []
    for edge, (counts, records) in margins.items():
        totals = counts.sum(axis=1), counts.sum(axis=0)
        levels = [_shown_levels(domain[v], n) for v, n in zip(edge, totals, strict=True)]
        shown = [_shortened(margin, levels).tolist() for margin in (counts, records)]
        pairs.append(Pair(edge, [codes.tolist() for codes in levels], shown[0], shown[1], contrasts.get(edge, [])))
    return pairs
