"""One run at a time in an output folder. A second one waits its turn."""

import logging
import os
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import filelock

from hugetab import files
from hugetab.errors import redact

log = logging.getLogger("hugetab")
HEARTBEAT = 10.0
EXPIRY = 60.0


@contextmanager
def holding(path: str) -> Iterator[None]:
    with (_lease if files.is_url(path) else _file_lock)(path):
        yield


@contextmanager
def _file_lock(path: str) -> Iterator[None]:
    """The system releases it if the process dies."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    lock = filelock.FileLock(path, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        log.info("Waiting for another run, which holds %s", path)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lease(path: str) -> Iterator[None]:
    """On object storage: an object made only if absent, renewed while we live, and taken over once it stops
    changing."""
    system, stop = files.system(path), threading.Event()
    seen, since = None, time.monotonic()
    while True:
        try:
            system.pipe_file(path, uuid.uuid4().hex.encode(), mode="create")
            break
        except FileExistsError:
            with suppress(FileNotFoundError):
                if seen is None:
                    log.info("Waiting for another run, which holds %s", redact(path))
                if (now := system.cat_file(path)) != seen:
                    seen, since = now, time.monotonic()
                elif time.monotonic() - since > EXPIRY:
                    system.rm_file(path)
            time.sleep(HEARTBEAT / 10)

    def renew() -> None:
        while not stop.wait(HEARTBEAT):
            with suppress(OSError):
                system.pipe_file(path, uuid.uuid4().hex.encode())

    keeper = threading.Thread(target=renew, daemon=True)
    keeper.start()
    try:
        yield
    finally:
        stop.set()
        keeper.join()
        with suppress(OSError):
            system.rm_file(path)
