"""Streams that cannot be entered in the middle. One that a part has left stays open for a later part."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import IO

from hugetab.sizes import cores

SKIPPED_BYTES = 1 << 18  # at a time, which stay in the cache
IDLE_SECONDS = 60.0


class Cursor:
    def __init__(self, key: Hashable, opened: AbstractContextManager[IO[bytes]]) -> None:
        self.key, self.position, self.has_ended, self.resources = key, 0, False, ExitStack()
        self.file = self.resources.enter_context(opened)
        self.closing: threading.Timer | None = None

    def read(self, size: int) -> bytes:
        data = self.file.read(size)
        self.position += len(data)
        self.has_ended = len(data) < size
        return data


_idle: list[Cursor] = []
_lock = threading.Lock()


def _claim(choose: Callable[[list[Cursor]], Cursor | None]) -> Cursor | None:
    with _lock:
        if cursor := choose(_idle):
            _idle.remove(cursor)
    if cursor and cursor.closing:
        cursor.closing.cancel()
    return cursor


def _close(choose: Callable[[list[Cursor]], Cursor | None]) -> None:
    if cursor := _claim(choose):
        cursor.resources.close()


def _leave(cursor: Cursor) -> None:
    cursor.closing = threading.Timer(IDLE_SECONDS, _close, [lambda idle: cursor if cursor in idle else None])
    cursor.closing.daemon = True
    cursor.closing.start()
    with _lock:
        _idle.append(cursor)
    _close(lambda idle: idle[0] if len(idle) > cores() else None)


@contextmanager
def at(
    key: Hashable, offset: int, opener: Callable[[], AbstractContextManager[IO[bytes]]], is_kept: bool
) -> Iterator[Cursor]:
    """`key` says which stream it is. It `is_kept` if more parts follow the one that is to be read."""

    def nearest(idle: list[Cursor]) -> Cursor | None:
        behind = [cursor for cursor in idle if cursor.key == key and cursor.position <= offset]
        return max(behind, key=lambda cursor: cursor.position, default=None)

    cursor = _claim(nearest) or Cursor(key, opener())
    with cursor.resources:
        while cursor.position < offset and not cursor.has_ended:
            cursor.read(min(SKIPPED_BYTES, offset - cursor.position))
        yield cursor
        kept = cursor.resources.pop_all() if is_kept else None
    if kept:
        cursor.resources = kept
        _leave(cursor)
