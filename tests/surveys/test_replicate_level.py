"""Replicates that are not whole weights on the weight's own scale."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import hadamard

import hugetab

RNG = np.random.default_rng(0)
PSU = np.arange(600) % 30
FACTORS = 1 + hadamard(16)[1 + PSU // 2] * np.where(PSU % 2, 1, -1)[:, None]
WEIGHTS = RNG.uniform(2000, 9000, 600)


def tabulate(weights, replicates, **options):
    rows = pd.DataFrame(replicates).add_prefix("rep").assign(y=np.arange(600) % 7, w=weights, psu=PSU)
    return hugetab.tabulate(rows, ["y"], weight="w", replicates="rep*", replicate_type="brr", **options)


@pytest.mark.parametrize("weights", [WEIGHTS, WEIGHTS / WEIGHTS.mean()])
def test_multipliers_are_refused_whatever_the_weights_add_up_to(weights):
    with pytest.raises(hugetab.InputError, match="multipliers"):
        tabulate(weights, FACTORS)


@pytest.mark.parametrize("scale", [0.01, 100])
def test_another_scale_is_refused(scale):
    with pytest.raises(hugetab.InputError, match=f"add up to {scale} times w"):
        tabulate(WEIGHTS, scale * WEIGHTS[:, None] * FACTORS)


def test_replicates_of_a_slightly_different_weight_get_a_notice_and_sound_ones_none():
    whole = WEIGHTS[:, None] * FACTORS
    assert [notice.code for notice in tabulate(WEIGHTS, 1.2 * whole).notices] == ["replicates-off-centre"]
    assert not tabulate(WEIGHTS, whole).notices and not tabulate(WEIGHTS, whole, where={"psu": [0]}).notices
