"""Where a long step saves its rounds, so that a rerun can pick up from the last one."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol


class Journal(Protocol):
    def recall(self, name: str) -> Any:
        """The JSON-like state last recorded under the name, or None."""

    def record(self, name: str, state: Any) -> None: ...


_current: ContextVar[Journal | None] = ContextVar("journal", default=None)


@contextmanager
def keeping(journal: Journal | None) -> Iterator[None]:
    token = _current.set(journal)
    try:
        yield
    finally:
        _current.reset(token)


def recall(name: str) -> Any:
    journal = _current.get()
    return journal.recall(name) if journal is not None else None


def record(name: str, state: Any) -> None:
    if (journal := _current.get()) is not None:
        journal.record(name, state)
