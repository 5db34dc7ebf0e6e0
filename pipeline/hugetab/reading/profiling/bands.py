"""The bands of an amount, and the codes in it that are no amounts."""

import math
import re

import numpy as np

from hugetab.kernels import Array
from hugetab.plain import Json
from hugetab.reading import codes
from hugetab.reading.labels import bands
from hugetab.reading.profiling.looking import Texts
from hugetab.reading.profiling.proposal import Answer, Proposal, Role, Setting
from hugetab.tables.domain import MISSING
from hugetab.wording import counted, some

BANDS = 5
AGES, OLDEST = (15, 25, 35, 45, 55, 65, 75), 130
COMMON = 0.1  # the share of rows from which zero is a band of its own
CODE = re.compile(r"([6-9])\1+|9+[6-9]|9{2,}\d|9{3,}\d\d|9{2,}\.9*\d")
APART = 1.05  # times the largest amount, beyond which such a number may be a code: 97 after 89, but not after 95
FAR = 1.25  # the same, beyond which several such numbers are codes


def _plain(number: float) -> float:
    return int(number) if number == int(number) else float(number)


def _near_quantiles(numbers: Array, counts: Array, parts: int) -> list[float]:
    """Round numbers. `numbers` ascend."""
    quantiles = numbers[np.searchsorted(np.cumsum(counts) / counts.sum(), np.arange(1, parts) / parts)]
    digits = 1 - math.floor(math.log10(np.ptp(quantiles) or abs(quantiles[0]) or 1))
    cuts = np.unique(np.round(quantiles, digits if (numbers % 1).any() else min(digits, 0)))
    return list(cuts[cuts > numbers[0]])


def _cuts(texts: Texts, numbers: Array, counts: Array) -> tuple[list[float], str]:
    """Of numbers that ascend, and how they were chosen."""
    ages: list[float] = [age for age in AGES if numbers[0] < age <= numbers[-1]]
    if texts.is_named("age") and numbers[0] >= 0 and numbers[-1] <= OLDEST and len(ages) > 1:
        return ages, "is an age, cut at the customary ages"
    is_positive = numbers > 0
    if counts[numbers == 0].sum() >= COMMON * counts.sum() and is_positive.any():
        least = 10.0 ** min(math.floor(math.log10(numbers[is_positive][0])), 0)
        rest = _near_quantiles(numbers[is_positive], counts[is_positive], BANDS - 1)
        return [
            *[0] * bool(numbers[0] < 0),
            least,
            *rest,
        ], "is an amount, with zero apart and the rest cut near quartiles"
    if counts[0] > counts.sum() / 2:
        rest = _near_quantiles(numbers[1:], counts[1:], BANDS - 1)
        return [numbers[1], *rest], "is an amount, with its least value apart and the rest cut near quartiles"
    return _near_quantiles(numbers, counts, BANDS) or [numbers[1]], "is an amount, cut near its quintiles"


def _high_codes(numbers: Array) -> Array:
    """The highest numbers, if they look like codes and stand apart from the rest."""
    first = len(numbers)
    while first > 2 and CODE.fullmatch(str(_plain(numbers[first - 1]))):
        first -= 1
    step = float(np.median(np.diff(numbers)))
    for k in range(first, len(numbers)):
        if numbers[k] > max(APART * numbers[k - 1], numbers[k - 1] + 3 * step):
            return numbers[k:]
    return numbers[:0]


def _low_codes(numbers: Array) -> Array:
    """A few negative whole numbers, under an amount that is otherwise never negative."""
    negative = numbers[numbers < 0]
    is_code = [x % 1 == 0 and (x > -10 or bool(CODE.fullmatch(str(int(-x))))) for x in negative]
    return negative if all(is_code) and len(negative) <= BANDS else negative[:0]


def _are_surely_codes(group: Array, others: Array) -> bool:
    """Several prove one another, unless they go on where the amounts end. A lone one may be a top code."""
    if len(group) < 2:
        return False
    if group[0] < 0:
        return bool(group[0] < -len(group) or (others % 1).any() or others[-1] > OLDEST)
    return bool(group[0] > FAR * others[-1])


def amount(texts: Texts, proposal: Proposal) -> Role | None:
    """None if it has too few amounts to cut."""
    meanings = {**texts.special_codes, **texts.labels}
    stated = [text for text in texts.counted if text in meanings and codes.is_no_amount(text, meanings[text])]
    listed = np.array(list(texts.counted))
    is_amount = ~np.isin(listed, stated) & ~np.isnan(texts.numbers)
    numbers, places = np.unique(texts.numbers[is_amount], return_inverse=True)
    counts = np.bincount(places, texts.counts[is_amount])
    if len(numbers) < BANDS:
        return None
    low, high = _low_codes(numbers), _high_codes(numbers)
    is_ordinary = ~np.isin(numbers, [*low, *high])
    if np.count_nonzero(is_ordinary) < 2:
        return None
    cuts, reason = _cuts(texts, numbers[is_ordinary], counts[is_ordinary])
    missing, lone = [*stated], {}
    for group, cut, band in ((low, 0, 0), (high, high[0] if len(high) else 0, -1)):
        written = listed[np.isin(texts.numbers, group)].tolist()
        is_explained = any(text in meanings for text in written)
        if _are_surely_codes(group, numbers[is_ordinary]) and not is_explained:
            missing += written
        elif len(group):
            cuts.append(cut)
            if not is_explained:
                lone[band] = written
    bins = [_plain(cut) for cut in sorted(set(cuts))]
    options: dict[str, Json] = {"bins": bins, "ordinal": True}
    bounds = [text for text in texts.symbols if re.search(r"\d", text) and text not in stated]  # such as 90+
    if missing := list(dict.fromkeys([*(text for text in texts.symbols if text not in bounds), *sorted(missing)])):
        options["missing"] = missing
        reason += "; what is under missing is no amount"
    if bounds:
        options["recode"] = {text: [text] for text in bounds}
    elif lone:
        doubted = sorted(text for written in lone.values() for text in written)
        rows = sum(texts.counted[text] for text in doubted)
        recode = Setting("variable", "recode", {MISSING: [bands(bins)[band] for band in lone]}, texts.name)
        proposal.ask(
            f"Does {some(doubted)} in {texts.name} mean no answer? It stands apart, in {counted(rows, 'row')}, "
            "and has a band of its own.",
            Answer("yes", [recode]),
        )
    return Role(reason, options, len(bins) + 1)
