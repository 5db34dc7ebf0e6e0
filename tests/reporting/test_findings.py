import html
import re
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import hugetab
from helpers import PUBLISHED, hide, published, report, summary
from hugetab.reporting.numbers import percent
from hugetab.reporting.pairs import pairs_of
from hugetab.selection.notices import out_of_time


def opening(page):
    """The words before the first step's own section."""
    return " ".join(
        html.unescape(re.sub("<[^>]+>", " ", page[page.index("<main>") : page.index('<h2 id="step-')])).split()
    )


def test_a_finding_has_the_observed_shares_wilsons_intervals_and_the_models_odds_ratio():
    table = published("berkeley_admissions")
    fit = hugetab.fit(table, ".^2")
    pair = next(pair for pair in pairs_of(fit) if table.domain.named(pair.edge) == ["gender", "admit"])
    contrast = next(c for c in pair.contrasts if table.levels["gender"][c.levels[0]] == "male")
    assert contrast.shares == pytest.approx([1198 / 2691, 557 / 1835])
    assert contrast.intervals[0] == pytest.approx(proportion_confint(1198, 2691, method="wilson"))
    assert contrast.adjusted == pytest.approx(0.905, abs=0.001)  # Agresti's common odds ratio


def test_a_difference_that_the_model_explains_away_is_not_left_standing(tmp_path):
    given = {"path": str(PUBLISHED / "berkeley_admissions.csv"), "count": "count"}
    text = opening(report(tmp_path, {"input": given, "steps": [{"fit": {"model": ".^2 | dept + gender"}}]}))
    assert re.search(r"Where gender is “\w+”, admit is [^.]*\. The 95% [^.]*\. [^.]* little of this difference", text)


def test_clusters_and_imputation_widen_the_intervals():
    rng = np.random.default_rng(0)
    psu, a = np.repeat(np.arange(40), 50), rng.integers(2, size=2000)
    rows = pd.DataFrame({"a": a, "b": rng.random(2000) < 0.2 * a + rng.uniform(0, 0.8, 40)[psu], "psu": psu})

    def contrast_of(table):
        return pairs_of(hugetab.fit(table, "a*b"))[0].contrasts[0]

    simple, clustered = (contrast_of(hugetab.tabulate(rows, ["a", "b"], **design)) for design in ({}, {"psu": "psu"}))
    group, outcome = (rows[name] == clustered.levels[k] for k, name in enumerate("ab"))
    totals = (group * (outcome - clustered.shares[0])).groupby(psu).sum() / group.sum()
    se = np.sqrt(40 / 39 * (totals**2).sum())
    assert np.ptp(clustered.intervals[0]) == pytest.approx(2 * stats.t.ppf(0.975, 39) * se, rel=0.03)
    imputed = hugetab.impute(hugetab.tabulate(hide(rows[["a", "b"]].astype(object), 0.3), missing="model"), copies=20)
    assert np.ptp(contrast_of(imputed.table).intervals[0]) > 1.15 * np.ptp(simple.intervals[0])


def test_what_holds_by_definition_stands_apart(tmp_path):
    rng = np.random.default_rng(0)
    age = rng.choice(["child", "young", "old"], 3000)
    job = np.where(age == "child", "none", np.where(rng.random(3000) < 0.3 + 0.4 * (age == "old"), "desk", "field"))
    town = rng.choice(list("abcd"), 3000)
    rows = pd.DataFrame({"age": age, "job": job, "town": town, "county": np.where(town < "c", "north", "south")})
    rows.assign(rich=rng.random(3000) < 0.2 + 0.4 * (job == "desk")).to_csv(tmp_path / "t.csv", index=False)
    variables = {name: {} for name in [*rows, "rich"]} | {"county": {"label": "Shire"}}
    page = report(tmp_path, {"input": "t.csv", "variables": variables, "steps": ["search"]})
    assert "Where job is “desk”, rich is “True”" in opening(page)
    assert "Shire" not in opening(page) and "Where age is “child”" not in opening(page)
    assert page.index("hold by definition</h3>") < page.index("Shire joins levels of town")


def page_of(tmp_path, results, **options):
    hugetab.report(results, tmp_path / "page.html", **options)
    return (tmp_path / "page.html").read_text(encoding="utf-8")


def counted(names, count, *levels):
    rows = [(*cell, round(count(*cell))) for cell in product(*levels)]
    return hugetab.tabulate(pd.DataFrame(rows, columns=[*names, "n"]), count="n")


@pytest.mark.parametrize("ratio", [1.05, 1.13, 4])
def test_a_difference_that_is_all_left_is_said_to_stay(tmp_path, ratio):
    table = counted("abc", lambda a, b, c: 50_000 * ratio ** (a * c) * 3 ** (b * c), *[(0, 1)] * 3)
    text = opening(page_of(tmp_path, hugetab.fit(table, "a*c + b*c")))
    assert f"the odds ratio stays at {ratio:.{1 if ratio > 2 else 2}f}" in text and "little" not in text


def test_a_difference_within_chance_is_no_headline_or_says_so(tmp_path):
    table = counted("abc", lambda a, b, c: 50 * 1.1 ** (a * c) * 3 ** (b * c), *[(0, 1)] * 3)
    assert "a and c" not in opening(page_of(tmp_path, hugetab.fit(table, "a*c + b*c")))
    assert "could be due to chance" in opening(page_of(tmp_path, hugetab.fit(table, "a*c + b")))


def test_opposite_strata_get_both_odds_ratios_even_if_they_cancel(tmp_path):
    for yes, ratios in (((800, 400, 450, 750), ("6.0", "0.27")), ((700, 300, 300, 700), ("5.4", "0.18"))):
        cured = dict(zip(product("fm", ("new", "old")), yes, strict=True))
        rows = [(*cell, y, n if y == "yes" else 1000 - n) for cell, n in cured.items() for y in ("yes", "no")]
        table = hugetab.tabulate(pd.DataFrame(rows, columns=["sex", "drug", "cured", "n"]), count="n")
        text = opening(page_of(tmp_path, hugetab.fit(table, ".^3"), outcome="cured"))
        assert "how cured goes with drug depends on sex, and even goes opposite ways" in text
        assert "held equal" not in text
        high, low = map(float, re.search(r"is ([\d.]+) where sex is “.”, and ([\d.]+) where", text).groups())
        assert [high, low] in (
            [float(x) for x in ratios],
            pytest.approx([1 / float(x) for x in ratios[::-1]], rel=0.03),
        )


def test_findings_compare_within_the_universe_and_pass_over_recodes(tmp_path):
    rng = np.random.default_rng(0)
    years = rng.integers(0, 75, 6000)
    is_married = (years >= 15) & (rng.random(6000) < 0.3 + 0.3 * (years >= 45))
    rows = pd.DataFrame({"age": np.array(["child", "young", "old"])[np.digitize(years, [15, 45])]})
    rows = rows.assign(decade=years // 10, marital=np.where(is_married, "married", "never"))
    text = opening(page_of(tmp_path, hugetab.fit(hugetab.tabulate(rows), "age*decade + age*marital")))
    old, young = (is_married[rows["age"] == age].mean() for age in ("old", "young"))
    assert f"for {old:.0%}, against {young:.0%}" in text or f"for {1 - young:.0%}, against {1 - old:.0%}" in text
    assert "Records are left out where age is “child”." in text and "age and decade" not in text


def test_with_an_outcome_the_findings_are_about_it_and_no_step_is_redone(tmp_path):
    given = {"path": str(PUBLISHED / "berkeley_admissions.csv"), "count": "count"}
    settings = {"input": given, "steps": [{"fit": {"model": ".^2"}}]}
    assert "admit is" in opening(report(tmp_path, settings))
    text = opening(report(tmp_path, settings | {"report": {"outcome": "gender"}}))
    assert re.findall(r"Where (\w+) is “\w+”, (\w+) is", text) == [("dept", "gender"), ("admit", "gender")]
    assert summary(tmp_path / "results")["run"]["reused"] == ["table", "fit"]
    with pytest.raises(hugetab.InputError, match="gender"):
        page_of(tmp_path, hugetab.fit(published("berkeley_admissions"), "."), outcome="gendre")


def test_the_top_says_what_the_data_is_and_the_page_leads_with_the_job(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": (a := rng.integers(2, size=500)), "b": a + rng.integers(2, size=500), "w": 3})
    fit = hugetab.fit(hugetab.tabulate(rows, weight="w"), "a*b")
    page = page_of(tmp_path, [fit, hugetab.synthesize(fit, 100)])
    text = opening(page)
    assert "500 records on 2 variables, weighted by w to a total of 1,500." in text and "Where " not in text
    assert page.index("Against the fitted data") < page.index("Where ") < page.index("percentages are weighted")
    assert page.count("input.codebook") == 1


def test_notices_stand_once_beside_their_result_and_the_top_points_to_the_serious(tmp_path):
    settings = {
        "input": {"path": str(PUBLISHED / "hepatitis_lists.csv"), "count": "count"},
        "structural_zeros": [{"serum": "no", "hospital": "no", "survey": "no"}],
        "steps": [{"fit": {"model": ".^3"}}, {"estimate": {"of": ".", "unseen": True}}],
        "report": {"title": "An <outbreak>", "description": "Three lists."},
    }
    page = report(tmp_path, settings)
    assert opening(page).startswith("An <outbreak> Three lists. The data is hepatitis_lists.csv.")
    assert "The step estimate : Do not use its result" in opening(page)
    assert page.count("does not determine the unseen") == 1
    places = ['<h2 id="step-2"', "does not hold as it stands", "does not determine the unseen", '<h2 id="step-1"']
    assert sorted(places, key=page.index) == places


def test_a_sparse_fit_has_one_warning_and_a_search_cut_short_says_so_at_the_top(tmp_path):
    rows = pd.DataFrame(np.random.default_rng(0).integers(9, size=(120, 7)), columns=list("abcdefg"))
    fit = hugetab.fit(hugetab.tabulate(rows), "a*b + c*d + e + f + g")
    assert {notice.code for notice in fit.notices} >= {"on-boundary", "coefficients-empty", "too-sparse-to-test"}
    page = page_of(tmp_path, {"one": replace(fit, notices=(*fit.notices, out_of_time())), "two": fit})
    assert page.count("smooth: auto") == page.count("sparse") == page.count("applies here too") == 1
    assert "The search was cut short" in opening(page)


@pytest.mark.parametrize("value_labels", [True, False])
def test_labels_come_from_the_file_or_the_analysis_and_changing_them_redoes_nothing(tmp_path, capsys, value_labels):
    rng = np.random.default_rng(0)
    q1 = rng.integers(1, 4, 900)
    rows = pd.DataFrame({"q1": q1, "q2": 1 + (rng.random(900) < q1 / 4), "q3": rng.integers(2, size=900)}, dtype=float)
    answers = {"q1": {1: "Poor", 2: "Fair", 3: "Good"}, "q2": {1: "Never", 2: "Often"}}
    labels = ["Health", "Walks", "Health"]
    pyreadstat.write_sav(rows, tmp_path / "t.sav", column_labels=labels, variable_value_labels=answers)
    steps = [
        {"fit": {"model": "q1*q2 + q3"}},
        {"estimate": {"of": "q2 | q1"}},
        {"posterior": {"draws": 50}},
        "collapse",
    ]
    settings = {"input": {"path": "t.sav", "value_labels": value_labels}, "variables": {"q1": {}, "q2": {}, "q3": {}}}
    page = report(tmp_path, settings | {"steps": steps})
    assert "Walks" in capsys.readouterr().out
    shown = re.sub(
        '(?s)<(details|div) class="(notices|serious)"><(summary|strong)>(This|How|There).*?</ul>',
        "",
        page[page.index("<main>") : page.index('id="data"')],
    )
    assert "Health (q1)[Fair]:Walks[Often]" in shown and not re.search(
        r"(?<!\()\bq[12]\b", re.sub("<[^>]+>", " ", shown)
    )
    settings["variables"]["q2"] = {"label": "Strolls", "labels": {"Often" if value_labels else "2": "Daily"}}
    page = report(tmp_path, settings | {"steps": steps})
    assert "Strolls[Daily]" in page and len(summary(tmp_path / "results")["run"]["reused"]) == 5
    assert "q2" in (tmp_path / "results/fit/coefficients.csv").read_text()


def test_a_share_is_never_rounded_to_none_or_all():
    shares = [0, 2e-5, 0.05, 0.617, 0.9996, 1]
    assert list(map(percent, shares)) == ["0%", "0.002%", "5.0%", "62%", "99.96%", "100%"]
    assert percent(0.1234, within=0.004) == "12.3%"


def test_a_trend_that_misses_a_difference_does_not_explain_it_away(tmp_path):
    rows = [(age, work, z, 80 if (age == 2) == work else 20) for age in (1, 2, 3) for work in (0, 1) for z in "uv"]
    pd.DataFrame(rows, columns=["age", "work", "z", "n"]).to_csv(tmp_path / "t.csv", index=False)
    steps = [{"fit": {"model": "age + linear(age)*work + z"}}]
    text = opening(report(tmp_path, {"input": {"path": "t.csv", "count": "n"}, "steps": steps}))
    assert "only a trend" in text and "held equal" not in text


def test_a_heavy_weight_does_not_bring_one_record_past_min_count(tmp_path):
    (tmp_path / "t.csv").write_text(
        "a,b,w,n\nN,no,1,40\nN,yes,1,20\nS,no,1,10\nS,yes,1,50\nIsle,no,1,21\nIsle,yes,40,1\n"
    )
    settings = {"input": {"path": "t.csv", "count": "n", "weight": "w"}, "report": {"min_count": 5}}
    page = report(
        tmp_path, settings | {"steps": [{"fit": {"name": "apart", "model": "a + b"}}, {"fit": {"model": "a*b"}}]}
    )
    assert "<td>Isle</td>" not in page and page.count('<td class="s3">–</td>') == 4


def test_awkward_labels_and_merged_levels(tmp_path):
    counts = [30, 10, 10, 30, 31, 10, 20, 20]
    pd.DataFrame({"a": np.repeat([1, 2, 3, 4], 2), "b": [0, 1] * 4, "n": counts}).to_csv(
        tmp_path / "t.csv", index=False
    )
    variables = {"a": {"label": "se", "labels": {1: "Low", 2: "Same", 3: "High", 4: "Same"}}, "b": {"label": "fitted"}}
    steps = [{"collapse": {"merges": 1}}, {"fit": {"model": "a*b"}}, {"estimate": {"of": "b | a"}}]
    page = report(tmp_path, {"input": {"path": "t.csv", "count": "n"}, "variables": variables, "steps": steps})
    assert "Low + High" in page and "Same (4)" in page and "1 + 3" not in page
