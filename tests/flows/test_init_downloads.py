"""Tables as offices let one download them: a selection of levels, with other measures among the counts."""

import json
from itertools import product

import pandas as pd
import pytest
from test_init_counts import table_of
from test_init_proofs import CLEAN, PEOPLE, answered, cube

import hugetab
from helpers import command, said
from hugetab import InputError
from hugetab_flows.starter import starter


@pytest.fixture
def init(tmp_path):
    def go(content, name="t.csv", **options):
        (tmp_path / name).write_text(content if isinstance(content, str) else content.to_csv(index=False), "utf-8")
        return starter(str(tmp_path / name), options).text

    return go


def px(levels, values, *entries):
    def listed(texts):
        return ",".join(f'"{text}"' for text in texts)

    lines = ['CHARSET="ANSI"', f"STUB={listed(levels)}", *(f'VALUES("{k}")={listed(x)}' for k, x in levels.items())]
    return ";\n".join([*lines, *entries, "DATA=" + " ".join(map(str, values)), ""])


PLACES = {"place": ["a", "b", "c", "d"], "sex": ["Kaikki", "Miehet", "Naiset"]}
COUNTS = [5321, 2610, 2711, 912, 433, 479, 1807, 950, 857, 3344, 1702, 1642]
SHARES = [100.0, 100.0, 100.0, 17.1, 16.6, 17.7, 34.0, 36.4, 31.6, 62.8, 65.2, 60.6]


def test_the_unit_of_a_measure_shows_it_to_be_percentages(init):
    dimensions = {name: {"category": {"index": labels}} for name, labels in PLACES.items()}
    units = {"A": {"label": "thousands of persons"}, "B": {"label": "%"}}
    dimensions["concept"] = {"category": {"index": ["A", "B"], "unit": units}}
    layout = {"id": ["concept", *PLACES], "size": [2, 4, 3], "role": {"metric": ["concept"]}}
    text = init(json.dumps(layout | {"dimension": dimensions, "value": COUNTS + SHARES}), "t.json")
    assert table_of(text).total == sum(COUNTS[::3]) and "in thousands" in text
    entries = 'CONTVARIABLE="concept"', 'UNITS("A")="persons"', 'UNITS("B")="per cent"'
    text = init(px({"concept": "AB"} | PLACES, COUNTS + SHARES, *entries), "t.px")
    assert table_of(text).total == sum(COUNTS[::3])


def test_choosing_a_measure_leaves_out_the_totals_that_the_others_hid(init):
    incomes = [31000 + 137 * (7 * k % 12) for k in range(12)]
    text = init(px({"what": ["people", "pay"]} | PLACES, COUNTS + incomes, 'CONTVARIABLE="what"'), "t.px")
    assert table_of(answered(text, "1a")).total == sum(COUNTS[::3])


@pytest.mark.parametrize("entries", [(), ('ELIMINATION("Neljännes")="2020Q2"', 'TIMEVAL("Neljännes")=TLIST(Q1)')])
def test_periods_are_known_by_their_labels_and_the_default_one_is_no_total(init, entries):
    levels = {"Neljännes": ["2020Q1", "2020Q2"], "sex": ["m", "f"]}
    text = init(px(levels, [410, 420, 455, 467], *entries), "t.px")
    assert (table_of(text).total, table_of(answered(text, "1a")).total) == (1752, 922)


def test_a_marked_level_too_small_for_a_total_is_asked_about(init):
    text = init(px({"town": "abc", "sex": "mf"}, [410, 420, 455, 467, 380, 391], 'ELIMINATION("town")="b"'), "t.px")
    assert table_of(text).total == 2523 and "does 'b' count" in text


def test_dots_that_add_up_as_zeros_are_asked_about(init):
    text = init(px(PLACES, [*COUNTS[:9], 1642, '".."', 1642]), "t.px")
    assert (table_of(text).domain.suppressed, table_of(answered(text, "1a")).domain.suppressed) == (1, 0)


@pytest.mark.parametrize(
    ("column", "sizes", "wholes"),
    [
        ("citizen", {"AT": 9, "DE": 83, "FR": 68, "US": 330, "EU27_2020": 300}, ["EU27_2020"]),
        ("geo", {"DE": 83, "DE1": 11, "DE2": 13, "FR": 68, "FR1": 12, "IT": 59}, ["DE", "FR"]),
        ("region", {"Riket": 100, "Malmö": 3, "Lund": 1}, ["Riket"]),
        ("age", {"Y15-24": 10, "Y15-64": 70, "Y25-54": 45}, ["Y15-64"]),
        ("kind", {"pupils": 90, "teachers": 7, "Total staff": 10}, ["Total staff"]),
    ],
)
def test_a_total_without_all_its_parts_is_asked_about(init, column, sizes, wholes):
    rows = pd.DataFrame(product(sizes, "FM"), columns=[column, "sex"])
    rows["value"] = 1000 * rows[column].map(sizes) + 37 * rows.index**2
    text = init(rows)
    assert table_of(text).total == rows.value.sum()
    assert table_of(answered(text, "1a")).total == rows.value[~rows[column].isin(wholes)].sum()


def test_a_run_warns_of_classes_that_overlap_and_not_of_those_that_touch():
    def warns(*ages):
        rows = cube(age=ages, sex="FM")
        rows.loc[rows.age == ages[0], "value"] *= 30
        return said(hugetab.tabulate(rows, count="value"), ages[0])

    assert warns("15-64", "15-24", "65+")
    assert not warns("5+", "5", "0-4")


def test_headings_over_counts_beside_two_unnamed_columns(init):
    rows = "01001;Aby;9255;4561;4694\n01002;Beby;2487;1210;1277\n01003;Ceby;713;350;363\n01004;Deby;1502;760;742\n"
    assert table_of(init("Table 1\n;;Insgesamt;männlich;weiblich\n" + rows)).total == 13957


def test_levels_that_are_only_indented_are_asked_about(init):
    rows = "Total:,930\n Men:,450\n  young,210\n  old,240\n Women:,480\n  young,205\n  old,275\n"
    assert "Do these columns count people?" in init("Label,Utah!!Estimate\n" + rows)


def test_r_tables_without_quotes_and_with_quotes_inside_texts(init):
    assert table_of(init("fair red dark\nblue 326 38 110\nlight 688 116 188\nbrown 98 48 681\n", "t.txt")).total == 2293
    rows = "".join(f'"{k + 1}" "{x}" "{y}"\n' for k, (x, y) in enumerate([('a \\"b', "m"), ("c", "m"), ("c", "f")] * 9))
    assert table_of(init('"q" "sex"\n' + rows, "t.txt")).levels["q"] == ['a "b', "c"]


def stacked(change):
    """Two tables below titles, each row as `change` makes it from its table, its place and its fields."""
    blocks = [
        [[sex, "", "", ""], ["geo", "0-14", "15-64", "65+"]]
        + [[geo, *map(str, row.value)] for geo, row in rows.groupby("geo")]
        + [[""] * 4]
        for sex, rows in CLEAN.groupby("sex")
    ]
    return "".join(",".join(change(t, k, row)) + "\n" for t, block in enumerate(blocks) for k, row in enumerate(block))


def test_stacked_tables_are_never_taken_for_records_without_a_word(init):
    reversed_below = stacked(lambda table, k, row: row[::-1] if table else row)
    with pytest.raises(InputError, match=r"2 tables with different headers.*input\.table"):
        init(reversed_below)
    assert sum(table_of(init(reversed_below, table=k)).total for k in (1, 2)) == PEOPLE
    noted = init(stacked(lambda table, k, row: ["note" if k == 1 else "xyz"[(k + table) % 3], *row]))
    assert table_of(answered(noted, "1a")).total == PEOPLE
    numbered = stacked(lambda table, k, row: [*row, str(7 * table + k) if table or k else "line"])
    assert "Do these columns count people?" in init(numbered)


def test_sdmx_deletions_are_not_counted(tmp_path, capsys):
    rows = CLEAN.rename(columns={"value": "OBS_VALUE"}).assign(STRUCTURE_ID="A:B(1.0)", ACTION="I")
    deleted = rows[:1].assign(geo="Abroad", ACTION="D")
    pd.concat([rows, deleted]).to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match="line 26: the action D deletes"):
        hugetab.tabulate(path, ["sex"], count="OBS_VALUE")
    status, _, errors = command(capsys, "init", path)
    assert status == 2 and '--exclude "ACTION=D"' in errors
    assert table_of(command(capsys, "init", path, "--exclude", "ACTION=D")[1]).total == PEOPLE
    rows.to_csv(path, index=False)
    assert hugetab.tabulate(path, ["sex"], count="OBS_VALUE").total == PEOPLE
