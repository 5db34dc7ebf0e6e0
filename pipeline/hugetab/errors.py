"""Faults that the user can cure."""

import difflib
import re
from collections.abc import Iterable, Sequence

from hugetab.wording import some


class InputError(ValueError):
    """A fault in the data or the analysis. Running again will not help; the message says what will."""


class ClusterError(RuntimeError):
    """The cluster cannot do the work as it is set up."""


class ClusterLost(ClusterError):
    """The cluster went away, and the cells with it. Running again may help."""

    def __str__(self) -> str:
        return (
            "The Dask cluster that held the table is no longer active. Check its scheduler, and tabulate again; "
            "a run goes on from its saved progress."
        )


class StorageError(OSError):
    """A store did not answer, or refused. That says nothing of the file, and trying again may help."""


def is_storage_fault(error: BaseException) -> bool:
    """Whether the storage failed, not the file, so that trying again may help."""
    is_systems = isinstance(error, OSError) and error.errno is not None and not isinstance(error, FileNotFoundError)
    return is_systems or isinstance(error, TimeoutError | ConnectionError | StorageError)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that points from a wrong name to the right ones."""
    folded = {choice.casefold(): choice for choice in choices}
    if close := difflib.get_close_matches(word.casefold(), list(folded)[:5000], n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {some(folded.values(), 12)}." if folded else "There is none to choose from."


def position(name: str, names: Sequence[str]) -> int:
    """Find a variable by name; exactly if possible, else whatever its case and padding."""
    if name in names:
        return names.index(name)
    loose = [i for i, known in enumerate(names) if known.strip().casefold() == name.strip().casefold()]
    if len(loose) != 1:
        raise InputError(f"There is no variable {name!r}. {suggest(name, names)}")
    return loose[0]


def redact(text: str) -> str:
    """Blank the passwords and signed queries of any URLs in the text."""
    text = re.sub(r"(?<=://)[^/\s]+@", "***@", text)
    return re.sub(r"(://[^\s?'\"]*\?)[^\s'\"]*=[^\s'\"]*", r"\1***", text)
