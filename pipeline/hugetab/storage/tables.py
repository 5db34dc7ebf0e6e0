"""A stored table: Parquet files of labelled cells, and a manifest that Parquet readers pass over."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from hugetab import files, notices
from hugetab.cluster import tasks
from hugetab.errors import InputError, is_storage_fault, redact
from hugetab.plain import Json, plain
from hugetab.reading import values
from hugetab.reading.records import rules_from_json, rules_to_json
from hugetab.tables.cells import Cells
from hugetab.tables.columns import free_name, labelled
from hugetab.tables.dataset import Dataset, read_part
from hugetab.tables.domain import Domain, Variable
from hugetab.tables.table import Survey, Table, assemble, average

MANIFEST = "_table.json"
FAILURES = "_failures.csv"


def _with_clusters(domain: Domain, clusters: int) -> Domain:
    if not clusters:
        return domain
    return Domain((*domain.variables, Variable(free_name("cluster", domain.names), tuple(map(str, range(clusters))))))


def _to_arrow(domain: Domain, columns: Sequence[str], cells: Cells) -> pa.Table:
    return pa.table(
        labelled(domain, cells.codes()) | dict(zip(columns, np.ascontiguousarray(cells.values.T), strict=True))
    )


def _from_parquet(domain: Domain, columns: Sequence[str], path: str) -> Cells:
    try:
        rows, codes = read_part(path, domain.names), []
        for variable in domain.variables:
            column = values.encode(rows[variable.name])
            codes.append(
                np.array([variable.codes[label] for label in column.distinct.to_pylist()], np.int32)[column.indices]
            )
        return Cells.from_codes(
            np.array(codes), np.column_stack([rows[name].to_numpy() for name in columns]), domain.layout
        )
    except (OSError, KeyError, pa.ArrowException) as error:
        if is_storage_fault(error):
            raise
        raise InputError(f"{redact(path)} is missing or damaged ({error}). Run the analysis again.") from None


def save(table: Table, folder: str) -> None:
    survey, domain = table.survey, table.domain
    names = [
        "count",
        *(["weight_squares", "units", *(f"replicate_{k + 1}" for k in range(survey.replicates))] if survey else []),
    ]
    split = survey.split if survey else None
    clusters, columns = split.domain.shape[-1] if split else 0, [free_name(name, domain.names) for name in names]
    job = partial(_to_arrow, _with_clusters(domain, clusters), columns)
    earlier = (
        files.read_json(files.join(folder, MANIFEST))["parts"] if files.exists(files.join(folder, MANIFEST)) else []
    )
    parts = Dataset((split or table).chunks).write(folder, job)
    for k, copy in enumerate(table.copies):
        save(copy, files.join(folder, "_copies", str(k + 1)))
    failures = table.failures.write(files.join(folder, "_failures")) if table.failures else []
    if table.failures:
        table.failures.write(files.join(folder, FAILURES))
    else:
        files.remove(files.join(folder, FAILURES))
        files.remove(files.join(folder, "_failures"))
    manifest = {
        "domain": domain.to_json(),
        "total": table.total,
        "cells": (split or table).occupied,
        "columns": columns,
        "clusters": clusters,
        "survey": survey and {key: value for key, value in vars(survey).items() if key != "split"},
        "copies": len(table.copies),
        "parts": parts,
        "failures": failures,
        "notes": table.notes,
        "reading": rules_to_json(table.records),
        **notices.to_json(table.notices),
    }
    files.write_json(files.join(folder, MANIFEST), plain(manifest), indent=None)
    for name in set(earlier) - set(parts):
        files.remove(files.below(folder, name))


def load(folder: str) -> Table:
    stored = files.read_json(files.join(folder, MANIFEST))
    records = rules_from_json(stored.get("reading"))
    if stored["copies"]:
        copies = [load(files.join(folder, "_copies", str(k + 1))) for k in range(stored["copies"])]
        return replace(average(copies), records=records)
    domain, facts = Domain.from_json(stored["domain"]), stored["survey"]
    wide = _with_clusters(domain, stored["clusters"])
    design: dict[str, Json] = {key: tuple(x) if isinstance(x, list) else x for key, x in (facts or {}).items()}
    survey = Survey(**design) if design else None
    pieces = [
        tasks.submit(partial(_from_parquet, wide, stored["columns"], files.below(folder, name)))
        for name in stored["parts"]
    ]
    table = assemble(domain, wide, pieces, stored["cells"], survey)
    if not np.isclose(table.total, stored["total"], rtol=1e-9):
        raise InputError(
            f"{redact(folder)} holds {table.total:g} units, not the {stored['total']:g} that were saved. "
            "Run the analysis again."
        )
    if listed := stored.get("failures"):
        table = replace(table, failures=Dataset([files.below(folder, f"_failures/{name}") for name in listed]))
    return replace(table, records=records, notes=stored["notes"], notices=notices.from_json(stored))
