"""The blocks that edit rules forbid, with their ranges of numbers turned into levels."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from hugetab.errors import InputError
from hugetab.notices import Notice
from hugetab.options import Range, TableOptions, VariableOptions
from hugetab.reading import edit_notices
from hugetab.reading.labels import bands
from hugetab.tables.domain import MISSING, Block, Domain, Variable
from hugetab.tables.matching import find_block

NUMBER = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)"


class Span(NamedTuple):
    """The numbers from `low` up to, but without, `high`."""

    low: float
    high: float


def _span(label: str) -> Span | None:
    """Of a label such as 7, 15-24, 15 to <25, under 15 or 65+."""
    text = label.strip().lower()
    if match := re.fullmatch(rf"(?:<|under|below|less than) ?{NUMBER}", text):
        return Span(-math.inf, float(match[1]))
    if match := re.fullmatch(rf"{NUMBER} ?(?:\+|(?:and|or) (?:over|more|older|above))", text):
        return Span(float(match[1]), math.inf)
    if match := re.fullmatch(rf"{NUMBER}(?: ?(?:-|–|to) ?(<?){NUMBER})?", text):
        low, high = float(match[1]), float(match[3] or match[1])
        return Span(low, high if match[2] else math.nextafter(high, math.inf)) if low <= high else None
    return None


def _spans(variable: Variable, declared: VariableOptions) -> dict[str, list[Span | None]]:
    """For each level, the numbers that went into it."""
    cuts = declared.bins or []
    spans = dict(zip(bands(cuts), map(Span, [-math.inf, *cuts], [*cuts, math.inf]), strict=True)) if cuts else {}
    made = {level: declared.recode.get(level, []) for level in variable.levels if level != MISSING}
    return {
        level: [spans.get(text) or _span(text) for text in [*olds, *([level] if level in spans or not olds else [])]]
        for level, olds in made.items()
    }


def _levels_in(variable: Variable, declared: VariableOptions, ends: Range, doubts: list[Notice]) -> list[str]:
    low, high = ends.get("from", -math.inf), ends.get("below", math.inf)
    about = f"structural_zeros: the range of {variable.name}"
    if low >= high:
        raise InputError(f"{about}, from {low:g} and below {high:g}, is empty. For both ends, write two rules.")
    chosen, words = [], []
    for level, spans in _spans(variable, declared).items():
        known = [span for span in spans if span]
        if not known and not re.search(r"\d", level):
            words.append(level)
        elif len(known) < len(spans):
            raise InputError(f"{about} cannot tell which numbers {level!r} stands for. List the levels instead.")
        elif all(low <= span.low and span.high <= high for span in known):
            chosen.append(level)
        elif any(span.low < high and low < span.high for span in known):
            raise InputError(f"{about} cuts through its level {level!r}. Let the range end where a band does.")
    if len(words) == len(set(variable.levels) - {MISSING}):
        raise InputError(f"{about} needs numbers or bands, and it has none. List the levels instead.")
    if words and (note := edit_notices.outside_ranges(variable.name, words)) not in doubts:
        doubts.append(note)
    return chosen


def rule_blocks(domain: Domain, options: TableOptions, doubts: list[Notice]) -> dict[int, Block]:
    """By the number of the rule, from 1. A rule whose range holds no level forbids nothing, and is left out."""
    blocks = {}
    for number, rule in enumerate(options.structural_zeros, 1):
        levels: dict[str, Sequence[str]] = {}
        for name, chosen in rule.items():
            variable = domain[domain.index(name)]
            declared = (options.variables or {})[variable.name]
            levels[name] = _levels_in(variable, declared, chosen, doubts) if isinstance(chosen, dict) else chosen
        if all(levels.values()):
            blocks[number] = find_block(domain, levels, "structural_zeros")
    return blocks
