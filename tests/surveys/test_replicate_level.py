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


@pytest.mark.parametrize("scale", [100, 0.001])
def test_one_replicate_on_another_scale_is_named(scale):
    whole = WEIGHTS[:, None] * FACTORS
    whole[:, 3] *= scale
    (notice,) = tabulate(WEIGHTS, whole).notices
    assert (notice.code, notice.severity) == ("replicates-stray", "serious") and "rep3 " in notice.message


def test_a_shift_that_more_than_doubles_the_variance_of_the_total_gets_a_notice():
    whole = WEIGHTS[:, None] * FACTORS
    shift = 1.5 * whole.sum(axis=0).std() / WEIGHTS.sum()
    assert [notice.code for notice in tabulate(WEIGHTS, (1 + shift) * whole).notices] == ["replicates-off-centre"]


@pytest.mark.parametrize("seed", range(5))
def test_sound_bootstraps_and_jackknives_of_uneven_psus_get_no_notice(seed):
    rng = np.random.default_rng(seed)
    weights = WEIGHTS * rng.lognormal(size=30)[PSU]
    bootstrap = rng.multinomial(29, np.full(30, 1 / 30), size=20).T[PSU] * 30 / 29
    jackknife = (PSU[:, None] != np.arange(30)) * 30 / 29
    assert not any(tabulate(weights, weights[:, None] * factors).notices for factors in (bootstrap, jackknife))
