"""Whole numbers of units for one area: systematic rounding, and then swaps that bring the controls nearer."""

from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array, kernel

PATIENCE = 300  # swaps tried in a row, none of which brought the controls nearer
TIE = 1e-9


class Compressed(NamedTuple):
    """The rows, or the columns, of a sparse matrix."""

    starts: Array
    places: Array
    amounts: Array


class Misses(NamedTuple):
    """Of an area's controls. The cost is Σ price × |miss|."""

    values: Array
    prices: Array
    tolerances: Array


def systematic(weights: Array, units: int, rng: np.random.Generator) -> Array:
    """Each weight, scaled to `units` in all, is rounded up or down without bias (Madow, 1949)."""
    cumulative = np.cumsum(weights)
    return np.diff(np.floor(cumulative / cumulative[-1] * units + rng.random()), prepend=0).astype(np.int64)


@kernel
def _move(rows: Compressed, kind: int, sign: int, counts: Array, misses: Misses) -> float:
    """Add a unit of a type, or take one away. Returns the change in the cost."""
    change = 0.0
    counts[kind] += sign
    for k in range(rows.starts[kind], rows.starts[kind + 1]):
        j = rows.places[k]
        change -= misses.prices[j] * abs(misses.values[j])
        misses.values[j] += sign * rows.amounts[k]
        change += misses.prices[j] * abs(misses.values[j])
    return change


@kernel
def _pick(kinds: Array, chances: Array, point: float) -> int:
    """One of the types, in proportion to its chance; −1 if none has any."""
    total = 0.0
    for kind in kinds:
        total += chances[kind]
    left = point * total
    for kind in kinds:
        left -= chances[kind]
        if left < 0:
            return kind
    return -1


@kernel
def _cheapest(rows: Compressed, kinds: Array, sign: int, barred: int, misses: Misses, best: Array) -> int:
    """Fill `best` with the types whose move costs least, and return their number."""
    starts, places, amounts = rows
    values, prices, _ = misses
    least, count = np.inf, 0
    for kind in kinds:
        change = 0.0
        for k in range(np.uint64(starts[kind]), np.uint64(starts[kind + 1])):
            j = np.uint64(places[k])
            change += prices[j] * (abs(values[j] + sign * amounts[k]) - abs(values[j]))
        if change > least + TIE or kind == barred:
            continue
        if change < least - TIE:
            least, count = change, 0
        best[count] = kind
        count += 1
    return count


@kernel
def swap(rows: Compressed, columns: Compressed, weights: Array, counts: Array, misses: Misses, seed: int) -> None:
    """Move a unit into or out of a control that is missed, and make the best move the other way.

    Units come in with chances in proportion to their weights. A swap that leaves the cost as it is may open the way to
    a better one, and is taken by Metropolis's rule for a sample from the weights.
    """
    np.random.seed(seed)
    every, best = np.arange(len(counts)), np.empty(len(counts), np.int64)
    present, held = np.flatnonzero(counts), counts.astype(np.float64)
    failures = 0
    while failures < PATIENCE:
        missed = np.flatnonzero((np.abs(misses.values) > misses.tolerances) & (misses.prices > 0))
        if not len(missed):
            return
        failures += 1
        points = np.random.random(4)
        j = missed[int(points[0] * len(missed))]
        sign = 1 if misses.values[j] < 0 else -1
        first = _pick(
            columns.places[columns.starts[j] : columns.starts[j + 1]], weights if sign > 0 else held, points[1]
        )
        if first < 0:
            continue
        change = _move(rows, first, sign, counts, misses)
        ties = _cheapest(rows, present if sign > 0 else every, -sign, first, misses, best)
        second = _pick(best[:ties], held if sign > 0 else weights, points[2])
        if second >= 0:
            change += _move(rows, second, -sign, counts, misses)
            added, removed = (first, second) if sign > 0 else (second, first)
            is_likely = points[3] * weights[removed] * counts[added] < weights[added] * (counts[removed] + 1)
            if change < -TIE or (change < TIE and is_likely):
                failures *= change > -TIE
                held[added], held[removed] = counts[added], counts[removed]
                present = present[counts[present] > 0]
                present = np.append(present, added) if counts[added] == 1 else present
                continue
            _move(rows, second, sign, counts, misses)
        _move(rows, first, -sign, counts, misses)
