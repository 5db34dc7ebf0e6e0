"""Running an analysis file, and writing the report, from Python."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from hugetab import files
from hugetab.api.calling import expect
from hugetab.api.types import Path
from hugetab.cluster.threads import blas_threads
from hugetab.collapsing.result import Collapse
from hugetab.continuous.result import Gaussian
from hugetab.errors import InputError, position
from hugetab.fitting.result import Fit
from hugetab.notices import Placed
from hugetab.options import InputOptions, TableOptions
from hugetab.plain import Json, plain
from hugetab.reading.records import Records
from hugetab.reading.source import Source
from hugetab.results import Result
from hugetab.steps.catalogue import STEPS
from hugetab.tables.table import Table


def run(path: Path) -> dict[str, Result]:
    """Run an analysis file as ``hugetab run --direct`` does, without Prefect.

    Parameters
    ----------
    path
        The analysis file. Its output folder is written, and what is saved there already is used again.

    Returns
    -------
    dict
        The result of each step, by its name. Fits have their table, unless the file asks for a cluster.

    Examples
    --------
    >>> import hugetab, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = pathlib.Path(name)
    ...     _ = (folder / "a.csv").write_text("sex,works\\nf,yes\\nf,no\\nm,yes\\nm,no\\nm,yes\\n")
    ...     _ = (folder / "a.yaml").write_text("{input: a.csv, steps: [fit: {model: sex + works}]}")
    ...     hugetab.run(folder / "a.yaml")["fit"].df
    1
    """
    from hugetab_flows.run import run_file

    expect(path, (str, os.PathLike), "run", "the path of an analysis file")
    return run_file(os.fspath(path))


def _named(results: Result | Iterable[Result] | Mapping[str, Result]) -> dict[str, Result]:
    expect(results, (Result, Iterable), "report", "results, in a list or by name")
    listed = list(
        results.values() if isinstance(results, Mapping) else [results] if isinstance(results, Result) else results
    )
    if not listed:
        raise InputError("report needs at least one result.")
    names, uses = [], Counter[str]()
    for result in listed:
        expect(result, Result, "report", "the results of steps")
        uses[result.kind] += 1
        names.append(result.kind if uses[result.kind] == 1 else f"{result.kind} {uses[result.kind]}")
    return dict(zip(map(str, results) if isinstance(results, Mapping) else names, listed, strict=True))


def _as_read(results: Iterable[Result]) -> Table | None:
    """The one table that the results were made from, if they have it."""
    tables = [result.table for result in results if result.table is not None and "left_out" in result.table.notes]
    return tables[0] if len({table.digest for table in tables}) == 1 else None


def report(
    results: Result | Iterable[Result] | Mapping[str, Result],
    path: Path,
    *,
    title: str | None = None,
    description: str | None = None,
    min_count: int = 0,
    outcome: str | Sequence[str] = (),
) -> None:
    """Write the report on some results, as one page that needs no network.

    Parameters
    ----------
    results
        In a list; or by name, as `run` gives them. A fit shows its findings only if it has its table.
    path
        Of the HTML file.
    title, description
        Its heading, and a sentence or two on what the data is.
    min_count
        Leave cells with fewer records than this out of the page.
    outcome
        The variable, or variables, that the findings are about.

    Examples
    --------
    >>> import hugetab, numpy as np, os, tempfile
    >>> fit = hugetab.fit(hugetab.tabulate(np.array([[50, 20], [30, 90]])), "V1*V2")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hugetab.report([fit], os.path.join(folder, "page.html"), title="Two questions")
    ...     os.listdir(folder)
    ['page.html']
    """
    from hugetab.reporting.labels import Labels, labels_of
    from hugetab.reporting.page import Chapter, Page, render
    from hugetab.reporting.pairs import pairs_of

    named = _named(results)
    if not isinstance(min_count, int) or min_count < 0:
        raise InputError(f"min_count is a whole number of units, not {min_count!r}.")
    outcomes = [outcome] if isinstance(outcome, str) else list(outcome)
    modelled = [node.name for result in named.values() if isinstance(result, Fit | Gaussian) for node in result.nodes]
    for name in outcomes:
        position(name, modelled)
    table = _as_read(named.values())
    records = table.records if table and isinstance(table.records, Records) else None
    options = records.options if records else TableOptions(input=InputOptions())
    labels = labels_of(records.parts[0].source if records and records.has_rows else Source(""), options)
    labels = reduce(Labels.after, (x for x in named.values() if isinstance(x, Collapse)), labels)
    chapters = []
    for name, result in named.items():
        with blas_threads(1):
            pairs = pairs_of(result, outcomes) if isinstance(result, Fit) and result.table is not None else []
        chapters.append(Chapter(name, result, STEPS[result.kind].finding(labels.apply(result)), pairs))
    placed = [Placed(None, one) for one in (table.notices if table else ())]
    placed += [Placed(name, one) for name, result in named.items() for one in result.notices]
    record: dict[str, Json] = {
        "inputs": table.notes["files"] if table else [],
        "settings": {"input": {"weight": options.input.weight}},
    }
    summary = plain({"table": table and table.summary, "run": record})
    page = Page(summary, chapters, placed, labels, "", title, description, min_count, outcomes)
    files.write(files.absolute(path), render(page))
