"""Columns that are functions of other columns, in a sample of rows."""

import numpy as np

from hugetab.kernels import Array

SAMPLE_VALUES = 1 << 21  # kept from one part
SURPRISE = 20.0  # minus the log of the chance that an unrelated column would look like a function


class Sample:
    """Rows at even steps, however many come: a file is often sorted, so its first rows would mislead."""

    def __init__(self, columns: int) -> None:
        self.values, self.step = np.zeros((columns, 0), np.uint64), 1

    def add(self, values: list[Array]) -> None:
        """A batch, with a hash of each text."""
        self.values = np.hstack([self.values, np.array([column[:: self.step] for column in values])])
        while self.values.size > SAMPLE_VALUES:
            self.values, self.step = self.values[:, ::2], 2 * self.step


def _surprise(counts: Array, chances: Array) -> float:
    """Of each label's later rows all agreeing with its first, which has this chance. The most telling label is left
    out: two columns that are blank together are not thereby the same."""
    by_label = -(counts - 1) * np.log(chances)
    return float(by_label.sum() - by_label.max())


def functions_of(values: Array) -> list[set[int]]:
    """For each column (a row of `values`), the others that it determines."""
    rows, determined = values.shape[1], []
    distinct = [np.unique(column, return_index=True, return_inverse=True, return_counts=True) for column in values]
    shares = [counts[codes] / rows for _, _, codes, counts in distinct]
    for k, (_, firsts, codes, counts) in enumerate(distinct):
        others, checked = np.delete(np.arange(len(values)), k), 0
        while len(others) and checked < rows:  # most fail within a few rows
            some = np.arange(checked, checked := min(4 * checked + 64, rows))
            others = others[(values[np.ix_(others, some)] == values[np.ix_(others, firsts[codes[some]])]).all(axis=1)]
        determined.append({j for j in others.tolist() if _surprise(counts, shares[j][firsts]) >= SURPRISE})
    return determined
