from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import yaml

import hugetab
from helpers import as_tangled, command, from_counts, summary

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


def test_a_tangled_fit_is_updated_as_on_its_tree_within_monte_carlo_error(monkeypatch):
    monkeypatch.setattr("hugetab.controls.reconciling.DRAWS", 1 << 17)
    monkeypatch.setattr("hugetab.controls.scaling.DRAWS", 1 << 17)
    fit = hugetab.fit(from_counts(COUNTS), ".^2")
    known = [margin([[100, 200, 0], [500, 100, 400]], "area", "A"), margin([[200, 100], [300, 700]], "area", "B")]
    exact, drawn = hugetab.update(fit, known), hugetab.update(as_tangled(fit), known)
    assert drawn.met and drawn.engine == "sampled" and "margins-met-on-draws" in codes(drawn)
    names = ["area", "A", "B", "C"]
    assert drawn.margin(names).todense() == pytest.approx(exact.margin(names).todense(), rel=0.03)


def test_a_fit_that_only_its_areas_tangle_is_still_updated_exactly():
    fit = hugetab.fit(from_counts(COUNTS), ".^2")
    known = [margin(np.arange(1, 31).reshape(10, 3), "area", "A"), margin([100, 365], "B")]
    cramped = hugetab.update(replace(fit, fitted=replace(fit.fitted, largest_tree=COUNTS.size)), known)
    assert cramped.met and cramped.fitted.is_tangled and "margins-met-on-draws" not in codes(cramped)
    names = ["area", "B", "C"]
    assert cramped.margin(names).todense() == pytest.approx(hugetab.update(fit, known).margin(names).todense())
