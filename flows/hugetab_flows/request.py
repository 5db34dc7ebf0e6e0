"""What was asked for on the command line, and the cluster that follows from it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import yaml

from hugetab import files, sizes
from hugetab.plain import Json
from hugetab_flows.analysis import Cluster


@dataclass(frozen=True)
class Request:
    analysis: str
    inputs: list[str] = field(default_factory=list)
    output: str | None = None
    workers: int | None = None
    scheduler: str | None = None
    direct: bool = False
    fresh: bool = False
    dated: bool = False  # the results go in a folder of their own


def _typed(value: Json) -> Json:
    """The analysis file gives text, but a cluster class wants its numbers and booleans."""
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    is_plain = isinstance(value, str) and (value.lower() in ("true", "false") or value.replace(".", "", 1).isdecimal())
    return yaml.safe_load(value) if is_plain and not (value.startswith("0") and value[1:2].isdecimal()) else value


@contextmanager
def start_cluster(request: Request, settings: Cluster | None, paths: Mapping[str, str]) -> Iterator[None]:
    """`paths` are those that every worker must see. A direct run that asks for no cluster uses threads."""
    if request.direct and not (settings or request.workers or request.scheduler):
        yield
        return
    from hugetab.cluster import connection, workers

    settings = settings or Cluster()
    address = request.scheduler or (None if request.workers else settings.address)
    if address:
        cluster = connection.existing_cluster(address, settings.tls.model_dump() if settings.tls else {})
    elif settings.manager:
        cluster = connection.managed_cluster(
            settings.manager, _typed(settings.options), request.workers or settings.workers
        )
    else:
        cluster = connection.local_cluster(request.workers or settings.workers or sizes.workers(), settings.memory)
    with cluster as client:
        workers.require_visible(client, files.exists, paths)
        yield
