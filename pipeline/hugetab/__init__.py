"""Log-linear analysis of contingency tables far too large to list. The public API is `__all__` and nothing else."""

from typing import TYPE_CHECKING, Any

from hugetab.errors import ClusterError, InputError
from hugetab.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from hugetab.api import (
        collapse,
        compare,
        estimate,
        figures,
        fit,
        impute,
        load,
        pool,
        posterior,
        predict,
        save,
        score,
        search,
        synthesize,
        tabulate,
    )

__all__ = [
    "ClusterError",
    "InputError",
    "collapse",
    "compare",
    "estimate",
    "figures",
    "fit",
    "impute",
    "load",
    "pool",
    "posterior",
    "predict",
    "save",
    "score",
    "search",
    "synthesize",
    "tabulate",
]


def __getattr__(name: str) -> Any:
    """The functions are imported on first use, so that `hugetab --help` does not wait for NumPy and Numba."""
    if name not in __all__:
        raise AttributeError(f"module 'hugetab' has no attribute {name!r}")
    from hugetab import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
