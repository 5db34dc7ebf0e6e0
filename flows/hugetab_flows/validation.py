"""Checking an analysis against the heads of its input files, before any work."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from hugetab import files
from hugetab.errors import InputError, position, redact
from hugetab.models import formula
from hugetab.options import TableOptions
from hugetab.reading import roles
from hugetab.reading.discover import discover
from hugetab.reading.source import Source
from hugetab_flows.analysis import Analysis, Step
from hugetab_flows.yaml_text import Place

Check = tuple[Place, Callable[[], Any]]


@dataclass(frozen=True)
class Input:
    sources: list[Source]
    options: TableOptions


def _exists(path: str) -> None:
    if not files.exists(path) and "*" not in path:
        raise InputError(f"{redact(path)} does not exist. The path is relative to the analysis file.")


def _step_checks(step: Step, names: Sequence[str], fitted: dict[str, list[str]]) -> Iterator[Check]:
    """`fitted` gathers the variables of each fit, since later steps can ask only of those."""
    options = step.options

    def known(key: str, listed: Any) -> Check:
        return (*step.place, key), lambda: [position(name, names) for name in listed]

    def note_variables() -> None:
        fitted[step.name] = [
            names[v] for v in sorted({v for term in formula.parse(options.model, names)[0] for v in term})
        ]

    fitted[step.name] = fitted[step.needs[0]] if step.kind == "posterior" else list(names)
    if step.kind == "fit":
        yield (*step.place, "model"), note_variables
    if step.kind == "search":
        yield from (known(key, [name for edge in getattr(options, key) for name in edge]) for key in ("keep", "forbid"))
        if options.start not in ("auto", "independence", "saturated"):
            yield (*step.place, "start"), partial(formula.parse, options.start, names)
    if step.kind in ("fit", "search"):
        yield known("nuggets", [name for nugget in options.nuggets for name in nugget.where])
    if step.kind == "collapse":
        yield from (known(key, getattr(options, key)) for key in ("fixed", "apart"))
    queries = getattr(options, "of", [])
    for text in [queries] if isinstance(queries, str) else queries:
        yield (*step.place, "of"), partial(formula.parse_query, text, fitted[step.needs[0]])
    for path in filter(None, [getattr(options, "offset", None), *getattr(options, "data", [])]):
        yield step.place, partial(_exists, path)


def _run(analysis: Analysis, checks: Iterator[Check]) -> None:
    found = []
    for place, check in checks:
        try:
            check()
        except InputError as error:
            found.append(analysis.fault(place, error))
    if found:
        raise InputError("\n".join(found[:20]))


def _column_checks(options: TableOptions, sources: Sequence[Source]) -> Iterator[Check]:
    given = options.input
    wanted: list[tuple[Place, str | None]] = [
        (("input", key), getattr(given, key)) for key in ("count", "weight", "strata", "psu")
    ]
    wanted += [(("input", "where", name), name) for name in given.where]
    wanted += [
        (("variables", name), name) for name, variable in (options.variables or {}).items() if not variable.latent
    ]
    for place, name in wanted:
        if name:
            yield place, partial(lambda column: [source.column(column) for source in sources], name)


def validate(analysis: Analysis) -> Input:
    settings = analysis.settings
    options = TableOptions.model_construct(**{key: getattr(settings, key) for key in TableOptions.model_fields})
    try:
        sources = discover(options.input, roles.named_columns(options))
    except InputError as error:
        raise InputError(analysis.fault(("input", "path"), error)) from None
    _run(analysis, _column_checks(options, sources))
    options = roles.resolve(options, sources)
    names, fitted = list(options.variables or {}), dict[str, list[str]]()

    def checks() -> Iterator[Check]:
        for k, block in enumerate(options.structural_zeros):
            yield from ((("structural_zeros", k, name), partial(position, name, names)) for name in block)
        for step in analysis.steps:
            yield from _step_checks(step, names, fitted)

    _run(analysis, checks())
    return Input(sources, options)
