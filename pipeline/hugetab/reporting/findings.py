"""The main findings, in plain sentences."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hugetab.continuous.result import Gaussian
from hugetab.fitting.result import Fit
from hugetab.reporting.disclosure import safe_contrasts
from hugetab.reporting.pairs import Contrast, Pair

MOST, A_VARIABLE = 5, 2  # findings; and of those, the most about any one variable while there are others
SLIGHT = 1.15  # an odds ratio


class Finding(NamedTuple):
    heading: str
    sentence: str
    detail: str
    shares: Sequence[tuple[str, float]] = ()  # for two bars


def percent(share: float, within: float = 1.0) -> str:
    """With the digits that tell it from 0% and 100%, and from a share that is `within` of it."""
    gaps = [gap for gap in (min(share, 1 - share), 5 * within) if 1e-12 < gap < 0.095]
    return f"{share:.{min(max(math.ceil(-math.log10(min(gaps))) - 2, 1), 6) if gaps else 0}%}"


def _times(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,.0f}" if ratio >= 10 else f"{ratio:.1f}"


def _all_else_equal(adjusted: float | None) -> str:
    lead = "With the model's other variables held equal,"
    if adjusted is None:
        return ""
    if adjusted >= SLIGHT:
        return f"{lead} the odds are about {_times(adjusted)} times as high."
    if adjusted > 1 / SLIGHT:
        return f"{lead} little of this difference is left (odds ratio {adjusted:.2f})."
    return f"{lead} the difference is reversed (odds ratio {adjusted:.2g})."


def _worded(fit: Fit, pair: Pair, contrast: Contrast) -> Finding:
    domain, sides = fit.fitted.domain, (contrast.given, 1 - contrast.given)
    (group, level), (outcome, answer) = (
        (domain.names[pair.edge[end]], domain[pair.edge[end]].levels[contrast.levels[end]]) for end in sides
    )
    inside, rest = map(percent, contrast.shares)
    spans = " and ".join(" to ".join(percent(end, ends[1] - ends[0]) for end in ends) for ends in contrast.intervals)
    basis = " Among those who answered both." * any(domain[v].coarse for v in pair.edge)
    basis += " Among the cells that are not suppressed." * bool(domain.suppressed)
    adjusted = _all_else_equal(contrast.adjusted) if len(domain) > 2 or fit.fitted.known else ""
    if not any(set(pair.edge) <= set(scope) for scope in fit.fitted.model.matched):
        adjusted = "The model gives this pair only a trend or symmetry, which need not follow this difference."
    return Finding(
        f"{group} and {outcome}",
        f"Where {group} is “{level}”, {outcome} is “{answer}” for {inside}, against {rest} of the rest.",
        f"The 95% intervals are {spans}. {adjusted}{basis}".strip(),
        list(zip((level, "the rest"), contrast.shares, strict=True)),
    )


def of_fit(fit: Fit, pairs: Sequence[Pair], least: int) -> list[Finding]:
    """The strongest dependences that do not hold by definition, and that show no count under `least`."""
    safe = [(pair, shown[0]) for pair in pairs if (shown := safe_contrasts(pair, least))]
    varied, uses = [], Counter[int]()
    for number, (pair, _) in enumerate(safe):
        if all(uses[v] < A_VARIABLE for v in pair.edge):
            varied.append(number)
            uses.update(pair.edge)
    chosen = sorted(list(dict.fromkeys([*varied, *range(len(safe))]))[:MOST])
    return [_worded(fit, *safe[number]) for number in chosen]


def of_gaussian(result: Gaussian) -> list[Finding]:
    findings = []
    for first, second, shrunken, refitted, lower, upper in result.partial_correlations.head(MOST).to_numpy():
        size = shrunken if math.isnan(refitted) else refitted
        findings.append(
            Finding(
                f"{first} and {second}",
                f"With the other columns held equal, {second} {'rises' if size > 0 else 'falls'} as {first} rises.",
                f"Their partial correlation is {size:.2f}"
                + ("." if math.isnan(lower) else f" (95% interval {lower:.2f} to {upper:.2f})."),
            )
        )
    return findings
