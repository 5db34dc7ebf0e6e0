"""What a result was made from, so that it can be made again."""

import platform
from collections.abc import Sequence
from datetime import datetime
from importlib import metadata
from typing import Any

from hugetab.errors import redact
from hugetab.options import TableOptions
from hugetab.reading.stored import FileSource
from hugetab.version import VERSION
from hugetab_flows.analysis import Analysis

LIBRARIES = ("numpy", "scipy", "numba", "pyarrow", "dask", "prefect")


def _redacted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _redacted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_redacted(item) for item in value]
    return redact(value) if isinstance(value, str) else value


def provenance(
    analysis: Analysis, options: TableOptions, sources: Sequence[FileSource], started: datetime
) -> dict[str, Any]:
    """The cluster's settings are left out: they change no number, and may hold credentials."""
    settings = options.model_dump(mode="json", exclude_defaults=True) | {"missing": options.missing}
    settings["steps"] = [
        {step.kind: step.options.model_dump(mode="json", exclude_none=True) | {"name": step.name}}
        for step in analysis.steps
    ]
    versions = {"hugetab": VERSION, "python": platform.python_version()}
    return {
        "started": started.isoformat(timespec="seconds"),
        "versions": versions | {name: metadata.version(name) for name in LIBRARIES},
        "seed": analysis.settings.seed,
        "inputs": [{"name": s.name, "bytes": s.stored.size, "fingerprint": s.stored.fingerprint} for s in sources],
        "settings": _redacted(settings),
    }
