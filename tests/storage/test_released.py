"""What was written with the first release (`ddaa2ee`) or against it. Those files are never to be made again."""

import json
import runpy
import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import PUBLISHED, ROOT, assert_same, cells, command, published, summary

RELEASED = ROOT / "tests" / "stored" / "released"


@pytest.fixture
def results(tmp_path):
    with tarfile.open(RELEASED / "results.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "results"


def test_every_step_of_its_run_opens_whole(results, tmp_path):
    steps = summary(results)["steps"]
    assert len(steps) == 10
    for name, keys in steps.items():
        result = hugetab.load(results / name)
        assert {key: getattr(result, key) for key in keys} == keys
        for path in (results / name).glob("*.csv"):
            assert getattr(result, path.stem).shape == pd.read_csv(path).shape
        hugetab.save(result, tmp_path / name)
        again = hugetab.load(tmp_path / name)
        assert (type(again), again.summary, again.warnings) == (type(result), result.summary, result.warnings)
    (notice,) = hugetab.load(results / "posterior").notices
    assert (notice.code, [f"posterior: {notice.message}"]) == ("unclassified", summary(results)["warnings"])


def test_its_tables_and_models_go_on_working(results):
    table = hugetab.load(results / "table")
    assert cells(table) == cells(published("crime", missing="model"))
    fits = {name: hugetab.load(results / name, table=table) for name in ("independence", "fit")}
    assert_same(hugetab.compare(fits).tests, summary(results)["steps"]["compare"]["tests"])
    stored = hugetab.load(results / "estimate").probabilities
    pd.testing.assert_frame_equal(hugetab.estimate(fits["fit"], "V1 + V2").probabilities[list(stored)], stored)
    assert np.allclose(np.diag(fits["fit"].covariance), fits["fit"].coefficients["se"] ** 2)
    assert hugetab.load(results / "fit/model.json").loglik == pytest.approx(hugetab.fit(table, "V1*V2").loglik)
    assert hugetab.fit(hugetab.load(results / "impute").table, "V1*V2").copies == 2
    assert hugetab.load(results / "collapse").table.total == pytest.approx(756)
    assert len(hugetab.load(results / "synthesize").synthetic.to_pandas()) == 20


def test_its_analysis_runs_again_into_its_folder(results, tmp_path, capsys):
    shutil.copy(RELEASED / "analysis.yaml", tmp_path)
    shutil.copy(PUBLISHED / "crime.csv", tmp_path)
    before = summary(results)
    assert command(capsys, "run", tmp_path / "analysis.yaml", "--direct")[0] == 0
    after = summary(results)
    assert after.keys() >= before.keys()
    assert after["warnings"] == before["warnings"]
    for name, keys in before["steps"].items():
        assert after["steps"][name].keys() >= keys.keys()
    assert_same(after["steps"]["compare"], before["steps"]["compare"])


def test_a_program_written_against_it_gets_the_same_answers(tmp_path):
    answers = runpy.run_path(str(RELEASED / "program.py"))["answers"](PUBLISHED, tmp_path)
    now, then = json.loads(json.dumps(answers)), json.loads((RELEASED / "answers.json").read_text())
    for found in (now, then):  # what a warning reports must stay, but the advice that follows may improve
        found["warnings"] = [warning.partition(". ")[0] for warning in found["warnings"]]
    assert_same(now, then)
