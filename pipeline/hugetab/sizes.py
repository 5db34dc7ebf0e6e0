"""How much one task may hold."""

import contextlib
import os
from pathlib import Path

NARROW_WORDS = 6
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def narrowed(count: int, width: int) -> int:
    """A number of cells of `width` words that take no more room than `count` narrow ones."""
    return max(count * NARROW_WORDS // max(width, NARROW_WORDS), 1)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory() -> int:
    """This machine's, or its container's if that is less."""
    import psutil

    limits = [int(psutil.virtual_memory().total)]
    for path in CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
