"""A Dask scheduler and workers that run as their own processes, on loopback."""

import os
import subprocess
from contextlib import contextmanager

import distributed

from helpers import free_port, spawn


class Cluster:
    def __init__(self, folder, tls=(), scheme="tcp", port=None, **env):
        self.folder, self.tls, self.processes, port = folder, tls, [], port or free_port()
        self.address = f"{scheme}://127.0.0.1:{port}"
        self.start("scheduler", "--port", port, "--protocol", scheme, "--no-dashboard", env=env)

    def start(self, *arguments, env=None):
        loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", *self.tls]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.processes.append(
            spawn(*arguments, *loopback, program="dask", cwd=self.folder, env=os.environ | (env or {}), **quiet)
        )
        return self.processes[-1]

    def worker(self, **env):
        return self.start("worker", self.address, "--nthreads", 1, "--no-nanny", "--no-dashboard", env=env)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()


@contextmanager
def watched(folder, **options):
    with (
        Cluster(folder, **options) as cluster,
        distributed.Client(cluster.address, timeout=120, set_as_default=False) as client,
    ):
        yield cluster, client
