"""A stored result: a folder of CSV files for people, and under `_state` the exact copies that `load` reads."""

from collections.abc import Callable
from zipfile import BadZipFile

import pyarrow as pa
import yaml

from hugetab import files, notices
from hugetab.bayes.result import Posterior
from hugetab.collapsing.result import Collapse
from hugetab.continuous.result import Gaussian
from hugetab.errors import InputError, is_storage_fault, redact
from hugetab.fitting.result import Fit
from hugetab.plain import Json, plain
from hugetab.results import Result
from hugetab.storage import draws, graph_files, models, tables
from hugetab.storage.spreadsheet import write_csv
from hugetab.tables.dataset import Dataset, read_part, write_part
from hugetab.tables.gaps import without_blanks
from hugetab.tables.table import Table

MANIFEST = "result.json"
ClassOf = Callable[[str], type[Result]]  # from the kind of a step to the class of its result


def save(result: Result, folder: str) -> None:
    path, state = files.join(folder, MANIFEST), files.join(folder, "_state")
    earlier = files.read_json(path)["datasets"] if files.exists(path) else {}
    for name, frame in result.frames.items():
        write_csv(files.join(folder, f"{name}.csv"), frame)
        exact = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
        write_part(files.join(state, f"{name}.parquet"), None, exact)
    manifest: dict[str, Json] = {
        "kind": result.kind,
        "summary": result.summary,
        **notices.to_json(result.notices),
        "frames": list(result.frames),
        "datasets": {name: dataset.write(files.join(folder, name)) for name, dataset in result.datasets.items()},
    }
    if isinstance(result, Fit | Gaussian):
        files.write(files.join(folder, "graph.graphml"), graph_files.graphml(result))
        files.write(files.join(folder, "graph.dot"), graph_files.dot(result))
    if isinstance(result, Fit):
        manifest["fit"] = models.save(result, folder)
    elif isinstance(result, Posterior):
        draws.save(result.samples, result.frames, folder)
        models.write_arrays(files.join(state, "betas.npz"), betas=result.betas)
        save(result.fit, files.join(state, "fit"))
    elif result.table is not None:
        tables.save(result.table, files.join(folder, "table"))
        manifest["table"] = True
    if isinstance(result, Collapse):
        setting = {"variables": result.variables}
        block = yaml.safe_dump(setting, sort_keys=False, allow_unicode=True, default_flow_style=None)
        files.write(files.join(folder, "variables.yaml"), block)
    files.write_json(path, plain(manifest), indent=None)
    for name, parts in earlier.items():
        for part in set(parts) - set(manifest["datasets"].get(name, ())):
            files.remove(files.below(folder, f"{name}/{part}"))


def load_table(folder: str) -> Table:
    """The one that a saved step handed on."""
    return tables.load(files.join(folder, "table"))


def load(folder: str, class_of: ClassOf, table: Table | None = None, with_table: bool = True) -> Result:
    """`table` is given to a fit as its data. Without `with_table`, a table that the step handed on is not read."""
    if not files.exists(files.join(folder, MANIFEST)):
        raise InputError(
            f"{redact(folder)} holds no saved table or step. Give a folder such as results/table or results/fit."
        )
    try:
        return _load(folder, class_of, table, with_table)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, EOFError, pa.ArrowException, BadZipFile) as error:
        if is_storage_fault(error):
            raise
        raise InputError(
            f"{redact(folder)} is incomplete or damaged ({redact(repr(error))}). Run the analysis again."
        ) from None


def _load(folder: str, class_of: ClassOf, table: Table | None, with_table: bool) -> Result:
    stored, state = files.read_json(files.join(folder, MANIFEST)), files.join(folder, "_state")
    kind = class_of(stored["kind"])
    fields = {
        "summary": stored["summary"],
        "notices": notices.from_json(stored),
        "frames": {name: read_part(files.below(state, f"{name}.parquet")).to_pandas() for name in stored["frames"]},
        "datasets": {
            name: Dataset([files.below(folder, f"{name}/{part}") for part in parts])
            for name, parts in stored["datasets"].items()
        },
    }
    if issubclass(kind, Fit):
        fields |= models.load(folder, stored["fit"]) | {"table": table}
        fields["reading"] = fields["reading"] or (table.records.rules() if table and table.records else None)
    elif issubclass(kind, Posterior):
        fields["fit"] = load(files.join(state, "fit"), class_of, table)
        fields["betas"] = models.read_arrays(files.join(state, "betas.npz"))["betas"]
        fields["samples"] = draws.load(folder)
    else:
        fields["table"] = load_table(folder) if stored.get("table") and with_table else None
    result = kind(**fields)
    if isinstance(result, Fit) and table is not None:
        data = without_blanks(result.data("load"))
        if (data.domain, data.digest) != (result.fitted.domain, result.fitted.digest):
            raise InputError(f"{redact(folder)} was fitted to another table than the one given.")
    return result
