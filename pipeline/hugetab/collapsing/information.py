"""The information against which losses are set: the dependence in a table beyond what holds by definition."""

from collections.abc import Iterator, Sequence
from itertools import combinations

from hugetab.collapsing import notices
from hugetab.collapsing.options import CollapseOptions
from hugetab.collapsing.rules import nesting_zeros
from hugetab.fitting.inference.definitions import find_tie
from hugetab.fitting.result import Fit
from hugetab.fitting.solvers import ipf
from hugetab.models.factor import Factor, independence_loglik, structural_zeros
from hugetab.models.junction.tree import triangulate
from hugetab.notices import Notice
from hugetab.tables.margins import size
from hugetab.tables.table import PASS_CELLS, Table

MOST_PAIRS = 1000  # that are searched for ties
LARGE_SHARE = 0.2  # of the information, that a tie may hold before the user is told


def _quasi_independence_loglik(table: Table, zeros: Sequence[Factor]) -> float:
    """Of independence among the cells that the zeros leave. Under a nesting, that takes the nested pair as it is."""
    if not zeros:
        return independence_loglik(table.one_way)
    singles = [(v,) for v in range(len(table.domain))]
    tree = triangulate(table.domain.shape, [*singles, *(zero.scope for zero in zeros)])
    factors = ipf.fit(tree, singles, table.one_way, zeros).factors
    return sum(float(counts @ factor.finite) for counts, factor in zip(table.one_way, factors, strict=True))


def information_of(table: Table, options: CollapseOptions, fit: Fit | None) -> float:
    """A deviance. That of a blind table is mostly noise, so with a `fit` it is what the fit's graph explains."""
    if fit is None:
        zeros = structural_zeros(table.domain) + nesting_zeros(table, options.nested_in)
        return max(2 * (table.saturated_loglik - _quasi_independence_loglik(table, zeros)), 0.0)
    data = fit.data("collapse") if fit.table else table.project(table.domain.scope(fit.fitted.domain.names))
    if not data.domain.complete:
        return max(2 * (fit.loglik - independence_loglik(fit.fitted.one_way)), 0.0)
    edges = {frozenset(edge) for edge in fit.edges}
    nested = {child: parent for child, parent in options.nested_in.items() if frozenset((child, parent)) in edges}
    zeros = structural_zeros(data.domain) + nesting_zeros(data, nested)
    return max(2 * (fit.loglik - _quasi_independence_loglik(data, zeros)), 0.0)


def undeclared_ties(table: Table, options: CollapseOptions, information: float) -> Iterator[Notice]:
    """Such a tie counts as information, and so makes every real loss look small."""
    domain = table.domain
    declared = {*map(domain.scope, options.nested_in.items()), *(zero.scope for zero in structural_zeros(domain))}
    pairs = [
        p for p in combinations(range(len(domain)), 2) if p not in declared and size(domain.shape, p) <= PASS_CELLS
    ]
    pairs = pairs if len(pairs) <= MOST_PAIRS else []
    for (u, v), counts in zip(pairs, table.margins(pairs), strict=True):
        deviance = 2 * (independence_loglik([counts.ravel()]) - independence_loglik([counts.sum(0), counts.sum(1)]))
        if deviance <= LARGE_SHARE * information or not (tie := find_tie(counts, domain[u], domain[v])):
            continue
        if (share := tie.share * deviance / max(information, deviance)) > LARGE_SHARE:
            yield notices.tie_counts_as_information(tie.detail, share)
