"""The role of one column of records, from its name, its title and its texts."""

import math

import numpy as np

from hugetab.reading import dates
from hugetab.reading.labels import ordered
from hugetab.reading.profiling.bands import amount
from hugetab.reading.profiling.looking import Texts
from hugetab.reading.profiling.proposal import Answer, Proposal, Role, Setting

MOST_NUMBERS, MOST_LEVELS = 25, 200  # of a column that is taken as it is
LEAST_NUMBERED = 100  # rows, from which their order or their being distinct says anything
LARGEST_HOUSEHOLD = 10  # in the mean
CLASHES = 7.0  # of values, that chance would bring: with none, they were given out one by one
CONSTANT = "has one value"


def _why_codes(texts: Texts) -> str | None:
    """Why its numbers are names."""
    if not texts.is_whole:
        return None
    if texts.is_padded:
        return "codes, going by their leading zeros"
    if texts.is_named("code", "identifier"):
        return "codes, going by its name"
    known = np.sort(texts.known).astype(np.int64)
    steps = np.diff(known)
    is_scattered = len(steps) and np.ptp(known) > 3 * len(known) * np.gcd.reduce(steps)
    if is_scattered and known[0] >= 100 and len(str(known[0])) == len(str(known[-1])) and np.median(texts.counts) >= 5:
        return "codes, going by their equal length and few values"
    return None


def why_identifier(texts: Texts) -> str | None:
    distinct, rows = len(texts.counted), texts.rows - texts.gaps
    if texts.is_named("person number") and texts.is_whole:
        return "numbers the persons of a household"
    is_many = distinct == rows or (distinct > MOST_NUMBERS and distinct * LARGEST_HOUSEHOLD > rows)
    if texts.is_named("identifier", "person") and (is_many or distinct > MOST_LEVELS) and not texts.is_worded:
        return "is named like an identifier, and has as many values"
    if not texts.is_numeric or texts.is_padded:
        is_distinct = distinct > MOST_NUMBERS and distinct > 0.9 * rows
        return "is different in nearly every row, like an identifier" if is_distinct else None
    if texts.is_whole and distinct == rows and np.array_equal(texts.numbers, np.arange(rows) + (texts.numbers[0] > 0)):
        return "numbers the rows, like an identifier"
    if not (texts.is_whole and is_many) or distinct <= LEAST_NUMBERED or texts.is_named("amount"):
        return None
    if distinct == rows and math.comb(rows, 2) > CLASHES * np.ptp(texts.known):
        return "numbers the rows, like an identifier"
    return "only ever rises down the file, like an identifier" if (np.diff(texts.known) > 0).all() else None


def category(texts: Texts, what: str = "labels") -> Role:
    distinct, labels = len(texts.counted), list(texts.counted)
    by_time, is_open = dates.in_time_order(labels, None)
    if by_time:
        what += ", which are dates" + "; the day may come first or second" * is_open
        return Role(f"has {distinct} {what}", {"order": "day-first"} if is_open else {}, distinct)
    is_misordered = not texts.labels and ordered(labels, {}) != ordered(labels, {}, is_natural=True)
    return Role(f"has {distinct} {what}", {"order": "natural"} if is_misordered else {}, distinct)


def judge(texts: Texts, proposal: Proposal) -> Role:
    distinct = len(texts.counted)
    if distinct + bool(texts.gaps) < 2:
        return Role(CONSTANT)
    if why := why_identifier(texts):
        return Role(why)
    is_many_numbers = texts.is_numeric and len(texts.known) > MOST_NUMBERS and not texts.is_worded
    why_codes = _why_codes(texts) if is_many_numbers else None
    if is_many_numbers and not why_codes and (role := amount(texts, proposal)):
        return role
    if distinct <= MOST_LEVELS:
        return category(texts, why_codes or "labels")
    proposal.ask(
        f"Is {texts.name} wanted? It has {distinct:,} {why_codes or 'labels'}, and would be better with a `recode`.",
        Answer("yes", [Setting("variables", texts.name, {})]),
    )
    return Role("has very many levels")
