"""A question's universe: those to whom it applies, and whose answer does not follow from another."""

import re
from collections.abc import Mapping

import numpy as np
from scipy.special import entr

from hugetab.fitting.inference.definitions import MOST_EXCEPTIONS, SURPRISE
from hugetab.kernels import Array
from hugetab.tables.domain import MISSING, Domain, Scope, Variable

NOT_APPLICABLE = re.compile(r"(n/a|n\.a\.|niu|iap)(?!\w)|not applicable|inapplicable|not in (the )?universe", re.I)
NUMBER = re.compile(r"[-\[(<>]?\d")


def _not_applicable(variable: Variable) -> Array:
    """By their labels. A lone N among numbers is the ACS's code; among words it may be "no" or "north"."""
    is_coded = all(NUMBER.match(level) for level in variable.levels if level not in ("N", MISSING))
    labels = {MISSING, *["N"] * is_coded}
    return np.array([level in labels or bool(NOT_APPLICABLE.match(level)) for level in variable.levels])


def _foregone(records: Array) -> Array:
    """The rows with almost only one answer, where chance would give many others, as children have never married."""
    rows, columns = records.sum(axis=1), records.sum(axis=0)
    expected_others = rows * (1 - columns[records.argmax(axis=1)] / max(records.sum(), 1))
    return (expected_others >= SURPRISE) & (rows - records.max(axis=1) <= MOST_EXCEPTIONS * expected_others)


def applicable(domain: Domain, records: Mapping[Scope, Array]) -> list[Array]:
    """For each variable, the levels that are answers to its question.

    A level is none if it goes exactly with one of another variable that has further levels to vary over, as "no income"
    does with "under 15".
    """
    answers = [~_not_applicable(variable) for variable in domain.variables]
    for (u, v), table in records.items():
        rows, columns = _foregone(table), _foregone(table.T)
        is_mutual = rows & columns[table.argmax(axis=1)]
        is_mutual &= table.argmax(axis=0)[table.argmax(axis=1)] == np.arange(len(table))
        if min(np.sum(~rows & table.any(axis=1)), np.sum(~columns & table.any(axis=0))) > 1:
            answers[u][is_mutual] = False
            answers[v][table.argmax(axis=1)[is_mutual]] = False
    return [kept if kept.sum() > 1 else np.ones_like(kept) for kept in answers]


def without_foregone(records: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """These rows and columns, less those that leave no choice."""
    rows = rows & ~_foregone(records * np.outer(rows, columns))
    return rows, columns & ~_foregone(records.T * np.outer(columns, rows))


def is_evident(records: Array) -> bool:
    """Whether one answer mostly tells the other or rules many out, as a family's size does for its children."""
    shares = records / records.sum()
    rows, columns = shares.sum(axis=1), shares.sum(axis=0)
    entropies = entr(rows).sum(), entr(columns).sum()
    information = sum(entropies) - entr(shares).sum()
    expected = np.outer(rows, columns)
    ruled_out = expected[(shares <= MOST_EXCEPTIONS * expected) & (expected * records.sum() >= SURPRISE)].sum()
    return bool(information > min(entropies) / 3 or ruled_out > MOST_EXCEPTIONS)
