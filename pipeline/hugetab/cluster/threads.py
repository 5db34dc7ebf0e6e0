"""Tasks on this machine's cores, with results that spill to disk when memory runs short."""

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, Generic, TypeVar, cast

from hugetab.sizes import cores, memory

Value = TypeVar("Value", covariant=True)
Made = TypeVar("Made")
_state = threading.local()


class Handle(Generic[Value]):
    """A result that stays where it was made, here or on a cluster."""


def inside_task() -> bool:
    return getattr(_state, "inside", False)


def run_task(function: Callable[..., Made], *arguments: object) -> Made:
    """Run a task. Work that it starts in turn stays on its thread, so nesting cannot starve the pool."""
    before, _state.inside = inside_task(), True
    try:
        return function(*arguments)
    finally:
        _state.inside = before


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 - it has a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Idle BLAS threads spin for a while, taking the cores from the tasks, so only large factorisations get them."""
    with nullcontext() if inside_task() else _blas().limit(limits=count):
        yield


class Kept(Generic[Value]):
    """A value in memory while all such values fit the budget, else in a private temporary file."""

    budget = memory() // 4
    _held = 0
    _lock = threading.RLock()

    def __init__(self, value: Value) -> None:
        size = getattr(value, "nbytes", 0)
        self._value: Value | None = value
        self._path: str | None = None
        if size and Kept._held + size > Kept.budget:
            handle, self._path = tempfile.mkstemp(dir=_spill_folder().name)
            weakref.finalize(self, _discard, self._path)
            with open(handle, "wb") as file:
                pickle.dump(value, file, protocol=5)
            self._value = None
        elif size:
            Kept._count(size)
            weakref.finalize(self, Kept._count, -size)

    @staticmethod
    def _count(size: int) -> None:
        with Kept._lock:
            Kept._held += size

    def get(self) -> Value:
        if self._path is None:
            return cast(Value, self._value)
        with open(self._path, "rb") as file:
            return pickle.load(file)  # noqa: S301 - written above, in a folder private to this process


@cache
def _spill_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="hugetab-")


def _discard(path: str) -> None:
    if os.path.exists(path):
        os.remove(path)


class Local(Handle[Value]):
    """The handle of a result in this process."""

    def __init__(self, future: Future[Kept[Value]]) -> None:
        self.future = future
        self.shipped: Handle[Value] | None = None  # its copy on a Dask cluster, once it has one
        weakref.finalize(self, future.cancel)

    def result(self) -> Value:
        return self.future.result().get()


def ready(value: Made) -> Local[Made]:
    future: Future[Kept[Made]] = Future()
    future.set_result(Kept(value))
    return Local(future)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process: a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(cores(), thread_name_prefix="hugetab")


def _local(handle: Handle[Made]) -> Local[Made]:
    assert isinstance(handle, Local)
    return handle


def submit(function: Callable[..., Made], handles: Sequence[Handle[object]]) -> Local[Made]:
    def work() -> Made:
        return run_task(function, *(_local(handle).result() for handle in handles))

    if inside_task():
        return ready(work())
    # Tasks start in order and wait only for earlier ones, so they cannot deadlock.
    return Local(_pool(os.getpid()).submit(lambda: Kept(work())))


def gather(handles: Sequence[Handle[Made]]) -> list[Made]:
    try:
        return [_local(handle).result() for handle in handles]
    except BaseException:
        for handle in handles:
            if isinstance(handle, Local):
                handle.future.cancel()
        raise
