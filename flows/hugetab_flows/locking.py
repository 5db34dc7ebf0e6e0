"""One run at a time in an output folder. A second one waits its turn."""

import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import filelock

from hugetab import files
from hugetab.errors import ClusterError, redact

log = logging.getLogger("hugetab")
HEARTBEAT = 10.0
EXPIRY = 60.0


@contextmanager
def holding(path: str) -> Iterator[Callable[[], None]]:
    """Yields a function that raises if the lock has been lost meanwhile."""
    with (_lease if files.is_url(path) else _file_lock)(path) as confirm:
        yield confirm


@contextmanager
def _file_lock(path: str) -> Iterator[Callable[[], None]]:
    """The system releases it if the process dies."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    lock = filelock.FileLock(path, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        log.info("Waiting for another run, which holds %s", path)
        lock.acquire()
    try:
        yield lambda: None
    finally:
        lock.release()


def _take_lease(path: str, stamp: Callable[[], bytes]) -> None:
    system, seen, since = files.system(path), None, time.monotonic()
    while True:
        try:
            system.pipe_file(path, stamp(), mode="create")
            return
        except FileExistsError:
            with suppress(FileNotFoundError):
                if seen is None:
                    log.info("Waiting for another run, which holds %s", redact(path))
                if (now := system.cat_file(path)) != seen:
                    seen, since = now, time.monotonic()
                elif time.monotonic() - since > EXPIRY:
                    system.rm_file(path)
            time.sleep(HEARTBEAT / 10)


@contextmanager
def _lease(path: str) -> Iterator[Callable[[], None]]:
    """On object storage: an object made only if absent, renewed while we live, and taken over once it is not."""
    system, stop, holder = files.system(path), threading.Event(), uuid.uuid4().hex

    def stamp() -> bytes:
        return f"{holder} {uuid.uuid4().hex}".encode()

    def is_ours() -> bool:
        with suppress(FileNotFoundError):
            return bool(system.cat_file(path).startswith(holder.encode()))
        return False

    def renew() -> None:
        while not stop.wait(HEARTBEAT):
            with suppress(Exception):  # each store's client has its own errors, and the next beat may get through
                if is_ours():
                    system.pipe_file(path, stamp())

    def confirm() -> None:
        if not is_ours():
            raise ClusterError(
                f"Another run took over {redact(path)} while this one was out of touch with the storage, so this one "
                "publishes nothing more. Run again once the other has ended."
            )

    _take_lease(path, stamp)
    keeper = threading.Thread(target=renew, daemon=True)
    keeper.start()
    try:
        yield confirm
    finally:
        stop.set()
        keeper.join()
        with suppress(OSError):
            if is_ours():
                system.rm_file(path)
