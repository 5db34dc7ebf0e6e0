"""Tasks on a Dask cluster. Nothing is scattered: every result has a recipe, so a lost worker costs only time."""

import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import distributed

from hugetab import version
from hugetab.cluster import threads
from hugetab.errors import ClusterError


def active_client() -> Any:
    try:
        return distributed.default_client()
    except ValueError:
        return None


def _run(expected: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if expected != version.VERSION:
        raise ClusterError(f"A worker has hugetab {version.VERSION}, not {expected}. Install the same version there.")
    return threads.run_task(function, *arguments)


def _constant(value: Any) -> Any:
    return value


def _adopt(client: Any, handle: Any) -> Any:
    if not isinstance(handle, threads.Local):
        return handle
    if handle.shipped is None or handle.shipped.client is not client:
        handle.shipped = submit(client, partial(_constant, handle.result()), [])
    return handle.shipped


def submit(client: Any, function: Callable[..., Any], handles: Sequence[Any]) -> Any:
    name = getattr(getattr(function, "func", function), "__name__", "task").strip("_")
    # The partial hides the task's constants from Dask, which would otherwise walk and hash them.
    task = partial(_run, version.VERSION, function)
    arguments = [_adopt(client, handle) for handle in handles]
    with warnings.catch_warnings(), _explained():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Tasks with several inputs go first: they free memory.
        return client.submit(task, *arguments, key=f"{name}-{uuid.uuid4().hex}", priority=int(len(handles) > 1))


def gather(client: Any, handles: Sequence[Any]) -> list[Any]:
    with _explained():
        found = iter(client.gather([handle for handle in handles if not isinstance(handle, threads.Local)]))
    return [handle.result() if isinstance(handle, threads.Local) else next(found) for handle in handles]


def worker_memory(client: Any) -> int | None:
    """The least memory that any worker has for one task."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return min((w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]), default=None)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except distributed.KilledWorker as error:
        raise ClusterError(
            f"Workers died again and again on the task {error.task}, most likely for want of memory. "
            "Give each worker more, and run again to carry on from the saved progress."
        ) from None
    except (ModuleNotFoundError, RuntimeError) as error:
        cause = error.__cause__ or error
        if not isinstance(cause, ModuleNotFoundError):
            raise
        raise ClusterError(
            f"The scheduler or a worker cannot import {cause.name}. Install hugetab {version.VERSION} on all of them."
        ) from None
