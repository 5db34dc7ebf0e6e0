import html
import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import hugetab
from helpers import PUBLISHED, hide, published, report, summary
from hugetab.reporting.findings import percent
from hugetab.reporting.pairs import pairs_of


def opening(page):
    """The words before the first step's own section."""
    return " ".join(
        html.unescape(re.sub("<[^>]+>", " ", page[page.index("<main>") : page.index('id="step-1"')])).split()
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
    assert "Shire" not in opening(page) and "“child”" not in opening(page)
    assert page.index("hold by definition</h3>") < page.index("Shire joins levels of town")


def test_only_a_serious_notice_stands_above_the_findings(tmp_path):
    settings = {
        "input": {"path": str(PUBLISHED / "hepatitis_lists.csv"), "count": "count"},
        "structural_zeros": [{"serum": "no", "hospital": "no", "survey": "no"}],
        "steps": [{"fit": {"model": ".^3"}}, {"estimate": {"of": ".", "unseen": True}}],
        "report": {"title": "An <outbreak>", "description": "Three lists."},
    }
    text = opening(report(tmp_path, settings))
    assert text.startswith("An <outbreak> Three lists. The data is hepatitis_lists.csv.")
    assert text.index("does not determine") < text.index("Findings") < text.index("Cautions")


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
        '(?s)<(details|section) class="(notices|serious)".*?</ul>',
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
    assert "<td>Isle</td>" not in page and page.count("hidden, to protect") == 2


def test_awkward_labels_and_merged_levels(tmp_path):
    counts = [30, 10, 10, 30, 31, 10, 20, 20]
    pd.DataFrame({"a": np.repeat([1, 2, 3, 4], 2), "b": [0, 1] * 4, "n": counts}).to_csv(
        tmp_path / "t.csv", index=False
    )
    variables = {"a": {"label": "se", "labels": {1: "Low", 2: "Same", 3: "High", 4: "Same"}}, "b": {"label": "fitted"}}
    steps = [{"collapse": {"merges": 1}}, {"fit": {"model": "a*b"}}, {"estimate": {"of": "b | a"}}]
    page = report(tmp_path, {"input": {"path": "t.csv", "count": "n"}, "variables": variables, "steps": steps})
    assert "Low + High" in page and "Same (4)" in page and "1 + 3" not in page
