import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hugetab
from helpers import EXTERNAL, needs_shared, said, simulated, terms
from hugetab import simulation


def clustered(seed, strata=12, size=25):
    """A and B are independent in the population, but alike within a PSU."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(strata * 3), size)
    chances = rng.beta(2, 2, (2, strata * 3))[:, psu]
    a, b = 1 * (rng.random(chances.shape) < chances)
    return pd.DataFrame({"A": a, "B": b, "h": psu // 3, "psu": psu % 3, "w": rng.lognormal(3, 0.6, len(psu))})


def linearised(frame, keep=None, cluster=True):
    """The textbook variance of the weighted share of A = 1."""
    weights = frame["w"] * (1 if keep is None else keep)
    scores = weights * (frame["A"] - np.average(frame["A"], weights=weights)) / weights.sum()
    totals = scores.groupby([frame["h"], frame["psu"] if cluster else frame.index]).sum()
    return np.sqrt((totals.groupby(level=0).var() * totals.groupby(level=0).size()).sum())


def share(frame, **options):
    table = hugetab.tabulate(frame, ["A", "B"], weight="w", **options)
    return hugetab.estimate(hugetab.fit(table, "A*B"), "A").probabilities.iloc[1]


def test_errors_follow_the_design(tiny_chunks):
    frame = clustered(0)
    assert share(frame)["probability"] == pytest.approx(np.average(frame["A"], weights=frame["w"]))
    assert share(frame, strata="h", psu="psu")["se"] == pytest.approx(linearised(frame))
    assert share(frame, strata="h")["se"] == pytest.approx(linearised(frame, cluster=False))
    assert share(frame)["se"] == pytest.approx(linearised(frame.assign(h=0), cluster=False))


@pytest.mark.parametrize("cluster", [True, False])
def test_a_subgroup_keeps_the_whole_design(cluster):
    frame = clustered(1).eval("kept = psu + h % 2 > 0")
    found = share(frame, strata="h", psu="psu" if cluster else None, where={"kept": [True]})
    assert found["se"] == pytest.approx(linearised(frame, frame["kept"], cluster))


def test_replicate_weights():
    frame, rng = clustered(2), np.random.default_rng(0)
    replicates = {f"w{k + 1}": frame["w"] * rng.choice([0.3, 1, 1.7], len(frame)) for k in range(80)}
    estimates = np.array([np.average(frame["A"], weights=weights) for weights in replicates.values()])
    found = share(frame.assign(**replicates), replicates="w?*")
    assert found["se"] == pytest.approx(np.sqrt(4 / 80 * ((estimates - found["probability"]) ** 2).sum()), rel=0.01)


def test_the_rao_scott_test_keeps_its_level_where_a_plain_one_does_not():
    corrected, plain = [], []
    for seed in range(150):
        table = hugetab.tabulate(clustered(seed), ["A", "B"], weight="w", strata="h", psu="psu")
        fit = hugetab.fit(table, "A + B")
        corrected.append(fit.p_value < 0.05)
        plain.append(stats.chi2.sf(fit.deviance, 1) < 0.05)
    assert hugetab.compare(fit, hugetab.fit(table, "A*B")).tests[0]["p_value"] == pytest.approx(fit.p_value)
    assert np.mean(corrected) < 0.09 < 0.14 < np.mean(plain)


def test_equal_weights_change_no_criterion_and_unequal_ones_shrink_the_sample():
    frame = simulated(simulation.banded(6), 1500)
    plain, equal = (
        hugetab.search(hugetab.tabulate(frame)),
        hugetab.search(hugetab.tabulate(frame.assign(w=250), weight="w")),
    )
    assert (equal.model, equal.bic) == (plain.model, pytest.approx(plain.bic))
    weights = np.random.default_rng(0).lognormal(0, 1.2, 1500)
    unequal = hugetab.search(hugetab.tabulate(frame.assign(w=weights), weight="w"))
    assert unequal.effective_total == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert set(map(tuple, unequal.edges)) <= {(f"x{v}", f"x{v + 1}") for v in range(1, 6)}


@pytest.mark.parametrize("engine", ["irwls", "sampled", "pseudo"])
def test_every_engine_gives_weighted_estimates_and_design_errors(engine):
    frame = simulated(simulation.banded(10), 4000)
    frame["w"] = np.where(frame["x01"] == "1", 5.0, 1.0) * np.where(frame["x02"] == "2", 0.4, 1.0)
    table, model = hugetab.tabulate(frame, weight="w"), "(x01 + x02 + x03)^2 + ."
    exact, other = hugetab.fit(table, model), hugetab.fit(table, model, engine=engine, zeros={"ratio": 30})
    assert (np.abs(terms(other) - terms(exact)) < 0.7 * terms(exact, "se"))[1:].all()
    assert np.allclose(terms(other, "se")[1:], terms(exact, "se")[1:], rtol=0.07)


def test_a_lonely_psu_is_flagged():
    frame = clustered(0).query("h > 0 or psu == 0")
    assert said(hugetab.tabulate(frame, ["A", "B"], strata="h", psu="psu"), "single PSU")


@needs_shared
def test_errors_match_r_survey():
    table = hugetab.tabulate(
        EXTERNAL / "abortion2000.csv", ["Sex", "Race"], weight="WTSSALL", strata="VSTRAT", psu="VPSU"
    )
    fit = hugetab.fit(table, "Sex*Race", coding="sum")
    assert terms(fit, "se")[["Sex[Female]:Race[Black]", "Race[Other]"]].tolist() == pytest.approx(
        [0.054514, 0.090265], abs=3e-4
    )
