import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hugetab
from helpers import EXTERNAL, command, fit_tangled, hide, needs_shared, said, simulated, summary
from hugetab import simulation

TRUTH, PEOPLE, RECORDS = simulation.census(6, 6), 40_000, 2000


@pytest.fixture(scope="module")
def population():
    return simulated(TRUTH, PEOPLE)


@pytest.mark.parametrize("model", [".", "age*sex + sex*marital + marital*age + ."])
def test_every_figure_is_that_of_the_listed_table(population, model, tiny_chunks):
    sample, fraction = population[:300].assign(id=range(300)), 0.1
    table = hugetab.tabulate(sample, list(population))
    fit, names = hugetab.fit(table, model), list(population)
    risk = hugetab.risk(fit, population=3000)
    f, means = table.margin().todense(), np.maximum(fit.margin(names).todense(), 1e-12)
    rates, others = means / fraction, means / fraction * (1 - fraction)
    match = -np.expm1(-others) / others
    assert risk.sample_uniques == np.sum(f == 1) == risk.bands["sample_uniques"].sum()
    assert (risk.tau1, risk.tau2) == pytest.approx((np.exp(-others)[f == 1].sum(), match[f == 1].sum()))
    a1, a2 = others * np.exp(-rates), np.exp(-means) * match - np.exp(-rates)
    b2 = (np.exp(-means) * match - np.exp(-rates) * (1 + others / 2)) / means
    for found, a, b in ((risk.tau1_bias_z, a1, a1 * (1 - fraction) / 2 / fraction), (risk.tau2_bias_z, a2, b2)):
        bias = np.sum(a * (f - means) + b * ((f - means) ** 2 - f))
        assert found == pytest.approx(bias / np.sqrt(np.sum(a**2 * means + 2 * b**2 * means**2)), rel=0.02, abs=0.1)

    rows = risk.risks.to_pandas()
    cells = tuple(rows[name].map(table.levels[name].index) for name in names)
    assert rows["id"].tolist() == list(range(300))
    assert rows["sample_frequency"].tolist() == f[cells].tolist()
    extra = np.arange(400)[:, None]
    expected = (stats.poisson.pmf(extra, others[cells]) / (f[cells] + extra)).sum(axis=0)
    assert rows["correct_match"].to_numpy() == pytest.approx(expected)
    assert rows["population_unique"].sum() == pytest.approx(risk.tau1)


def test_the_chosen_model_is_near_the_truth_where_a_small_and_a_large_one_are_not(population):
    is_unique = ~population.duplicated(keep=False)
    truth, table = is_unique.sum() * RECORDS / PEOPLE, hugetab.tabulate(population[:RECORDS])
    small, large = (
        hugetab.risk(hugetab.fit(table, model), population=PEOPLE)
        for model in (".", "age*sex*marital*education*activity + .")
    )
    chosen = hugetab.risk(hugetab.fit(table, "."), population=PEOPLE, choose=True)
    assert said(small, "overstated") and said(large, "understated") and not chosen.warnings
    assert large.tau1 < chosen.tau1 == pytest.approx(truth, rel=0.1)
    assert max(truth, chosen.tau1) < chosen.tau1_upper < 1.5 * truth
    assert chosen.path["weight"] @ chosen.path["tau1"] == pytest.approx(chosen.tau1)


def test_a_tangled_fit_and_grouped_rows_give_the_same(population):
    sample, model = population[:500], "age*sex + sex*marital + marital*age + ."
    grouped = hugetab.tabulate(sample.value_counts().reset_index(), count="count")
    drawn = hugetab.risk(fit_tangled(grouped, model), population=9000)
    exact = hugetab.risk(hugetab.fit(hugetab.tabulate(sample), model), population=9000)
    assert (drawn.tau1, drawn.tau1_bias_z) == pytest.approx((exact.tau1, exact.tau1_bias_z), rel=0.1)


def test_what_cannot_be_assessed_is_refused(population):
    sample = population[:200]
    for table, options, words in (
        (hugetab.tabulate(sample), {}, "Set `population`"),
        (hugetab.tabulate(sample.assign(w=1.0), weight="w"), {}, "Set `population`"),
        (hugetab.tabulate(sample), {"population": 100}, "less than"),
        (hugetab.tabulate(sample.assign(n=1.5), count="n"), {"population": 1e4}, "not whole"),
        (hugetab.tabulate(hide(sample, 0.1), missing="model"), {"population": 1e4}, "as they are released"),
    ):
        with pytest.raises(hugetab.InputError, match=words):
            hugetab.risk(hugetab.fit(table, "."), **options)


def test_no_record_reaches_the_report_the_summary_or_the_terminal(population, tmp_path, capsys):
    population[:400].assign(w=20, id=[f"person-{k}" for k in range(400)]).to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "a.yaml").write_text(
        f"input: {{path: t.csv, weight: w}}\nvariables: {list(population)}\n"
        "steps: [fit: {model: .}, risk: {choose: true}]\n"
    )
    status, *output = command(capsys, "run", tmp_path / "a.yaml", "--direct")
    results = tmp_path / "results"
    assert status == 0 and summary(results)["steps"]["risk"]["population"] == 8000
    assert "person-" not in "".join(
        [*output, *((results / name).read_text() for name in ("report.html", "summary.json"))]
    )
    assert pd.read_parquet(results / "risk" / "risks")["id"][399] == "person-399"
    assert "chance of a correct match" in (results / "report.html").read_text()
    assert hugetab.load(results / "risk").sample_uniques > 0


@needs_shared
def test_the_worked_example_of_sdcnway():
    risk = hugetab.risk(hugetab.fit(hugetab.tabulate(EXTERNAL / "literacy_risk.csv", weight="WEIGHT"), "."))
    assert (risk.tau1, risk.tau2) == pytest.approx((0.00028614, 0.51126), rel=4e-4)  # it takes one overall fraction


@pytest.mark.parametrize("design", ["one key", "two keys", "three keys", "no key", "one key, adjusted"])
def test_a_group_that_was_sampled_in_full(design):
    rng, size = np.random.default_rng(2), 60_000
    shares = {name: 1 / np.arange(1, levels + 1) for name, levels in (("age", 30), ("job", 25), ("place", 12))}
    people = pd.DataFrame({name: rng.choice(len(p), size, p=p / p.sum()) for name, p in shares.items()})
    people["group"] = rng.random(size) < 0.02
    is_taken_whole = {
        "two keys": (people["job"] > 10) & (people["place"] > 6),
        "three keys": (people["job"] > 5) & (people["place"] > 3) & (people["age"] > 8),
        "no key": rng.random(size) < 0.02,
    }.get(design, people["group"])
    chances = np.where(is_taken_whole, 1.0, 0.05 * rng.uniform(0.7, 1.3, size) ** design.endswith("adjusted"))
    is_sampled = rng.random(size) < chances
    table = hugetab.tabulate(people.assign(w=1 / chances)[is_sampled], weight="w")
    risk = hugetab.risk(hugetab.fit(table, "."))
    assert risk.tau1 == pytest.approx(np.sum(~people.duplicated(keep=False) & is_sampled), rel=0.12)
    assert not said(risk, "overstated")
    assert risk.risks.to_pandas()["population_unique"].sum() == pytest.approx(risk.tau1)
