"""Regrouping pieces by hash, with a number of tasks that grows as n log n rather than n squared."""

from collections.abc import Callable, Sequence
from functools import partial

from hugetab.cluster.tasks import Handle, submit

FAN_BITS = 3


def shuffle(
    pieces: Sequence[Handle], bits: int, merge: Callable[..., object], finish: Callable[..., Handle] | None = None
) -> list[Handle]:
    """Return 2**bits partitions.

    `merge(depth, prefix, *pieces)` must join the rows of the pieces whose hash begins with the `depth`-bit prefix.
    Each stage joins a few pieces and splits them as many ways, so no task holds more than eight.
    `finish(prefix, *handles)`, if given, submits the last stage's tasks in its place.
    """
    groups, depth, width = [list(pieces)], 0, 1 << FAN_BITS
    while True:
        step = min(FAN_BITS, bits - depth)
        depth += step
        if depth == bits and len(groups[0]) <= width:
            break
        groups = [
            [submit(partial(merge, depth, prefix), *group[k : k + width]) for k in range(0, len(group), width)]
            for number, group in enumerate(groups)
            for prefix in range(number << step, (number + 1) << step)
        ]
    finish = finish or (lambda prefix, *handles: submit(partial(merge, bits, prefix), *handles))
    return [finish(prefix, *groups[prefix >> step]) for prefix in range(1 << bits)]
