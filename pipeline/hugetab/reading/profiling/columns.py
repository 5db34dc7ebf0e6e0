"""The role of one column, from its name, its title and its texts."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa

from hugetab.kernels import Array
from hugetab.reading import codes, dates, values
from hugetab.reading.labels import ordered

MOST_NUMBERS, MOST_LEVELS = 25, 200  # of a column that is taken as it is
MOST_SYMBOLS = 5  # distinct texts in a column of numbers
BANDS = 5
APART = 1.1  # times the largest amount, beyond which a run of nines is a code: 99 after 89, but not after 95
Role = Literal["category", "amount", "count", "wide", "weight", "replicate", "strata", "psu", "fpc", "left out"]
NAMES: dict[str, str] = {
    "count": r"n|counts?|freq(uency)?|anzahl|effectif",
    "weight": r".*(weight|wgt|wght|wt)[a-z]?_?\d*|(wt|weight|wgt).*|.*gewicht|(pond|peso|fexp|fac_?exp).*|factor",
    "strata": r"(.{0,4}|.*[_ ])strat(a|um|o)?(_?id|_?var|_\w+|\d*)|sdmvstra|v(ar|e)str|estrato",
    "psu": r"(.{0,5}|.*[_ ])psu(_?id|_\w+|\d*)|(.*_)?clust(er)?(_?id|_?no)?|varunit|upm",
    "fpc": r"fpc\d?",
    "identifier": r"(.*[_ ])?id_?|(cb)?serial(no)?|cpsidp?|asecidp?|respondent|case(id)?|record|row|index",
}
DESIGN: dict[Role, str] = {"strata": "the strata", "psu": "the sampling units", "fpc": "the population sizes"}
TITLES = {
    "weight": r"\b(sampl\w+|person|household|design|survey|final|replicate|basic|supplement) weights?\b",
    "strata": r"\b(variance|sampl\w+|design|pseudo-?) ?strat(a|um)\b",
    "psu": r"\bpsu\b|primary sampling unit|cluster for variance",
}
CODE_NAMES = re.compile(
    r"(?i)(.*[_ ])?(occ(up\w*|p|soc|\d*)|ind(ustr\w*|p|naics|\d*)|isco\w*|isic\w*|naics\w*|nace\w*|soc(p|\d*)|sic\d*"
    r"|icd\d*|\w*code|\w*fips?|zip|puma\d*|county|state|st|country|region|district|municipality|bpl\w*|pobp)([_ ].*)?"
)
REPLICATE_NAMES = re.compile(r"(?i)rep|jk|brr|boot|bsw|fay|w")
LEAST_REPLICATES = 2


@dataclass(frozen=True)
class Column:
    name: str
    role: Role
    reason: str  # completes "it ..."
    distinct: int = 0
    bins: list[float] = field(default_factory=list)
    odd: list[str] = field(default_factory=list)  # its texts that are no amounts
    order: str | None = None
    total: float = 0.0  # of a count

    @property
    def is_variable(self) -> bool:
        return self.role in ("category", "amount")

    @property
    def levels(self) -> int:
        return len(self.bins) + 1 if self.bins else self.distinct


@dataclass(frozen=True)
class Texts:
    """Of one column, in the rows looked at."""

    name: str
    title: str
    counted: Counter[str]  # without the blank one
    gaps: int
    labels: Mapping[str, str]
    special_codes: Mapping[str, str]
    delimiter: str | None

    @cached_property
    def counts(self) -> Array:
        return np.array(list(self.counted.values()), int)

    @property
    def rows(self) -> int:
        return int(self.counts.sum()) + self.gaps

    @cached_property
    def numbers(self) -> Array:
        """NaN for a text that is none."""
        texts = pa.array(list(self.counted), pa.string())
        whole = bool(re.fullmatch(NAMES["count"], self.name, re.IGNORECASE))
        return values.parse_numbers(texts, values.decimal_mark(texts, self.delimiter, whole)[0] or ".")

    @cached_property
    def symbols(self) -> list[str]:
        return [text for text, number in zip(self.counted, self.numbers, strict=True) if math.isnan(number)]

    @property
    def known(self) -> Array:
        return self.numbers[~np.isnan(self.numbers)]

    @property
    def is_numeric(self) -> bool:
        return len(self.symbols) <= MOST_SYMBOLS and len(self.known) > len(self.symbols) - 1 and len(self.known) > 0

    @property
    def is_whole(self) -> bool:
        return self.is_numeric and not (self.known % 1).any()

    @property
    def could_be_counts(self) -> bool:
        return self.is_whole and self.known.min() >= 0 and not self.is_padded and not self.is_worded

    @property
    def is_padded(self) -> bool:
        return any(re.fullmatch(r"0\d+", text) for text in self.counted)

    @property
    def is_worded(self) -> bool:
        """Whether the file has a word for most of its values."""
        return 2 * sum(not self.labels.get(text, "0")[:1].isdigit() for text in self.counted) >= len(self.counted)

    def is_named(self, role: str) -> bool:
        is_titled = role in TITLES and re.search(TITLES[role], self.title, re.IGNORECASE)
        return bool(is_titled or re.fullmatch(NAMES[role], self.name, re.IGNORECASE))


def as_counts(texts: Texts, role: Role, reason: str) -> Column:
    total = float(np.nan_to_num(texts.numbers) @ texts.counts)
    return Column(
        texts.name, role, reason, len(texts.counted), odd=texts.symbols + [""] * bool(texts.gaps), total=total
    )


def _cuts(numbers: Array, counts: Array) -> list[float]:
    """Round numbers near the quantiles. If most hold the least value, those of the rest."""
    order = np.argsort(numbers)
    numbers, counts = numbers[order], counts[order]
    first = int(counts[0] > counts.sum() / 2)
    shares = np.cumsum(counts[first:]) / counts[first:].sum()
    quantiles = numbers[first:][np.searchsorted(shares, np.arange(1, BANDS - first) / (BANDS - first))]
    digits = 1 - math.floor(math.log10(np.ptp(quantiles) or abs(quantiles[0]) or 1))
    is_whole = not (numbers % 1).any()
    cuts = np.unique([*np.round(quantiles, min(digits, 0) if is_whole else digits), *numbers[1 : 1 + first]])
    return [int(cut) if cut == int(cut) else float(cut) for cut in cuts[cuts > numbers[0]]] or [float(numbers[1])]


def _no_amounts(texts: Texts) -> list[str]:
    """Those that the codebook names so, and runs of nines or small negative codes that stand apart from the rest."""
    meanings = {**texts.special_codes, **texts.labels}
    named = [text for text in texts.counted if text in meanings and codes.is_no_amount(text, meanings[text])]
    number_of = dict(zip(texts.counted, texts.numbers.tolist(), strict=True))
    unexplained = [text for text in texts.counted if text not in meanings and not math.isnan(number_of[text])]
    nines = {text for text in unexplained if codes.NINES.fullmatch(text)}
    rest = [x for text, x in number_of.items() if text not in {*named, *nines} and not math.isnan(x)] or [0.0]
    apart = [text for text in nines if not APART * min(*rest, 0) <= number_of[text] <= APART * max(rest)]
    apart += [text for text in unexplained if text in ("-1", "-2", "-3", "-7", "-8") and _only_few_below_zero(rest)]
    return [*texts.symbols, *sorted({*named, *apart} - set(texts.symbols), key=number_of.__getitem__)]


def _only_few_below_zero(numbers: list[float]) -> bool:
    negative = [x for x in numbers if x < 0]
    return len(negative) <= 4 and all(x > -10 and x == int(x) for x in negative) and max(numbers) > 50


def _why_codes(texts: Texts) -> str | None:
    """Why its numbers are names."""
    if not texts.is_whole:
        return None
    if texts.is_padded:
        return "codes, going by their leading zeros"
    if CODE_NAMES.fullmatch(texts.name) or re.search(r"(?i)\b(codes?|occupation|industry)\b(?!.*income)", texts.title):
        return "codes, going by its name"
    known = np.sort(texts.known).astype(np.int64)
    steps = np.diff(known)
    is_scattered = len(steps) and np.ptp(known) > 3 * len(known) * np.gcd.reduce(steps)
    if is_scattered and known[0] >= 100 and len(str(known[0])) == len(str(known[-1])) and np.median(texts.counts) >= 5:
        return "codes, going by their equal length and few values"
    return None


def _design_role(texts: Texts) -> Column | None:
    distinct, name = len(texts.counted), texts.name
    is_positive = texts.is_numeric and texts.counts[texts.numbers < 0].sum() < texts.rows / 10
    if texts.is_named("weight") and is_positive and not texts.is_worded:
        return Column(name, "weight", "looks like a weight", distinct)
    for role, what in DESIGN.items():
        if texts.is_named(role):
            return Column(name, role, f"looks like {what}", distinct)
    if distinct > MOST_NUMBERS and not texts.symbols and not texts.is_whole and texts.known.min() > 0:
        mean = texts.numbers @ texts.counts / texts.counts.sum()
        if abs(mean - 1) < 0.01:
            return Column(name, "weight", "has a mean of 1, like a weight", distinct)
    return None


def _category(texts: Texts, what: str) -> Column:
    distinct, labels = len(texts.counted), list(texts.counted)
    by_time, is_open = dates.in_time_order(labels, None)
    if by_time:
        what += ", which are dates" + "; the day may come first or second" * is_open
        return Column(
            texts.name, "category", f"has {distinct} {what}", distinct, order="day-first" if is_open else None
        )
    is_misordered = not texts.labels and ordered(labels, {}) != ordered(labels, {}, is_natural=True)
    return Column(
        texts.name, "category", f"has {distinct} {what}", distinct, order="natural" if is_misordered else None
    )


def judge(texts: Texts) -> Column:
    name, distinct, rows = texts.name, len(texts.counted), texts.rows
    if texts.is_named("count") and texts.could_be_counts:
        return as_counts(texts, "count", "is named like a count")
    if design := _design_role(texts):
        return design
    if texts.is_named("identifier") and (distinct > MOST_NUMBERS or distinct == rows):
        return Column(name, "left out", "is named like an identifier", distinct)
    if distinct + bool(texts.gaps) < 2:
        return Column(name, "left out", "has one value", distinct)
    is_many_numbers = texts.is_numeric and len(texts.known) > MOST_NUMBERS and not texts.is_worded
    why_codes = _why_codes(texts) if is_many_numbers else None
    if is_many_numbers and not why_codes:
        if distinct == rows > 100 and texts.is_whole and np.ptp(texts.known) < 2 * rows:
            return Column(name, "left out", "numbers the rows, like an identifier", distinct)
        odd = _no_amounts(texts)
        is_amount = ~np.isin(list(texts.counted), odd)
        if len(np.unique(texts.numbers[is_amount])) > 1:
            reason = "is an amount, cut near its quintiles" + "; the codes under missing seem to be none" * bool(odd)
            return Column(
                name, "amount", reason, distinct, _cuts(texts.numbers[is_amount], texts.counts[is_amount]), odd
            )
    if distinct > MOST_NUMBERS and distinct > 0.9 * (rows - texts.gaps):
        return Column(name, "left out", "is different in nearly every row, like an identifier", distinct)
    if distinct > MOST_LEVELS:
        return Column(name, "left out", f"has {distinct:,} {why_codes or 'labels'}: too many; recode it", distinct)
    return _category(texts, why_codes or "labels")


def replicate_series(columns: Mapping[str, Texts]) -> list[list[str]]:
    """Columns of numbers whose names differ only in a number, and which are named like weights or replicates."""
    series: dict[str, list[str]] = {}
    for name, texts in columns.items():
        stem = re.fullmatch(r"(.*?)\d+", name)
        if stem and not texts.symbols and texts.is_numeric and not texts.is_worded:
            series.setdefault(stem[1], []).append(name)

    def is_replicates(stem: str, names: list[str]) -> bool:
        is_named = re.search(r"(?i)rep(?!ly|ort)|jk|brr|boot|bsw|fay|wgt|wt|weight", stem) or (
            REPLICATE_NAMES.match(stem) and len(columns[names[0]].counted) > MOST_NUMBERS and len(names) > 10
        )
        return len(names) >= LEAST_REPLICATES and bool(is_named) and np.ptp(columns[names[0]].known) > 0

    return [names for stem, names in series.items() if is_replicates(stem, names)]
