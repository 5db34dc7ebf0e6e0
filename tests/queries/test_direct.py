"""Direct estimates, their check on a model's, and shrinking."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import hugetab
from helpers import from_counts, hide, report, summary

DESIGNS = [
    {},
    {"weight": "w"},
    {"weight": "w", "strata": "stratum"},
    {"weight": "w", "strata": "stratum", "psu": "psu"},
]
JACKKNIFE = {"weight": "w", "replicates": "r*", "replicate_type": "jk1"}


def codes(result):
    return [notice.code for notice in result.notices]


def people(size=3000, odd_group=0.0, seed=0):
    """Y depends on A, and on B only in one of their groups."""
    rng = np.random.default_rng(seed)
    a, b, psu = rng.integers(5, size=size), rng.integers(6, size=size), np.arange(size) % 20
    y = rng.random(size) < expit(0.4 * a - 1 + odd_group * (a == 3) * (b == 2))
    rows = pd.DataFrame({"A": a, "B": b, "Y": 1 * y, "psu": psu, "stratum": psu % 4, "w": rng.uniform(5, 30, size)})
    return rows.assign(**{f"r{k}": rows["w"] * (psu != k) * 20 / 19 for k in range(20)})


@pytest.mark.parametrize("design", [*DESIGNS, JACKKNIFE])
def test_a_table_alone_gives_what_its_saturated_fit_does(design):
    table = hugetab.tabulate(people(), list("ABY"), **design)
    direct, saturated = (hugetab.estimate(source, "Y + A | B") for source in (table, hugetab.fit(table, "A*B*Y")))
    assert (direct.method, saturated.method) == ("direct", "model")
    for name, frame in saturated.frames.items():
        pd.testing.assert_frame_equal(direct.frames[name], frame, rtol=1e-5)
    assert saturated.probabilities["direct_se"].to_numpy() == pytest.approx(saturated.probabilities["se"], rel=1e-5)


def test_imputed_copies_are_pooled_and_gaps_are_left_out():
    rows = hide(people(600)[list("ABY")], 0.1)
    table = hugetab.tabulate(rows, missing="model")
    found = hugetab.estimate(table, "Y | A")
    expected = pd.crosstab(rows["A"], rows["Y"], normalize="index").to_numpy().ravel()
    assert found.probabilities["probability"].to_numpy() == pytest.approx(expected)
    assert "among-those-who-answer" in codes(found)
    copies = hugetab.impute(hugetab.fit(table, "A*Y + B"), copies=3).table
    pooled = hugetab.estimate(hugetab.fit(copies, "A*Y + B"), "Y | A").probabilities
    assert pooled[["direct", "direct_se"]].to_numpy() == pytest.approx(pooled[["probability", "se"]].to_numpy())


@pytest.mark.parametrize("design", [DESIGNS[0], DESIGNS[3]])
def test_one_group_that_the_model_misses_is_named_and_shrinking_finds_it(design):
    sound, odd = (
        hugetab.fit(hugetab.tabulate(people(6000, odd_group=shift), list("ABY"), **design), "A*B + A*Y")
        for shift in (0, -3)
    )
    assert not hugetab.estimate(sound, "Y | A + B").notices
    (notice,) = hugetab.estimate(odd, "Y | A + B").notices
    assert notice.severity == "serious" and "A=3, B=2" in notice.message and "A=3" not in notice.censored
    cell = hugetab.estimate(odd, "Y | A + B", shrink=True).probabilities.query("A == '3' and B == '2' and Y == '1'")
    assert cell["probability"].item() < 0.25


def test_under_a_true_model_shrinking_keeps_what_other_variables_induce():
    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(4, 0.5), 12)[:, :, None] * rng.dirichlet(np.ones(10), 4) / 12
    fit = hugetab.fit(from_counts(rng.multinomial(1500, shares.ravel()).reshape(shares.shape)), "A*B + B*C")
    model, shrunken = (hugetab.estimate(fit, "C | A", shrink=shrink).probabilities for shrink in (False, True))
    truth = 12 * shares.sum(axis=1).ravel()
    errors = [np.std(x - truth) for x in (model["probability"], shrunken["probability"], shrunken["direct"])]
    assert errors[1] < 1.2 * errors[0] < errors[2]
    assert (shrunken["se"] >= model["se"]).all()


def test_shrinking_keeps_structural_zeros_and_uses_records_with_gaps():
    table = from_counts([[0, 5, 0], [7, 3, 4]], structural_zeros=[{"A": [0], "B": [0]}])
    shares = hugetab.estimate(table, "B | A", shrink=True).probabilities["probability"]
    assert shares[0] == 0 < shares[2]
    rows = people()[list("ABY")]
    gaps = rows.assign(Y=rows["Y"].mask((rows["A"] > 1) & (rows.index % 4 > 0)))
    found = hugetab.estimate(hugetab.fit(hugetab.tabulate(gaps, missing="model"), "A*Y + B"), "Y", shrink=True)
    cell = found.probabilities.iloc[1]
    assert abs(cell["probability"] - rows["Y"].mean()) < 0.03 < abs(cell["direct"] - rows["Y"].mean())


def test_cells_with_few_records_are_marked():
    found = hugetab.estimate(hugetab.fit(from_counts([[100, 4], [10, 10], [50, 50]]), "A*B"), "B | A")
    assert found.probabilities["few_records"].tolist() == [False, True, True, True, False, False]
    assert codes(found) == ["few-records"]


def test_an_analysis_needs_no_fit_and_a_censored_report_hides_a_small_direct_count(tmp_path):
    rows = pd.DataFrame({"A": ["rare", "rare", "other", "other"], "B": list("xyxy"), "n": [2, 771, 500, 500]})
    rows.to_csv(tmp_path / "t.csv", index=False)
    steps = [{"estimate": {"name": "alone", "of": "B | A"}}, {"fit": {"model": "."}}, {"estimate": {"of": "B | A"}}]
    page = report(tmp_path, {"input": {"path": "t.csv", "count": "n"}, "report": {"min_count": 5}, "steps": steps})
    assert summary(tmp_path / "results")["steps"]["alone"]["method"] == "direct"
    assert ">0.3%<" not in page and ">50.0%<" not in page and ">–<" in page and "A=rare" not in page
