"""What a result was made from, so that it can be made again."""

import platform
from collections.abc import Iterable, Sequence
from datetime import datetime
from importlib import metadata

from hugetab.errors import redact
from hugetab.options import TableOptions
from hugetab.plain import Json
from hugetab.reading.stored import FileSource, Stored
from hugetab.version import VERSION
from hugetab_flows.analysis import Analysis

LIBRARIES = ("numpy", "scipy", "numba", "pyarrow", "dask", "prefect")


def _redacted(value: Json) -> Json:
    if isinstance(value, dict):
        return {key: _redacted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_redacted(item) for item in value]
    return redact(value) if isinstance(value, str) else value


def _listed(stored: Iterable[Stored]) -> list[dict[str, Json]]:
    distinct = {(file.path, file.member): file for file in stored}.values()
    return [{"name": file.name, "bytes": file.size, "fingerprint": file.fingerprint} for file in distinct]


def provenance(
    analysis: Analysis,
    options: TableOptions,
    sources: Sequence[FileSource],
    others: Sequence[FileSource],
    started: datetime,
) -> dict[str, Json]:
    """The cluster's settings are left out: they may hold credentials."""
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
        "inputs": _listed(source.stored for source in sources),
        "other_inputs": _listed([*(file for s in sources for file in s.companions), *(s.stored for s in others)]),
        "settings": _redacted(settings),
    }
