"""What callers may pass. `verbs.py` adds a typed dictionary for each option that is a mapping."""

import os
from collections.abc import Iterable, Sequence
from typing import Protocol, TypeAlias


class Frame(Protocol):
    """Of pandas, Polars, Arrow or Dask."""

    @property
    def columns(self) -> object: ...


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: None = None, /) -> object: ...


class Counts(Protocol):
    """A NumPy or `sparse` array."""

    @property
    def ndim(self) -> int: ...


Label: TypeAlias = str | float
Labels: TypeAlias = Label | Iterable[Label]
Path: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = Path | Sequence[Path] | Frame | ArrowStream
