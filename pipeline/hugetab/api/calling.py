"""From a call in Python to a step."""

import inspect
import logging
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from typing import ParamSpec, TypeVar, cast

from hugetab import files
from hugetab.bayes.result import Posterior
from hugetab.errors import InputError, suggest
from hugetab.fitting.result import Fit
from hugetab.notices import Notice
from hugetab.options import UnknownKey, parse
from hugetab.steps.given import Given
from hugetab.steps.step import Chosen, Made, Step
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def spelling_checked(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """An unknown keyword is an InputError that names the nearest one, as in an analysis file."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        for key in keywords:
            if key not in names:
                raise InputError(f"{key}: {UnknownKey(key, suggest(key, names))}")
        return function(*arguments, **keywords)

    return checked


def as_paths(data: object) -> list[str] | None:
    """None for a frame or an array."""
    entries = data if isinstance(data, list | tuple) else [data]
    paths = [os.fspath(entry) for entry in entries if isinstance(entry, str | os.PathLike)]
    return paths if len(paths) == len(entries) else None


def announce(notices: Iterable[Notice]) -> None:
    for notice in notices:
        log.warning(notice.message)


def expect(value: object, kinds: type | tuple[type, ...], function: str, what: str) -> None:
    if not isinstance(value, kinds):
        given = "None" if value is None else f"a {type(value).__name__}"
        raise InputError(f"{function} takes {what}, not {given}.")


def _given(step: Step[Chosen, Made], values: Mapping[str, object]) -> Given:
    positional, keywords = list[object](), {}
    for name, parameter in inspect.signature(step.arguments).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            keywords[name] = values[name]
        elif parameter.kind is parameter.VAR_POSITIONAL:
            positional += cast(tuple[object, ...], values[name])
        else:
            positional.append(values[name])
    given = step.arguments(*positional, **keywords)
    if given.input and (paths := as_paths(given.input.data)) is not None:
        given = replace(given, input=given.input._replace(data=paths))
    if "table" in values:
        expect(given.current, Table, step.kind, "a table from hugetab.tabulate")
    for source in given.earlier.values():
        expect(source, Fit if step.kind == "compare" else (Fit, Posterior), step.kind, "the result of fit or search")
    return given


def call(step: Step[Chosen, Made], values: Mapping[str, object]) -> Made:
    """`values` holds every parameter of the step's function: those of `step.arguments`, and then the options."""
    given, leading = _given(step, values), inspect.signature(step.arguments).parameters
    options = {key: value for key, value in values.items() if key not in leading}
    for key, field in step.options.model_fields.items():
        if key in leading and field.is_required():  # in a file it names earlier steps, and here those are the results
            options[key] = list(given.earlier)
    frames = dict(given.frames)
    for key in step.options.file_options():
        if options[key] is None:
            continue
        if (paths := as_paths(options[key])) is None:
            frames[key] = options.pop(key)
        elif not isinstance(options[key], list | tuple):
            options[key] = files.absolute(paths[0]) if paths[0] else None
    result = step.take(replace(given, frames=frames), parse(step.options, options))
    announce(result.notices)
    return result
