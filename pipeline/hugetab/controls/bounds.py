"""How far the bounds on a calibration must widen before its controls can be met."""

import math
from collections.abc import Callable

Bounds = tuple[float, float]
# The least and the greatest factor of some weights within these bounds that meet the controls; None if there are none.
Trial = Callable[[Bounds], Bounds | None]
HALVINGS = 7


def _outwards(value: float, way: Callable[[float], int]) -> float:
    """To three digits."""
    step = 10.0 ** (math.floor(math.log10(abs(value))) - 2) if value else 1.0
    return float(f"{way(round(value / step, 6)) * step:.3g}")


def least_widening(bounds: Bounds, trial: Trial) -> Bounds | None:
    """Of the upper bound alone if that will do, else of the lower alone, else of both. None if none will."""
    low, high = bounds
    floor = min(low, 0.0)
    widest = trial((floor, math.inf))
    if widest is None:
        return None
    reached = trial((low, math.inf)) or trial((floor, high)) or widest
    tight, enough = bounds, (min(reached[0], low), max(reached[1], high))
    for _ in range(HALVINGS):
        middle = ((tight[0] + enough[0]) / 2, math.sqrt(tight[1] * enough[1]))
        if trial(middle):
            enough = middle
        else:
            tight = middle
    return _outwards(enough[0], math.floor), _outwards(enough[1], math.ceil)
