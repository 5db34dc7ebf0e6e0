"""Tasks on a Dask cluster. Nothing is scattered: every result has a recipe, so a lost worker costs only time.

Tasks wait on the driver until a result is wanted, and then go as one graph, which Dask can order to save memory.
"""

import operator
import pkgutil
import threading
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import distributed
from dask.task_spec import DataNode, List, Task, TaskRef
from distributed.client import ClosedClientError
from distributed.comm import CommClosedError
from distributed.protocol.pickle import dumps

from hugetab import version
from hugetab.cluster import recipes, threads, workers
from hugetab.errors import ClusterError, ClusterLost

PATROL_SECONDS = 10.0


@dataclass(eq=False)
class Remote(threads.Handle[Any]):
    """The handle of a result on a cluster. It has a future once its task has been sent."""

    client: Any
    key: Any
    future: Any = None


@dataclass
class _Unsent:
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    tasks: dict[Any, tuple[Callable[..., Any], list[Any]]] = field(default_factory=dict)
    wanted: weakref.WeakValueDictionary[Any, Remote] = field(default_factory=weakref.WeakValueDictionary)
    inputs: list[Any] = field(default_factory=list)  # futures, which Dask would forget if we let go of them


_unsent: weakref.WeakKeyDictionary[Any, _Unsent] = weakref.WeakKeyDictionary()
_lock = threading.RLock()


def active_client() -> Any:
    try:
        return distributed.default_client()
    except ValueError:
        return None


def _constant(value: Any) -> Any:
    return value


def _adopt(client: Any, handle: Any) -> Any:
    if not isinstance(handle, threads.Local):
        return handle
    if not isinstance(handle.shipped, Remote) or handle.shipped.client is not client:
        handle.shipped = submit(client, partial(_constant, handle.result()), [])
    return handle.shipped


def submit(client: Any, function: Callable[..., Any], handles: Sequence[Any]) -> Remote:
    name = getattr(getattr(function, "func", function), "__name__", "task").strip("_")
    inputs = [_adopt(client, handle) for handle in handles]
    with _lock:
        unsent = _unsent.get(client) or _unsent.setdefault(client, _Unsent())
        key = f"{name}-{unsent.token}", len(unsent.tasks)
        unsent.tasks[key] = function, [handle.key for handle in inputs]
        unsent.inputs += [handle.future for handle in inputs]
        unsent.wanted[key] = handle = Remote(client, key)
    return handle


def _graph(unsent: _Unsent) -> dict[Any, Any]:
    """It names nothing of hugetab's, so a worker that lacks it fails a task, rather than its link to the scheduler."""
    book, graph = recipes.Cookbook([function for function, _ in unsent.tasks.values()], dumps), dict[Any, Any]()
    follow = Task(None, pkgutil.resolve_name, f"{recipes.__name__}:{recipes.follow.__name__}")
    for key, (function, inputs) in unsent.tasks.items():
        constants: list[int] = []
        recipe = book.recipe(function, constants)
        shared = {constant: (f"shared-{unsent.token}", constant) for constant in constants}
        graph |= {node: DataNode(node, book.pickles[constant]) for constant, node in shared.items()}
        pickles = List(*(TaskRef(shared[constant]) for constant in constants)) if constants else ()
        graph[key] = Task(key, operator.call, follow, version.VERSION, recipe, pickles, *map(TaskRef, inputs))
    return graph


def _send(client: Any) -> None:
    with _lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        if (unsent := _unsent.pop(client, None)) and (wanted := dict(unsent.wanted)):
            try:
                futures = client.get(_graph(unsent), list(wanted), sync=False, fifo_timeout=0)
                for handle, future in zip(wanted.values(), futures, strict=True):
                    handle.future = future
            finally:
                for handle in wanted.values():  # one that could not be sent is on no cluster
                    handle.client = None if handle.future is None else client


def _wait(client: Any, futures: Sequence[Any]) -> None:
    """Until all are done or one has failed. Dask itself would wait for ever for workers that have gone."""
    while waiting := [future for future in futures if future.status != "finished"]:
        for future in waiting:
            try:
                future.exception(timeout=PATROL_SECONDS)
            except TimeoutError:
                workers.require_some(client)
                workers.require_release(client)
                break
            if future.status in ("error", "cancelled"):
                future.result()


def gather(client: Any, handles: Sequence[Any]) -> list[Any]:
    with _explained(client):
        _send(client)
        futures = [handle.future for handle in handles if not isinstance(handle, threads.Local)]
        _wait(client, futures)
        values = iter(client.gather(futures))
    return [handle.result() if isinstance(handle, threads.Local) else next(values) for handle in handles]


def worker_memories(client: Any) -> list[int]:
    return [worker["memory_limit"] for worker in workers.described(client) if worker["memory_limit"]]


@contextmanager
def _explained(client: Any) -> Iterator[None]:
    try:
        yield
    except (CancelledError, ClosedClientError, CommClosedError):
        raise ClusterLost from None
    except Exception as error:
        if client.status != "running":
            raise ClusterLost from None
        with suppress(OSError):  # one that joined late may be the cause, whatever the error says
            workers.require_release(client)
        if isinstance(error, distributed.KilledWorker):
            raise ClusterError(
                f"Workers died again and again on the task {error.task}, most likely for want of memory. "
                "Give each worker more, and run again to carry on from the saved progress."
            ) from None
        if isinstance(error, ModuleNotFoundError):
            raise ClusterError(
                f"A worker cannot import {error.name}. Install hugetab {version.VERSION} on all of them."
            ) from None
        raise
