"""Starting Prefect, and its embedded server if no API is configured, while other work goes on."""

import atexit
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import filelock

from hugetab.errors import ClusterError, redact

EMBEDDED = {
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
    "PREFECT_SERVER_UI_ENABLED": "false",
    "PREFECT_SERVER_LOGGING_LEVEL": "CRITICAL",  # or Ctrl-C prints the server's traceback
}
LOOPBACK = "127.0.0.1,localhost"
WATCHER = "import psutil, sys; server = psutil.Process(int(sys.argv[1])); sys.stdin.read(); server.kill()"
log = logging.getLogger("hugetab")
_watchers: list[subprocess.Popen[bytes]] = []


def _bypass_proxy() -> None:
    """A proxy cannot reach this machine's loopback, and must not be sent what is meant for it."""
    if urllib.request.getproxies().keys() - {"no"}:
        hosts = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
        if hosts != "*" and not hosts.endswith(LOOPBACK):
            hosts = f"{hosts},{LOOPBACK}".lstrip(",")
        os.environ.update(no_proxy=hosts, NO_PROXY=hosts)


def _find_home() -> None:
    home = os.path.expanduser(os.environ.get("PREFECT_HOME", "~/.prefect"))
    try:
        os.makedirs(home, exist_ok=True)
        tempfile.TemporaryFile(dir=home).close()
    except OSError:
        # Its settings are still read from there.
        os.environ.setdefault("PREFECT_PROFILES_PATH", os.path.join(home, "profiles.toml"))
        os.environ["PREFECT_HOME"] = scratch = tempfile.mkdtemp(prefix="hugetab-prefect-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        log.warning("%s cannot be written, so Prefect's records of this run are not kept. Set PREFECT_HOME.", home)


def prepare_environment() -> None:
    """Before Prefect is imported."""
    _bypass_proxy()
    _find_home()


def configured_api() -> str | None:
    from prefect.settings import get_current_settings

    return get_current_settings().api.url


def require_api() -> None:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        if client.api_healthcheck():
            raise ClusterError(
                f"No Prefect API answers at {redact(str(client.api_url))}. "
                "Start it, unset PREFECT_API_URL, or use --direct."
            )


def _end_with_us(pid: int) -> None:
    """Even after SIGKILL: the system then closes the pipe that a small watcher is reading."""
    quiet = subprocess.DEVNULL
    command = [sys.executable, "-c", WATCHER, str(pid)]
    _watchers.append(
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True)
    )


def _start_embedded() -> None:
    from prefect.settings import get_current_settings

    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(home / "hugetab-start.lock"):  # two first runs would race on its migrations
        require_api()
    from prefect.server.api.server import SubprocessASGIServer

    if server := SubprocessASGIServer().server_process:
        _end_with_us(server.pid)


@contextmanager
def starting() -> Iterator[bool]:
    """Prefect is ready when the block ends. Yields whether it is the embedded one, which starts meanwhile."""
    prepare_environment()
    for name, value in EMBEDDED.items():
        os.environ.setdefault(name, value)
    import prefect.main  # noqa: F401 - this sets its logging up

    # The run's own progress is on the terminal already; Prefect's copy goes only to its API.
    for handler in logging.getLogger().handlers + logging.getLogger("prefect").handlers:
        if handler.name == "console":
            handler.setLevel(logging.CRITICAL)
    embedded = not configured_api()
    with ThreadPoolExecutor(1) as pool:
        ready = pool.submit(_start_embedded if embedded else require_api)
        yield embedded
        ready.result()
