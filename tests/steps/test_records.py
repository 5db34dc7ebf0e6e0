"""All that the product knows of a step comes from its record."""

import subprocess
import sys
from dataclasses import dataclass

import pytest
from pydantic import Field

import verbs
from helpers import ROOT, published
from hugetab.api.calling import call
from hugetab.options import OneFile, StepOptions
from hugetab.results import Key, Result
from hugetab.steps.catalogue import STEPS
from hugetab.steps.given import Given
from hugetab.steps.step import Step


class TallyOptions(StepOptions):
    times: int = Field(1, ge=1, description="How often each unit counts.")
    extra: OneFile | None = Field(None, description="More rows.")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Tally(Result):
    kind = "tally"
    units = Key[float]()


def arguments(table: "Table"):  # noqa: F821
    """Count the units.

    Parameters
    ----------
    table
        Any.

    Returns
    -------
    Tally
    """
    return Given(table)


def run(given, options):
    return Tally(summary={"units": options.times * given.table.total + len(given.frames.get("extra", ()))})


TALLY = Step(kind="tally", options=TallyOptions, run=run, result=f"{__name__}:Tally", finding=str, arguments=arguments)


def test_a_new_record_gives_a_function_with_its_options_checked(monkeypatch):
    monkeypatch.setitem(STEPS, "tally", TALLY)
    source = verbs.verbs_source()
    assert "def tally(table: Table, *, times: int = 1, extra: Data | None = None, name:" in source
    assert "    times\n        How often each unit counts." in source
    values = {"table": published("dayton"), "times": 2, "extra": range(3)}
    assert call(TALLY, values).units == 2 * 2276 + 3
    with pytest.raises(ValueError, match="times: it should be greater"):
        call(TALLY, values | {"times": 0})


def test_checking_an_analysis_loads_no_statistical_code():
    program = (
        "import sys; from hugetab_flows import analysis, schema, validation; schema.analysis_schema();"
        "validation.validate(analysis.read('configs/crime.yaml'));"
        "sys.exit(' '.join({'numba', 'scipy'} & set(sys.modules)) or 0)"
    )
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True).stderr == ""
