"""Checking an analysis against the heads of its input files, before any work."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from hugetab import files
from hugetab.errors import InputError, position, redact
from hugetab.options import TableOptions
from hugetab.reading import roles
from hugetab.reading.discover import discover
from hugetab.reading.source import Source, fold
from hugetab.steps.step import Outline
from hugetab_flows.analysis import Analysis, Planned
from hugetab_flows.publishing import refuse_unsuitable_kind
from hugetab_flows.yaml_text import Place

Check = tuple[Place, Callable[[], object]]


@dataclass(frozen=True)
class Checked:
    sources: list[Source]
    options: TableOptions
    as_given: TableOptions  # before its variables were spelt out
    has_table: bool


def _exists(path: str) -> None:
    if not files.exists(path) and "*" not in path:
        raise InputError(f"{redact(path)} does not exist. The path is relative to the analysis file.")


def _step_checks(steps: Sequence[Planned], names: Sequence[str]) -> Iterator[Check]:
    fitted: dict[str, Sequence[str]] = {}  # the variables of each fit, since later steps can ask only of those
    for step in steps:
        outline = Outline(names, fitted[step.needs[0]] if step.needs else names)
        for key, check in step.record.checks(step.options, outline):
            yield (*step.place, key), check
        for key in step.options.file_options():
            yield from ((step.place, partial(_exists, path)) for path in step.options.paths(key))
        fitted[step.name] = names
        with suppress(InputError):  # one of the checks has reported it
            fitted[step.name] = step.record.variables(step.options, outline)


def _run(analysis: Analysis, checks: Iterator[Check]) -> None:
    faults = []
    for place, check in checks:
        try:
            check()
        except InputError as error:
            faults.append(analysis.fault(place, error))
    if faults:
        raise InputError("\n".join(faults[:20]))


def _column_checks(options: TableOptions, sources: Sequence[Source]) -> Iterator[Check]:
    given = options.input
    wanted: list[tuple[Place, str | None]] = [
        (("input", key), getattr(given, key)) for key in ("count", "weight", "strata", "psu")
    ]
    wanted += [
        (("input", key, name), name) for key in ("where", "exclude", "fill_down") for name in getattr(given, key)
    ]
    wanted += [
        (("variables", name), name) for name, variable in (options.variables or {}).items() if not variable.latent
    ]
    for place, name in wanted:
        if name:
            yield place, partial(lambda column: [source.column(column) for source in sources], name)


def validate(analysis: Analysis) -> Checked:
    settings = analysis.settings
    _run(analysis, iter([(("output",), partial(refuse_unsuitable_kind, settings.output))]))
    options = TableOptions.model_construct(**{key: getattr(settings, key) for key in TableOptions.model_fields})
    try:
        sources = discover(options.input, roles.named_columns(options))
    except InputError as error:
        raise InputError(analysis.fault(("input", "path"), error)) from None
    _run(analysis, _column_checks(options, sources))
    own = {step.place: step.record.own_columns(step.options) for step in analysis.steps if step.record.own_columns}
    _run(
        analysis, ((place, partial(s.column, name)) for place, names in own.items() for name in names for s in sources)
    )
    as_given, options = options, roles.resolve(options, sources)
    has_table = not own or len(own) < len(analysis.steps)
    if has_table and not as_given.variables:
        numeric = {fold(name) for names in own.values() for name in names}
        variables = {
            name: variable for name, variable in (options.variables or {}).items() if fold(name) not in numeric
        }
        options = roles.resolve(options.model_copy(update={"variables": variables}), sources) if numeric else options
    names = list(options.variables or {})

    def checks() -> Iterator[Check]:
        for k, block in enumerate(options.structural_zeros):
            yield from ((("structural_zeros", k, name), partial(position, name, names)) for name in block)
        yield from _step_checks(analysis.steps, names)
        known = [*names, *(name for columns in own.values() for name in columns)]
        yield from ((("report", "outcome"), partial(position, name, known)) for name in settings.report.outcome)

    _run(analysis, checks())
    return Checked(sources, options, as_given, has_table)
