from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import as_tangled, from_counts, hide, names, published, said
from hugetab import InputError


def people(rows, seed):
    """Children have neither a job nor a wage, and `band` joins levels of `age`."""
    rng = np.random.default_rng(seed)
    age = rng.integers(6, size=rows)
    job, wage = (np.where(age == 0, "none", rng.integers(levels, size=rows).astype(str)) for levels in (8, 9))
    return pd.DataFrame({"age": age.astype(str), "band": (age // 2).astype(str), "job": job, "wage": wage})


def distance(first, second, pair, weights=(None, None)):
    shares = [
        x.assign(w=1.0 if w is None else w).groupby(list(pair))["w"].sum()
        for x, w in zip((first, second), weights, strict=True)
    ]
    return (shares[0] / shares[0].sum()).sub(shares[1] / shares[1].sum(), fill_value=0).abs().sum() / 2


@pytest.mark.parametrize("is_weighted_with_gaps", [False, True])
def test_fidelity_and_copies_by_brute_force(is_weighted_with_gaps, tiny_chunks, monkeypatch):
    monkeypatch.setattr("hugetab.synthesis.synthesize.PART_CODES", 400)
    real, other, options = people(200, 0), people(150, 1), {}
    other.loc[0, "job"] = "new"
    variables, weights = list(real), [None, None]
    if is_weighted_with_gaps:
        weights = [1 + np.arange(len(x)) % 3 for x in (real, other)]
        real, other = (hide(x, 0.05).assign(weight=w) for x, w in zip((real, other), weights, strict=True))
        options = {"weight": "weight", "missing": "model"}
    found = hugetab.synthesize(
        hugetab.fit(hugetab.tabulate(real, **options), "age*band + age*job + wage"), 300, holdout=other
    )
    uniques = real[variables].dropna().drop_duplicates(keep=False)
    for prefix, rows, own in (("", found.synthetic.to_pandas(), None), ("holdout_", other, weights[1])):
        distances = {pair: distance(real, rows, pair, (weights[0], own)) for pair in combinations(variables, 2)}
        assert found.summary[f"{prefix}pair_distance"] == pytest.approx(np.mean(list(distances.values())))
        assert found.pair_distances.set_index(["from", "to"])[f"{prefix}distance"].to_dict() == pytest.approx(distances)
        copied = len(uniques.merge(rows[variables].drop_duplicates())) / len(uniques)
        assert found.summary[f"{prefix}uniques_copied"] == pytest.approx(copied)
    assert found.pair_distances["distance"].is_monotonic_decreasing


def broken(rows):
    is_child = rows["age"] == "0"
    is_wrong = (is_child != (rows["job"] == "none")) | (is_child != (rows["wage"] == "none"))
    return int((is_wrong | (rows["age"].astype(int) // 2 != rows["band"].astype(int))).sum())


def test_no_row_breaks_a_tie_although_the_model_would(monkeypatch):
    fit = hugetab.fit(hugetab.tabulate(people(1000, 0)), "age*(band + job + wage)", flatten=20)
    given = pd.DataFrame({"job": ["none", "3"], "count": 5000})
    for options in ({"rows": 10_000}, {"given": given}):
        assert broken(hugetab.synthesize(fit, **options).synthetic.to_pandas()) == 0
    assert said(hugetab.synthesize(fit, given=pd.DataFrame({"age": [0], "job": [1]})), "In 1 row, no draw")
    monkeypatch.setattr("hugetab.synthesis.ties.TRIES", 0)
    assert broken(hugetab.synthesize(fit, 10_000).synthetic.to_pandas()) > 20


def test_a_tie_that_the_model_lacks_is_named_and_not_forced():
    found = hugetab.synthesize(hugetab.fit(hugetab.tabulate(people(1000, 0)[["age", "band"]]), "."))
    assert said(found, "ties age and band") and found.ties_kept == 0


@pytest.mark.parametrize("is_tangled", [False, True])
def test_given_answers_stay_and_the_rest_follow_the_fit(is_tangled, monkeypatch):
    monkeypatch.setattr("hugetab.synthesis.synthesize.PART_CODES", 20_000)
    fit = hugetab.fit(from_counts(np.random.default_rng(0).poisson(np.arange(12).reshape(2, 3, 2) ** 2 + 5)), ".^2")
    joint = fit.margin(names(3)).todense()
    if is_tangled:
        fit = as_tangled(fit)
    given = pd.DataFrame(
        {"area": ["north", "west", "south"], "A": [1, 1, 0], "B": [None, 1, 2], "count": [12_000, 0, 5]}
    )
    found = hugetab.synthesize(fit, given=given)
    rows = found.synthetic.to_pandas()
    assert found.given == ["A", "B"] and said(found, "area") and "count" not in rows
    assert rows.value_counts(["area", "A"]).to_dict() == {("north", 1): 12_000, ("south", 0): 5}
    assert (rows["B"][12_000:] == 2).all()
    north = rows[:12_000]
    assert np.allclose(pd.crosstab(north["B"], north["C"], normalize=True), joint[1] / joint[1].sum(), atol=0.015)


def test_a_partly_synthetic_file_keeps_its_rows_and_takes_numbers_or_bands():
    frame = pd.DataFrame({"age": [10, 30, 70] * 9, "job": ["no", "yes", "no"] * 9})
    fit = hugetab.fit(hugetab.tabulate(frame, {"age": {"bins": [15, 65]}, "job": {}}), "age*job")
    rows = hugetab.synthesize(fit, given=pd.DataFrame({"age": ["33", "65+"]}, ["p", "q"])).synthetic.to_pandas()
    assert rows[["age", "age_original", "job"]].T.to_dict("list") == {
        "p": ["15-64", "33", "yes"],
        "q": ["65+", "65+", "no"],
    }


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        ({"A": [0], "count": [1.5]}, {}, "row 1: 1.5 is no whole number"),
        ({"A": [1, 0], "B": [0, 0]}, {}, "row 2: the fit gives these answers no chance"),
        ({"A": [5]}, {}, "row 1: '5' is not among the levels"),
        ({"A": [0], "count": [0]}, {}, "no rows"),
        ({"A": [0]}, {"rows": 5}, "Leave out `rows`"),
    ],
)
def test_what_cannot_be_held_fixed_is_refused(given, options, words):
    with pytest.raises(InputError, match=words):
        hugetab.synthesize(hugetab.fit(from_counts([[0, 4], [3, 9]]), "A*B"), given=pd.DataFrame(given), **options)


def test_a_posterior_gives_its_fits_estimate_if_that_is_asked_for():
    fit = hugetab.fit(published("dayton"), "alcohol*cigarette")
    posterior = hugetab.posterior(fit, draws=50, chains=2, burn_in=10)
    drawn, estimated = hugetab.synthesize(posterior), hugetab.synthesize(posterior, parameters="estimate")
    assert (drawn.parameters, estimated.parameters) == ("posterior", "estimate")
    assert estimated.pair_distance == hugetab.synthesize(fit).pair_distance != drawn.pair_distance


def test_balanced_rows_have_the_models_tables_and_no_bias_in_others():
    counts = np.random.default_rng(0).gamma(1, 100, (4, 3, 5)).round() + 1
    fit = hugetab.fit(from_counts(counts), "A*B*C")
    sets = {is_so: [hugetab.synthesize(fit, 2000, balanced=is_so, seed=k) for k in range(6)] for is_so in (False, True)}
    plain, balanced = (np.mean([one.pair_distance for one in own]) for own in sets.values())
    assert balanced < 0.4 * plain
    rows = pd.concat(one.synthetic.to_pandas() for one in sets[True]).astype(int)
    found, expected = np.histogramdd(rows.to_numpy(), counts.shape)[0], counts / counts.sum() * len(rows)
    assert ((found - expected) ** 2 / expected).sum() < counts.size
    given = pd.DataFrame({"A": [3, 0, 1], "count": [5, 1, 2]})
    assert hugetab.synthesize(fit, given=given, balanced=True).synthetic.to_pandas()["A"].tolist() == [3] * 5 + [
        0,
        1,
        1,
    ]
    with pytest.raises(InputError, match="lack the sampling variance"):
        hugetab.synthesize(fit, balanced=True, parameters="posterior")


def test_given_rows_are_judged_with_their_weights():
    real = people(500, 0)
    real["w"] = np.where(real["age"] == "0", 9.0, 1.0)
    found = hugetab.synthesize(hugetab.fit(hugetab.tabulate(real, weight="w"), "age*job + age*band + wage"), given=real)
    assert found.pair_distance == pytest.approx(0, abs=1e-12) and found.uniques_copied == 1
