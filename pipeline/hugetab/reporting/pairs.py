"""What the report needs from the data: the table of each edge, and the evidence for findings about the strongest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.plain import Json
from hugetab.reporting.contrasts import Contrast, Evidence, Margin
from hugetab.reporting.odds_ratios import Modification
from hugetab.tables.cells import COUNT, UNITS
from hugetab.tables.domain import Scope, Variable
from hugetab.tables.margins import size

SHOWN_LEVELS = 12  # the commonest; the rest are shown as one
MOST_CELLS = 40_000  # in all of a fit's tables, which keeps the page small enough to mail
LARGEST_MARGIN = 1 << 20


class Pair(NamedTuple):
    edge: Scope
    levels: Sequence[Sequence[int]]  # shown, of each end; a last row or column beyond them has all others
    counts: Sequence[Sequence[float]]
    records: Sequence[Sequence[float]]
    contrasts: Sequence[Contrast]  # the best first
    interactions: Sequence[Contrast] = ()  # whose odds ratio depends on a third variable

    @staticmethod
    def from_json(stored: Sequence[Json]) -> "Pair":
        def contrast(fields: Sequence[Json]) -> Contrast:
            read = Contrast(*fields)
            return read._replace(modification=read.modification and Modification(*read.modification))

        edge, levels, counts, records, *found = stored
        return Pair(tuple(edge), levels, counts, records, *(list(map(contrast, own)) for own in found))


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


def pairs_of(fit: Fit, outcomes: Sequence[str] = ()) -> list[Pair]:
    """Of the edges between observed variables: those of the outcomes, and otherwise the strongest, first."""
    if fit.kind == "update":  # it has no records to show
        return []
    table, edges, cells = fit.data("A report"), list[Scope](), 0
    domain = table.domain
    ends = sorted(fit.dependences[["from", "to"]].itertuples(index=False), key=set(outcomes).isdisjoint)
    for edge in map(domain.scope, ends):
        if size(domain.widths, edge) <= LARGEST_MARGIN and not any(domain[v].latent for v in edge):
            cells += size([min(levels, SHOWN_LEVELS + 1) for levels in domain.shape], edge)
            edges += [edge] if cells <= MOST_CELLS else []
    weighted = table.margins(edges, COUNT)
    unweighted = table.margins(edges, UNITS) if table.survey else weighted
    margins = {
        edge: Margin.answered(domain, edge, counts, records)
        for edge, counts, records in zip(edges, weighted, unweighted, strict=True)
    }
    margins = {edge: margin for edge, margin in margins.items() if margin.counts.any()}
    levels = [_shown_levels(domain[v], totals[: domain.shape[v]]) for v, totals in enumerate(table.one_way)]
    evidence = Evidence(fit, table, margins, levels, {v for v, name in enumerate(domain.names) if name in outcomes})
    contrasts, interactions, pairs = evidence.contrasts(), evidence.interactions(), []
    for edge, margin in margins.items():
        shown = [levels[v] for v in edge]
        counts, records = (_shortened(numbers, shown).tolist() for numbers in margin)
        found = contrasts.get(edge, []), interactions.get(edge, [])
        pairs.append(Pair(edge, [codes.tolist() for codes in shown], counts, records, *found))
    return pairs
