"""What every step returns."""

import html
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import ClassVar, Generic, Self, TypeVar, cast, overload

import pandas as pd

from hugetab.notices import Notice
from hugetab.plain import Json, plain
from hugetab.tables.dataset import Dataset
from hugetab.tables.table import Table
from hugetab.wording import brief

Value = TypeVar("Value")


class Key(Generic[Value]):
    """An attribute of a result that stands for the entry of its name in `summary`, `frames` or `datasets`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, result: None, owner: type) -> Self: ...

    @overload
    def __get__(self, result: "Result", owner: type) -> Value: ...

    def __get__(self, result: "Result | None", owner: type) -> "Value | Self":
        if result is None:
            return self
        for entries in (result.summary, result.frames, result.datasets):
            if self.name in entries:
                return cast(Value, entries[self.name])
        raise AttributeError(f"This {result.kind} has no {self.name!r}")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """What every step returns. An attribute that does not apply to a result raises AttributeError.

    A pickle or a deep copy holds the result's own rows, and no `table`.
    """

    kind: ClassVar[str]
    summary: Mapping[str, Json]
    frames: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    datasets: Mapping[str, Dataset] = field(default_factory=dict)
    """Rows, which may be too many for a frame."""
    notices: tuple[Notice, ...] = ()
    table: Table | None = None
    """The one that a fit was given, or that `collapse` or `impute` hands on."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "summary", plain(self.summary))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of `notices`."""
        return tuple(notice.message for notice in self.notices)

    def __getstate__(self) -> dict[str, object]:
        return {part.name: getattr(self, part.name) for part in fields(self)} | {"table": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self.__post_init__()

    def __copy__(self) -> Self:
        return replace(self)

    def _facts(self) -> dict[str, str]:
        texts = {key: brief(value) for key, value in self.summary.items() if value is not None}
        return {key: textwrap.shorten(text, 100, placeholder=" ...") for key, text in texts.items() if text}

    def __repr__(self) -> str:
        lines = [f"{self.kind}:", *(f"  {key:<24}{text}" for key, text in self._facts().items())]
        lines += [f"  {name:<24}a table of {len(frame):,} rows" for name, frame in self.frames.items()]
        lines += [f"  {name:<24}{rows!r}" for name, rows in self.datasets.items()]
        return "\n".join(lines + [f"warning: {text}" for text in self.warnings])

    def _repr_html_(self) -> str:
        tables = {name: frame.to_html(max_rows=12, index=False, na_rep="") for name, frame in self.frames.items()}
        tables |= {name: rows._repr_html_() for name, rows in list(self.datasets.items())[:1]}
        parts = [pd.Series(self._facts(), name=self.kind).to_frame().to_html()]
        parts += [f"<p><b>Warning.</b> {html.escape(text)}</p>" for text in self.warnings]
        parts += [f"<p><b>{html.escape(name)}</b></p>{table}" for name, table in tables.items()]
        return "\n".join(parts)
