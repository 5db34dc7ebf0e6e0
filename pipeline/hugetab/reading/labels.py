"""From the texts in a file to the levels of a variable."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from hugetab.errors import InputError, suggest
from hugetab.notices import Notice
from hugetab.options import Missing, VariableOptions
from hugetab.reading import dates, notices
from hugetab.tables.domain import MISSING, Variable
from hugetab.tables.matching import Matcher, canonical, is_whole_with_point
from hugetab.wording import OTHER_WIDTH

LEVEL_LIMIT = 100_000


def bands(cuts: Sequence[float]) -> list[str]:
    def text(x: float) -> str:
        return str(int(x)) if x == int(x) else repr(x)

    def between(low: float, high: float) -> str:
        dash = " to " if low < 0 else "-"
        if any(cut != int(cut) for cut in cuts):
            return f"{text(low)}{dash}<{text(high)}"
        return text(low) if high == low + 1 else f"{text(low)}{dash}{text(high - 1)}"

    return [f"<{text(cuts[0])}", *(between(low, high) for low, high in pairwise(cuts)), f"{text(cuts[-1])}+"]


class Rules:
    """What the analysis says of one variable's labels."""

    def __init__(self, name: str, options: VariableOptions, missing: Sequence[str], exact: bool) -> None:
        self.name, self.options, self.exact = name, options, exact
        self.missing = Matcher(["", MISSING, *missing, *options.missing], exact)
        self.recode = {old: new for new, olds in options.recode.items() for old in olds}
        self.olds = Matcher(self.recode, exact)
        self.bands = bands(options.bins) if options.bins else []
        self.declared = Matcher([*(options.levels or options.recode), *options.coarse], exact)

    def label(self, *names: str) -> str | None:
        """The level for a text and then, if that was a value label, its code. None if it is not allowed."""
        if self.missing.find(*names) is not None or not names[0].strip():
            return self.recode.get(MISSING, MISSING)
        if (old := self.olds.find(*names)) is not None:
            names = (self.recode[old],)
        level = self.declared.find(*names)
        return names[0] if level is None and self.options.levels is None else level

    def complaint(self, text: str) -> str:
        return (
            f"{text!r} is not among the levels declared for {self.name}. {suggest(text, self.options.levels or [])} "
            "Add it to levels, recode it, or list it under missing."
        )


@dataclass
class Seen:
    """The labels of one variable that occur in the data."""

    units: dict[str, float] = field(default_factory=dict)
    ranks: dict[str, float] = field(default_factory=dict)  # the file's own order: codes, or ordered categories
    variants: dict[str, str] = field(default_factory=dict)  # texts taken for a declared label
    no_amounts: dict[str, str] = field(default_factory=dict)  # codes that went into a band, and what they mean

    def add(self, other: "Seen") -> None:
        for label, units in other.units.items():
            self.units[label] = self.units.get(label, 0) + units
        for label, rank in other.ranks.items():
            self.ranks[label] = min(rank, self.ranks.get(label, rank))
        self.variants |= other.variants
        self.no_amounts |= other.no_amounts


def too_many(where: str, name: str) -> InputError:
    return InputError(
        f"{where}: {name} has more than {LEVEL_LIMIT:,} levels, so it looks like an identifier or a continuous "
        "amount. Give it `bins`, or leave it out of `variables`."
    )


def _number(label: str) -> float:
    return float(label) if re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", label) else math.nan


def _natural_key(label: str) -> tuple[float, list[str | float], str]:
    """Numbers come first. In other labels, each run of digits counts as a number."""
    number, pieces = _number(label), re.split(r"(\d+)", label)
    words = [float(piece) if k % 2 else piece for k, piece in enumerate(pieces)]
    return math.inf if math.isnan(number) else number, words, label


def ordered(labels: Iterable[str], ranks: Mapping[str, float], is_natural: bool = False) -> list[str]:
    if is_natural:
        return sorted(labels, key=lambda label: (ranks.get(label, math.inf), _natural_key(label)))
    keys = {label: ranks.get(label, _number(label)) for label in labels}
    if any(map(math.isnan, keys.values())):
        return sorted(keys, key=lambda label: (ranks.get(label, math.inf), label))
    return sorted(keys, key=lambda label: (keys[label], label))


def _in_order(rules: Rules, labels: set[str], ranks: Mapping[str, float], doubts: list[Notice]) -> list[str]:
    order = rules.options.order
    are_numbers = all(not math.isnan(_number(label)) for label in labels)
    by_time, is_open = (None, False) if ranks or are_numbers else dates.in_time_order(labels, order)
    if by_time and is_open:
        doubts.append(notices.date_order_assumed(rules.name, by_time[0]))
    if order in ("day-first", "month-first") and not by_time:
        raise InputError(f"{rules.name} has order: {order}, but its labels are not such dates. Give `levels` instead.")
    return by_time or ordered(labels, ranks, order == "natural")


def _spellings(seen: Seen, rules: Rules) -> dict[str, str]:
    """One spelling for each set of variants: the commonest, without its padding; `1` rather than `1.0`."""
    groups: dict[str, list[str]] = {}
    for label in seen.units:
        is_kept_apart = rules.exact or label in rules.declared.labels or label == MISSING
        groups.setdefault(f"={label}" if is_kept_apart else f"~{canonical(label)}", []).append(label)
    spelling: dict[str, str] = {}
    for key, labels in groups.items():
        best = min(
            labels,
            key=lambda label: (is_whole_with_point(label), bool(OTHER_WIDTH.search(label)), -seen.units[label], label),
        )
        spelling |= dict.fromkeys(labels, best if key[0] == "=" else unicodedata.normalize("NFC", best).strip())
    return spelling


def settle(rules: Rules, seen: Seen, missing: Missing, doubts: list[Notice]) -> tuple[Variable, dict[str, int]]:
    """The variable, and the code of each label seen."""
    name, options = rules.name, rules.options
    spelling = _spellings(seen, rules)
    _note_doubts(rules, seen, spelling, doubts)
    ranks = {spelling[label]: rank for label, rank in seen.ranks.items() if label in spelling}
    if options.levels is not None:
        levels = list(options.levels)
    else:
        known = [rules.recode.get(band, band) for band in rules.bands] + list(options.recode)
        known = list(dict.fromkeys(label for label in known if rules.bands or label in spelling))
        levels = known + _in_order(rules, set(spelling.values()) - {*known, MISSING}, ranks, doubts)
    levels = [label for label in levels if label not in options.coarse and (label != MISSING or missing == "level")]
    # A level that is only ever seen inside a coarse answer is a level all the same.
    if options.levels is None:
        matcher = Matcher(levels, rules.exact)
        levels += dict.fromkeys(x for labels in options.coarse.values() for x in labels if matcher.find(x) is None)
    if MISSING in spelling and missing == "level" and MISSING not in levels:
        levels.append(MISSING)
    if len(levels) > LEVEL_LIMIT:
        raise too_many("The input", name)
    if not levels:
        raise InputError(f"{name} is missing in every row. Leave it out of `variables`, or declare it latent.")
    variable, matcher = Variable(name, tuple(levels)), Matcher(levels, rules.exact)
    coarse = [
        (label, tuple(sorted({variable.code(matcher.find(x) or x) for x in labels})))
        for label, labels in options.coarse.items()
        if label in spelling
    ]
    if MISSING in spelling and missing == "model":
        coarse.append((MISSING, tuple(range(len(levels)))))
    variable = Variable(name, tuple(levels), options.ordinal, tuple(coarse), group=options.group)
    return variable, {label: variable.codes[spelling[label]] for label in seen.units}


def _note_doubts(rules: Rules, seen: Seen, spelling: Mapping[str, str], doubts: list[Notice]) -> None:
    counts = Counter(spelling.values())
    joined = {label: best for label, best in spelling.items() if label != best and counts[best] > 1}
    if joined := joined | seen.variants:
        doubts.append(notices.labels_joined(rules.name, joined))
    if absent := [new for new in rules.options.recode if new not in spelling and not rules.bands]:
        doubts.append(notices.recode_unused(rules.name, absent))
    units = sum(seen.units.values())
    if seen.no_amounts:
        doubts.append(notices.codes_binned(rules.name, dict(sorted(seen.no_amounts.items()))))
    if len(spelling) > 500 and len(spelling) > 0.9 * units:
        doubts.append(notices.looks_like_identifier(rules.name, len(spelling), units))
