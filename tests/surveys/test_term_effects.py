"""Each term's own design effect."""

import numpy as np
import pandas as pd
import pytest

import hugetab
from hugetab.surveys.effects import term_effects

RNG = np.random.default_rng(0)
PSU = np.repeat(np.arange(80), 50)
ROWS = pd.DataFrame({"region": RNG.integers(4, size=80)[PSU], "urban": RNG.integers(2, size=80)[PSU], "psu": PSU})
ROWS["A"] = RNG.integers(5, size=len(PSU))
ROWS["B"] = np.where(RNG.random(len(PSU)) < 0.1, ROWS["A"], RNG.integers(5, size=len(PSU)))
TABLE = hugetab.tabulate(ROWS, ["region", "urban", "A", "B"], psu="psu")


def test_a_term_of_whole_clusters_has_their_size_and_any_other_about_1():
    terms = [(0,), (0, 1), (2,), (2, 3), (0, 1, 2)]
    assert term_effects(TABLE, terms) == pytest.approx([50, 50, 1, 1, 1], rel=0.2)


@pytest.mark.parametrize("engine", ["exact", "pseudo"])
def test_variables_of_whole_clusters_do_not_shrink_an_unrelated_association(engine):
    alone = hugetab.estimate(hugetab.fit(TABLE, "A*B", smooth="auto"), "B | A").probabilities
    beside = hugetab.estimate(hugetab.fit(TABLE, "region*urban + A*B", smooth="auto", engine=engine), "B | A")
    assert beside.probabilities["probability"].to_numpy() == pytest.approx(alone["probability"], abs=0.01)
    assert beside.probabilities["se"].mean() == pytest.approx(alone["se"].mean(), rel=0.2)
