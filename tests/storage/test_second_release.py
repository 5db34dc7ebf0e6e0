"""The kinds of result that `583cabc` added, as it stored them. Those files are never to be made again."""

import json
import runpy
import tarfile

import pandas as pd
import pytest

import hugetab
from helpers import ROOT

STORED = ROOT / "tests" / "stored" / "583cabc"
FITS = ["smoothed", "smoothed_search", "smoothed_tangled", "sampled_tangled", "scores", "symmetry", "survey", "pooled"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(STORED / "results.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "results"


def recorded(results, name):
    return json.loads((results / "answers.json").read_text())[name]


@pytest.mark.parametrize("name", [*FITS, "unseen", "score", "risk", "gaussian"])
def test_each_opens_whole_and_can_be_saved_again(results, name, tmp_path):
    result, then = hugetab.load(results / name), recorded(results, name)
    assert (result.summary, list(result.warnings)) == (then["summary"], then["warnings"])
    for path in (results / name).glob("*.csv"):
        assert getattr(result, path.stem).shape == pd.read_csv(path).shape
    hugetab.save(result, tmp_path)
    assert hugetab.load(tmp_path).summary == result.summary


@pytest.mark.parametrize("name", [name for name in FITS if name != "pooled"])
def test_its_fits_give_the_same_probabilities_and_errors(results, name):
    now = runpy.run_path(str(STORED / "program.py"))["first_probabilities"](hugetab.load(results / name))
    then, is_drawn = recorded(results, name)["estimate"], "tangled" in name
    assert now["probability"] == pytest.approx(then["probability"], abs=0.01 if is_drawn else 1e-9)
    assert now["se"] == pytest.approx(then["se"], rel=0.15 if is_drawn else 1e-6)
