"""Known margins as the smallest areas see them: the same columns in each, which stand for its own controls and for
those of the larger areas that it lies in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hugetab.controls.areas import Areas
from hugetab.controls.known import Controls, KnownMargin
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.tables.margins import Stack

MOST_COLUMNS = 2000  # each area factorises a matrix of them


@dataclass(frozen=True)
class AreaControls:
    controls: Controls  # those given; then each area's records, and last its households if there are any
    given: int  # the number of margins that were given
    stack: Stack  # of the columns: the margins without their geography
    index: Array  # areas x columns: the control that each stands for
    is_own: Array  # of a column: no other area shares its control

    @staticmethod
    def of(controls: Controls, areas: Areas, has_households: bool) -> "AreaControls":
        domain, given = controls.domain, len(controls.margins)
        if areas.smallest and areas.smallest not in domain.names:
            raise InputError(
                f"No margin is by {areas.smallest}, the smallest areas, so their sizes are unknown. "
                "Add one with their totals, or leave that column out of `areas`."
            )
        smallest = (domain.index(areas.smallest),) if areas.smallest else ()
        totals = [KnownMargin("total", smallest, None, per) for per in [False, True][: 1 + has_households]]
        added = len(totals) * (domain.shape[smallest[0]] if smallest else 1)
        controls = replace(
            controls,
            margins=[*controls.margins, *totals],
            targets=np.r_[controls.targets, np.full(added, np.nan)],
            se=np.r_[controls.se, np.zeros(added)],
            is_listed=np.r_[controls.is_listed, np.zeros(added, bool)],
        )
        codes = {
            v: areas.codes(variable) for v, variable in enumerate(domain.variables) if variable.name in areas.names
        }
        stack = Stack(domain.shape, [tuple(v for v in margin.scope if v not in codes) for margin in controls.margins])
        if stack.size > MOST_COLUMNS:
            raise InputError(
                f"Each area has {stack.size:,} controls, past the limit of {MOST_COLUMNS:,}. Use margins of fewer "
                "variables; or, if a variable of the table is an area, name it in `areas`."
            )
        lengths, blocks = np.diff(stack.offsets), []
        for number, margin in enumerate(controls.margins):
            places = np.zeros(len(areas), int)
            for v in margin.scope[: len(margin.scope) - len(stack.scopes[number])]:
                places = places * domain.shape[v] + codes[v]
            blocks.append(controls.span(number).start + places[:, None] * lengths[number] + np.arange(lengths[number]))
        is_own = np.repeat([set(smallest) <= set(margin.scope) for margin in controls.margins], lengths)
        return AreaControls(controls, given, stack, np.hstack(blocks), is_own)

    @property
    def is_total(self) -> Array:
        return self.controls.owners >= self.given

    @property
    def own_index(self) -> Array:
        """Of each area's own controls, among those that were given."""
        columns = self.stack.offsets[self.given]
        return self.index[:, :columns][:, self.is_own[:columns]]

    @cached_property
    def columns(self) -> Array:
        """Of each control."""
        columns = np.zeros(len(self.controls.targets), int)
        columns[self.index] = np.arange(self.stack.size)
        return columns

    def summed(self, values: Array) -> Array:
        """From areas x columns to controls."""
        return np.bincount(self.index.ravel(), values.ravel(), len(self.controls.targets))

    def _own_counts(self) -> list[tuple[KnownMargin, slice]]:
        """The given margins that count each area's units, with their columns. A bare total comes first."""
        spans = [slice(*self.stack.offsets[number : number + 2]) for number in range(self.given)]
        pairs = zip(self.controls.margins, spans, strict=False)
        counts = [(margin, span) for margin, span in pairs if not margin.of and self.is_own[span.start]]
        return sorted(counts, key=lambda pair: pair[1].stop - pair[1].start > 1)

    def with_totals(self, per_unit: Array) -> tuple["AreaControls", Array]:
        """Each area's totals are those of its first exact margin. Also returns about how many units each has.

        `per_unit` is what the sample's average unit adds to each column. A number of units that no margin states
        is estimated, and given so large an error that the controls decide it.
        """
        targets, se = self.controls.targets.copy(), self.controls.se.copy()
        counts, wanted, held = self._own_counts(), np.zeros(len(self.index)), np.zeros(len(self.index))
        if not counts:
            raise InputError("No margin counts the units of each of the smallest areas. Add one, such as their totals.")
        for margin, span in counts:
            own, total = self.index[:, span], self.index[:, self.stack.offsets[self.given + margin.per_household]]
            is_first = np.isnan(targets[total]) & ~se[own].any(axis=1)
            targets[total[is_first]] = np.rint(targets[own[is_first]].sum(axis=1))
            wanted += np.nansum(np.maximum(targets[own], se[own]), axis=1)
            held += (per_unit[:, span] * np.isfinite(targets[own])).sum(axis=1)
        units = self.index[:, -1]
        is_unknown = np.isnan(targets[units])
        sizes = np.where(is_unknown, ratio(wanted, held), targets[units]) * (per_unit[:, -1] > 0)
        targets[units[is_unknown]] = sizes[is_unknown]
        se[units[is_unknown]] = 10 * sizes[is_unknown]
        return replace(self, controls=replace(self.controls, targets=targets, se=se)), sizes
