"""Whether the controls are met; and if not, why, and what would cure it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from hugetab.controls import notices
from hugetab.controls.known import EXACTLY, Controls
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.tables.margins import size

EXAMPLES = 5
Nesting = Mapping[int, Mapping[int, Array]]  # for a level of geography, and each coarser one: where its areas lie


@dataclass(frozen=True)
class Outcome:
    """Each array has an entry for each control."""

    controls: Controls
    before: Array
    after: Array
    has_records: Array
    tolerance: Array  # the miss that is allowed to an exact control
    nesting: Nesting = field(default_factory=dict)

    @cached_property
    def misses(self) -> Array:
        return np.where(np.isnan(self.controls.targets), 0.0, self.after - self.controls.targets)

    @cached_property
    def allowed(self) -> Array:
        return self.tolerance + self.controls.deviate * self.controls.se

    @cached_property
    def is_met(self) -> Array:
        return np.abs(self.misses) <= self.allowed

    @property
    def met(self) -> bool:
        return bool(self.is_met.all())

    @cached_property
    def frame(self) -> pd.DataFrame:
        return self.controls.frame(self.before, self.after, self.is_met)

    @property
    def summary(self) -> dict[str, Json]:
        return {
            "met": self.met,
            "controls": int(np.count_nonzero(self.controls.is_listed & np.isfinite(self.controls.targets))),
            "controls_missed": int(np.count_nonzero(~self.is_met)),
            "largest_miss": float(np.abs(self.misses).max()),
        }

    def worst(self, among: Array) -> list[str]:
        """By the miss squared, over the size of the control."""
        chosen = np.flatnonzero(among)
        targets, after = self.controls.targets[chosen], self.after[chosen]
        order = np.argsort(-((after - targets) ** 2) / (np.abs(targets) + np.abs(after)), kind="stable")[:EXAMPLES]
        return [f"{self.controls.describe(chosen[k])} is {after[k]:,.8g}, not {targets[k]:,.8g}" for k in order]


def _unlisted(outcome: Outcome) -> Iterator[Notice]:
    """What was assumed where a margin gives no figure."""
    controls = outcome.controls
    for number, margin in enumerate(controls.margins):
        span = controls.span(number)
        is_free = np.isnan(controls.targets[span])
        if free := np.count_nonzero(is_free & outcome.has_records[span]):
            yield notices.controls_left_free(margin.name, int(free))
        is_zeroed = ~controls.is_listed[span] & ~is_free & outcome.has_records[span]
        if not is_zeroed.any():
            continue
        for v, codes in controls.codes(number).items():
            if len(absent := np.setdiff1d(codes[is_zeroed], codes[controls.is_listed[span]])):
                variable = controls.domain[v]
                yield notices.levels_not_in_margin(margin.name, variable.name, [variable.levels[k] for k in absent])
                is_zeroed &= ~np.isin(codes, absent)
        if len(cells := span.start + np.flatnonzero(is_zeroed)):
            yield notices.cells_not_in_margin(margin.name, len(cells), list(map(controls.describe, cells[:EXAMPLES])))


def _codes_with_areas(controls: Controls, nesting: Nesting, number: int) -> dict[int, Array]:
    codes = controls.codes(number)
    return {u: within[codes[v]] for v in codes for u, within in nesting.get(v, {}).items()} | codes


def _summed(controls: Controls, number: int, codes: Mapping[int, Array], scope: Sequence[int]) -> tuple[Array, Array]:
    """A margin's targets and their variances, summed onto some variables."""
    span, shape = controls.span(number), controls.domain.shape
    places = np.zeros(span.stop - span.start, np.int64)
    for v in scope:
        places = places * shape[v] + codes[v]
    cells = size(shape, scope)
    return np.bincount(places, controls.targets[span], cells), np.bincount(places, controls.se[span] ** 2, cells)


def _disagreement(controls: Controls, nesting: Nesting, first: int, second: int) -> Notice | None:
    """Two margins of the same thing must agree on the variables that they share."""
    one, other = controls.margins[first], controls.margins[second]
    if (one.of, one.per_household) != (other.of, other.per_household):
        return None
    codes = {number: _codes_with_areas(controls, nesting, number) for number in (first, second)}
    shared = [v for v in codes[first] if v in codes[second]]
    shared = [v for v in shared if not any(v in nesting.get(finer, {}) for finer in shared)]
    for scope in (shared, []):
        (left, left_noise), (right, right_noise) = (_summed(controls, k, codes[k], scope) for k in (first, second))
        gaps = np.nan_to_num(np.abs(left - right))
        differs = gaps > EXACTLY * np.abs(left) + controls.deviate * np.sqrt(left_noise + right_noise)
        if not differs.any():
            continue
        if not scope:
            return notices.totals_disagree(one.name, other.name, [left[0], right[0]])
        shape, examples = [controls.domain.shape[v] for v in scope], []
        for k in np.argsort(-gaps * differs, kind="stable")[: min(EXAMPLES, np.count_nonzero(differs))]:
            cell = controls.domain.describe(scope, map(int, np.unravel_index(k, shape)))
            examples.append(f"{left[k]:,.10g} and {right[k]:,.10g} for {cell}")
        change = float(gaps[differs].sum())
        return notices.margins_disagree(one.name, other.name, controls.domain.named(scope), change, examples)
    return None


def disagreements(controls: Controls, nesting: Nesting) -> list[Notice]:
    """For each margin, the first earlier one that it disagrees with."""
    found = []
    for second in range(len(controls.margins)):
        pairs = (_disagreement(controls, nesting, first, second) for first in range(second))
        if notice := next(filter(None, pairs), None):
            found.append(notice)
    return found


def explain(outcome: Outcome, causes: Sequence[Notice] = ()) -> list[Notice]:
    """`causes` are those that only the step can find."""
    controls, is_missed = outcome.controls, ~outcome.is_met
    assumed = [*controls.notices, *_unlisted(outcome)]
    if outcome.met:
        return assumed
    causes = [*disagreements(controls, outcome.nesting), *causes]
    if len(empty := np.flatnonzero(is_missed & ~outcome.has_records)):
        largest = empty[np.argsort(-np.abs(controls.targets[empty]), kind="stable")[:EXAMPLES]]
        examples = [f"{controls.describe(k)} should be {controls.targets[k]:,.8g}" for k in largest]
        causes.append(notices.controls_without_records(len(empty), examples))
    if not causes:
        names = [controls.margins[k].name for k in np.unique(controls.owners[is_missed])]
        causes.append(notices.controls_contradict(names, outcome.worst(is_missed)))
    total = int(np.count_nonzero(controls.is_listed & np.isfinite(controls.targets) | is_missed))
    return [*assumed, *causes, notices.controls_missed(int(is_missed.sum()), total, outcome.worst(is_missed))]
