"""The distribution of some variables given whatever each row holds, and each row's likelihood."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting import draws
from hugetab.fitting.result import Fit, Fitted
from hugetab.incomplete.new_rows import submit_rows
from hugetab.kernels import Array
from hugetab.models import formula
from hugetab.models.annealing import Sampler
from hugetab.models.completions import Completer
from hugetab.models.design import Features
from hugetab.models.evidence import Evidence, TreeFeatures
from hugetab.models.junction import TREE_CELLS, triangulate
from hugetab.options import PredictOptions
from hugetab.reading.records import Rows
from hugetab.results import Result, grid
from hugetab.tables.columns import free_name
from hugetab.tables.dataset import Dataset
from hugetab.tables.domain import Scope, with_gaps
from hugetab.tables.sampling import generator

MOST_COLUMNS = 5000
# From codes to each record's probabilities, its log-likelihood, and whether those rest on draws.
Predictor = Callable[[Array], tuple[Array, Array, Array]]


def _by_messages(fitted: Fitted, scopes: Sequence[Scope], part: int) -> Predictor:
    beliefs = fitted.beliefs("prediction", extra=scopes)
    evidence = Evidence(beliefs, with_gaps(fitted.domain))
    features = TreeFeatures(beliefs.tree, Features.of_cells(fitted.domain.shape, scopes))
    return lambda codes: (*evidence.means(codes, features), np.zeros(codes.shape[1], bool))


def _by_completions(
    fitted: Fitted, scopes: Sequence[Scope], sampler: Sampler, log_total: float, seed: int, part: int
) -> Predictor:
    completer, rng = Completer(sampler, with_gaps(fitted.domain)), generator(seed, part)
    features = Features.of_cells(fitted.domain.shape, scopes)

    def predictor(codes: Array) -> tuple[Array, Array, Array]:
        shares, log_mass, is_drawn = completer.means(codes, features, rng)
        return shares, log_mass - log_total, is_drawn

    return predictor


@dataclass(frozen=True)
class _Predicted:
    rows: pa.Table
    drawn: int

    @property
    def nbytes(self) -> int:
        return int(self.rows.nbytes)

    def __sizeof__(self) -> int:
        return self.nbytes


def _predict(
    names: Sequence[str], make: Callable[[int], Predictor], number: int, batches: Iterator[Rows]
) -> _Predicted | None:
    predictor, tables, drawn = make(number), [], 0
    for rows in batches:
        shares, logs, is_drawn = predictor(rows.codes)
        table, impossible = rows.table, ~np.isfinite(logs)
        for name, values in [*zip(names, shares.T, strict=True), ("loglik", logs)]:
            table = table.append_column(free_name(name, table.column_names), pa.array(values, mask=impossible))
        tables.append(table)
        drawn += int(is_drawn.sum())
    return _Predicted(pa.concat_tables(tables, promote_options="permissive"), drawn) if tables else None


def _account(part: _Predicted | None) -> tuple[int, int, int] | None:
    return None if part is None else (len(part.rows), part.rows.columns[-1].null_count, part.drawn)


def _rows(part: _Predicted) -> pa.Table:
    return part.rows


def _method(fitted: Fitted, scopes: Sequence[Scope], seed: int, warnings: list[str]) -> Callable[[int], Predictor]:
    """It makes the predictor for one part of the rows."""
    tree = triangulate(fitted.domain.shape, [*fitted.tree.cliques, *scopes])
    if not draws.is_tangled(fitted) and tree.cells <= TREE_CELLS:
        return partial(_by_messages, fitted, scopes)
    total = draws.total_of(fitted, seed)
    warnings += total.warnings
    return partial(_by_completions, fitted, scopes, draws.sampler_of(fitted, seed).sampler, total.log, seed)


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
    domain = fitted.domain
    names = [
        ":".join(f"{domain.names[v]}[{domain[v].levels[x]}]" for v, x in zip(scope, cell, strict=True))
        for scope in scopes
        for cell in grid(tuple(domain.shape[v] for v in scope)).T
    ]
    job = partial(_predict, names, _method(fitted, scopes, options.seed or 0, warnings))
    parts = submit_rows(fit, options.data or None if data is None else data, "predict", job, warnings)
    accounts = tasks.gather([tasks.submit(_account, part) for part in parts])
    rows, impossible, drawn = np.sum([(0, 0, 0), *filter(None, accounts)], axis=0)
    if not rows:
        raise InputError("predict: `data` has no rows. Check the file.")
    if impossible:
        warnings.append(
            f"The fit gives {impossible:,} row(s) no chance, so their predictions are empty. Set `flatten` in the fit."
        )
    if drawn:
        warnings.append(
            f"{drawn:,} row(s) leave too much open to be summed over exactly, so their predictions come from Gibbs "
            "sampling. Each of those probabilities has a Monte Carlo error, commonly of 0.01 to 0.04."
        )
    dataset = Dataset([tasks.submit(_rows, part) for part, account in zip(parts, accounts, strict=True) if account])
    summary = {"of": [fitted.domain.named(scope) for scope in scopes], "rows": rows, "impossible": impossible}
    return Result(kind="predict", summary=summary, warnings=tuple(warnings), datasets={"predictions": dataset})
