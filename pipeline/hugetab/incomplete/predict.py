"""The distribution of some variables given whatever each row holds, and each row's likelihood."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError, some
from hugetab.fitting.result import Fit, Fitted
from hugetab.incomplete.fit import IMPUTE_INSTEAD
from hugetab.models import formula
from hugetab.models.design import Features
from hugetab.models.evidence import Evidence, TreeFeatures
from hugetab.options import InputOptions, PredictOptions, TableOptions, VariableOptions
from hugetab.reading import frames
from hugetab.reading.discover import discover
from hugetab.reading.pieces import Part
from hugetab.reading.records import Records, Rows, stream
from hugetab.reading.tabulate import split_files
from hugetab.results import Result, grid
from hugetab.tables.columns import free_name
from hugetab.tables.dataset import Dataset
from hugetab.tables.domain import Scope, with_gaps

MOST_COLUMNS = 5000


def _predict(fitted: Fitted, scopes: Sequence[Scope], number: int, batches: Iterator[Rows]) -> pa.Table | None:
    domain, beliefs = fitted.domain, fitted.beliefs("prediction", IMPUTE_INSTEAD, scopes)
    evidence, features = (
        Evidence(beliefs, with_gaps(domain)),
        TreeFeatures(beliefs.tree, Features.of_cells(domain.shape, scopes)),
    )
    names = [
        ":".join(f"{domain.names[v]}[{domain[v].levels[x]}]" for v, x in zip(scope, cell, strict=True))
        for scope in scopes
        for cell in grid(tuple(domain.shape[v] for v in scope)).T
    ]
    tables = []
    for rows in batches:
        shares, logs = evidence.means(rows.codes, features)
        table, impossible = rows.table, ~np.isfinite(logs)
        for name, values in [*zip(names, shares.T, strict=True), ("loglik", logs)]:
            table = table.append_column(free_name(name, table.column_names), pa.array(values, mask=impossible))
        tables.append(table)
    return pa.concat_tables(tables, promote_options="permissive") if tables else None


def _account(table: pa.Table | None) -> tuple[int, int] | None:
    return None if table is None else (len(table), table.columns[-1].null_count)


def _new_records(fit: Fit, data: Any, warnings: list[str]) -> Records:
    """Other rows, read by the rules of the fit's input. A variable that has no column there is unobserved."""
    domain, records = fit.fitted.domain, fit.table.records if fit.table else None
    records = records or Records((), TableOptions(input=InputOptions()))
    reading: dict[str, Any] = {
        "where": {},
        "count": None,
        "weight": None,
        "strata": None,
        "psu": None,
        "replicates": [],
    }
    given = records.options.input.model_copy(update=reading | {"blank_rows": "keep"})
    if isinstance(data, list):
        sources = discover(given.model_copy(update={"path": data}), domain.names)
        parts = split_files(sources)
    else:
        source, pieces = frames.open_frame(data)
        sources, parts = [source], [Part(source, spec, handle) for spec, handle in pieces]
    observed = [variable.name for variable in domain.variables if not variable.latent]
    present = [name for name in observed if any(source.find(name) for source in sources)]
    if not present:
        raise InputError(f"{sources[0].name} has none of the fit's variables ({some(observed)}). Check `data`.")
    if absent := [name for name in observed if name not in present]:
        warnings.append(f"The rows to predict for have no column {some(absent)}; those were taken as unobserved.")
    declared = records.options.variables or {}
    variables = {name: declared.get(name, VariableOptions()) for name in present}
    options = records.options.model_copy(update={"input": given, "variables": variables, "missing": "model"})
    return Records(parts, options, renamed=records.renamed)


def predict(fit: Fit, options: PredictOptions, data: Any = None) -> Result:
    fitted, warnings = fit.fitted, list[str]()
    queries = [
        formula.parse_query(text, fitted.domain.names)
        for text in ([options.of] if isinstance(options.of, str) else options.of)
    ]
    if not queries or any(given for _, given in queries):
        raise InputError("predict: name the variables in `of`, without |. It conditions on all that each row holds.")
    scopes = list(dict.fromkeys(tuple(sorted(asked)) for asked, _ in queries))
    if (columns := sum(np.prod([float(fitted.domain.shape[v]) for v in scope]) for scope in scopes)) > MOST_COLUMNS:
        raise InputError(
            f"predict: that is {columns:,.0f} columns, past the limit of {MOST_COLUMNS:,}. "
            "List the variables, or use `impute`."
        )
    fitted.beliefs("prediction", IMPUTE_INSTEAD, scopes)
    job, domain = partial(_predict, fitted, scopes), with_gaps(fitted.domain)
    if data is not None or options.data:
        parts = _new_records(fit, options.data if data is None else data, warnings).submit(domain, job)
    else:
        table = fit.table if fit.table and fit.table.records else fit.data("predict without `data`")
        parts = stream(table, domain, job)
    accounts = tasks.gather([tasks.submit(_account, part) for part in parts])
    rows, impossible = np.sum([(0, 0), *filter(None, accounts)], axis=0)
    if not rows:
        raise InputError("predict: `data` has no rows. Check the file.")
    if impossible:
        warnings.append(
            f"The fit gives {impossible:,} row(s) no chance, so their predictions are empty. Set `flatten` in the fit."
        )
    dataset = Dataset([part for part, account in zip(parts, accounts, strict=True) if account])
    summary = {"of": [fitted.domain.named(scope) for scope in scopes], "rows": rows, "impossible": impossible}
    return Result(kind="predict", summary=summary, warnings=tuple(warnings), datasets={"predictions": dataset})
