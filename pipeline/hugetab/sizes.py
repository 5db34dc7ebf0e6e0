"""How much one task may hold."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

NARROW_WORDS = 6
WORKER_BYTES = 2 << 30  # with less, Dask pauses a worker on an ordinary job
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def narrowed(count: int, width: int) -> int:
    """A number of cells of `width` words that take no more room than `count` narrow ones."""
    return max(count * NARROW_WORDS // max(width, NARROW_WORDS), 1)


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for this process's control group and each above it that sets them all."""
    lines = MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and controller not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                texts = [(CGROUPS / controllers / folder / name).read_text() for name in names]
                if min(numbers := [int(word) for text in texts for word in text.split()]) > 0:
                    yield numbers


@cache
def cores() -> int:
    """Those that this process may use, within the quota of its container or batch job."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([allowed, *(math.ceil(quota / period) for quota, period in quotas)])


@cache
def memory() -> int:
    """This machine's, or that of its container or batch job if that is less."""
    import psutil

    limits = [*_limits("memory", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([int(psutil.virtual_memory().total), *(limit for (limit,) in limits)])


def workers() -> int:
    """One for each core, if there is memory for so many."""
    return max(min(cores(), round(memory() / WORKER_BYTES)), 1)
