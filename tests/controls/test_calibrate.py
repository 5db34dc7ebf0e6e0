import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import hugetab
from helpers import EXTERNAL, needs_shared

SEX = pd.DataFrame({"sex": ["f", "m"], "count": [520, 480]})
AGE = pd.DataFrame({"age": ["old", "mid", "young"], "count": [250, 450, 300]})
VARIABLES = ["sex", "age", "car"]


def sample(size=120, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"sex": rng.choice(["f", "m"], size), "age": rng.choice(["old", "mid", "young"], size)})
    return rows.assign(
        car=np.where(rng.random(size) < 0.2 + 0.6 * (rows.age == "mid"), "yes", "no"),
        income=rng.gamma(3, 10, size),
        weight=rng.uniform(4, 12, size),
        stratum=np.arange(size) % 3,
        psu=np.arange(size) % 12,
    )


ROWS = sample()


def weights_of(result):
    return result.weights.to_pandas().calibrated_weight.to_numpy()


def codes(result):
    return {notice.code: notice for notice in result.notices}


def indicators(rows):
    columns = [rows[margin.columns[0]] == level for margin in (SEX, AGE) for level in margin.iloc[:, 0]]
    return np.column_stack(columns).astype(float), np.r_[SEX["count"], AGE["count"]]


def raked(rows, weights):
    weights = pd.Series(weights, rows.index)
    for margin in [SEX, AGE] * 30:
        name = margin.columns[0]
        weights = (
            weights * rows[name].map(margin.set_index(name)["count"]) / weights.groupby(rows[name]).transform("sum")
        )
    return weights.to_numpy()


def share_with_car(table):
    return hugetab.estimate(hugetab.fit(table, "car"), "car").probabilities.set_index("car").loc["yes"]


@settings(max_examples=8)
@given(st.integers(0, 1000), st.booleans())
def test_raking_is_that_by_hand_whatever_the_order_of_the_rows_or_the_margins(seed, is_reversed):
    rows = sample(seed=seed).sample(frac=1, random_state=seed, ignore_index=True)
    result = hugetab.calibrate(hugetab.tabulate(rows, VARIABLES, weight="weight"), [SEX, AGE][:: 1 - 2 * is_reversed])
    assert result.met and not result.notices
    assert weights_of(result) == pytest.approx(raked(rows, rows.weight), rel=1e-7)
    new = weights_of(result)
    assert result.effective_size_after == pytest.approx(new.sum() ** 2 / (new @ new))
    assert result.table.population == pytest.approx(1000) and result.table.total == pytest.approx(len(rows))


@pytest.mark.parametrize("dense", [4096, 0])
def test_linear_weights_with_a_numeric_total_are_the_regression_estimator_s(dense, monkeypatch):
    monkeypatch.setattr("hugetab.controls.units.MOST_DENSE_CONTROLS", dense)
    x, targets = indicators(ROWS)
    x, targets, d = np.column_stack([x, ROWS.income]), np.r_[targets, 31000], ROWS.weight.to_numpy()
    expected = d * (1 + x @ np.linalg.pinv(x.T @ (d[:, None] * x)) @ (targets - d @ x))
    known = [SEX, AGE, {"path": pd.DataFrame({"count": [31000]}), "of": "income"}]
    result = hugetab.calibrate(hugetab.tabulate(ROWS, VARIABLES, weight="weight"), known, method="linear")
    assert weights_of(result) == pytest.approx(expected, rel=1e-7)
    assert result.margins.before.to_numpy() == pytest.approx((d @ x)[[0, 1, 3, 2, 4, 5]])


def test_counts_give_what_their_rows_give_and_so_does_a_loaded_table(tmp_path):
    grouped = ROWS.value_counts(VARIABLES).reset_index()
    hugetab.save(hugetab.tabulate(grouped, count="count"), tmp_path)
    tables = hugetab.tabulate(ROWS, VARIABLES), hugetab.tabulate(grouped, count="count"), hugetab.load(tmp_path)
    results = [hugetab.calibrate(table, [SEX, AGE]) for table in tables]
    for result in results[1:]:
        rows = result.weights.to_pandas()
        assert rows["count"] @ rows.calibrated_weight == pytest.approx(1000)
        assert result.effective_size_after == pytest.approx(results[0].effective_size_after)
        assert share_with_car(result.table).se == pytest.approx(share_with_car(results[0].table).se)


@pytest.mark.parametrize("design", [{}, {"strata": "stratum"}, {"strata": "stratum", "psu": "psu"}])
def test_later_errors_are_those_of_the_residuals(design):
    result = hugetab.calibrate(hugetab.tabulate(ROWS, VARIABLES, weight="weight", **design), [SEX, AGE])
    (x, _), d, w = indicators(ROWS), ROWS.weight.to_numpy(), weights_of(result)
    z = (ROWS.car == "yes").to_numpy(float)
    residuals = z - x @ np.linalg.pinv(x.T @ (d[:, None] * x)) @ (x.T @ (d * z))
    strata = ROWS.stratum if design else pd.Series(0, ROWS.index)
    totals = pd.Series(w * residuals / 1000).groupby([strata, ROWS.psu if "psu" in design else ROWS.index]).sum()
    variance = (totals.groupby(level=0).var() * totals.groupby(level=0).size()).sum()
    assert share_with_car(result.table).se == pytest.approx(variance**0.5, rel=1e-6)


def test_random_groups_stand_in_for_many_units_and_a_table_with_no_room_says_so(monkeypatch):
    table = hugetab.tabulate(sample(600), VARIABLES, weight="weight")
    known = [SEX, AGE, {"path": pd.DataFrame({"count": [30000]}), "of": "income"}]
    exact = share_with_car(hugetab.calibrate(table, known).table).se
    monkeypatch.setattr("hugetab.controls.linearised.MOST_REPLICATES", 200)
    grouped = hugetab.calibrate(table, known)
    assert "calibrated-errors-grouped" in codes(grouped)
    assert share_with_car(grouped.table).se == pytest.approx(exact, rel=0.12)
    monkeypatch.setattr("hugetab.controls.linearised.MOST_VALUES", 0)
    fixed = hugetab.calibrate(table, known)
    assert "calibration-not-in-errors" in codes(fixed) and share_with_car(fixed.table).se > 1.1 * exact


def test_each_replicate_is_calibrated():
    rows = ROWS.assign(**{f"r{k}": ROWS.weight * (ROWS.psu != k) * 12 / 11 for k in range(12)})
    table = hugetab.tabulate(rows, VARIABLES, weight="weight", replicates="r*", replicate_type="jk1")
    result = hugetab.calibrate(table, [SEX, AGE])
    assert result.weights.to_pandas().calibrated_weight_3.to_numpy() == pytest.approx(raked(rows, rows.r2), rel=1e-7)
    shares = np.array(
        [raked(rows, rows[name]) @ (rows.car == "yes") / 1000 for name in ["weight", *rows.columns[-12:]]]
    )
    assert share_with_car(result.table).se == pytest.approx(np.sqrt(11 / 12 * ((shares - shares[0]) ** 2).sum()))


def test_a_household_shares_one_weight_even_if_its_rows_lie_in_different_parts(tiny_chunks):
    homes = np.arange(len(ROWS)) % 50
    rows = ROWS.assign(home=homes, tenure=np.where(homes % 3, "owns", "rents"))
    tenure = {"path": pd.DataFrame({"tenure": ["owns", "rents"], "count": [260, 150]}), "per": "household"}
    table = hugetab.tabulate(rows, [*VARIABLES, "tenure"], weight="weight", household="home")
    result = hugetab.calibrate(table, [SEX, AGE, tenure], method="linear")
    x, targets = indicators(rows)
    x = np.column_stack([pd.DataFrame(x).groupby(homes).sum(), np.arange(50) % 3 > 0, np.arange(50) % 3 == 0])
    d, targets = rows.weight.groupby(homes).mean().to_numpy(), np.r_[targets, 260, 150]
    expected = d * (1 + x @ np.linalg.pinv(x.T @ (d[:, None] * x)) @ (targets - d @ x))
    assert weights_of(result) == pytest.approx(expected[homes], rel=1e-6)
    assert codes(result)["household-weights-averaged"].fields == {"households": 50}
    with pytest.raises(hugetab.InputError, match="records of some household differ"):
        hugetab.calibrate(table, [{"path": SEX, "per": "household"}])


def test_a_control_with_an_error_is_met_as_closely_as_that_warrants():
    table = hugetab.tabulate(ROWS, VARIABLES, weight="weight")
    exact = hugetab.calibrate(table, [SEX]).table.margin("car").todense()[1] * 1000 / len(ROWS)
    reached, errors = [], []
    for se in (0.01, 30, 1e5):
        car = pd.DataFrame({"car": ["yes", "no"], "count": [exact + 40, 960 - exact], "se": se})
        result = hugetab.calibrate(table, [SEX, car])
        assert result.met and result.margins.after[:2].tolist() == pytest.approx([520, 480])
        reached.append(result.margins.after.iloc[-1] - exact)
        errors.append(share_with_car(result.table).se * 1000)
    noise, sampling = 30**2 / 2, errors[2] ** 2  # the two cells are two measurements of one share
    assert reached == pytest.approx([40, 40 * sampling / (sampling + noise), 0], rel=0.03, abs=1e-3)
    assert errors[:2] == pytest.approx([0.01 / 2**0.5, (1 / sampling + 1 / noise) ** -0.5], rel=0.05)


def test_totals_that_disagree_are_named_and_meet_at_the_nearest_total_unless_errors_explain_them():
    table, other = hugetab.tabulate(ROWS, VARIABLES), AGE.assign(count=AGE["count"] * 1.01)
    result = hugetab.calibrate(table, [SEX, other])
    assert not result.met and codes(result)["totals-disagree"].fields["totals"] == pytest.approx([1000, 1010])
    assert weights_of(result).sum() == pytest.approx(2 / (1 / 1000 + 1 / 1010))
    assert hugetab.calibrate(table, [SEX, other.assign(se=5)]).met


def test_controls_that_contradict_only_through_the_data_are_named_and_the_others_are_still_met():
    rows = ROWS.assign(pension=np.where(ROWS.age == "old", "yes", "no"))
    pension = pd.DataFrame({"pension": ["yes", "no"], "count": [300, 700]})
    result = hugetab.calibrate(hugetab.tabulate(rows, ["sex", "age", "pension"]), [SEX, AGE, pension])
    assert not result.met and {"age", "pension"} <= set(codes(result)["controls-contradict"].fields["margins"])
    assert "margins-not-converged" not in codes(result)
    cured = [result.margins[result.margins.margin == name][[name, "after"]] for name in ("sex", "age", "pension")]
    assert hugetab.calibrate(
        hugetab.tabulate(rows, ["sex", "age", "pension"]), [{"path": x, "count": "after"} for x in cured]
    ).met


@pytest.mark.parametrize("method", ["raking", "linear", "logit"])
def test_the_bounds_that_would_do_are_those_of_a_linear_programme(method):
    table = hugetab.tabulate(ROWS, VARIABLES, weight="weight")
    result = hugetab.calibrate(table, [SEX, AGE], method=method, bounds=[0.5, 1.1])
    (x, targets), d = indicators(ROWS), ROWS.weight.to_numpy()
    assert not result.met and (weights_of(result) / d).max() <= 1.1 + 1e-12
    assert "margins-not-converged" not in codes(result)
    least = optimize.linprog(
        np.r_[0 * d, 1],
        np.c_[np.eye(len(d)), -np.ones(len(d))],
        0 * d,
        np.c_[x.T * d, 0 * targets],
        targets,
        (0.5, None),
    ).fun
    low, high = codes(result)["bounds-too-tight"].fields["enough"]
    assert low == 0.5 and least <= high <= least + 0.02
    assert hugetab.calibrate(table, [SEX, AGE], method=method, bounds=[low, high]).met


def test_a_label_that_the_data_lacks_is_named_with_its_likely_match():
    result = hugetab.calibrate(hugetab.tabulate(ROWS, VARIABLES), [SEX, AGE.replace("young", "yuong")])
    found = codes(result)
    assert not result.met and "'yuong': Did you mean 'young'?" in found["labels-not-in-data"].message
    assert found["levels-not-in-margin"].fields["levels"] == ["young"]
    assert found["controls-without-records"].fields["examples"] == ["(age=yuong) should be 300"]


def test_an_empty_count_leaves_its_cell_free_and_a_zero_empties_it():
    table = hugetab.tabulate(ROWS, VARIABLES, weight="weight")
    result = hugetab.calibrate(table, [AGE.assign(count=[0, None, 300])], bounds=[0, 9])
    new = weights_of(result)
    assert result.met and not new[ROWS.age == "old"].any()
    assert new[ROWS.age == "mid"] == pytest.approx(ROWS.weight[ROWS.age == "mid"])


def test_a_margin_is_read_like_any_file_and_recoded_as_the_input_was(tmp_path):
    (tmp_path / "m.csv").write_text(
        "year;income;F;M\n2020;5;1;1\n2021;5;10,5;20\n2021;15;30;40\n2021;45;50;60\n2021;all;90,5;120\n"
    )
    table = hugetab.tabulate(ROWS, {"sex": None, "income": {"bins": [30]}})
    margin = {"path": tmp_path / "m.csv", "wide": {"name": "sex", "columns": ["F", "M"]}, "decimal": ","}
    result = hugetab.calibrate(table, [margin | {"where": {"year": 2021}, "exclude": {"income": "all"}}])
    assert result.met and result.margins.after.tolist() == pytest.approx([40.5, 60, 50, 60])
    with pytest.raises(hugetab.InputError, match=r"several rows for income=5, sex=F. No variable is named 'year'"):
        hugetab.calibrate(table, [margin])


def test_negative_weights_are_told():
    result = hugetab.calibrate(hugetab.tabulate(ROWS, VARIABLES), [SEX.assign(count=[990, 10]), AGE], method="linear")
    assert codes(result)["negative-weights"].fields["units"] == (weights_of(result) < 0).sum() > 0


def test_later_steps_that_read_the_rows_get_the_new_weights():
    result = hugetab.calibrate(hugetab.tabulate(ROWS, VARIABLES, weight="weight"), [SEX, AGE])
    score = hugetab.score(hugetab.fit(result.table, "sex"))
    assert score.mean_loglik == pytest.approx(0.52 * np.log(0.52) + 0.48 * np.log(0.48))


@pytest.mark.parametrize(
    ("margins", "options", "words"),
    [
        ([], {}, "margins is missing"),
        ([SEX.rename(columns={"count": "n"})], {}, "no column 'count'"),
        ([SEX.assign(count=[5, -1])], {}, "margin 1, row 2: the count in count, '-1', is negative"),
        ([SEX.assign(count=["5", "x"])], {}, "'x', is not a number"),
        ([SEX.rename(columns={"sex": "sexe"})], {}, "Did you mean 'sex'"),
        ([{"path": SEX, "per": "household"}], {}, "input.household"),
        ([{"path": SEX, "of": "incomes"}], {}, "Did you mean 'income'"),
        ([{"path": SEX, "of": "car"}], {}, "row 1: a margin totals car"),
        ([{"path": SEX, "weight": "count"}], {}, "describes a sample"),
        ([SEX], {"method": "logit"}, "needs bounds"),
        ([SEX], {"bounds": [2, 1]}, "high above low"),
    ],
)
def test_bad_input_is_named(margins, options, words):
    with pytest.raises(hugetab.InputError, match=words):
        hugetab.calibrate(hugetab.tabulate(ROWS, VARIABLES), margins, **options)


@needs_shared
def test_the_schools_have_the_weights_and_the_error_of_r_s_survey():
    schools = pd.read_csv(EXTERNAL / "margins/schools.csv")
    table = hugetab.tabulate(schools, ["stype", "sch.wide", "awards"], weight="pw", psu="dnum", fpc="fpc")
    known = [
        pd.DataFrame({"stype": ["E", "M", "H"], "count": [4421, 1018, 755]}),
        pd.DataFrame({"sch.wide": ["Yes", "No"], "count": [5122, 1072]}),
    ]
    logit = hugetab.calibrate(table, known, method="logit", bounds=[0.7, 1.7])
    assert weights_of(logit) == pytest.approx(schools.r_logit, rel=1e-5)
    awards = hugetab.estimate(hugetab.fit(hugetab.calibrate(table, known).table, "awards"), "awards").probabilities
    assert awards.se[1] == pytest.approx(0.0217886, rel=1e-4)


def test_imputed_copies_are_calibrated_to_what_was_observed():
    rows = ROWS.assign(car=ROWS.car.mask(ROWS.index % 7 == 0))
    table = hugetab.tabulate(rows, VARIABLES, weight="weight", psu="psu", missing="model")
    imputed = hugetab.impute(hugetab.fit(table, "age*car + sex"), copies=2).table
    result = hugetab.calibrate(imputed, [SEX, AGE])
    assert weights_of(result) == pytest.approx(raked(ROWS, ROWS.weight)) and "calibration-not-in-errors" in codes(
        result
    )
    pooled = hugetab.fit(result.table, "sex + car")
    assert pooled.copies == 2 and hugetab.estimate(pooled, "sex").probabilities.total[0] == pytest.approx(520)
    with pytest.raises(hugetab.InputError, match="row 1: car was imputed"):
        hugetab.calibrate(imputed, [pd.DataFrame({"car": ["no", "yes"], "count": 500})])
    with pytest.raises(hugetab.InputError, match="impute cannot follow calibrate"):
        hugetab.impute(hugetab.calibrate(table, [SEX]).table)
