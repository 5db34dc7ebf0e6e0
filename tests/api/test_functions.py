"""The public functions as an editor and a type checker see them."""

import doctest
import inspect
import re
import subprocess
import sys

import pytest

import hugetab
from helpers import ROOT, published
from hugetab import InputError
from hugetab.steps.catalogue import STEPS

FUNCTIONS = [name for name in hugetab.__all__ if name.islower()]
SCRIPT = """
import hugetab

table = hugetab.tabulate("a.csv", {"age": {"bins": [18, 65]}, "sex": None}, count="n", where={"year": [2018, 2019]})
fit = hugetab.fit(table, [["age", "sex"]], ridge=1, zeros={"ratio": 5}, offset="exposure.csv")
search = hugetab.search(hugetab.collapse(table, merges=2).table, criterion="aic", keep=[("age", "sex")])
total: float = fit.loglik + search.bic + hugetab.score(search, ["b.csv"]).rows + table.total
codes: list[str] = [notice.code for notice in hugetab.compare(fit, search).notices]
hugetab.impute(hugetab.posterior(fit), copies=2).completed[0].write("folder")
hugetab.search(table, criterium="aic")  # wrong
hugetab.search(table, criterion="aicc")  # wrong
hugetab.fit(table, ".", zeros={"ration": 5})  # wrong
hugetab.tabulate("a.csv", wieght="w")  # wrong
hugetab.predict(table, "age")  # wrong
hugetab.serach(table)  # wrong
fit.devaince  # wrong
fit.stopped_by  # wrong
table.level  # wrong
search.moves[0]["chnage"]  # wrong
text: str = fit.loglik  # wrong
"""


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_is_named_typed_and_documented_and_the_example_runs(name):
    function = getattr(hugetab, name)
    documented = re.findall(r"^[\w, *]+$", inspect.getdoc(function).partition("Examples")[0], re.MULTILINE)
    for parameter in inspect.signature(function).parameters.values():
        assert parameter.kind is not parameter.VAR_KEYWORD and parameter.annotation is not parameter.empty
        assert any(parameter.name in re.split("[, *]+", line) for line in documented if line[0] != " ")
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("kind", STEPS)
def test_a_function_has_the_options_of_its_step(kind):
    step = STEPS[kind]
    parameters = inspect.signature(getattr(hugetab, kind)).parameters
    assert set(step.options.model_fields) - set(step.not_in_python) <= set(parameters)
    assert getattr(hugetab, step.result_class.__name__).kind == kind


def test_mypy_finds_each_slip_in_a_users_script_and_nothing_else(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "script.py"],  # with the project's cache, which lint then shares
        capture_output=True,
        text=True,
        cwd=ROOT,
    )
    faulted = {int(line) for line in re.findall(r"script\.py:(\d+): error", checked.stdout)}
    assert faulted == {k for k, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")}, checked.stdout
    assert (ROOT / "pipeline/hugetab/py.typed").exists()


def test_slips_are_explained_when_the_script_runs():
    table = published("dayton")
    with pytest.raises(InputError, match="Did you mean 'weight'"):
        hugetab.tabulate("a.csv", wieght="w")
    with pytest.raises(InputError, match="not a Table"):
        hugetab.predict(table, "alcohol")
    with pytest.raises(InputError, match="takes a table"):
        hugetab.search("a.csv")
    with pytest.raises(AttributeError, match="This fit has no 'copies'"):
        _ = hugetab.fit(table, ".").copies
