"""The search of one column for levels that add up to others: by their labels, their order, and linear algebra."""

import math
from bisect import bisect_left
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array
from hugetab.reading import codes
from hugetab.reading.sums import names
from hugetab.reading.sums.slices import HIDDEN_SHARE, STRAY_SHARE, Slices

PROOF = 7.0  # the evidence that halves of a split sample reach once in a thousand columns, and others far more seldom
LIKELY = 3.0
NAME = 5.0  # what a label such as "Total" adds, once the sums agree
MOST_UNPLACED = 6  # levels, such as an open class of ages, that may complete an interval
MOST_SOLVED = 400  # levels


class Relation(NamedTuple):
    """The two sides count the same units."""

    totals: list[int]
    parts: list[int]
    evidence: float


def _log_choices(of: int, chosen: int) -> float:
    """What trying each way to choose takes from the evidence."""
    return math.lgamma(of + 1) - math.lgamma(chosen + 1) - math.lgamma(of - chosen + 1)


class Search:
    """`labels` are in the order in which the file first has them."""

    def __init__(self, labels: Sequence[str], slices: Slices) -> None:
        self.labels, self.slices = labels, slices
        self.sums: list[float] = slices.sums.tolist()
        self.occupied: list[int] = np.flatnonzero(slices.known.any(axis=0)).tolist()
        self.is_named = [names.hints_total(label) for label in labels]
        self.proved: list[Relation] = []
        self.doubted: list[Relation] = []
        self.leeway = HIDDEN_SHARE if slices.is_suppressed.any() else STRAY_SHARE
        self.terms: list[float] = slices.rows.sum(axis=0).tolist()
        self.hidden: list[int] = np.flatnonzero(slices.is_suppressed.any(axis=0) & ~slices.known.any(axis=0)).tolist()

    @property
    def totals(self) -> set[int]:
        return {level for relation in self.proved for level in relation.totals}

    @property
    def leaves(self) -> list[int]:
        totals = self.totals
        return [level for level in sorted([*self.occupied, *self.hidden]) if level not in totals]

    def _tested(self, totals: list[int], parts: list[int]) -> Relation:
        is_named = len(totals) == 1 and self.is_named[totals[0]]
        evidence = self.slices.evidence(totals, parts, is_named)
        if is_named and evidence == 0 and names.says_total(self.labels[totals[0]]):
            evidence = (PROOF - NAME) * self.slices.is_suppressed[:, parts].any()
        return Relation(totals, parts, evidence + NAME * is_named)

    def _could_add_up(self, level: int, parts: Sequence[int]) -> bool:
        rounding = 6 * self.slices.unit * math.sqrt(self.terms[level] + sum(map(self.terms.__getitem__, parts)))
        miss = abs(self.sums[level] - sum(map(self.sums.__getitem__, parts)))
        return miss <= self.leeway * self.sums[level] + rounding

    def by_labels(self, inside: Mapping[int, Sequence[int]], prior: float, unplaced: Sequence[int] = ()) -> None:
        """Each level against the finest of those that its label says lie inside it, and perhaps one `unplaced`."""
        found, leaves = list[Relation](), set(self.leaves)
        for level in sorted(inside.keys() & leaves, key=lambda level: len(inside[level])):
            placed = [part for part in inside[level] if part in leaves]
            choices = [placed, *([*placed, other] for other in unplaced[:MOST_UNPLACED] if other in leaves)]
            tried = [self._tested([level], parts) for parts in choices if placed and self._could_add_up(level, parts)]
            if (best := max(tried, key=lambda one: one.evidence, default=None)) and best.evidence > 0:
                found.append(best)
                leaves.remove(level)
        if sum(one.evidence for one in found) + prior >= PROOF + _log_choices(len(inside), len(found)):
            self.proved += found

    def _runs(self, order: Sequence[int]) -> tuple[list[Relation], list[int]]:
        """Levels that follow their parts in this order, and the levels that are no part of any of those."""
        found, outermost, reached = list[Relation](), list[int](), [0.0]
        for level in order:
            near = bisect_left(reached, reached[-1] - self.sums[level])
            firsts = range(max(near - 2, 0), min(near + 2, len(outermost)))
            misses = {first: abs(reached[-1] - reached[first] - self.sums[level]) for first in firsts}
            runs = [outermost[first:] for first in sorted(misses, key=misses.__getitem__)[:2]]
            tried = [self._tested([level], run) for run in runs if self._could_add_up(level, run)]
            if (best := max(tried, key=lambda one: one.evidence, default=None)) and best.evidence >= LIKELY:
                found.append(best)
                del outermost[-len(best.parts) :], reached[-len(best.parts) :]
            outermost.append(level)
            reached.append(reached[-1] + self.sums[level])
        return found, outermost

    def _grand(self, levels: Sequence[int]) -> Relation:
        largest = max(levels, key=lambda level: (self.sums[level], self.is_named[level]))
        return self._tested([largest], [level for level in levels if level != largest])

    def by_order(self) -> None:
        """Subtotals stand before or after their parts. Those that are weak alone are proved if together they leave
        no level over."""
        leaves = self.leaves
        found, outermost = max(map(self._runs, (leaves, leaves[::-1])), key=lambda x: sum(r.evidence for r in x[0]))
        # Two equal levels may be cases and their controls, unless they are part of a hierarchy.
        if not (self.proved or any(len(one.parts) > 1 for one in found)):
            return
        is_closed = set(outermost) <= {one.totals[0] for one in found}
        if len(outermost) > 2 and (grand := self._grand(outermost)).evidence >= LIKELY:
            found, is_closed = [*found, grand], True
        jointly = sum(one.evidence for one in found) - _log_choices(len(leaves), len(found))
        tries = math.log(2 * len(leaves) or 1)
        for one in found:
            if (is_closed and jointly >= PROOF) or one.evidence >= PROOF + tries:
                self.proved.append(one)
            elif one.evidence >= LIKELY + tries and len(one.parts) > 1:
                self.doubted.append(one)

    def by_size(self) -> None:
        """A grand total may stand anywhere."""
        if len(leaves := self.leaves) < 2:
            return
        grand = self._grand(leaves)
        if len(leaves) > 2 or names.says_total(self.labels[grand.totals[0]]):
            if grand.evidence >= PROOF:
                self.proved.append(grand)
            elif grand.evidence >= LIKELY + math.log(len(leaves)):
                self.doubted.append(grand)

    def _combinations(self, table: Array, order: Sequence[int], is_suspect: bool) -> Iterator[tuple[int, Array]]:
        """Each level that is, to rounding, a linear combination of smaller ones, and its coefficient for each level."""
        basis, spanning = np.zeros((len(table), 0)), list[int]()
        for level in order:
            residual = table[:, level] - basis @ (basis.T @ table[:, level])
            size = float(np.linalg.norm(residual))
            rounding = 2 * self.slices.unit * math.sqrt(len(table) * (len(spanning) + 1))
            coefficients = np.zeros(table.shape[1])
            if size <= min(rounding, 2 * STRAY_SHARE * float(np.linalg.norm(table[:, level]))) and spanning:
                if len(spanning) <= basis.shape[1] < len(table):
                    coefficients[spanning] = np.linalg.lstsq(table[:, spanning], table[:, level], rcond=None)[0]
                elif is_suspect:  # too few slices for a unique answer, but one without negative terms is often right
                    from scipy.optimize import lsq_linear

                    coefficients[spanning] = lsq_linear(table[:, spanning], table[:, level], (0, 1), "bvls").x
                if coefficients.any() and np.abs(coefficients.round()).max() == 1:
                    yield level, coefficients.round()
            if level not in self.totals:
                spanning.append(level)
                if size > self.slices.unit / 1000 and basis.shape[1] < len(table):
                    basis = np.column_stack([basis, residual / size])

    def by_algebra(self) -> None:
        """For classifications that overlap, in any order. Of two that cover the same units, the finer is kept."""
        leaves = [level for level in self.leaves if self.sums[level]]
        is_suspect = bool(self.proved) or any(self.is_named)
        is_whole = ~self.slices.is_suppressed[:, leaves].any(axis=1)
        if not 3 < len(leaves) <= MOST_SOLVED or np.count_nonzero(is_whole) < 2:
            return
        order = sorted(leaves, key=self.sums.__getitem__)
        for level, coefficients in self._combinations(self.slices.known[is_whole], order, is_suspect):
            sides = [level, *np.flatnonzero(coefficients < 0).tolist()], np.flatnonzero(coefficients > 0).tolist()
            totals, parts = sorted(sides, key=len)
            if len(parts) < 2 or self.totals & {*totals, *parts}:
                continue
            found = self._tested(totals, parts)
            if found.evidence >= PROOF + _log_choices(len(leaves), len(parts)) + math.log(len(leaves)) * len(totals):
                # Two groups of equal size may be matched samples, unless the column has totals too.
                (self.proved if len(totals) == 1 or is_suspect else self.doubted).append(found)

    def by_file(self, declared: Collection[int]) -> None:
        """Those that the file itself marks as totals."""
        for level in declared:
            others = [other for other in self.leaves if other != level]
            if level in self.leaves and others and not self.slices.stands_alone(level):
                # A file may also mark the level to be shown by default, which is about as large as any other.
                sizes = np.sort(self.slices.sums[others])
                is_sum = self.sums[level] >= max(np.median(sizes), (1 - STRAY_SHARE) * sizes[:2].sum())
                (self.proved if is_sum else self.doubted).append(Relation([level], [], math.inf))

    def _covered(self, level: int) -> set[int]:
        parts = {total: relation.parts for relation in self.proved for total in relation.totals}
        covered, waiting = set[int](), [level]
        while waiting:
            covered.add(next_level := waiting.pop())
            waiting += [part for part in parts.get(next_level, ()) if part not in covered]
        return covered

    def outside_the_total(self) -> None:
        """Once parts add up to everybody, any further level counts some of them again, or is no count."""
        grand = max(self.occupied, key=lambda level: (self.sums[level], self.is_named[level]))
        covered = self._covered(grand)
        if len(covered) < 3 or not names.says_grand_total(self.labels[grand]):
            return
        for level in self.leaves:
            if level not in covered and self.sums[level] > 3 * self.slices.unit * self.terms[level]:
                is_gap = not self.labels[level] or codes.NO_ANSWER.search(self.labels[level])
                (self.doubted if is_gap else self.proved).append(Relation([level], [], math.inf))

    def by_overlap(self, inside: Mapping[int, Sequence[int]]) -> None:
        """Levels such as 15-64 beside 15-24, that are large enough to hold what their labels say they do."""
        leaves = set(self.leaves)
        for level in inside.keys() & leaves:
            parts = [part for part in inside[level] if part in leaves and self.sums[part]]
            if parts and self.slices.dominates(level, parts):
                self.doubted.append(Relation([level], parts, 0.0))

    def likely(self) -> set[int]:
        """Those that agree too seldom for a proof, and those named as totals whose parts are not all there."""
        leaves = self.leaves
        named = [level for level in leaves if names.says_total(self.labels[level]) and self.sums[level]]
        others = [level for level in leaves if level not in named]
        unmatched = {level for level in named if others and self.slices.dominates(level, others)}
        return (unmatched | {level for relation in self.doubted for level in relation.totals}) - self.totals

    def run(self, declared: Collection[int] = ()) -> "Search":
        if len(self.occupied) > 1:
            intervals = [names.interval(label) for label in self.labels]
            nested = names.within(intervals)
            self.by_labels(nested, NAME, [k for k, ends in enumerate(intervals) if not ends])
            self.by_labels(names.within_codes(self.labels), 0.0)
            self.by_size()
            self.by_order()
            self.by_algebra()
            self.outside_the_total()
            self.by_file(declared)
            self.by_overlap(names.surely_within(nested, intervals))
        return self
