"""Log-linear analysis of contingency tables far too large to list. The public API is `__all__` and nothing else."""

from typing import TYPE_CHECKING

from hugetab.errors import ClusterError, InputError
from hugetab.version import VERSION

__version__ = VERSION
__all__ = [
    "Calibration",
    "ClusterError",
    "Collapse",
    "Comparison",
    "Dataset",
    "Differences",
    "Estimate",
    "Fit",
    "Gaussian",
    "Imputation",
    "InputError",
    "Notice",
    "Population",
    "Posterior",
    "Prediction",
    "Result",
    "Risk",
    "Score",
    "Search",
    "Synthesis",
    "Table",
    "Update",
    "calibrate",
    "collapse",
    "compare",
    "differences",
    "estimate",
    "figures",
    "fit",
    "gaussian",
    "impute",
    "load",
    "pool",
    "populate",
    "posterior",
    "predict",
    "report",
    "risk",
    "run",
    "save",
    "score",
    "search",
    "synthesize",
    "tabulate",
    "update",
]

if TYPE_CHECKING:
    from hugetab.api.public import (
        Calibration,
        Collapse,
        Comparison,
        Dataset,
        Differences,
        Estimate,
        Fit,
        Gaussian,
        Imputation,
        Notice,
        Population,
        Posterior,
        Prediction,
        Result,
        Risk,
        Score,
        Search,
        Synthesis,
        Table,
        Update,
        calibrate,
        collapse,
        compare,
        differences,
        estimate,
        figures,
        fit,
        gaussian,
        impute,
        load,
        pool,
        populate,
        posterior,
        predict,
        report,
        risk,
        run,
        save,
        score,
        search,
        synthesize,
        tabulate,
        update,
    )
else:  # out of a type checker's sight, since it would then accept any name

    def __getattr__(name: str) -> object:
        """Imported on first use, so that `hugetab --help` does not wait for NumPy and Numba."""
        if name not in __all__:
            raise AttributeError(f"module 'hugetab' has no attribute {name!r}")
        from hugetab.api import public

        return getattr(public, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
