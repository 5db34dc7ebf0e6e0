"""Known margins. Each cell of one is a control, and all of them lie side by side in one vector."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from hugetab.controls import notices
from hugetab.controls.dual import Goals
from hugetab.errors import InputError, suggest
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.notices import Notice
from hugetab.tables.columns import free_name
from hugetab.tables.domain import Domain, Variable
from hugetab.tables.margins import Stack, size

MOST_CONTROLS = 1 << 24
EXACTLY = 1e-8  # the relative miss up to which an exact control is met
FALSE_ALARM = 0.001  # the chance that noise alone makes some control with a standard error count as missed


def deviate(count: int) -> float:
    """The normal deviate that any of so many exceeds with the chance of a false alarm (Bonferroni)."""
    return float(-special.ndtri(FALSE_ALARM / 2 / max(count, 1)))


@dataclass(frozen=True)
class Listing:
    """A margin as its file lists it, in the seed's labels wherever the seed has them."""

    source: str
    labels: pd.DataFrame  # a column for each variable
    counts: Array  # NaN where the count is withheld
    se: Array
    of: str | None = None
    per_household: bool = False


@dataclass(frozen=True)
class KnownMargin:
    name: str
    scope: tuple[int, ...]  # areas first
    of: str | None
    per_household: bool


@dataclass(frozen=True)
class Controls:
    domain: Domain  # the margins' variables: the seed's levels, and then the labels that it lacks
    margins: Sequence[KnownMargin]
    targets: Array  # NaN for a control that is left free
    se: Array  # 0 for one that is exact
    is_listed: Array
    notices: tuple[Notice, ...] = ()

    @cached_property
    def stack(self) -> Stack:
        return Stack(self.domain.shape, [margin.scope for margin in self.margins])

    @cached_property
    def owners(self) -> Array:
        """The margin of each control."""
        return np.repeat(np.arange(len(self.margins)), np.diff(self.stack.offsets))

    @property
    def is_count(self) -> Array:
        return np.array([margin.of is None for margin in self.margins])[self.owners]

    @property
    def deviate(self) -> float:
        """How many standard errors a control may be missed by."""
        return deviate(int(np.count_nonzero(self.se)))

    def span(self, number: int) -> slice:
        return slice(*self.stack.offsets[number : number + 2])

    def codes(self, number: int) -> dict[int, Array]:
        """Of each variable of a margin, in each of its cells."""
        scope = self.margins[number].scope
        shape = [self.domain.shape[v] for v in scope]
        return dict(zip(scope, np.indices(shape, np.int32).reshape(len(scope), size(self.domain.shape, scope))))  # noqa: B905

    def describe(self, control: int) -> str:
        number = int(self.owners[control])
        margin = self.margins[number]
        codes = np.unravel_index(control - self.span(number).start, [self.domain.shape[v] for v in margin.scope])
        what = _what(margin.of, margin.per_household)
        return f"{what} {self.domain.describe(margin.scope, map(int, codes))}".strip() if margin.scope else margin.name

    def frame(self, before: Array, after: Array, is_met: Array) -> pd.DataFrame:
        """A row for each control that was listed, and for each other one that has or had any units."""
        is_shown = self.is_listed | (np.isfinite(self.targets) & ((before != 0) | (after != 0)))
        codes = np.full((len(self.domain), np.count_nonzero(is_shown)), -1, np.int32)
        owners = self.owners[is_shown]
        for number in range(len(self.margins)):
            for v, column in self.codes(number).items():
                codes[v, owners == number] = column[is_shown[self.span(number)]]
        names = self.domain.names
        columns = {free_name("margin", names): np.array([margin.name for margin in self.margins], object)[owners]}
        for variable, row in zip(self.domain.variables, codes, strict=True):
            columns[variable.name] = np.array([*variable.levels, ""], object)[row]
        figures = {"target": self.targets, "se": self.se, "before": before, "after": after, "met": is_met}
        return pd.DataFrame(columns | {free_name(key, names): values[is_shown] for key, values in figures.items()})


def _what(of: str | None, per_household: bool) -> str:
    return " of ".join(filter(None, [of, "households" * per_household]))


def likely_match(label: str, choices: Sequence[str]) -> str:
    """A sentence. Codes often lose their leading zeros on the way through a spreadsheet."""
    padded = [choice for choice in choices if choice.lstrip("0") == label.lstrip("0")]
    return f"Did you mean {padded[0]!r}?" if padded else suggest(label, choices)


def _variable(name: str, seed: Domain, listings: Sequence[Listing], doubts: list[Notice]) -> Variable:
    """A label that the seed lacks becomes a level with no record, so that its control is seen to be missed."""
    known = seed[seed.index(name)].levels if name in seed.names else ()
    levels = dict.fromkeys(known)
    for listing in listings:
        if name not in listing.labels:
            continue
        listed = listing.labels[name].unique().tolist()
        levels |= dict.fromkeys(listed)
        new = set(listed) - set(known)
        if known and new:
            counted = set(listing.labels[name][np.nan_to_num(listing.counts) != 0])
            if lacking := [label for label in listed if label in new and label in counted]:
                unclaimed = [level for level in known if level not in set(listed)]
                matches = [likely_match(label, unclaimed or known) for label in lacking[:5]]
                doubts.append(notices.labels_not_in_data(listing.source, name, lacking, matches))
    return Variable(name, tuple(levels))


def _dense(listing: Listing, domain: Domain, scope: Sequence[int], areas: int) -> tuple[Array, Array, Array]:
    """Targets, errors, and which are listed. Rows that the seed's recoding brings together add up.

    A cell with no row has a count of 0. But an area with no row at all is left free, and so is a numeric total.
    """
    cells, places = size(domain.shape, scope), np.zeros(len(listing.counts), np.int64)
    for v in scope:
        places = places * domain.shape[v] + pd.Index(domain[v].levels).get_indexer(listing.labels[domain.names[v]])
    targets = np.bincount(places, listing.counts, cells)
    is_listed = np.bincount(places, minlength=cells) > 0
    shape = [domain.shape[v] for v in scope]
    is_free = np.full(shape, bool(listing.of))
    for axis in range(areas):
        others = tuple(k for k in range(len(shape)) if k != axis)
        is_free |= ~is_listed.reshape(shape).any(axis=others, keepdims=True)
    targets[is_free.ravel() & ~is_listed] = np.nan
    return targets, np.sqrt(np.bincount(places, listing.se**2, cells)), is_listed


def controls_of(listings: Sequence[Listing], seed: Domain, areas: Collection[str] = ()) -> Controls:
    """`areas` names the variables that are levels of geography."""
    doubts: list[Notice] = []
    names = list(dict.fromkeys(str(name) for listing in listings for name in listing.labels))
    domain = Domain(tuple(_variable(name, seed, listings, doubts) for name in names))
    margins, tables, cells = list[KnownMargin](), [], 0
    for listing in listings:
        own = [str(name) for name in listing.labels]
        scope = tuple(names.index(name) for name in sorted(own, key=lambda name: name not in areas))
        name = " by ".join(filter(None, [_what(listing.of, listing.per_household), " × ".join(own)])) or "total"
        if any(margin.name == name for margin in margins):
            name += f" ({len(margins) + 1})"
        cells += size(domain.shape, scope)
        if cells > MOST_CONTROLS:
            raise InputError(
                f"With {listing.source} the margins have {cells:,} cells, past the limit of {MOST_CONTROLS:,}. "
                "Use margins of fewer variables, or merge levels."
            )
        margins.append(KnownMargin(name, scope, listing.of, listing.per_household))
        tables.append(_dense(listing, domain, scope, len(set(own) & set(areas))))
    targets, se, is_listed = (np.concatenate(part) for part in zip(*tables, strict=True))
    return Controls(domain, margins, targets, se, is_listed, tuple(doubts))


def _dispersion(controls: Controls, expected: Array, variances: Array) -> float:
    """How many times more the seed differs from the targets than its own variance explains, by moments; at least 1."""
    used = np.isfinite(controls.targets) & (variances > 0)
    gaps, noise, variances = (controls.targets - expected)[used], controls.se[used] ** 2, variances[used]
    precisions = (variances / (variances + noise)) ** 2
    return max(float(ratio(precisions @ ((gaps**2 - noise) / variances), precisions.sum())), 1.0)


def goals_of(controls: Controls, powers: Array, record_weight: float) -> Goals:
    """`powers` holds the seed's Σ d x, Σ d |x| and Σ d x², on the scale of the population.

    The seed's total has a variance of about φ d Σ d x², so ρ = se² / (φ d) weighs it and the target by their
    precisions. A control with no record under it is left free, since no weight can move it.
    """
    expected, absolute, squares = powers
    amount = np.where(absolute > 0, ratio(squares, absolute), 1.0)
    known = np.abs(np.nan_to_num(controls.targets))
    sizes = np.maximum(known, np.where(controls.is_count, record_weight, np.maximum(absolute, 1e-300)))
    ridge = controls.se**2 / (record_weight * _dispersion(controls, expected, record_weight * squares))
    targets = np.where(absolute > 0, controls.targets, np.nan)
    return Goals(targets[None], ridge[None], sizes[None], amount[None], sizes[None] * EXACTLY / 10)


def inflation_of(controls: Controls, totals: Array) -> float:
    """What brings the seed's totals to about those of the population: the median over the margins of counts."""
    is_used = np.isfinite(controls.targets) & controls.is_count
    wanted, held = (np.bincount(controls.owners, np.where(is_used, x, 0.0)) for x in (controls.targets, totals))
    ratios = ratio(wanted, held)
    return float(np.median(ratios[ratios > 0])) if (ratios > 0).any() else 1.0
