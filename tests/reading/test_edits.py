from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hugetab
from helpers import cells, command, names, summary
from hugetab import InputError

PEOPLE = "id,age,married,job\n" + "".join(
    f"{k},{row}\n"
    for k, row in enumerate(["8,no,school", "40,yes,work", "50,no,work"] * 10 + ["9,yes,school", "4,yes,work"])
)
RULES = [{"age": {"below": 15}, "married": "yes"}, {"age": {"below": 15}, "job": "work"}]
VARIABLES = {"age": {"bins": [15, 45]}, "married": {}, "job": {}}


def forbidden(labels, ends, **declared):
    frame = pd.DataFrame({"x": labels, "y": "a"})
    table = hugetab.tabulate(
        frame, {"x": declared, "y": {"levels": ["a", "b"]}}, structural_zeros=[{"x": ends, "y": "b"}]
    )
    return [table.levels["x"][level] for block in table.domain.zeros for level in block[0][1]]


def test_ranges_take_numbers_and_bands():
    assert forbidden(["3", "14.5", "15", "n/a", None], {"below": 15}) == ["14.5", "3"]
    assert forbidden([1, 20, 40, 70], {"from": 15, "below": 65}, bins=[15, 30, 65]) == ["15-29", "30-64"]
    assert forbidden([1, 20, 70], {"from": 15}, bins=[15, 65], recode={"adult": ["15-64", "65+"]}) == ["adult"]
    assert forbidden(["under 5", "5-14", "15 to 64", "65+"], {"below": 15}) == ["5-14", "under 5"]
    assert forbidden([20, 30], {"below": 15}) == []


@pytest.mark.parametrize(
    ("labels", "ends", "declared", "words"),
    [
        ([1, 20], {"below": 15}, {"bins": [10, 20]}, "cuts through its level '10-19'"),
        (["1", "15 years"], {"below": 15}, {}, "cannot tell which numbers"),
        (["young", "old"], {"below": 15}, {}, "needs numbers"),
        ([1, 20], {"from": 65, "below": 15}, {}, "is empty"),
        ([1, 20], {"under": 15}, {}, "'under' is not allowed"),
    ],
)
def test_a_range_is_never_guessed_at(labels, ends, declared, words):
    with pytest.raises(InputError, match=words):
        forbidden(labels, ends, **declared)


def test_the_error_names_each_row_and_its_rule(read):
    with pytest.raises(InputError, match=r"(?s)line 32.*rule 1.*line 33.*rule 1.*line 33.*rule 2.*2 records"):
        read(PEOPLE, VARIABLES, structural_zeros=RULES)


def test_dropped_records_leave_the_table_and_its_rows(read, tiny_chunks):
    table = read(PEOPLE, VARIABLES, structural_zeros=RULES, impossible="drop")
    assert (table.total, table.summary["impossible"], table.summary["left_out"]["impossible"]) == (30, 2, 2)
    assert table.failures.to_pandas()[["row", "rule", "answers", "id"]].to_numpy().tolist() == [
        [31, 1, "age=<15, married=yes", "30"],
        [32, 1, "age=<15, married=yes", "31"],
        [32, 2, "age=<15, job=work", "31"],
    ]
    assert hugetab.predict(hugetab.fit(table, "married + job"), "job").rows == 30


@pytest.mark.parametrize("missing", ["level", "model"])
def test_the_fewest_answers_go_and_among_equals_the_least_likely(read, missing):
    table = read(PEOPLE, VARIABLES, structural_zeros=RULES, impossible="blank", missing=missing)
    assert table.failures.to_pandas()["blanked"].tolist() == ["married", "age", "age"]
    assert cells(table)["<15", "(missing)", "school"] == cells(table)["(missing)", "yes", "work"] == 1
    rows = hugetab.impute(table).copy_1.to_pandas()
    assert rows["married"][30] == "no" and rows["age_value"][31] in (40, 50)
    assert rows.filter(like="_imputed").sum().tolist() == [1, 1, 0]


blocks = st.dictionaries(
    st.integers(0, 3), st.sets(st.integers(1, 2), min_size=1) | st.just({0}), min_size=2, max_size=3
)


@given(st.lists(blocks, min_size=1, max_size=7))
def test_blanking_is_minimal_by_brute_force(rules):
    """Gaps included, so that implied edits matter."""
    possible = np.ones((3,) * 4, bool)
    for rule in rules:
        possible[np.ix_(*(sorted(rule.get(v, range(3))) for v in range(4)))] = False
    if not possible.any():
        return

    def can_be(record, blanked):
        return possible[tuple(slice(None) if x is None or v in blanked else x for v, x in enumerate(record))].any()

    records = list(product([0, 1, 2, None], repeat=4))
    table = hugetab.tabulate(
        pd.DataFrame(records, columns=names(4)),
        structural_zeros=[{names(4)[v]: sorted(levels) for v, levels in rule.items()} for rule in rules],
        missing="model",
        impossible="blank",
    )
    blanked = table.failures.to_pandas().groupby("row")["blanked"].first()
    for row, record in enumerate(records, 1):
        chosen = [names(4).index(name) for name in blanked[row].split(", ")] if row in blanked else []
        assert can_be(record, chosen)
        assert not chosen or not any(can_be(record, fewer) for fewer in combinations(range(4), len(chosen) - 1))
    assert table.summary["impossible"] == len(blanked)


def test_counts_and_designs_are_edited_as_rows_are(read, tmp_path):
    rows = read(PEOPLE, VARIABLES, structural_zeros=RULES, impossible="blank")
    frame = pd.read_csv(tmp_path / "t.csv")
    counts = frame.value_counts(list(VARIABLES)).reset_index()
    assert cells(
        hugetab.tabulate(counts, VARIABLES, count="count", structural_zeros=RULES, impossible="blank")
    ) == cells(rows)
    survey = hugetab.tabulate(
        frame.assign(psu=frame.id % 4), VARIABLES, psu="psu", structural_zeros=RULES, impossible="blank"
    )
    assert cells(survey) == cells(rows) and survey.survey.split.total == 32


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"structural_zeros": RULES, "missing": "drop"}, "would drop"),
        ({"structural_zeros": [{"age": "<15", "job": "(missing)"}]}, "would put there"),
        ({}, "needs edit rules"),
    ],
)
def test_what_blanking_cannot_go_with_is_refused(read, options, words):
    with pytest.raises(InputError, match=words):
        read(PEOPLE + "99,30,no,\n", VARIABLES, impossible="blank", **options)


def test_a_run_lists_the_failures_beside_the_report_and_not_in_it(tmp_path, capsys):
    (tmp_path / "t.csv").write_text(PEOPLE.replace("\n31,", "\nsecret,"))
    for action, total in (("blank", 32), ("drop", 30)):
        (tmp_path / "a.yaml").write_text(
            "input: t.csv\nvariables: {age: {bins: [15]}, married: , job: }\n"
            f"structural_zeros: [{{age: {{below: 15}}, married: yes}}]\nimpossible: {action}"
        )
        assert command(capsys, "run", tmp_path / "a.yaml", "--direct")[0] == 0
        assert summary(tmp_path / "results")["table"]["total"] == total
    assert "secret" in (tmp_path / "results/table/_failures.csv").read_text()
    assert "secret" not in (tmp_path / "results/report.html").read_text()
    assert hugetab.load(tmp_path / "results/table").failures.to_pandas()["row"].tolist() == [31, 32]
