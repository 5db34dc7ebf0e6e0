"""Regrouping pieces by hash, with a number of tasks that grows as n log n rather than n squared."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from hugetab.cluster.tasks import Handle, submit

FAN_BITS = 3


def shuffle(pieces: Sequence[Handle], bits: int, merge: Callable[..., Any]) -> list[Handle]:
    """Return 2**bits partitions.

    `merge(depth, prefix, *pieces)` must join the rows of the pieces whose hash begins with the `depth`-bit prefix.
    Each stage joins a few pieces and splits them as many ways, so no task holds more than eight.
    """
    groups, depth = [list(pieces)], 0
    while True:
        step = min(FAN_BITS, bits - depth)
        depth += step
        width = 1 << FAN_BITS
        following: list[list[Handle]] = [[] for _ in range(len(groups) << step)]
        for number, group in enumerate(groups):
            for start in range(0, len(group), width):
                for prefix in range(number << step, (number + 1) << step):
                    following[prefix].append(submit(partial(merge, depth, prefix), *group[start : start + width]))
        groups = following
        if depth == bits and len(groups[0]) == 1:
            return [group[0] for group in groups]
