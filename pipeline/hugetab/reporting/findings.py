"""The main findings, in plain sentences."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from hugetab.continuous.result import Gaussian
from hugetab.fitting.result import Fit
from hugetab.reporting.contrasts import Contrast
from hugetab.reporting.disclosure import CheckedPair
from hugetab.reporting.numbers import odds_ratio, percent
from hugetab.reporting.odds_ratios import SLIGHT
from hugetab.tables.domain import Domain, Scope

MOST, A_VARIABLE = 5, 2  # findings on pairs; and of those, the most about any one variable while there are others
MOST_THREE_WAY = 2
EQUAL = "With the model's other variables held equal,"


class Finding(NamedTuple):
    heading: str
    sentence: str
    detail: str
    shares: Sequence[tuple[str, float]] = ()  # for two bars


class Findings(NamedTuple):
    shown: Sequence[Finding] = ()
    withheld: Sequence[str] = ()  # the headings of those that would have shown a small count


def _ends(domain: Domain, edge: Scope, contrast: Contrast) -> list[tuple[str, str]]:
    """The variable and the level of the group, then of the answer."""
    ends = contrast.given, 1 - contrast.given
    return [(domain.names[edge[end]], domain[edge[end]].levels[contrast.levels[end]]) for end in ends]


def _strata(domain: Domain, contrast: Contrast) -> str:
    assert contrast.modification
    third, levels, ratios, _ = contrast.modification
    assert third is not None
    high, low = (domain[third].levels[level] for level in levels)
    return (
        f"{odds_ratio(ratios[0])} where {domain.names[third]} is “{high}”, "
        f"and {odds_ratio(ratios[1])} where it is “{low}”"
    )


def _varying(domain: Domain, contrast: Contrast, least: int) -> str:
    assert contrast.modification
    third, _, (high, low), fewest = contrast.modification
    if third is None:
        span = "" if least else f", mostly between {odds_ratio(low)} and {odds_ratio(high)}"
        return f"In the model, the odds ratio varies with the other variables{span}."
    figures = f": the odds ratio is {_strata(domain, contrast)}" if fewest >= least else ""
    return f"In the model, this depends on {domain.names[third]}{figures}."


def _all_else_equal(contrast: Contrast) -> str:
    """What is left of the odds ratio of the two shares."""
    if contrast.adjusted is None:
        return ""
    (inside, rest), adjusted = contrast.shares, contrast.adjusted
    if inside == 1 or rest == 0:
        return f"{EQUAL} the odds ratio is {odds_ratio(adjusted)}."
    observed = inside / (1 - inside) * (1 - rest) / rest
    figures = f"the odds ratio goes from {odds_ratio(observed)} to {odds_ratio(adjusted)}"
    left = math.log(adjusted) / math.log(observed)
    if abs(left) < 1 / 3 and 1 / SLIGHT < adjusted < SLIGHT:
        return f"{EQUAL} little of this difference is left: {figures}."
    if left < 0:
        return f"{EQUAL} the difference is reversed: {figures}."
    if odds_ratio(observed) == odds_ratio(adjusted):
        return f"{EQUAL} the odds ratio stays at {odds_ratio(adjusted)}."
    return f"{EQUAL} {figures}."


def _in_the_model(fit: Fit, edge: Scope, contrast: Contrast, least: int) -> str:
    fitted = fit.fitted
    if not any(set(edge) <= set(scope) for scope in fitted.model.matched):
        return "The model gives this pair only a trend or symmetry, which need not follow this difference."
    if contrast.modification:
        return _varying(fitted.domain, contrast, least)
    return _all_else_equal(contrast) if len(fitted.domain) > 2 or fitted.known else ""


def _basis(domain: Domain, edge: Scope, contrast: Contrast) -> str:
    outside = [
        f"{domain.names[v]} is {' or '.join(f'“{domain[v].levels[k]}”' for k in levels)}"
        for v, levels in zip(edge, contrast.left_out, strict=True)
        if levels
    ]
    text = f" Records are left out where {', or where '.join(outside)}." if outside else ""
    text += " Only those who answered both questions are counted." * any(domain[v].coarse for v in edge)
    return text + " Suppressed cells are left out." * bool(domain.suppressed)


def _is_clear(contrast: Contrast) -> bool:
    """Whether the difference exceeds its margin of error, made from those of the two shares."""
    (inside, rest), ((lower, _), (_, upper)) = contrast.shares, contrast.intervals
    return inside - rest > math.hypot(inside - lower, upper - rest)


def _standing(contrast: Contrast) -> tuple[bool, bool]:
    """Lower is more worth saying."""
    return not _is_clear(contrast), contrast.is_evident


def _of_pair(fit: Fit, edge: Scope, contrast: Contrast, least: int) -> Finding:
    domain = fit.fitted.domain
    (group, level), (outcome, answer) = _ends(domain, edge, contrast)
    gap = contrast.shares[0] - contrast.shares[1]
    inside, rest = (percent(share, gap / 2) for share in contrast.shares)
    spans = " and ".join(" to ".join(percent(end, ends[1] - ends[0]) for end in ends) for ends in contrast.intervals)
    doubt = "" if _is_clear(contrast) else ", so the difference could be due to chance"
    detail = f"The 95% intervals are {spans}{doubt}. {_in_the_model(fit, edge, contrast, least)}".strip()
    return Finding(
        f"{group} and {outcome}",
        f"Where {group} is “{level}”, {outcome} is “{answer}” for {inside}, against {rest} of the rest.",
        detail + _basis(domain, edge, contrast),
        list(zip((level, "the rest"), contrast.shares, strict=True)),
    )


def _of_triple(domain: Domain, edge: Scope, contrast: Contrast) -> Finding:
    assert contrast.modification and contrast.modification.variable is not None
    (group, level), (outcome, answer) = _ends(domain, edge, contrast)
    third, (high, low) = domain.names[contrast.modification.variable], contrast.modification.ratios
    opposite = ", and even goes opposite ways" * (high > SLIGHT and low < 1 / SLIGHT)
    return Finding(
        f"{group} and {outcome}, by {third}",
        f"In the model, how {outcome} goes with {group} depends on {third}{opposite}.",
        f"The odds ratio of {group} “{level}” and {outcome} “{answer}” is {_strata(domain, contrast)}."
        + _basis(domain, edge, contrast),
    )


def _headlines(ranked: Sequence[tuple[Scope, Contrast]], exempt: Scope) -> list[tuple[Scope, Contrast]]:
    """About several variables, and evident or within chance only if nothing else is to be had."""
    ranked = sorted(ranked, key=lambda one: one[1].rank)
    best = min((_standing(contrast) for _, contrast in ranked), default=None)
    ranked = [one for one in ranked if _standing(one[1]) == best]
    varied, uses = [], Counter[int]()
    for number, (edge, _) in enumerate(ranked):
        if all(uses[v] < A_VARIABLE or v in exempt for v in edge):
            varied.append(number)
            uses.update(edge)
    return [ranked[number] for number in sorted(list(dict.fromkeys([*varied, *range(len(ranked))]))[:MOST])]


def of_fit(fit: Fit, pairs: Sequence[CheckedPair], least: int, outcomes: Sequence[str]) -> Findings:
    domain = fit.fitted.domain
    exempt = tuple(v for v, name in enumerate(domain.names) if name in outcomes)
    wished = _headlines([(one.pair.edge, one.pair.contrasts[0]) for one in pairs if one.pair.contrasts], exempt)
    safe = {one.pair.edge: one.contrasts[0] for one in pairs if one.contrasts}
    safe = {edge: contrast for edge, contrast in safe.items() if _standing(contrast) <= _standing(wished[0][1])}
    chosen = _headlines(list(safe.items()), exempt)
    shown = [_of_pair(fit, edge, contrast, least) for edge, contrast in chosen]
    withheld = [" and ".join(domain.named(edge)) for edge, _ in wished if edge not in safe]
    triples = [(one.pair.edge, contrast) for one in pairs for contrast in one.pair.interactions]
    for edge, contrast in sorted(triples, key=lambda one: one[1].rank)[:MOST_THREE_WAY]:
        assert contrast.modification
        finding = _of_triple(domain, edge, contrast)
        if contrast.modification.fewest < least:
            withheld.append(finding.heading)
        else:  # It goes before the finding that it qualifies.
            headings = [one.heading for one in shown]
            own = [k for k, heading in enumerate(headings) if finding.heading.startswith(f"{heading}, by ")]
            shown.insert(own[0] if own else len(shown), finding)
    return Findings(shown, withheld)


def of_gaussian(result: Gaussian, outcomes: Sequence[str]) -> Findings:
    findings, frame = [], result.partial_correlations
    if outcomes:
        frame = frame[frame[["from", "to"]].isin(outcomes).any(axis=1)]
    for first, second, shrunken, refitted, lower, upper in frame.head(MOST).to_numpy():
        size = shrunken if math.isnan(refitted) else refitted
        cause, effect = (second, first) if first in outcomes else (first, second)
        findings.append(
            Finding(
                f"{cause} and {effect}",
                f"With the other columns held equal, {effect} {'rises' if size > 0 else 'falls'} as {cause} rises.",
                f"Their partial correlation is {size:.2f}"
                + ("." if math.isnan(lower) else f" (95% interval {lower:.2f} to {upper:.2f})."),
            )
        )
    return Findings(findings)
