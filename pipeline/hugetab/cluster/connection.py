"""Starting or joining a Dask cluster, and checking that its workers can do the job."""

import importlib
import logging
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
import distributed

from hugetab.errors import ClusterError, InputError, redact
from hugetab.version import VERSION

CONNECT_SECONDS = 5
WORKER_SECONDS = 900
LEAVE_CTRL_C_TO_DRIVER = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
LOCAL_SETTINGS = {
    # A kernel can run for long without the worker being stuck, and profiling it costs a few per cent.
    "distributed.admin.tick.limit": "1h",
    "distributed.worker.profile.enabled": False,
    # Dask's default of a second outlasts many passes, so a worker that holds too many chunks would keep them.
    "distributed.scheduler.work-stealing-interval": "100ms",
}
log = logging.getLogger("hugetab")


@contextmanager
def local_cluster(workers: int, memory: str | None = None) -> Iterator[Any]:
    """Worker processes that listen on loopback only."""
    environment = dict(os.environ)
    with dask.config.set(LOCAL_SETTINGS):
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory or "auto",
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            preload=[LEAVE_CTRL_C_TO_DRIVER],
        )
        # Starting workers pins BLAS to one thread in this process's environment too.
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        with cluster, distributed.Client(cluster) as client:
            yield client


@contextmanager
def existing_cluster(address: str, tls: Mapping[str, str]) -> Iterator[Any]:
    """Join a scheduler. Without `tls`, Dask's own configuration decides on encryption."""
    if "@" in address:
        raise ClusterError("A Dask scheduler's address takes no user or password. Remove them, and use cluster.tls.")
    security = None

    if tls:
        files = {"tls_ca_file": tls["ca_file"], "tls_client_cert": tls["cert"], "tls_client_key": tls.get("key")}
        security = distributed.Security(require_encryption=True, **files)
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, security=security)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise ClusterError(
            f"No Dask scheduler answers at {redact(address)} ({redact(str(error))}). "
            "Check the address, that the scheduler is running, and the TLS settings."
        ) from None
    with client:
        _check_workers(client)
        yield client


@contextmanager
def managed_cluster(class_name: str, options: Mapping[str, Any], workers: int | None) -> Iterator[Any]:
    """Start a cluster from its class, such as dask_jobqueue.SLURMCluster."""
    module, _, name = class_name.rpartition(".")
    # An analysis file is data: it may name Dask's cluster managers, and no other code.
    if not (module.startswith("dask_") or module in ("distributed", "dask.distributed")) or not name.endswith(
        "Cluster"
    ):
        raise InputError(
            f"cluster.manager: {class_name!r} must be a ...Cluster class of distributed or a dask_ package."
        )
    try:
        manager = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"cluster.manager: cannot import {class_name} ({error}). Install its package.") from None
    if manager is distributed.LocalCluster:
        options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", **options}
    with ExitStack() as stack:
        cluster = stack.enter_context(manager(**options))
        if workers:
            cluster.scale(workers)
        client = stack.enter_context(distributed.Client(cluster))
        _check_workers(client)
        yield client


def _check_workers(client: Any) -> None:
    if not client.nthreads():
        log.info("Waiting for a worker to join the cluster")
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise ClusterError(f"No worker joined in {WORKER_SECONDS} s. Start some with `dask worker`.") from None

    def installed() -> str | None:  # nested, so that it travels by value to machines without hugetab
        try:
            return str(importlib.import_module("hugetab.version").VERSION)
        except ImportError:
            return None

    versions = {f"The worker at {address}": found for address, found in client.run(installed).items()}
    versions["The scheduler"] = client.run_on_scheduler(installed)
    for machine, found in versions.items():
        if found != VERSION:
            has = f"has hugetab {found}" if found else "lacks hugetab"
            raise ClusterError(f"{machine} {has}. Install hugetab {VERSION} there.")


def require_visible(client: Any, sees: Callable[[str], bool], paths: Mapping[str, str]) -> None:
    """Refuse to start unless every worker sees each path; `paths` maps its role to it."""
    for role, path in paths.items():
        for address, seen in client.run(sees, path, on_error="return").items():
            if seen is not True:
                raise ClusterError(
                    f"The worker at {address} cannot see the {role}, {redact(path)}. "
                    "Put it on storage that all workers share, under the same path or URL."
                )
