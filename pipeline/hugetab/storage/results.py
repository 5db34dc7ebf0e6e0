"""A stored result: a folder of CSV files for people, and under `_state` the exact copies that `load` reads."""

from typing import Any
from zipfile import BadZipFile

import pyarrow as pa

from hugetab import files
from hugetab.errors import InputError, is_storage_fault, redact
from hugetab.fitting.result import Fit
from hugetab.incomplete.fit import without_blanks
from hugetab.incomplete.posterior import Posterior
from hugetab.reporting import graph_files
from hugetab.results import Result, plain
from hugetab.storage import draws, models, tables
from hugetab.storage.spreadsheet import write_csv
from hugetab.tables.dataset import Dataset, read_part, write_part
from hugetab.tables.table import Table

MANIFEST = "result.json"


def save(result: Result, folder: str) -> None:
    path, state = files.join(folder, MANIFEST), files.join(folder, "_state")
    earlier = files.read_json(path)["datasets"] if files.exists(path) else {}
    for name, frame in result.frames.items():
        write_csv(files.join(folder, f"{name}.csv"), frame)
        write_part(
            files.join(state, f"{name}.parquet"), None, pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
        )
    manifest: dict[str, Any] = {
        "kind": result.kind,
        "summary": result.summary,
        "warnings": result.warnings,
        "frames": list(result.frames),
        "datasets": {name: dataset.write(files.join(folder, name)) for name, dataset in result.datasets.items()},
    }
    if isinstance(result, Fit):
        manifest["fit"] = models.save(result, folder)
        files.write(files.join(folder, "graph.graphml"), graph_files.graphml(result))
        files.write(files.join(folder, "graph.dot"), graph_files.dot(result))
    elif isinstance(result, Posterior):
        draws.save(result.samples, result.frames, folder)
        models.write_arrays(files.join(state, "betas.npz"), betas=result.betas)
        save(result.fit, files.join(state, "fit"))
    elif result.table is not None:
        tables.save(result.table, files.join(folder, "table"))
        manifest["table"] = True
    files.write_json(path, plain(manifest), indent=None)
    for name, parts in earlier.items():
        for part in set(parts) - set(manifest["datasets"].get(name, ())):
            files.remove(files.below(folder, f"{name}/{part}"))


def load(folder: str, table: Table | None = None, with_table: bool = True) -> Result:
    """`table` is given to a fit as its data. Without `with_table`, a table that the step handed on is not read."""
    if not files.exists(files.join(folder, MANIFEST)):
        raise InputError(
            f"{redact(folder)} holds no saved table or step. Give a folder such as results/table or results/fit."
        )
    try:
        return _load(folder, table, with_table)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, EOFError, pa.ArrowException, BadZipFile) as error:
        if is_storage_fault(error):
            raise
        raise InputError(
            f"{redact(folder)} is incomplete or damaged ({redact(repr(error))}). Run the analysis again."
        ) from None


def _load(folder: str, table: Table | None, with_table: bool) -> Result:
    stored, state = files.read_json(files.join(folder, MANIFEST)), files.join(folder, "_state")
    common = {
        "kind": stored["kind"],
        "summary": stored["summary"],
        "warnings": tuple(stored["warnings"]),
        "frames": {name: read_part(files.below(state, f"{name}.parquet")).to_pandas() for name in stored["frames"]},
        "datasets": {
            name: Dataset([files.below(folder, f"{name}/{p}") for p in parts])
            for name, parts in stored["datasets"].items()
        },
    }
    if "fit" in stored:
        fitted, covariance = models.load(folder, stored["fit"])
        fit = Fit(**common, fitted=fitted, stored_covariance=covariance, table=table)
        if table is not None:
            data = without_blanks(fit.data("load"))
            if (data.domain, data.digest) != (fitted.domain, fitted.digest):
                raise InputError(f"{redact(folder)} was fitted to another table than the one given.")
        return fit
    if stored["kind"] == "posterior":
        source, betas = (
            load(files.join(state, "fit"), table),
            models.read_arrays(files.join(state, "betas.npz"))["betas"],
        )
        assert isinstance(source, Fit)
        return Posterior(**common, fit=source, betas=betas, samples=draws.load(folder))
    return Result(
        **common, table=tables.load(files.join(folder, "table")) if stored.get("table") and with_table else None
    )
