"""The public functions. Their keyword options are those of the analysis file; docs/analysis-file.md lists them."""

import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hugetab import files
from hugetab.errors import InputError
from hugetab.fitting.coefficients import frame
from hugetab.fitting.result import Fit
from hugetab.incomplete import predict as predicting
from hugetab.incomplete.pooling import rubin
from hugetab.incomplete.posterior import Posterior
from hugetab.inference import score as scoring
from hugetab.options import STEP_OPTIONS, PredictOptions, ScoreOptions, TableOptions, parse
from hugetab.reading import frames, roles
from hugetab.reading import tabulate as tabulating
from hugetab.reading.discover import discover
from hugetab.reading.pieces import Part
from hugetab.results import Result
from hugetab.steps import take
from hugetab.storage import results as stored
from hugetab.storage import tables as stored_tables
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")


def _is_paths(data: Any) -> bool:
    paths = data if isinstance(data, list | tuple) else [data]
    return all(isinstance(path, str | os.PathLike) for path in paths)


def _announce(found: Any) -> Any:
    for text in found.warnings:
        log.warning(text)
    return found


def _expect(value: Any, kinds: Any, step: str, what: str) -> None:
    if not isinstance(value, kinds):
        raise InputError(f"{step} takes {what}, not a {type(value).__name__}.")


def _run(kind: str, table: Table | None, options: Mapping[str, Any], earlier: Mapping[str, Any] | None = None) -> Any:
    earlier = {name: result for name, result in (earlier or {}).items() if result is not None}
    if kind in ("fit", "search", "collapse", "impute"):
        _expect(table, Table, kind, "a table from hugetab.tabulate")
    elif not earlier:
        raise InputError(f"{kind} takes the result of fit or search, not None.")
    for result in earlier.values():
        _expect(result, Fit if kind == "compare" else (Fit, Posterior), kind, "the result of fit or search")
    if options.get("offset"):
        options = {**options, "offset": files.absolute(options["offset"])}
    return _announce(take(kind, table, parse(STEP_OPTIONS[kind], dict(options)), earlier))


def tabulate(
    data: Any,
    variables: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    missing: str | Sequence[str] = "level",
    missing_labels: Sequence[str] = (),
    structural_zeros: Sequence[Mapping[str, Any]] = (),
    **input_options: Any,
) -> Table:
    """Count files, a pandas, Polars, Arrow or Dask frame, or an array of counts, into a table.

    `missing` is "level", "drop" or "model"; `missing_labels` is the analysis file's `input.missing`. Every other
    key of `input` is a keyword here.
    """
    if not isinstance(missing, str):
        missing, missing_labels = "level", [*missing, *missing_labels]
    given = input_options | {"missing": missing_labels, "path": data if _is_paths(data) else None}
    settings = {"input": given, "variables": variables, "missing": missing, "structural_zeros": structural_zeros}
    options = parse(TableOptions, settings)
    if _is_paths(data):
        sources = discover(options.input, roles.named_columns(options))
        return _announce(tabulating.tabulate_files(sources, roles.resolve(options, sources)))
    if frames.is_array(data):
        data, options = frames.from_array(data, options)
    source, pieces = frames.open_frame(data)
    parts = [Part(source, spec, handle) for spec, handle in pieces]
    return _announce(tabulating.tabulate([source], parts, roles.resolve(options, [source])))


def fit(table: Table, model: str | Sequence[Sequence[str]], *, warm_start: Fit | None = None, **options: Any) -> Fit:
    """Fit a log-linear model, given as a formula or a list of generators."""
    return _run("fit", table, {"model": model, **options}, {"warm_start": warm_start})


def search(table: Table, **options: Any) -> Fit:
    """Search for a model, and fit the one found."""
    return _run("search", table, options)


def collapse(table: Table, *, fit: Fit | None = None, **options: Any) -> Result:
    """Merge levels at the least loss. The result's `table` is the collapsed one; `fit` serves within="neighbours"."""
    return _run("collapse", table, options, {"fit": fit})


def compare(fits: Fit | Sequence[Fit] | Mapping[str, Fit], *more: Fit) -> Result:
    """Test nested fits against one another, smallest first. A mapping names them."""
    listed = [*(fits if isinstance(fits, Sequence) else [fits]), *more]
    named = dict(fits) if isinstance(fits, Mapping) else {f"fit {k + 1}": one for k, one in enumerate(listed)}
    return _run("compare", None, {"fits": list(named)}, named)


def estimate(fit: Fit, of: str, **options: Any) -> Result:
    """Probabilities such as "A + B | C" with errors and intervals; for two variables, their odds ratios too."""
    return _run("estimate", None, {"of": of, **options}, {"fit": fit})


def predict(fit: Fit, of: str | Sequence[str], data: Any = None, **options: Any) -> Result:
    """For each row of `data` (files or a frame; default: the input), the distribution of some variables."""
    if data is None or _is_paths(data):
        return _run("predict", None, {"of": of, "data": data, **options}, {"fit": fit})
    _expect(fit, Fit, "predict", "the result of fit or search")
    return _announce(predicting.predict(fit, parse(PredictOptions, {"of": of, **options}), data))


def score(fit: Fit, data: Any = None, **options: Any) -> Result:
    """The mean log-likelihood and pseudo-log-likelihood of `data` (files or a frame; default: the input)."""
    if data is None or _is_paths(data):
        return _run("score", None, {"data": data, **options}, {"fit": fit})
    _expect(fit, (Fit, Posterior), "score", "the result of fit or search")
    return _announce(scoring.score(fit, parse(ScoreOptions, options), data))


def impute(table: Table | Fit | Posterior, fit: Fit | Posterior | None = None, **options: Any) -> Result:
    """Fill the gaps. Pass a table for chained equations, or a fit or posterior to draw from it."""
    if isinstance(table, Fit | Posterior):
        return _run("impute", (table.fit if isinstance(table, Posterior) else table).table, options, {"fit": table})
    return _run("impute", table, options, {"fit": fit})


def synthesize(fit: Fit | Posterior, rows: int | None = None, **options: Any) -> Result:
    """Draw synthetic rows from a fit, or from one draw of a posterior."""
    return _run("synthesize", None, {"rows": rows, **options}, {"fit": fit})


def posterior(fit: Fit, **options: Any) -> Posterior:
    """Simulate the posterior of a fit's parameters."""
    return _run("posterior", None, options, {"fit": fit})


def pool(estimates: Any, standard_errors: Any, df: float | None = None) -> pd.DataFrame:
    """Rubin's rules for estimates made on each imputed copy: a row for each copy, a column for each quantity.

    `df` is the degrees of freedom that complete data would have had; None means very many.
    """
    names = pd.DataFrame(estimates).columns
    try:
        values, errors = pd.DataFrame(estimates), pd.DataFrame(standard_errors)
        errors = errors[names] if set(errors.columns) == set(names) else errors
        arrays = values.to_numpy(float), errors.to_numpy(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"pool takes tables of numbers: {error}.") from None
    if values.shape != errors.shape or len(values) < 2 or (arrays[1] < 0).any() or (df is not None and df <= 0):
        raise InputError(
            "pool needs, from two or more copies, estimates and standard errors (not negative) of the "
            "same shape, and a df above 0."
        )
    pooled = rubin(*arrays, df)
    found = frame(np.array(names), pooled.estimate, pooled.se, pooled.df)
    return found.assign(df=pooled.df, missing_information=pooled.missing_information)


def save(what: Table | Result, folder: str | os.PathLike[str]) -> None:
    """Write a table or a result to a folder, as a run does."""
    _expect(what, (Table, Result), "save", "a table or a result")
    if isinstance(what, Table):
        stored_tables.save(what, files.absolute(folder))
    else:
        stored.save(what, files.absolute(folder))


def load(folder: str | os.PathLike[str], table: Table | None = None) -> Any:
    """Open a saved table or step. A fit needs its `table` only for steps that go back to the data."""
    path = files.absolute(folder).removesuffix("/model.json")
    if files.exists(files.join(path, stored_tables.MANIFEST)):
        return stored_tables.load(path)
    return stored.load(path, table)


def figures(result: Result) -> dict[str, Any]:
    """The report's figures for one result, as Matplotlib figures by name."""
    from hugetab.reporting.figures import figures_of

    _expect(result, Result, "figures", "the result of a step")
    return figures_of(result)
