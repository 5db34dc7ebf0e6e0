"""Each kind of step as a function of the current table, its options, and the earlier results that it names."""

from collections.abc import Callable, Mapping
from typing import Any

from hugetab.cluster.threads import blas_threads
from hugetab.collapsing.collapse import collapse
from hugetab.incomplete.dispatch import fit_formula
from hugetab.incomplete.impute import impute
from hugetab.incomplete.posterior import Posterior, posterior
from hugetab.incomplete.predict import predict
from hugetab.incomplete.synthesize import synthesize
from hugetab.inference.compare import compare
from hugetab.inference.estimate import estimate
from hugetab.inference.score import score
from hugetab.options import StepOptions
from hugetab.results import Result
from hugetab.selection.search import search
from hugetab.tables.table import Table

Earlier = Mapping[str, Any]


def _source(earlier: Earlier) -> Any:
    return next(iter(earlier.values()), None)


def _fit(earlier: Earlier) -> Any:
    source = _source(earlier)
    return source.fit if isinstance(source, Posterior) else source


STEPS: dict[str, Callable[[Any, Any, Earlier], Result]] = {
    "fit": lambda table, options, earlier: fit_formula(table, options, _fit(earlier)),
    "search": lambda table, options, earlier: search(table, options),
    "collapse": lambda table, options, earlier: collapse(table, options, _fit(earlier)),
    "compare": lambda table, options, earlier: compare(list(earlier.values()), list(earlier)),
    "estimate": lambda table, options, earlier: estimate(_fit(earlier), options),
    "predict": lambda table, options, earlier: predict(_fit(earlier), options),
    "score": lambda table, options, earlier: score(_source(earlier), options),
    "impute": lambda table, options, earlier: impute(table, _source(earlier), options),
    "synthesize": lambda table, options, earlier: synthesize(_source(earlier), options),
    "posterior": lambda table, options, earlier: posterior(_fit(earlier), options),
}


def take(kind: str, table: Table | None, options: StepOptions, earlier: Earlier) -> Result:
    with blas_threads(1):
        return STEPS[kind](table, options, earlier)
