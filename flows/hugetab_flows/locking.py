"""One run at a time in an output folder. A second one waits its turn."""

import logging
import os
import re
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


class Held(Exception):
    """By a run that is alive."""


@contextmanager
def holding(path: str, waits: bool = True) -> Iterator[Callable[[], None]]:
    """Yields a function that raises if the lock has been lost meanwhile."""
    with (_lease if files.is_url(path) else _file_lock)(path, waits) as confirm:
        yield confirm


@contextmanager
def _file_lock(path: str, waits: bool) -> Iterator[Callable[[], None]]:
    """The system releases it if the process dies."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    lock = filelock.FileLock(path, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        if not waits:
            raise Held from None
        log.info("Waiting for another run, which holds %s", path)
        lock.acquire()
    try:
        yield lambda: None
    finally:
        lock.release()


def _current(path: str) -> bytes | None:
    try:
        return bytes(files.system(path).cat_file(path))
    except FileNotFoundError:
        return None


def _create(path: str, stamp: bytes) -> bool:
    """Stores differ in how they refuse a conditional write, and some ignore the condition, so the object decides."""
    try:
        files.system(path).pipe_file(path, stamp, mode="create")
    except FileExistsError:
        pass
    except OSError as error:
        is_refusal = re.search(r"(?i)pre-?condition|conflict|\b4(09|12)\b", f"{error} {error.__cause__}")
        if not is_refusal and _current(path) is None:
            raise
    return _current(path) == stamp


def _take_lease(path: str, stamp: Callable[[], bytes], waits: bool) -> None:
    seen, since = None, time.monotonic()
    while (now := _current(path)) is not None or not _create(path, stamp()):
        if now is not None and now != seen:
            if seen is None:
                log.info("Waiting for another run, which holds %s", redact(path))
            elif not waits:
                raise Held
            seen, since = now, time.monotonic()
        elif now is not None and time.monotonic() - since > EXPIRY:
            files.remove(path)
        time.sleep(HEARTBEAT / 10)


@contextmanager
def _lease(path: str, waits: bool) -> Iterator[Callable[[], None]]:
    """On object storage: an object made only if absent, renewed while we live, and taken over once it is not."""
    system, stop, holder = files.system(path), threading.Event(), uuid.uuid4().hex

    def stamp() -> bytes:
        return f"{holder} {uuid.uuid4().hex}".encode()

    def is_ours() -> bool:
        return (_current(path) or b"").startswith(holder.encode())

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

    _take_lease(path, stamp, waits)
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
