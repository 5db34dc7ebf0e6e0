"""How inner loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numpy.typing import NDArray

Array = NDArray[Any]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, cache on disk, and run without the GIL so that threads share the cores."""
    return numba.njit(nogil=True, cache=True, error_model="numpy")(function)


@kernel
def _probe() -> int:
    return 0


def is_compiled() -> bool:
    """Whether this installation has compiled any kernel before."""
    _probe()
    return bool(_probe.stats.cache_hits)
