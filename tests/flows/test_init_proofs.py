"""What `init` proves, what it asks, and that its answers do what they say."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
import yaml
from test_init_counts import table_of

from helpers import command, spawn
from hugetab_flows import yaml_text
from hugetab_flows.starter import starter


@pytest.fixture
def init(tmp_path):
    def go(content, name="t.csv", **options):
        (tmp_path / name).write_text(content if isinstance(content, str) else content.to_csv(index=False), "utf-8")
        return starter(str(tmp_path / name), options).text

    return go


def answered(text, mark):
    return re.sub(rf"(?m)^( +)# (.*\[{mark}\].*)$", r"\1\2", text)


def cube(mean=3000, **levels):
    rows = pd.DataFrame(product(*levels.values()), columns=list(levels))
    return rows.assign(value=np.random.default_rng(0).lognormal(np.log(mean), 0.7, len(rows)).astype(int))


def with_sum(rows, column, label, parts=None):
    chosen = rows[rows[column].isin(parts)] if parts else rows
    sums = chosen.assign(**{column: label}).groupby(list(rows.columns[:-1]), as_index=False, sort=False).sum()
    return pd.concat([sums, rows], ignore_index=True)


CLEAN = cube(geo=["North", "South", "East", "West"], sex=["Men", "Women"], age=["0-14", "15-64", "65+"])
PEOPLE = CLEAN.value.sum()
FULL = with_sum(with_sum(CLEAN, "sex", "Total"), "geo", "Country")


def test_rounded_totals_percentages_and_parts_of_parts_count_nobody_again(init):
    rounded = FULL.assign(value=5 * np.floor(FULL.value / 5 + np.random.default_rng(0).random(len(FULL))).astype(int))
    assert table_of(init(rounded)).total == pytest.approx(PEOPLE, rel=0.002)
    shares = FULL.assign(unit="%", value=(100 * FULL.value / PEOPLE).round(1))
    assert table_of(init(pd.concat([FULL.assign(unit="persons"), shares]))).total == PEOPLE
    some = FULL.query("sex == 'Women'").assign(sex="of which mothers", value=lambda rows: rows.value // 3)
    assert table_of(init(pd.concat([FULL, some]))).total == PEOPLE
    printed = "area,own,rent\nN,30,90\n,25.0%,75.0%\nS,45,15\n,75.0%,25.0%\nE,12,28\n,30.0%,70.0%\n"
    assert table_of(init(printed)).total == 220


def test_hierarchies_of_ages_and_of_codes_with_few_slices(init):
    years = ["Y_LT1", *(f"Y{k}" for k in range(1, 40)), "Y_OPEN", "UNK"]
    rows = clean = cube(4e5, age=years, sex="FM")
    for label, parts in {"TOTAL": years, "Y_LT15": years[:15], "Y10-29": years[10:30], "Y_GE25": years[25:-1]}.items():
        rows = with_sum(rows, "age", label, parts)
    assert table_of(init(rows.sort_values("age"))).total == clean.value.sum()
    places = ["DE11", "DE12", "DE21", "DE22", "DE23", "DE30"]
    rows = clean = cube(4e5, geo=places, sex="FM")
    for code in ("DE1", "DE2", "DE3", "DE"):
        rows = with_sum(rows, "geo", code, [place for place in places if place.startswith(code)])
    assert table_of(init(rows)).total == clean.value.sum()


def test_matched_groups_are_no_totals(init):
    cases = CLEAN.query("sex == 'Men'")
    assert table_of(init(pd.concat([cases, cases.assign(sex="Women")]))).total == 2 * cases.value.sum()


def test_each_answer_counts_the_people_that_it_says(init):
    men = FULL.query("sex != 'Women'")
    years = pd.concat([men.assign(year=2020), men.assign(year=2021, value=men.value * 2)])
    text = init(years)
    assert "total-not-proved" in [notice.code for notice in table_of(text).notices]
    said = dict(re.findall(r"\[(\d\w)\] .* counts ([\d,]+) people", text.partition("input:")[0]))
    assert list(said) == ["1a", "1b", "2a"] and said["1b"] == f"{3 * PEOPLE:,}"
    assert {mark: f"{table_of(answered(text, mark)).total:,.0f}" for mark in said} == said


def test_a_dash_is_zero_only_if_totals_show_it(init):
    rows = CLEAN.assign(value=CLEAN.value.mask(CLEAN.index == 2, 0))
    assert table_of(init(with_sum(rows, "sex", "Total").replace(0, "-"))).domain.suppressed == 0
    assert table_of(init(FULL.assign(value=FULL.value.astype(str).mask(FULL.index == 40, "-")))).domain.suppressed == 1
    text = init(rows.replace(0, "-"))
    assert [table_of(one).domain.suppressed for one in (text, answered(text, "1a"))] == [1, 0]


def test_of_two_columns_that_could_be_the_count_neither_is_chosen(init):
    text = init(CLEAN.rename(columns={"value": "deaths"}).assign(population=CLEAN.value * 50 + 7))
    assert [table_of(one).total for one in (text, answered(text, "1a"))] == [len(CLEAN), PEOPLE]


@pytest.mark.parametrize("kind", ["brr", "jk1", "fay", "bootstrap", "sdr"])
def test_replicates_prove_the_weight_and_their_own_kind(init, kind):
    rng, shape = np.random.default_rng(0), (300, 40)
    factors = {
        "brr": rng.choice([0, 2], shape),
        "jk1": (np.arange(300)[:, None] % 40 != np.arange(40)) * 40 / 39,
        "fay": rng.choice([0.3, 1.7], shape),
        "bootstrap": rng.poisson(1, shape),
        "sdr": rng.choice([0.293, 1, 1, 1.707], shape),
    }[kind]
    rows = pd.DataFrame({"weight": rng.normal(72, 9, 300).round(1), "sex": rng.integers(2, size=300)})
    rows["w0"] = rng.uniform(100, 900, 300).round(1)
    settings = yaml.safe_load(init(rows.join(pd.DataFrame(factors * rows[["w0"]].to_numpy()).add_prefix("rep"))))
    assert (settings["input"]["weight"], settings["input"]["replicate_type"]) == ("w0", kind)
    assert list(settings["variables"]) == ["weight", "sex"]


def test_bands_as_an_expert_cuts_them(init):
    rng = np.random.default_rng(0)
    gain = np.where(rng.random(600) < 0.3, 0, rng.integers(100, 40_000, 600))
    text = init(pd.DataFrame({"age": rng.integers(16, 80, 600), "gain": np.where(np.arange(600) < 9, 99_999, gain)}))
    levels = table_of(text).levels
    assert levels["age"] == ["<25", "25-34", "35-44", "45-54", "55-64", "65-74", "75+"]
    assert (levels["gain"][0], levels["gain"][-1]) == ("<1", "99999+")
    assert table_of(answered(text, "1a")).levels["gain"] == [*levels["gain"][:-1], "(missing)"]


def test_declared_levels_refuse_a_new_one_and_any_label_survives(init, tmp_path):
    labels = ['a "b"', "c:\\new.txt", "d\u00a0e\tf", "#g, [h]", "年齢"]
    (tmp_path / "a.yaml").write_text(text := init(cube(x=labels, sex="FM")), "utf-8")
    assert yaml_text.read(str(tmp_path / "a.yaml")).content["variables"]["x"]["levels"] == labels and "年齢" in text
    init(cube(x=labels, sex="FMX"))
    with pytest.raises(ValueError, match="not among the levels declared for sex"):
        table_of(text)


def test_init_takes_the_options_that_its_refusals_name(tmp_path, capsys):
    (tmp_path / "t.csv").write_bytes("Łódź,1\nŁódź,2\nKielce,1\nKielce,2\nŁódź,1\n".encode("cp1250"))
    status, _, errors = command(capsys, "init", tmp_path / "t.csv")
    assert status == 2 and "--columns" in errors
    options = ["--columns", "town,sex", "--encoding", "cp1250", "--where", "sex=1", "--output", tmp_path / "a.yaml"]
    assert command(capsys, "init", tmp_path / "t.csv", *options)[2].endswith("counts 3 people.\n")
    assert table_of((tmp_path / "a.yaml").read_text("utf-8")).levels == {"town": ["Kielce", "Łódź"]}
    assert "exists already" in command(capsys, "init", tmp_path / "t.csv", *options)[2]


def test_redirected_output_is_utf_8_whatever_the_code_page(tmp_path, monkeypatch):
    (tmp_path / "t.csv").write_text("płeć,wiek\nK,≤30\nM,31+\nK,31+\nK,31+\n", "utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    assert "płeć".encode() in spawn("init", tmp_path / "t.csv", text=False).communicate()[0]


def test_no_column_of_a_wide_table_is_lost_for_its_name_its_place_or_its_small_counts(init):
    rng, names = np.random.default_rng(0), ["Underweight", "Lower secondary", "Upper secondary"]
    counts = pd.DataFrame(rng.integers(100, 9000, (24, 3)), columns=names).assign(Other=rng.integers(3, size=24))
    places = pd.DataFrame({"": [a + b for a, b in product("ABCDEF", "wxyz")], "AGS": 10_100 + 13 * np.arange(24)})
    for rows in (places.join(counts), counts.join(places[""])):
        assert table_of(init(rows)).total == counts.to_numpy().sum()
    with pytest.raises(ValueError, match="'about 90', is not a number"):
        init(places.join(counts.astype(str).mask(counts == counts.iloc[3, 1], "about 90")))


def test_a_name_alone_makes_no_count(init):
    rng = np.random.default_rng(0)
    answers = pd.DataFrame(rng.integers(1, 6, (200, 12))).add_prefix("q")
    assert table_of(init(answers.assign(frequency=rng.integers(1, 6, 200)))).total == 200
    sparse = answers.assign(frequency=rng.geometric(0.8, 200))
    assert table_of(init(sparse)).total == sparse.frequency.sum()
