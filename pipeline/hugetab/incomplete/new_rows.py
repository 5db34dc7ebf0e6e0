"""Rows other than those that were fitted, read by the rules of the fit's input."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hugetab.cluster import tasks
from hugetab.errors import InputError, some
from hugetab.fitting.result import Fit
from hugetab.options import InputOptions, TableOptions, VariableOptions
from hugetab.reading import frames
from hugetab.reading.discover import discover
from hugetab.reading.pieces import Part
from hugetab.reading.records import Job, Records, stream
from hugetab.reading.source import Source
from hugetab.reading.tabulate import split_files
from hugetab.tables.domain import with_gaps

_PLAIN: dict[str, Any] = {"where": {}, "strata": None, "psu": None, "replicates": [], "count": None, "weight": None}


def _for_scoring(fit: Fit, given: InputOptions, sources: Sequence[Source], warnings: list[str]) -> dict[str, Any]:
    """The count and the weight, where the rows have the columns that the fit's input had."""
    kept: dict[str, Any] = {}
    for role, column in (("count", given.count), ("weight", given.weight)):
        kept[role] = column if column and any(source.find(column) for source in sources) else None
        if column and not kept[role]:
            warnings.append(f"The fit's input has the {role} {column} and these rows do not, so each counts once.")
    if given.where:  # it is as likely to have set the training rows apart as to define the population
        warnings.append(
            f"The fit's input was filtered on {some(given.where)}, and these rows were not. If the filter should hold "
            "for them too, give only rows that pass it."
        )
    if not (fit.table and fit.table.records):
        warnings.append(
            "A loaded fit does not know how its input was read, so each row counts once, and no label is recoded or "
            "taken as missing. If that matters, load the fit with a freshly tabulated table."
        )
    return kept


def _records(fit: Fit, data: Any, is_scoring: bool, warnings: list[str]) -> Records:
    """A variable that has no column there is unobserved."""
    domain, records = fit.fitted.domain, fit.table.records if fit.table else None
    records = records or Records((), TableOptions(input=InputOptions()))
    given = records.options.input.model_copy(update=_PLAIN | ({} if is_scoring else {"blank_rows": "keep"}))
    if isinstance(data, list):
        sources: Sequence[Source] = discover(given.model_copy(update={"path": data}), domain.names)
        parts = split_files(sources)
    else:
        source, pieces = frames.open_frame(data)
        sources, parts = [source], [Part(source, spec, handle) for spec, handle in pieces]
    observed = [variable.name for variable in domain.variables if not variable.latent]
    present = [name for name in observed if any(source.find(name) for source in sources)]
    if not present:
        raise InputError(f"{sources[0].name} has none of the fit's variables ({some(observed)}). Check `data`.")
    if absent := [name for name in observed if name not in present]:
        purpose = "score" if is_scoring else "predict for"
        warnings.append(f"The rows to {purpose} have no column {some(absent)}; those were taken as unobserved.")
    if is_scoring:
        given = given.model_copy(update=_for_scoring(fit, records.options.input, sources, warnings))
    declared = records.options.variables or {}
    variables = {name: declared.get(name, VariableOptions()) for name in present}
    missing = "drop" if is_scoring and records.options.missing == "drop" else "model"
    options = records.options.model_copy(update={"input": given, "variables": variables, "missing": missing})
    return replace(Records(parts, options, renamed=records.renamed), takes_new_labels=is_scoring)


def submit_rows(fit: Fit, data: Any, step: str, job: Job, warnings: list[str]) -> list[tasks.Handle]:
    """Run a job on the rows of a frame or of a list of files; with None, on the fit's own. Any answer may be a gap."""
    domain = with_gaps(fit.fitted.domain)
    if data is not None:
        return _records(fit, data, step == "score", warnings).submit(domain, job)
    table = fit.table if fit.table and fit.table.records else fit.data(f"{step} without `data`")
    return stream(table, domain, job)
