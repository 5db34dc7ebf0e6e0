"""What every step returns."""

import html
import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hugetab.kernels import Array
from hugetab.tables.columns import free_name
from hugetab.tables.dataset import Dataset
from hugetab.tables.domain import Domain, Scope
from hugetab.tables.table import Table


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The keys of `summary` and the names of `frames` and `datasets` are attributes too."""

    kind: str
    summary: Mapping[str, Any]
    frames: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    datasets: Mapping[str, Dataset] = field(default_factory=dict)  # rows, which may be too many for a frame
    table: Table | None = None  # the one that a fit was given, or that `collapse` or `impute` hands on

    def __post_init__(self) -> None:
        object.__setattr__(self, "summary", plain(self.summary))

    def __getattr__(self, name: str) -> Any:
        for source in ("summary", "frames", "datasets"):
            if name in self.__dict__.get(source, ()):
                return self.__dict__[source][name]
        raise AttributeError(f"This result has no {name!r}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.summary, *self.frames, *self.datasets]

    def _facts(self) -> dict[str, str]:
        texts = {key: brief(value) for key, value in self.summary.items() if value is not None}
        return {key: textwrap.shorten(text, 100, placeholder=" ...") for key, text in texts.items() if text}

    def __repr__(self) -> str:
        lines = [f"{self.kind}:", *(f"  {key:<24}{text}" for key, text in self._facts().items())]
        lines += [f"  {name:<24}a table of {len(frame):,} rows" for name, frame in self.frames.items()]
        return "\n".join(lines + [f"warning: {text}" for text in self.warnings])

    def _repr_html_(self) -> str:
        parts = [pd.Series(self._facts(), name=self.kind).to_frame().to_html()]
        parts += [f"<p><b>Warning.</b> {html.escape(text)}</p>" for text in self.warnings]
        for name, frame in self.frames.items():
            parts.append(f"<p><b>{name}</b></p>{frame.to_html(max_rows=12, index=False, na_rep='')}")
        return "\n".join(parts)


def brief(value: Any) -> str:
    """A value of a summary in a few characters."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}" if abs(value) < 10**12 else f"10^{math.log10(abs(value)):.1f}"
    if isinstance(value, float):
        return f"{value:,.2f}" if 100 <= abs(value) < 1e12 else f"{value:.4g}"
    if isinstance(value, list) and all(isinstance(item, list) for item in value):
        return " ".join(f"[{' '.join(map(str, item))}]" for item in value[:40])
    return f"{len(value):,} entries" if isinstance(value, list | dict) else str(value)


def plain(value: Any) -> Any:
    """The value as strict JSON holds it: no NumPy types, and null for what is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def cell_frame(domain: Domain, scope: Scope, codes: Array, **columns: Any) -> pd.DataFrame:
    """A row for each cell: its labels, then the columns."""
    labels = {domain.names[v]: np.array(domain[v].labels, object)[row] for v, row in zip(scope, codes, strict=True)}
    own = {free_name(name, labels): np.ravel(values) for name, values in columns.items()}
    return pd.DataFrame(labels | own)


def grid(shape: tuple[int, ...]) -> Array:
    """The codes of every cell of a small table, in C order."""
    codes = np.zeros((len(shape), math.prod(shape)), np.int32)
    varying = [v for v, levels in enumerate(shape) if levels != 1]  # NumPy allows only 64 axes
    codes[varying] = np.indices([shape[v] for v in varying], np.int32).reshape(len(varying), codes.shape[1])
    return codes
