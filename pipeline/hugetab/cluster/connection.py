"""Starting or joining a Dask cluster."""

import importlib
import logging
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
import distributed

from hugetab import sizes
from hugetab.cluster import workers
from hugetab.errors import ClusterError, InputError, redact

CONNECT_SECONDS = 5
SHORTEST_SECRET = 6
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
LEAVE_CTRL_C_TO_DRIVER = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"
LOCAL_SETTINGS = {
    # A kernel can run for long without the worker being stuck, and profiling it costs a few per cent.
    "distributed.admin.tick.limit": "1h",
    "distributed.worker.profile.enabled": False,
    # Dask's default of a second outlasts many passes, so a worker that holds too many chunks would keep them.
    "distributed.scheduler.work-stealing-interval": "100ms",
    # A shuffle's inputs and transfers come on top of what a worker keeps, so it spills sooner than Dask would.
    "distributed.worker.memory.target": 0.42,
    "distributed.worker.memory.spill": 0.65,
    # With Dask's own setting, every block's arrays come fresh from the system, a page fault for each 4 KiB.
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 1 << 22,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 25,
}
log = logging.getLogger("hugetab")


def _loopback() -> dict[str, object]:
    """If the site requires encryption, the cluster gets a key of its own, which lasts as long as it does."""
    if dask.config.get("distributed.comm.require-encryption", False):
        return {**LOOPBACK, "protocol": "tls://", "security": True}
    return dict(LOOPBACK)


@contextmanager
def _closing(cluster: Any) -> Iterator[Any]:
    """Workers with much to delete can outlast Dask's patience. That must neither fail a run nor hide its fault."""
    try:
        yield cluster
    finally:
        try:
            cluster.close()
        except Exception as error:
            log.warning(
                "The cluster did not shut down cleanly (%s). The results are not affected.", type(error).__name__
            )


@contextmanager
def local_cluster(size: int, memory: str | None = None) -> Iterator[Any]:
    """Worker processes that listen on loopback only."""
    environment = dict(os.environ)
    # Spilled cells are microdata, and a worker that is killed leaves its own behind.
    if parent := dask.config.get("temporary-directory", None):
        os.makedirs(parent, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(prefix="hugetab-", dir=parent, ignore_cleanup_errors=True) as spill,
        dask.config.set(LOCAL_SETTINGS),
    ):
        cluster = distributed.LocalCluster(
            n_workers=size,
            threads_per_worker=1,
            local_directory=spill,
            memory_limit=memory or sizes.memory() // size,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
            preload=[LEAVE_CTRL_C_TO_DRIVER],
            **_loopback(),
        )
        # Starting workers pins BLAS to one thread in this process's environment too.
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        with _closing(cluster), distributed.Client(cluster) as client:
            workers.report_restarts(client)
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


def _manager(class_name: str) -> Any:
    module, _, name = class_name.rpartition(".")
    # An analysis file is data: it may name Dask's cluster managers, and no other code.
    is_dasks = module.startswith("dask_") or module in ("distributed", "dask.distributed")
    if not (is_dasks and name.endswith("Cluster")):
        raise InputError(
            f"cluster.manager: {class_name!r} must be a ...Cluster class of distributed or a dask_ package."
        )
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"cluster.manager: cannot import {class_name} ({error}). Install its package.") from None


def _texts(value: Any) -> list[str]:
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else None
    return [str(value)] if items is None else [text for item in items for text in _texts(item)]


@contextmanager
def managed_cluster(class_name: str, options: Mapping[str, Any], size: int | None) -> Iterator[Any]:
    """Start a cluster from its class, such as dask_jobqueue.SLURMCluster."""
    manager = _manager(class_name)
    if manager is distributed.LocalCluster:
        options = _loopback() | dict(options)
    elif class_name.startswith("dask_jobqueue."):  # its nodes must reach the scheduler, but not the dashboard
        dashboard = {"dashboard_address": LOOPBACK["dashboard_address"]}
        options = {**options, "scheduler_options": dashboard | options.get("scheduler_options", {})}
    with ExitStack() as stack:
        try:
            cluster = stack.enter_context(_closing(manager(**options)))
            if size:
                cluster.scale(size)
            client = stack.enter_context(distributed.Client(cluster))
        except Exception as error:
            text = redact(f"{type(error).__name__}: {error}")
            for value in sorted(_texts(options), key=len, reverse=True):  # any of them may be a token
                text = text.replace(value, "***") if len(value) >= SHORTEST_SECRET else text
            raise ClusterError(f"{class_name} did not start ({text}). Check cluster.options.") from None
        _check_workers(client)
        yield client


def _check_workers(client: Any) -> None:
    workers.require_some(client)
    workers.require_release(client)
    workers.report_restarts(client)
