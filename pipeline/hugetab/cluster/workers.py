"""Whether a cluster has workers, and whether they can do the job."""

import importlib
import logging
import time
from collections.abc import Callable, Mapping
from typing import Any

from hugetab.errors import ClusterError, ClusterLost, redact
from hugetab.version import VERSION

WORKER_SECONDS = 900
log = logging.getLogger("hugetab")


def described(client: Any) -> list[dict[str, Any]]:
    return list(client.scheduler_info(n_workers=-1).get("workers", {}).values())


def require_some(client: Any) -> None:
    """Wait for a worker that takes tasks. One that can neither hold nor spill its data pauses."""
    deadline, demand = time.monotonic() + WORKER_SECONDS, None
    while "running" not in (statuses := {worker["status"] for worker in described(client)}):
        if client.status != "running":
            raise ClusterLost
        state, cure = (
            ("Every worker is short of memory and has paused", "Free the disk that they spill to, or give them more")
            if "paused" in statuses
            else ("The cluster has no worker", "Start some with `dask worker`")
        )
        if time.monotonic() > deadline:
            raise ClusterError(f"{state}, even after {WORKER_SECONDS} s. {cure}, and run again.")
        if demand is None:
            log.info("%s; waiting up to %d s", state, WORKER_SECONDS)
            demand = client.submit(int, pure=False)  # a cluster that scales from zero adds workers only for tasks
        time.sleep(0.2)


def report_restarts(client: Any) -> None:
    def tell(_event: Any) -> None:
        log.warning("A worker ran out of memory and was restarted, so its work is done again. Give workers more.")

    client.subscribe_topic("worker-restart-memory", tell)


def require_release(client: Any) -> None:
    def installed() -> str | None:  # nested, so that it travels by value to machines without hugetab
        try:
            return str(importlib.import_module("hugetab.version").VERSION)
        except ImportError:
            return None

    for address, release in client.run(installed, on_error="ignore").items():
        if release != VERSION:
            has = f"has hugetab {release}" if release else "lacks hugetab"
            raise ClusterError(f"The worker at {address} {has}. Install hugetab {VERSION} there.")


def require_visible(client: Any, sees: Callable[[str], bool], paths: Mapping[str, str]) -> None:
    """Refuse to start unless every worker sees each path; `paths` maps its role to it."""

    def look(path: str) -> bool:
        try:
            return sees(path)
        except Exception:  # for want of credentials or a package, say
            return False

    for role, path in paths.items():
        for address, seen in client.run(look, path, on_error="ignore").items():  # one that has just left is no fault
            if not seen:
                raise ClusterError(
                    f"The worker at {address} cannot see the {role}, {redact(path)}. "
                    "Put it on storage that all workers share, under the same path or URL."
                )
