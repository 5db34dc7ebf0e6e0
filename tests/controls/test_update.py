from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import yaml

import hugetab
from helpers import as_tangled, command, from_counts, summary
from hugetab.controls.scaling import may_be_reached

COUNTS = np.random.default_rng(0).integers(5, 60, (3, 2, 4))


def margin(counts, *names, **columns):
    cells = pd.MultiIndex.from_product([range(n) for n in np.shape(counts)], names=names)
    return cells.to_frame(index=False).assign(count=np.ravel(counts), **columns)


def scaled(table, targets):
    """Deming and Stephan's, on the whole table. Each target has an axis of length 1 for a variable that it lacks."""
    for target in targets * 300:
        summed = tuple(axis for axis, length in enumerate(target.shape) if length == 1)
        table = table * target / table.sum(summed, keepdims=True)
    return table


def codes(result):
    return {notice.code: notice for notice in result.notices}


def test_the_table_is_that_of_scaling_by_hand_also_for_areas_never_seen(tmp_path):
    fit = hugetab.fit(from_counts(COUNTS), ".^2")
    truth = np.random.default_rng(1).integers(1, 90, (3, 2, 4, 5))
    updated = hugetab.update(fit, [margin(truth.sum((1, 2)).T, "area", "A"), margin(truth.sum((0, 1)), "C", "area")])
    targets = [truth.sum(axes, keepdims=True) for axes in ((1, 2), (0, 1))]
    expected = scaled(fit.margin(["A", "B", "C"]).todense()[..., None] * np.ones(5), targets)
    hugetab.save(updated, tmp_path)
    for one in (updated, hugetab.load(tmp_path)):
        assert one.met and one.total == truth.sum()
        assert one.margin(["A", "B", "C", "area"]).todense() == pytest.approx(expected)
        shares = hugetab.estimate(one, "B | area").probabilities.probability
        assert shares.to_numpy() == pytest.approx((expected.sum((0, 2)) / expected.sum((0, 1, 2))).T.ravel())
    rows = hugetab.synthesize(updated, 300).synthetic.to_pandas()
    logs = np.log(expected / truth.sum())[tuple(rows[["A", "B", "C", "area"]].to_numpy(int).T)]
    assert hugetab.score(updated, data=rows).mean_loglik == pytest.approx(logs.mean())


def test_a_saturated_fit_updates_as_its_table_calibrates_with_errors_and_with_conflicts():
    table = from_counts(COUNTS)
    for known, met in [
        ([margin([100, 200, 300], "A"), margin([280, 330], "B", se=10)], True),
        ([margin([100, 200, 300], "A"), margin([280, np.nan], "B")], True),
        ([margin([100, 200, 300], "A"), margin([300, 400], "B")], False),
    ]:
        updated, calibrated = hugetab.update(hugetab.fit(table, "A*B*C"), known), hugetab.calibrate(table, known)
        assert updated.met == calibrated.met == met
        assert updated.margins.after.to_numpy() == pytest.approx(calibrated.margins.after.to_numpy(), rel=1e-6)
    assert "totals-disagree" in codes(updated)


def test_a_hole_in_the_fit_is_named_and_a_smoothed_fit_has_none():
    table, known = from_counts([[0, 40], [30, 90]]), [margin([[10, 30], [30, 90]], "A", "B")]
    updated = hugetab.update(hugetab.fit(table, "A*B"), known)
    assert not updated.met and codes(updated)["controls-without-records"].fields["examples"] == [
        "(A=0, B=0) should be 10"
    ]
    assert updated.margins.after.tolist() == pytest.approx([0, 30, 30, 90])
    assert hugetab.update(hugetab.fit(table, "A*B", smooth="auto"), known).met


def test_margins_that_only_a_structural_zero_sets_against_each_other_are_named():
    fit = hugetab.fit(from_counts([[0, 40], [30, 90]], structural_zeros=[{"A": 0, "B": 0}]), "A + B")
    updated = hugetab.update(fit, [margin([70, 30], "A"), margin([60, 40], "B")])
    assert not updated.met and "controls-contradict" in codes(updated)
    assert updated.margin(["A", "B"]).todense().diagonal() == pytest.approx([0, 0], abs=1e-6)


def test_what_needs_records_is_refused():
    fit, known = hugetab.fit(from_counts(COUNTS), "A*B + C"), margin([1, 2], "B")
    updated = hugetab.update(fit, [known])
    with pytest.raises(hugetab.InputError, match="needs records"):
        hugetab.update(fit, [{"path": known, "of": "income"}])
    for step in (hugetab.score, hugetab.posterior, hugetab.risk, lambda one: hugetab.compare(fit, one)):
        with pytest.raises(hugetab.InputError, match="updated fit"):
            step(updated)


def test_the_three_steps_run_from_a_file_and_again_when_a_margin_changes(tmp_path, capsys):
    margin(COUNTS, "A", "B", "C").to_csv(tmp_path / "sample.csv", index=False)
    margin([[3, 12], [23, 40]], "zone", "B").to_csv(tmp_path / "zones.csv", index=False)
    steps = [
        {"calibrate": {"margins": ["a.csv"]}},
        {"populate": {"margins": [{"path": "zones.csv"}]}},
        {"fit": {"model": ".^2"}},
        {"update": {"margins": "zones.csv"}},
        {"estimate": {"of": "A | zone"}},
    ]
    settings = {"input": {"path": "sample.csv", "count": "count"}, "steps": steps, "report": {"min_count": 5}}
    for targets, zones, reused in [
        ([1, 2, 3], 2, []),
        ([1, 2, 3], 3, ["table", "calibrate"]),
        ([3, 2, 1], 3, ["table"]),
    ]:
        steps[2]["fit"]["seed"] = steps[1]["populate"]["seed"] = zones
        (tmp_path / "a.yaml").write_text(yaml.safe_dump(settings))
        if "calibrate" not in reused:
            margin(np.multiply(targets, 1000), "A").to_csv(tmp_path / "a.csv", index=False)
        status, _, errors = command(capsys, "run", tmp_path / "a.yaml", "--direct")
        assert status == 0, errors
        written = summary(tmp_path / "results")
        assert written["run"]["reused"] == reused and written["steps"]["fit"]["population"] == pytest.approx(6000)
        assert all(written["steps"][name]["met"] for name in ("calibrate", "populate", "update"))
        copies = pd.read_parquet(tmp_path / "results/populate/population").A.astype(int).value_counts().sort_index()
        assert copies.to_numpy() == pytest.approx(
            hugetab.load(tmp_path / "results/update").margin("A").todense(), abs=3
        )
    page = (tmp_path / "results/report.html").read_text()
    assert page.count("The margins<") == 3 and "The spread of the weights" in page


def test_a_bare_total_rescales_and_a_margin_of_two_levels_of_areas_nests_them():
    fit = hugetab.fit(from_counts(COUNTS), "A*B + C")
    doubled = hugetab.update(fit, [pd.DataFrame({"count": [2 * COUNTS.sum()]})])
    assert doubled.margin("C").todense() == pytest.approx(2 * COUNTS.sum((0, 1)))
    zones = pd.DataFrame({"zone": list("abc"), "tract": list("xxy"), "count": [10, 20, 40]})
    nested = hugetab.update(
        fit, [zones, pd.DataFrame({"tract": list("xxyy"), "B": [0, 1] * 2, "count": [6, 24, 20, 20]})]
    )
    assert nested.met and nested.margin(["zone", "B"]).todense().ravel() == pytest.approx([2, 8, 4, 16, 20, 20])


def test_a_withheld_or_noisy_cell_follows_the_size_of_its_own_area():
    fit = hugetab.fit(from_counts([[10, 10], [20, 20], [20, 20]]), "A + B")
    withheld = hugetab.update(fit, [margin([[np.nan, 4, 4], [2000, 4000, 4000]], "area", "A")])
    assert withheld.margins.after[0] == pytest.approx(2)
    noisy = hugetab.update(fit, [margin([[20, 40, 40], [2000, 4000, 4000]], "area", "A", se=10)])
    assert noisy.margins.after.to_numpy() == pytest.approx(noisy.margins.target.to_numpy())


@pytest.mark.parametrize("step", ["update", "populate"])
def test_an_area_that_two_margins_label_differently_is_not_counted_twice(step):
    table = from_counts(COUNTS)
    run = partial(getattr(hugetab, step), hugetab.fit(table, "A + B + C") if step == "update" else table)
    by_a, by_b = margin([[1, 2, 3], [4, 5, 6]], "area", "A"), margin([[3, 3], [7, 8]], "area", "B")
    with pytest.raises(hugetab.InputError, match="'0': Did you mean '000'"):
        run([by_a.assign(area="00" + by_a.area.astype(str)), by_b])
    assert run([by_a, by_b.head(2)]).met


def test_areas_that_may_be_nested_and_a_column_that_may_be_a_variable_are_pointed_out():
    table = hugetab.tabulate(pd.DataFrame({"tenure": ["own", "rent", "own"], "B": [0, 1, 1]}))
    fit, wards = hugetab.fit(table, "tenure + B"), margin([[1, 2], [3, 4]], "ward", "B")
    zones = pd.DataFrame({"zone": list("abc"), "ward": [0, 1, 1], "count": [3, 3, 4]})
    assert "areas-not-nested" in codes(hugetab.update(fit, [wards, zones.drop(columns="ward")]))
    assert "areas-not-nested" not in codes(hugetab.update(fit, [wards, zones]))
    renamed = hugetab.update(fit, [pd.DataFrame({"housing": ["own", "rent"], "count": [5, 5]})])
    assert codes(renamed)["variable-may-be-misspelt"].fields["variable"] == "tenure"


ZONES = [margin([[100, 200, 0], [500, 100, 400]], "area", "A"), margin([[200, 100], [300, 700]], "area", "B")]


@pytest.fixture
def few_draws(monkeypatch):
    monkeypatch.setattr("hugetab.controls.reconciling.DRAWS", 1 << 16)
    monkeypatch.setattr("hugetab.controls.scaling.DRAWS", 1 << 15)
    monkeypatch.setattr("hugetab.fitting.engines.sampled.known.FEWEST_UNITS", 1 << 12)


def assert_alike(drawn, exact):
    names = exact.fitted.domain.names
    assert drawn.met == exact.met and drawn.total == pytest.approx(exact.total, rel=0.01)
    assert drawn.engine == "sampled" and drawn.converged and "margins-met-on-draws" in codes(drawn)
    found, wanted = (one.margin(names).todense() / one.total for one in (drawn, exact))
    assert found == pytest.approx(wanted, rel=0.05, abs=1e-5)
    assert drawn.margins.after.to_numpy() == pytest.approx(exact.margins.after.to_numpy(), rel=0.05, abs=1e-6)
    assert np.exp(drawn.fitted.beliefs("a test").log_total) == pytest.approx(drawn.total, rel=0.01)
    for ours, theirs in zip(drawn.fitted.one_way, exact.fitted.one_way, strict=True):
        assert ours == pytest.approx(theirs, rel=0.1)


@pytest.mark.parametrize(
    "known",
    [
        ZONES,
        [margin([2e8, 1e8], "B"), margin([[1e8, 2e7], [3e7, 5e7], [7e7, 3e7]], "A", "B"), margin([3e8], "nation")],
        [margin([0.1, 0.2, 0.7], "A"), pd.DataFrame({"count": [1]}), margin([0.9, 0.1], "B")],
        [margin([100, 200, 300], "A"), margin([280, 330], "B", se=10), margin([100, np.nan, np.nan, 50], "C")],
        [margin([100, 200, 300], "A"), margin([400, 201], "B")],
    ],
    ids=["areas", "a census, one margin in another", "shares", "errors and free cells", "a conflict within the noise"],
)
def test_a_tangled_fit_is_updated_as_on_its_tree_within_monte_carlo_error(known, few_draws):
    fit = hugetab.fit(from_counts(COUNTS), ".^2")
    assert_alike(hugetab.update(as_tangled(fit), known), hugetab.update(fit, known))


def test_a_tangled_fit_reaches_margins_in_which_none_of_its_draws_falls(few_draws):
    fit = hugetab.fit(from_counts(COUNTS * np.array([1, 1e7, 1e7])[:, None, None]), ".^2")
    known = [margin([800, 100, 100], "A"), margin([100, 100, 100, 700], "C")]
    assert_alike(hugetab.update(as_tangled(fit), known), hugetab.update(fit, known))


def test_the_zeros_of_a_tangled_fit_are_kept_and_what_they_rule_out_is_named(few_draws):
    counts = COUNTS.copy()
    counts[0, 0] = 0
    fit = hugetab.fit(from_counts(counts), ".^2")
    for targets, met in [([[0, 50], [10, 15], [20, 5]], True), ([[5, 45], [10, 15], [20, 5]], False)]:
        known = [margin(targets, "A", "B")]
        drawn = hugetab.update(as_tangled(fit), known)
        assert drawn.met == met and ("controls-without-records" in codes(drawn)) != met
        assert_alike(drawn, hugetab.update(fit, known))
    for b, may in [([30, 70], True), ([80, 20], False)]:
        assert may_be_reached(fit.fitted, [(0,), (1,)], [np.array([50.0, 25, 25]), np.array(b, float)]) == may


def test_rounds_that_do_not_converge_meet_nothing(few_draws, monkeypatch):
    monkeypatch.setattr("hugetab.fitting.engines.sampled.progress.MOST_ROUNDS", 1)
    drawn = hugetab.update(as_tangled(hugetab.fit(from_counts(COUNTS), ".^2")), ZONES)
    assert not drawn.met and not drawn.converged and "draws-miss-margins" in codes(drawn)


def test_a_fit_that_only_its_areas_tangle_is_updated_on_draws_and_a_bare_total_needs_none(few_draws):
    fit = hugetab.fit(from_counts(COUNTS), ".^2")
    cramped = hugetab.update(replace(fit, fitted=replace(fit.fitted, largest_tree=COUNTS.size)), ZONES)
    assert_alike(cramped, hugetab.update(fit, ZONES))
    doubled = hugetab.update(cramped, [pd.DataFrame({"count": [2600]})])
    assert doubled.met and doubled.margin("C").todense() == pytest.approx(2 * cramped.margin("C").todense())
