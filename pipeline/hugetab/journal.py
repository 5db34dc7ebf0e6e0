"""Where a long step saves its rounds, so that a rerun can pick up from the last one."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol

from hugetab.plain import Json


class Journal(Protocol):
    def recall(self, name: str) -> Json:
        """The JSON-like state last recorded under the name, or None."""

    def record(self, name: str, state: Json) -> None: ...


_current: ContextVar[Journal | None] = ContextVar("journal", default=None)


@contextmanager
def keeping(journal: Journal | None) -> Iterator[None]:
    token = _current.set(journal)
    try:
        yield
    finally:
        _current.reset(token)


def current() -> Journal | None:
    return _current.get()


@dataclass(frozen=True)
class _Section:
    whole: Journal
    title: str

    def recall(self, name: str) -> Json:
        return self.whole.recall(f"{self.title}-{name}")

    def record(self, name: str, state: Json) -> None:
        self.whole.record(f"{self.title}-{name}", state)


def section(title: str) -> Journal | None:
    """A part of the current journal, for one of several like jobs. It can travel to a worker with the job."""
    journal = _current.get()
    return None if journal is None else _Section(journal, title)


def recall(name: str) -> Json:
    journal = _current.get()
    return journal.recall(name) if journal is not None else None


def record(name: str, state: Json) -> None:
    if (journal := _current.get()) is not None:
        journal.record(name, state)
