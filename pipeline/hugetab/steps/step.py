"""The record of a step. Its function, its part of the analysis file and its page of the reference come from this."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Generic, Literal, NamedTuple, TypeVar

from hugetab.errors import InputError
from hugetab.options import FromFit, StepOptions
from hugetab.steps import notices

if TYPE_CHECKING:
    from hugetab.results import Result
    from hugetab.steps.given import Given
    from hugetab.tables.table import Table

Chosen = TypeVar("Chosen", bound=StepOptions)
Made = TypeVar("Made", bound="Result")


class Outline(NamedTuple):
    """What is known of the table before it is read."""

    names: Sequence[str]
    fitted: Sequence[str]  # the variables of the fit that the step starts from


class Check(NamedTuple):
    key: str  # the option at fault if `run` raises InputError
    run: Callable[[], object]


class Sources(NamedTuple):
    """The earlier steps whose results a step takes."""

    named: Sequence[str | None] = ()
    otherwise: Literal["none", "latest fit", "latest fit, if any"] = "none"
    posterior: Literal["refused", "allowed", "preferred"] = "refused"  # preferred: the fit's latest, if it has one


def named_or_latest(options: FromFit) -> Sources:
    return Sources([options.fit], "latest fit", "allowed")


def _options_given(options: StepOptions, names: Sequence[str], shape: Sequence[int]) -> str:
    given = options.model_dump(exclude_defaults=True, exclude={"seed", "fit", *options.file_options()})
    return ", ".join(f"{key} {value}" for key, value in given.items())


@dataclass(frozen=True, kw_only=True)
class Step(Generic[Chosen, Made]):
    kind: str
    options: type[Chosen]
    run: Callable[[Given, Chosen], Made]
    result: str  # where the class of the result is, as `module:name`
    finding: Callable[[Made], str]  # the result in a sentence or two
    allows_suppressed: bool = False  # its result still means something if it covers only the cells that are known
    allows_updated: bool = True  # it needs nothing of a fit but the model, which is all that `update` gives

    # The Python function
    arguments: Callable[..., Given]  # its parameters lead the function's, and its docstring is the function's
    positional: Sequence[str] = ()  # options that need no keyword
    not_in_python: Sequence[str] = ()

    # In an analysis file
    sources: Callable[[Chosen], Sources] = lambda options: Sources()  # what `arguments` is in Python
    provides: Literal["fit", "posterior"] | None = None  # what later steps may take from it
    # The variables of the fit that it provides.
    variables: Callable[[Chosen, Outline], Sequence[str]] = lambda options, outline: outline.fitted
    # What can be checked before any data is read. `run` must not count on it, since Python callers skip it.
    checks: Callable[[Chosen, Outline], Iterable[Check]] = lambda options, outline: ()
    # Its line in what `hugetab check` prints, from the variables' names and their numbers of levels.
    plan: Callable[[Chosen, Sequence[str], Sequence[int]], str] = _options_given
    refuse_early: Callable[[Table, Chosen], None] | None = None  # once its table is there, before earlier steps run
    # For a step that takes no table but reads the input: the columns that it names, which are then no variables.
    own_columns: Callable[[Chosen], Sequence[str]] | None = None
    # For a step that hands on a table: that table again, from the saved result, its folder, and the table before.
    hands_on: Callable[[Made, str, Table], Table] | None = None

    @property
    def result_class(self) -> type[Made]:
        return pkgutil.resolve_name(self.result)

    def take(self, given: Given, options: Chosen) -> Made:
        from hugetab.cluster.threads import blas_threads

        suppressed = max((domain.suppressed for domain in given.domains), default=0)
        if suppressed and not self.allows_suppressed:
            raise InputError(
                f"{self.kind} cannot be used on a table with suppressed counts. To take them for zeros, list their "
                "symbol under input.exclude for the count, not under input.missing."
            )
        if not self.allows_updated and any(one.kind == "update" for one in given.earlier.values()):
            raise InputError(f"{self.kind} cannot be used on an updated fit, which has no data. Name the fit itself.")
        with blas_threads(1):
            result = self.run(given, options)
        if suppressed:
            result = replace(result, notices=(*result.notices, notices.known_cells_only(suppressed)))
        return result
