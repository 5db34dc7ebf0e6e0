"""The one way to touch data: a pure function of a chunk, and a sum in a fixed order."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

from hugetab import sizes
from hugetab.cluster import threads
from hugetab.errors import ClusterLost

Handle = threads.Handle
Made = TypeVar("Made")
FAN_IN = 4
WORKING_COPIES = 4
SENT_BYTES = 1 << 29  # to the driver, of large results


def _client() -> Any:
    if threads.inside_task() or "distributed" not in sys.modules:
        return None
    return _remote().active_client()


def is_remote() -> bool:
    return _client() is not None


def _remote() -> Any:
    from hugetab.cluster import remote  # slow to import, and needed only when there is a client

    return remote


def _client_of(handles: Sequence[Handle[object]]) -> Any:
    client = _client()
    if any(getattr(handle, "client", client) is not client for handle in handles):
        raise ClusterLost
    return client


def submit(function: Callable[..., Made], *handles: Handle[object]) -> Handle[Made]:
    """Have `function` applied to the handles' values, on the active Dask client or else on this machine."""
    client = _client_of(handles)
    return _remote().submit(client, function, handles) if client else threads.submit(function, handles)


def gather(handles: Sequence[Handle[Made]]) -> list[Made]:
    client = _client_of(handles)
    return list(_remote().gather(client, handles)) if client else threads.gather(handles)


def run(jobs: Iterable[Callable[[], Made]]) -> list[Made]:
    """Run independent jobs in parallel, and return their results in order."""
    return gather([submit(job) for job in jobs])


def add(left: Any, right: Any) -> Any:
    """Add numbers, arrays, or tuples of them; None counts as nothing."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        return tuple(add(a, b) for a, b in zip(left, right, strict=True))
    return left + right


def _fold(combine: Callable[[Made, Made], Made], *values: Made) -> Made:
    return reduce(combine, values)


def total(handles: Iterable[Handle[Made]], combine: Callable[[Made, Made], Made] = add) -> Made:
    """Combine results along a tree that depends only on their number, so the floats are the same on any cluster.

    Pass a generator: sums are then queued between the tasks that feed them, and few results wait in memory.
    """
    levels: list[list[Handle[Made]]] = [[]]
    for handle in handles:
        levels[0].append(handle)
        for depth, waiting in enumerate(levels):
            if len(waiting) <= FAN_IN:
                break
            if depth + 1 == len(levels):
                levels.append([])
            levels[depth + 1].append(submit(partial(_fold, combine), *waiting[:FAN_IN]))
            del waiting[:FAN_IN]
    rest = [handle for waiting in reversed(levels) for handle in waiting]
    while len(rest) > FAN_IN:
        rest = [submit(partial(_fold, combine), *rest[:FAN_IN]), *rest[FAN_IN:]]
    return reduce(combine, gather(rest))


def _added_to(
    function: Callable[[Any], Made], combine: Callable[[Made, Made], Made], value: Any, sum_so_far: Made
) -> Made:
    return combine(sum_so_far, function(value))


def at_once(nbytes: float) -> int:
    """How many tasks there is room for, if each works on a few arrays of this size. It decides no result."""
    client = _client()
    memories = _remote().worker_memories(client) if client else []
    return sum(max(int(memory // (WORKING_COPIES * max(nbytes, 1))), 1) for memory in memories or [sizes.memory()])


def in_waves(jobs: Sequence[Callable[[], Handle[Made]]], nbytes: float) -> Iterator[Made]:
    """The results in order. Each job submits its tasks, and no more of them run together than there is room for."""
    count = at_once(nbytes) if nbytes else max(len(jobs), 1)
    for first in range(0, len(jobs), count):
        yield from gather([job() for job in jobs[first : first + count]])


def large_total(
    function: Callable[[Any], Made],
    handles: Sequence[Handle[Any]],
    combine: Callable[[Made, Made], Made],
    nbytes: float,
) -> Made:
    """As `total`, for results so large that few should be made. They are added up in a few runs, whose number depends
    on their size alone."""

    def run_from(first: int) -> Handle[Made]:
        sum_so_far = submit(function, handles[first])
        for handle in handles[first + runs :: runs]:
            sum_so_far = submit(partial(_added_to, function, combine), handle, sum_so_far)
        return sum_so_far

    runs = min(max(int(SENT_BYTES // nbytes), 2), len(handles))
    return reduce(combine, in_waves([partial(run_from, first) for first in range(runs)], nbytes))
