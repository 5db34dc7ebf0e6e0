"""Every step, in the order of the manual."""

from typing import TYPE_CHECKING, Any

from hugetab.errors import InputError
from hugetab.steps import (
    calibrate,
    collapse,
    compare,
    differences,
    estimate,
    fit,
    gaussian,
    impute,
    populate,
    posterior,
    predict,
    risk,
    score,
    search,
    synthesize,
    update,
)
from hugetab.steps.step import Step

if TYPE_CHECKING:
    from hugetab.results import Result

_MODULES = (
    fit,
    search,
    collapse,
    compare,
    differences,
    estimate,
    predict,
    score,
    impute,
    synthesize,
    posterior,
    risk,
    gaussian,
)
_TO_MARGINS = (calibrate, update, populate)
STEPS: dict[str, Step[Any, Any]] = {module.STEP.kind: module.STEP for module in (*_MODULES, *_TO_MARGINS)}


def result_class(kind: str) -> "type[Result]":
    if kind not in STEPS:
        raise InputError(f"This release has no step {kind!r}. Upgrade hugetab to open what it saved.")
    return STEPS[kind].result_class
