"""The distribution of some variables given whatever each row holds, and each row's likelihood."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import draws
from hugetab.notices import Notice
from hugetab.queries import notices
from hugetab.queries.results import Prediction
from hugetab.tables.columns import free_name
from hugetab.tables.dataset import Dataset
from hugetab.tables.domain import Scope, with_gaps
from hugetab.tables.frames import grid
from hugetab.tables.rows import Rows, Submit
from hugetab.tables.sampling import generator
from hugetab.tables.template import Template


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
    names: Sequence[str], model: draws.GivenAnswers, number: int, batches: Iterator[Rows]
) -> _Predicted | None:
    rng, tables, drawn = generator(model.seed, number), [], 0
    for rows in batches:
        predicted = model.predict(rows.codes, rng)
        table, impossible = rows.table, ~np.isfinite(predicted.log_probability)
        for name, values in [
            *zip(names, predicted.probabilities.T, strict=True),
            ("loglik", predicted.log_probability),
        ]:
            table = table.append_column(free_name(name, table.column_names), pa.array(values, mask=impossible))
        tables.append(table)
        drawn += int(predicted.is_drawn.sum())
    return _Predicted(pa.concat_tables(tables, promote_options="permissive"), drawn) if tables else None


def _account(part: _Predicted | None) -> tuple[int, int, int] | None:
    return None if part is None else (len(part.rows), part.rows.columns[-1].null_count, part.drawn)


def _rows(part: _Predicted) -> pa.Table:
    return part.rows


def predict(
    fitted: Fitted, scopes: Sequence[Scope], submit: Submit, template: Template, seed: int, doubts: Sequence[Notice]
) -> Prediction:
    domain, doubts = fitted.domain, list(doubts)
    names = [
        ":".join(f"{domain.names[v]}[{domain[v].levels[x]}]" for v, x in zip(scope, cell, strict=True))
        for scope in scopes
        for cell in grid(tuple(domain.shape[v] for v in scope)).T
    ]
    model = draws.GivenAnswers(fitted, with_gaps(domain), seed, scopes=scopes)
    if not model.is_exact:
        total = draws.total_of(fitted, seed)
        model = replace(model, log_total=total.log, inference=fitted.inference(seed))
        doubts = total.notices + doubts
    parts = submit(partial(_predict, names, model))
    accounts = tasks.gather([tasks.submit(_account, part) for part in parts])
    rows, impossible, drawn = np.sum([(0, 0, 0), *filter(None, accounts)], axis=0).tolist()
    if not rows:
        raise InputError("predict: `data` has no rows. Check the file.")
    if impossible:
        doubts.append(notices.predictions_empty(impossible))
    if drawn:
        doubts.append(notices.predicted_by_gibbs(drawn))
    dataset = Dataset(
        [tasks.submit(_rows, part) for part, account in zip(parts, accounts, strict=True) if account], template
    )
    summary = {"of": [domain.named(scope) for scope in scopes], "rows": rows, "impossible": impossible}
    return Prediction(summary=summary, notices=tuple(doubts), datasets={"predictions": dataset})
