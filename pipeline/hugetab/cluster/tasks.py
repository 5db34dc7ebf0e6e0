"""The one way to touch data: a pure function of a chunk, and a sum in a fixed order."""

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

from hugetab import sizes
from hugetab.cluster import threads
from hugetab.errors import ClusterLost

Handle = threads.Handle
Made = TypeVar("Made")
FAN_IN = 4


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


def memory_per_task() -> int:
    """No more than the driver has, since it receives the sums."""
    client = _client()
    theirs = _remote().worker_memory(client) if client else None
    return min(theirs, sizes.memory()) if theirs else sizes.memory() // sizes.cores()
