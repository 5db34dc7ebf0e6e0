"""The evidence for findings.

A contrast is the share with one level of a variable among those with one level of another, and among the rest of the
two questions' universe. It is as observed, so the model's own odds ratio for it is given too.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from hugetab.cluster import tasks, threads
from hugetab.fitting.inference.strength import RECORDS
from hugetab.fitting.result import Fit, findings_of
from hugetab.kernels import Array
from hugetab.reporting import shares, universe
from hugetab.reporting.odds_ratios import TAIL, Modification, Question, all_adjusted
from hugetab.tables.cells import COUNT, UNITS, Cells
from hugetab.tables.domain import Domain, Scope
from hugetab.tables.margins import size
from hugetab.tables.sampling import generator, thin
from hugetab.tables.table import Table

LEADING_EDGES, CONTRASTS_AN_EDGE = 16, 3  # several, since a small count may rule some out
EDGES_A_VARIABLE = 3  # among the leading ones, while there are others
MOST_TRIPLES, LARGEST_TRIPLE, MOST_INTERACTIONS = 300, 20_000, 4
FEWEST_RECORDS = 5  # in a cell, for the normal approximation to a log odds ratio
LEVEL = 0.05  # of the test for any interaction at all


class Margin(NamedTuple):
    counts: Array  # weighted
    records: Array

    @staticmethod
    def answered(domain: Domain, scope: Scope, counts: Array, records: Array) -> "Margin":
        answers = tuple(slice(domain.shape[v]) for v in scope)
        return Margin(counts[answers], records[answers])


class Contrast(NamedTuple):
    given: int  # which end of the edge, 0 or 1, defines the group
    levels: Sequence[int]  # of the two ends
    fewest: float  # records in any of its four cells
    shares: Sequence[float]  # in the group, and in the rest
    intervals: Sequence[Sequence[float]] = ()  # at 95%
    adjusted: float | None = None  # the model's odds ratio, given all other variables; None if 0 or infinite
    left_out: Sequence[Sequence[int]] = ((), ())  # the levels of each end that lie outside the universe
    modification: Modification | None = None
    is_evident: bool = False  # a reader would have known
    rank: int = 0  # among the fit's


def fourfold(counts: Array) -> Array:
    """For each cell, its 2 x 2 table against all other levels; those are the first two axes, before and after."""
    rows, columns = counts.sum(axis=1, keepdims=True), counts.sum(axis=0, keepdims=True)
    rest = counts.sum(axis=(0, 1)) - rows - columns + counts
    return np.maximum(np.array([[counts, rows - counts], [columns - counts, rest]]), 0)


def _varies(records: Array) -> bool:
    return min(records.any(axis=0).sum(), records.any(axis=1).sum()) > 1


def _information(counts: Array) -> float:
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    return float(special.rel_entr(counts, expected).sum())


def _most_modified(counts: Array, records: Array, is_candidate: Array) -> tuple[float, tuple[int, int], Array]:
    """The cell whose log odds ratio differs most surely between two strata, the last axis: z, the cell, the strata."""
    cells, sizes = fourfold(counts) + 0.5, fourfold(records)
    logs = np.log(cells[0, 0] * cells[1, 1] / cells[0, 1] / cells[1, 0])
    is_usable = (sizes.min(axis=(0, 1)) >= FEWEST_RECORDS) & is_candidate[..., None]
    variances = np.where(is_usable, (1 / np.maximum(sizes, 1)).sum(axis=(0, 1)), np.inf)
    z = (logs[..., :, None] - logs[..., None, :]) / np.sqrt(variances[..., :, None] + variances[..., None, :])
    a, b, *strata = np.unravel_index(z.round(9).argmax(), z.shape)
    return float(z.max()), (int(a), int(b)), np.array(strata)


@dataclass(frozen=True)
class Evidence:
    fit: Fit
    table: Table  # over its variables
    margins: Mapping[Scope, Margin]  # of its edges
    shown: Sequence[Array]  # the levels of each variable that its tables name
    outcomes: Set[int]

    @cached_property
    def _applicable(self) -> list[Array]:
        return universe.applicable(self.table.domain, {edge: one.records for edge, one in self.margins.items()})

    @cached_property
    def _strengths(self) -> dict[Scope, float]:
        """Of the edges that a finding may be about."""
        listed = findings_of(self.fit)[["from", "to", "strength"]]
        edges = {self.table.domain.scope(ends): nats for *ends, nats in listed.to_numpy()}
        return {
            edge: nats
            for edge, nats in edges.items()
            if edge in self.margins and not (self.outcomes and self.outcomes.isdisjoint(edge))
        }

    @cached_property
    def _typical_records(self) -> tasks.Handle:
        if self.table.domain.complete:
            return thin(self.table, RECORDS)
        codes = self.fit.fitted.inference(0).simulate(RECORDS, generator(0))
        return threads.ready(Cells.from_codes(codes, np.ones(RECORDS), self.table.domain.layout))

    def _universe(self, edge: Scope) -> tuple[Sequence[Array], bool]:
        """The levels of each end to compare, and whether the pair's dependence is evident."""
        records, answers = self.margins[edge].records, [self._applicable[v] for v in edge]
        free = universe.without_foregone(records, *answers)
        if _varies(within := records * np.outer(*free)):
            return free, universe.is_evident(within)
        return answers, True

    def _within(self, edge: Scope) -> Margin:
        is_in = np.outer(*self._universe(edge)[0])
        return Margin(*(numbers * is_in for numbers in self.margins[edge]))

    def _is_named(self, edge: Scope) -> Array:
        return np.outer(*(np.isin(np.arange(self.table.domain.shape[v]), self.shown[v]) for v in edge))

    def _leading_edges(self) -> list[Scope]:
        """The strongest within their universes. Evident pairs, and items of one declared group, come last."""
        domain = self.table.domain

        def order(edge: Scope) -> tuple[bool, bool, float]:
            first, second = (domain[v].group for v in edge)
            strength = min(self._strengths[edge], _information(self._within(edge).counts) / self.table.total)
            return self._universe(edge)[1], bool(first and first == second), -round(strength, 12)

        edges = sorted((edge for edge in self._strengths if _varies(self._within(edge).records)), key=order)
        varied, uses = [], np.zeros(len(domain))
        for edge in edges:
            if all(uses[v] < EDGES_A_VARIABLE or v in self.outcomes for v in edge):
                varied.append(edge)
                uses[list(edge)] += 1
        chosen = list(dict.fromkeys([*varied, *edges]))[:LEADING_EDGES]
        return [edge for edge in edges if edge in chosen]

    def _contrast(self, edge: Scope, cell: tuple[int, int]) -> Contrast:
        (levels, is_evident), (counts, records) = self._universe(edge), self._within(edge)
        four = fourfold(counts)[:, :, *cell]
        ways = [table[:, 0] / np.maximum(table.sum(axis=1), 1e-300) for table in (four, four.T)]
        given = self.fit.summary.get("given", ())
        is_response = [(v in self.outcomes, self.table.domain.names[v] not in given) for v in edge]
        # The earlier variable defines the group, unless that leaves only a few points of difference to show.
        is_flat = np.ptp(ways[0]) < min(np.ptp(ways[1]), 0.1)
        group = int(is_flat if is_response[0] == is_response[1] else is_response[0] > is_response[1])
        occurs = [self.margins[edge].records.any(axis=1 - end) for end in (0, 1)]
        left_out = [np.flatnonzero(~kept & is_seen).tolist() for kept, is_seen in zip(levels, occurs, strict=True)]
        fewest = float(fourfold(records)[:, :, *cell].min())
        return Contrast(group, cell, fewest, ways[group].tolist(), left_out=left_out, is_evident=is_evident)

    def _surest_cells(self, edge: Scope) -> list[tuple[int, int]]:
        """Those that are commoner than chance, the most surely so first."""
        counts = self._within(edge).counts
        four = fourfold(counts)
        expected = four.sum(axis=1, keepdims=True) * four.sum(axis=0, keepdims=True) / counts.sum()
        deviances = special.rel_entr(four, expected).sum(axis=(0, 1)).round(6)
        deviances *= (counts > expected[0, 0] * (1 + 1e-9)) & self._is_named(edge)
        surest = np.argsort(-deviances.ravel(), kind="stable")[: min(CONTRASTS_AN_EDGE, np.sum(deviances > 0))]
        return [divmod(int(number), counts.shape[1]) for number in surest]

    def _modifiers(self, edge: Scope) -> dict[int, Array]:
        """The other variables of the terms that hold the edge, each with its commoner levels."""
        fitted = self.fit.fitted
        others = {v for factor in fitted.effects + fitted.known if set(edge) <= set(factor.scope) for v in factor.scope}
        return {
            v: np.flatnonzero(self._applicable[v] & (fitted.one_way[v] >= TAIL * fitted.one_way[v].sum()))
            for v in sorted(others - set(edge))
        }

    def _three_way(self, triples: Sequence[Scope]) -> dict[Scope, Margin]:
        domain = self.table.domain
        triples = [
            triple
            for triple in dict.fromkeys(triples)
            if size(domain.widths, triple) <= LARGEST_TRIPLE and not any(domain[v].latent for v in triple)
        ]
        weighted = self.table.margins(triples, COUNT)
        unweighted = self.table.margins(triples, UNITS) if self.table.survey else weighted
        return {
            triple: Margin.answered(domain, triple, counts, records)
            for triple, counts, records in zip(triples, weighted, unweighted, strict=True)
        }

    def _stratified(self, margin: Margin, edge: Scope, third: int) -> Margin:
        """Within the universe, with the third variable as the last axis."""
        is_in = np.outer(*self._universe(edge)[0])[..., None] & self._applicable[third]
        axis = sorted([*edge, third]).index(third)
        return Margin(*(np.moveaxis(numbers, axis, -1) * is_in for numbers in margin))

    def _adjusted(self, asked: Sequence[tuple[Scope, Contrast, dict[int, Array]]]) -> Iterator[tuple[Scope, Contrast]]:
        """The contrasts with the model's odds ratios, by the modifiers given."""
        questions = [Question(edge, one.levels, self._universe(edge)[0], modifiers) for edge, one, modifiers in asked]
        (answers,) = tasks.gather(
            [tasks.submit(partial(all_adjusted, self.fit.fitted, questions), self._typical_records)]
        )
        triples = [
            tuple(sorted([*edge, varying.variable])) if varying and varying.variable is not None else None
            for (edge, *_), (_, varying) in zip(asked, answers, strict=True)
        ]
        margins = self._three_way([triple for triple in triples if triple])
        for rank, ((edge, one, _), (pooled, varying), triple) in enumerate(zip(asked, answers, triples, strict=True)):
            if varying and varying.variable is not None and triple in margins:
                sizes = fourfold(self._stratified(margins[triple], edge, varying.variable).records)
                varying = varying._replace(
                    fewest=float(sizes.min(axis=(0, 1))[tuple(one.levels)].take(varying.levels).min())
                )
            yield edge, one._replace(adjusted=pooled, modification=varying, rank=rank)

    def _intervals(self, asked: Sequence[tuple[Scope, Contrast]]) -> Array:
        """Contrasts x (group, rest) x (lower, upper)."""
        wanted, sizes = [], []
        for edge, (given, levels, *_) in asked:
            groups, answers = (np.flatnonzero(self._universe(edge)[0][end]) for end in (given, 1 - given))
            for group in (groups[groups == levels[given]], groups[groups != levels[given]]):
                among = {edge[given]: group, edge[1 - given]: answers}
                wanted.append(shares.Share(edge[1 - given], levels[1 - given], among))
            sizes.append(fourfold(self._within(edge).records)[:, :, levels[0], levels[1]].sum(axis=1 - given))
        observed = np.ravel([contrast.shares for _, contrast in asked])
        return shares.intervals(self.table, wanted, observed, np.ravel(sizes)).reshape(-1, 2, 2)

    def contrasts(self) -> dict[Scope, list[Contrast]]:
        asked = [
            (edge, self._contrast(edge, cell), self._modifiers(edge))
            for edge in self._leading_edges()
            for cell in self._surest_cells(edge)
        ]
        found: dict[Scope, list[Contrast]] = {}
        if asked:
            adjusted = list(self._adjusted(asked))
            for (edge, contrast), bounds in zip(adjusted, self._intervals(adjusted).tolist(), strict=True):
                found.setdefault(edge, []).append(contrast._replace(intervals=bounds))
        return found

    def _splits(self) -> dict[Scope, tuple[Scope, int]]:
        """The model's three-way terms, each as an edge and the variable that modifies it: that with fewest levels."""
        domain, splits = self.table.domain, {}
        for triple in sorted({t for scope in self.fit.fitted.model.matched for t in combinations(scope, 3)}):
            third = min(triple, key=lambda v: (v in self.outcomes, domain.shape[v]))
            edge = tuple(v for v in triple if v != third)
            if edge in self._strengths and _varies(self._within(edge).records):
                splits[triple] = edge, third
        strongest = sorted(splits, key=lambda triple: -round(self._strengths[splits[triple][0]], 12))
        return {triple: splits[triple] for triple in strongest[:MOST_TRIPLES]}

    def interactions(self) -> dict[Scope, list[Contrast]]:
        """Where the model's odds ratio differs between two strata, and the data's does so beyond chance."""
        splits, tested, comparisons = self._splits(), [], 0
        for triple, margin in self._three_way(list(splits)).items():
            edge, third = splits[triple]
            counts, records = self._stratified(margin, edge, third)
            effective = records / max(self.fit.summary.get("design_effect", 1.0), 1.0)
            tested.append((*_most_modified(counts, effective, self._is_named(edge)), edge, third))
            rows, columns, strata = counts.shape
            comparisons += (rows - (rows == 2)) * (columns - (columns == 2)) * strata * (strata - 1)
        asked = [
            (edge, self._contrast(edge, cell), {third: strata})
            for z, cell, strata, edge, third in sorted(tested, key=lambda one: -round(one[0], 9))[:MOST_INTERACTIONS]
            if comparisons * special.ndtr(-z) < LEVEL
        ]
        found: dict[Scope, list[Contrast]] = {}
        for edge, contrast in self._adjusted(asked) if asked else ():
            if contrast.modification and contrast.modification.variable is not None:
                found.setdefault(edge, []).append(contrast)
        return found
