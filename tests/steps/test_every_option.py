"""Every option of every step changes the result, gets a notice, or is refused.

Steps and options come from the catalogue. A new option that is no flag, choice or number needs an entry in VALUES.
"""

import inspect
from functools import cache
from itertools import product
from typing import Literal, get_args, get_origin

import numpy as np
import pandas as pd
import pytest

import hugetab
from hugetab.steps.catalogue import STEPS

RNG = np.random.default_rng(0)
CHAIN = np.cumsum(RNG.integers(2, size=(400, 3)), axis=1) + RNG.integers(2, size=(400, 3))
ROWS = pd.DataFrame(CHAIN.clip([0, 1, 1], [2, 3, 3]), columns=list("ABC"))
MARGIN = pd.DataFrame({"A": [0, 1, 2], "count": [150, 150, 200]})
# Names and seeds are the run's business, and a time limit acts only if the step is slow.
EXEMPT = {"name", "seed", "max_seconds"}
# What each step is run with, where it has an option of that name: what it requires, and what keeps it quick.
BASE = {"model": "A*B + B*C + A*C", "by": "A", "margins": [MARGIN], "population": 4000, "draws": 20}
BASE_OF_STEP = {"estimate": {"of": "A | B"}, "predict": {"of": "A"}, "posterior": {"chains": 1, "burn_in": 10}}
VALUES = {
    "zeros": {"ratio": 3},
    "nuggets": [{"where": {"A": [0]}, "count": 5}],
    "offset": pd.DataFrame({"A": [0, 1, 2], "offset": [0, 1, 3]}),
    "model": "A + B",
    "start": "saturated",
    "keep": [["A", "C"]],
    "forbid": [["A", "B"]],
    "fixed": ["A"],
    "apart": {"A": ["0", "1"]},
    "nested_in": {"A": "B"},
    "max_loss": 0.3,
    "alpha": 0.9,
    "level": 0.5,
    "iterations": 20,
    "min_count": 10,
    "population": 900,
    "by": "B",
    "margins": [MARGIN.assign(count=[100, 200, 300])],
    "bounds": (0.99, 1.01),
    "areas": pd.DataFrame({"tract": ["x"], "county": ["y"]}),
    **dict.fromkeys(("data", "holdout"), ROWS[:50]),
    "given": ROWS[["A"]][:50],
}
VALUES_OF_STEP = {
    "gaussian": {"of": ["A", "B"]},
    "posterior": {"of": ["B"]},
    "estimate": {"of": "B"},
    "predict": {"of": "B"},
}


@cache
def source(name):
    if name == "data":
        return ROWS
    if name == "table":
        return hugetab.tabulate(ROWS)
    if name == "posterior":
        return hugetab.posterior(source("fit"), method="normal", draws=20)
    if name == "gaps":
        return hugetab.tabulate(ROWS.astype(str).mask(np.eye(400, 3, dtype=bool)), missing="model")
    return hugetab.fit(source("table"), "A*B + B*C")


def contents(result):
    datasets = {name: rows.to_pandas().to_csv() for name, rows in result.datasets.items()}
    return result.summary, {name: frame.to_csv() for name, frame in result.frames.items()}, datasets, result.warnings


def outcome(kind, first, options):
    try:
        return contents(getattr(hugetab, kind)(source(first), **options))
    except hugetab.InputError:
        return None


def kinds_of(annotation):
    if get_origin(annotation) is Literal or not get_args(annotation):
        return [annotation]
    return [kind for part in get_args(annotation) for kind in kinds_of(part)]


def other_values(kind, key, field):
    if key in (given := VALUES | VALUES_OF_STEP.get(kind, {})):
        return [given[key]]
    first = kinds_of(field.annotation)[0]
    if get_origin(first) is Literal:
        return [value for value in get_args(first) if value != field.default]
    assert first in (bool, int, float), f"give {key} a value in VALUES"
    return [not field.default] if first is bool else [4 if first is int else 0.5]


def settings():
    """Each step on each kind of input that it may take."""
    for kind, step in STEPS.items():
        leading = list(inspect.signature(step.arguments).parameters)
        options = [key for key in step.options.model_fields if key not in {*EXEMPT, *leading} or key == "margins"]
        firsts = {"fit": ["fit", "posterior"], "table": ["gaps" if kind == "impute" else "table"], "data": ["data"]}
        method = step.options.model_fields.get("method")
        # A search by each other method would take too long.
        methods = [{"method": x} for x in other_values(kind, "method", method)] if method and kind != "search" else []
        for first, way in product(firsts.get(leading[0], []) if options else [], [{}, *methods]):
            keys = [key for key in options if key not in ("fit", *way)]
            yield pytest.param(kind, first, way, keys, id=" ".join([kind, "of", first, *way.values()]))


@pytest.mark.parametrize(("kind", "first", "way", "keys"), list(settings()))
def test_no_option_is_silently_ignored(kind, first, way, keys):
    fields = STEPS[kind].options.model_fields
    base = {key: value for key, value in BASE.items() if key in fields} | BASE_OF_STEP.get(kind, {}) | way
    if way == {"method": "normal"}:
        del base["burn_in"]
    if (plain := outcome(kind, first, base)) is None:
        assert first == "posterior" or way, "the step must run as it is"
        return
    assert outcome(kind, first, base) == plain, "only a repeatable step can show an option's effect"
    ignored = [
        key
        for key in keys
        if all(outcome(kind, first, base | {key: value}) == plain for value in other_values(kind, key, fields[key]))
    ]
    assert not ignored


@pytest.mark.parametrize("engine", ["auto", "exact", "irwls", "pseudo"])
def test_what_belongs_to_sampling_is_not_passed_over_by_another_engine(engine):
    fit = hugetab.fit(source("table"), ".^2", engine=engine, likelihood="conditional", zeros={"ratio": 3})
    assert {notice.fields.get("option") for notice in fit.notices} >= {"likelihood", "zeros"}
