"""Tables as agencies print them: totals, descriptions, notes, labels printed once, wide columns, suppressed cells."""

import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hugetab
from helpers import EXTERNAL, PUBLISHED, cells, needs_shared, said
from hugetab import InputError

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path, index=False, row_group_size=7),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
}


def stored(frame, folder, kind):
    if kind == "frame":
        return frame
    WRITERS[kind](frame, folder / f"t.{kind}")
    return folder / f"t.{kind}"


def codes(table):
    return [notice.code for notice in table.notices]


def totals_found(table):
    return next((notice.fields["totals"] for notice in table.notices if notice.code == "level-of-totals"), {})


def census(seed=0, size=400):
    rows = pd.DataFrame(product(["n1", "n2", "n3", "s1", "s2"], "FM", ["own", "rent", "free"]))
    rows.columns = ["area", "sex", "tenure"]
    return rows.assign(n=np.random.default_rng(seed).lognormal(np.log(size), 0.7, len(rows)).astype(int) + 1)


def with_total(rows, column, label, parts=None):
    chosen = rows[rows[column].isin(parts)] if parts else rows
    sums = chosen.assign(**{column: label}).groupby(["area", "sex", "tenure"], as_index=False, sort=False).sum()
    return pd.concat([sums, rows], ignore_index=True)


@pytest.mark.parametrize("kind", ["frame", *WRITERS])
def test_totals_are_found_by_their_sums_and_the_cure_gives_the_clean_table(kind, tmp_path):
    clean = census()
    data = stored(with_total(with_total(clean, "sex", "X9"), "tenure", "Tenure (3)"), tmp_path, kind)
    totals = totals_found(hugetab.tabulate(data, count="n"))
    assert totals == {"sex": ["X9"], "tenure": ["Tenure (3)"]}
    cured = hugetab.tabulate(data, count="n", exclude=totals)
    assert (cells(cured), cured.notices) == (cells(hugetab.tabulate(clean, count="n")), ())
    assert cured.summary["left_out"]["exclude"] == 30


def test_totals_are_found_when_rounded_suppressed_nested_or_in_a_column_that_is_summed_over():
    rows = with_total(census(), "sex", "9")
    rounded = rows.assign(n=5 * np.floor(rows.n / 5 + np.random.default_rng(0).random(len(rows))))
    assert totals_found(hugetab.tabulate(rounded, count="n")) == {"sex": ["9"]}
    withheld = rows.assign(n=rows.n.astype(str).mask(rows.index == 20, "x"))
    assert totals_found(hugetab.tabulate(withheld, count="n", missing=["x"])) == {"sex": ["9"]}
    assert totals_found(hugetab.tabulate(rows, ["area"], count="n")) == {"sex": ["9"]}
    assert totals_found(hugetab.tabulate(rows, ["area"], weight="n")) == {"sex": ["9"]}
    assert not hugetab.tabulate(rows, ["area"], count="n", where={"sex": "9"}).notices
    nested = with_total(with_total(census(), "area", "n", ["n1", "n2", "n3"]), "area", "s", ["s1", "s2"])
    nested = with_total(nested.sort_values("area"), "area", "00", ["n", "s"])
    for order in (nested, nested[::-1]):
        assert set(totals_found(hugetab.tabulate(order, count="n"))["area"]) == {"00", "n", "s"}


def test_totals_beyond_the_first_rows_show_in_the_margins(read, tiny_chunks):
    text = with_total(census(size=1e5), "area", "EU")[::-1].to_csv(index=False)
    assert totals_found(read(text, count="n")) == {"area": ["EU"]}
    weights = np.random.default_rng(0).uniform(1, 90, 300).round(2)
    records = "a,b,w\n" + "".join(f"{k % 3},{k % 2},{w}\n" for k, w in enumerate(weights))
    assert totals_found(read(records + f"Σ,,{weights.sum():.0f}\n", weight="w")) == {"a": ["Σ"]}
    assert not read(records + "0,1,9000\n", weight="w").notices


@given(st.integers(0, 10**6), st.sampled_from([2, 20, 2000]))
def test_an_ordinary_table_has_no_totals(seed, size):
    assert not hugetab.tabulate(census(seed, size), count="n").notices


def test_an_answer_named_all_is_no_total():
    assert not hugetab.tabulate(pd.DataFrame({"a": ["All"] * 50 + ["Some"] * 30 + ["None"] * 20})).notices


BODY = "".join(f"{k % 2 + 1},{'yes' if k % 3 else 'no'}\n" for k in range(30))


@pytest.mark.parametrize(
    "rows", ["Sex,Owns a bicycle\n", 'Sex of respondent,Owns one?\n"{""ImportId"":""1""}","{""ImportId"":""2""}"\n']
)
def test_descriptions_under_the_header_are_no_records(read, rows, tmp_path):
    text, clean = "Q1,Q2\n" + rows + BODY, cells(read("Q1,Q2\n" + BODY))
    assert cells(table := read(text)) == clean and codes(table) == ["descriptions-skipped"]
    assert cells(hugetab.tabulate(stored(pd.read_csv(io.StringIO(text)), tmp_path, "xlsx"))) == clean
    assert read(text, description_rows=0).total == 30 + rows.count("\n")
    assert not read(text, description_rows=rows.count("\n")).notices


@pytest.mark.parametrize("first", ["Refused,Refused\n", "NA,yes\n", "3,maybe\n", ",\n"])
def test_an_odd_first_record_is_a_record(read, first):
    assert read("Q1,Q2\n" + first + BODY + "1,\n").total == 32


TABLE = "sex,tenure,n\nMen,own,400\nMen,rent,250\nWomen,own,380\nWomen,rent,310\n"


@pytest.mark.parametrize(
    "notes",
    [
        "\nSource: the town office\n",
        ",,\nCells were perturbed.,,\n,,\n© 2021,,\n",
        "Note: small cells, and some others, were perturbed\n",
        '\n"Footnotes:"\n1,"Counts are rounded,\nto a multiple of 5."\n2,"See the guide"\n' + '3,"More"\n' * 9,
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_notes_below_the_table_are_no_records(read, tiny_chunks, notes, encoding):
    table = read((TABLE + notes).replace("\n", "\r\n").encode(encoding), count="n")
    assert cells(table) == cells(read(TABLE, count="n")) and codes(table) == ["notes-skipped"]


def test_notes_in_a_sheet_and_notes_that_are_declared(read, tmp_path):
    sheet = pd.read_csv(io.StringIO("Q1,Q2\n" + BODY + ",\nSource: a survey,\n"))
    assert hugetab.tabulate(stored(sheet, tmp_path, "xlsx")).total == 30
    assert read(TABLE + "a,b\n\nc,d,e,f\n", count="n", footer_rows=2).total == 1340
    with pytest.raises(InputError, match="footer_rows does not apply"):
        hugetab.tabulate(stored(census(), tmp_path, "parquet"), footer_rows=1)


@pytest.mark.parametrize("last", ["Wom", "Women,re", "\nWomen,other\n", "\nMen of the older town\nMen,other\n"])
def test_a_damaged_last_record_is_no_note(read, last):
    with pytest.raises(InputError, match="fields where the header has 3"):
        read(TABLE + last, count="n")


def printed_once(rows):
    return rows.assign(area=rows.area.mask(rows.area.duplicated()), sex=rows.sex.mask(rows.duplicated(["area", "sex"])))


@pytest.mark.parametrize("kind", ["frame", *WRITERS])
def test_labels_printed_once_are_noticed_and_filled_across_parts(kind, tmp_path, tiny_chunks):
    rows = pd.concat([census(0), census(1).assign(area=lambda rows: rows.area + "b")], ignore_index=True)
    data = stored(printed_once(rows).fillna(""), tmp_path, kind)
    assert said(hugetab.tabulate(data, count="n"), 'input.fill_down: ["area", "sex"]')
    filled = hugetab.tabulate(data, count="n", fill_down=["area", "sex"], where={"tenure": "rent"})
    assert cells(filled) == cells(hugetab.tabulate(rows, count="n", where={"tenure": "rent"})) and not filled.notices


def test_gaps_in_records_are_not_labels_printed_once_nor_filled_in_rows_to_predict_for():
    rng = np.random.default_rng(0)
    records = pd.DataFrame({"a": rng.choice(["x", "y", "", "", ""], 40), "b": rng.choice(["u", "v"], 40)})
    records.loc[0, "a"] = "x"
    assert not hugetab.tabulate(records).notices
    fit = hugetab.fit(hugetab.tabulate(printed_once(census()), count="n", fill_down=["area", "sex"]), ".^2")
    asked = pd.DataFrame({"area": ["n1", None], "sex": "F"})
    first, second = hugetab.predict(fit, "tenure", data=asked).predictions.to_pandas().select_dtypes(float).values
    assert not np.allclose(first, second)


@pytest.mark.parametrize("kind", ["frame", *WRITERS])
def test_a_wide_table_is_the_long_one(kind, tmp_path, tiny_chunks):
    wide = census().pivot(index=["area", "sex"], columns="tenure", values="n").reset_index()
    table = hugetab.tabulate(stored(wide, tmp_path, kind), wide={"name": "tenure", "columns": ["own", "rent", "free"]})
    assert cells(table) == cells(hugetab.tabulate(census(), count="n"))
    assert table.levels["tenure"] == ["own", "rent", "free"]
    hugetab.save(hugetab.fit(table, ".^2"), tmp_path / "fit")
    loaded = hugetab.load(tmp_path / "fit")
    assert hugetab.score(loaded, wide).mean_loglik == pytest.approx(loaded.loglik / table.total)


def test_eurostats_joined_labels_and_tabs_among_commas(read):
    text = "unit,sex,geo\\TIME_PERIOD\t2020 \t2021 \nNR,F,AA\t57 \t65 \nNR,M,AA\t94 \t: \nNR,M,BB\t9 \t7 \n"
    table = read(text, ["sex", "year"], wide={"name": "year", "columns": [2020, 2021]}, missing=[":"])
    assert cells(table) == {("F", "2020"): 57, ("F", "2021"): 65, ("M", "2020"): 103}
    assert said(table, "The 7 units in other rows")
    assert list(read("name, first\tsex\nA, b\tf\nC, d\tm\n").levels) == ["name, first", "sex"]
    assert list(read("a,\tb\nx,\tu\ny,\tv\n").levels) == ["a", "b"]
    with pytest.raises(InputError, match="line 3, column 2021: the count"):
        read(text, wide={"name": "year", "columns": [2020, 2021]})


def test_a_suppressed_cell_takes_no_part_in_a_fit(tmp_path):
    import statsmodels.formula.api as smf

    rows = census()
    withheld = rows.assign(n=rows.n.mask(rows.index.isin([3, 17]), -9))
    table = hugetab.tabulate(withheld, count="n", missing=[-9])
    fit = hugetab.fit(table, "area*sex + tenure")
    glm = smf.poisson("n ~ area*sex + tenure", withheld[withheld.n >= 0]).fit(disp=0)
    deviance = 2 * (glm.model.endog * np.log(glm.model.endog / glm.predict())).sum()
    assert (fit.deviance, fit.df) == (pytest.approx(deviance), glm.df_resid)
    assert table.summary["left_out"]["suppressed"] == 2 and hugetab.search(table).converged
    hugetab.save(fit, tmp_path / "fit")
    hugetab.save(table, tmp_path / "table")
    assert said(hugetab.estimate(hugetab.load(tmp_path / "fit"), "sex"), "of the other cells alone")
    for refused in (
        lambda: hugetab.fit(table, "area*sex"),
        lambda: hugetab.collapse(hugetab.load(tmp_path / "table")),
        lambda: hugetab.synthesize(hugetab.load(tmp_path / "fit"), 10),
        lambda: hugetab.tabulate(withheld.assign(w=1.0), count="n", weight="w", missing=[-9]),
    ):
        with pytest.raises(InputError, match="suppressed"):
            refused()
    assert hugetab.tabulate(withheld, count="n", exclude={"n": -9}).domain.zeros == ()


def test_rows_outside_a_subsample_need_no_weight_design_or_replicate(read):
    inside = "a,s,p,w,r1,r2\n" + "".join(f"{k % 2},{k % 3},{k % 4},{k + 2},{k + 3},{k + 1}\n" for k in range(24))
    for design in ({"strata": "s", "psu": "p"}, {"replicates": "r?", "replicate_type": "brr"}):
        tables = [
            read(text, ["a"], weight="w", missing=["NA"], **design) for text in (inside, inside + "2,,,,,\n2,,,NA,,\n")
        ]
        clean, found = (hugetab.estimate(hugetab.fit(table, "a"), "a").probabilities for table in tables)
        pd.testing.assert_frame_equal(clean, found)
        assert codes(tables[1]) == ["rows-without-weight"]


def test_only_columns_that_are_numbered_alike_are_replicates():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({f"REP{k}": rng.uniform(5, 9, 40) for k in range(1, 7)}).assign(a=np.arange(40) % 2, w=7.0)

    def read(frame):
        return hugetab.tabulate(frame, weight="w", replicates="REP*", replicate_type="brr")

    table = read(rows.assign(REP=1, REPFLAG=0))
    assert (table.survey.replicates, list(table.levels), codes(table)) == (6, ["a"], ["not-replicates"])
    assert codes(read(rows.assign(REP0=1))) == ["replicates-like-flags"]
    assert codes(read(rows.assign(REPH1=8.0, REPH2=6.0))) == ["replicates-mixed"]


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%d%b%Y", "%B %d, %Y", "%a, %d %b %Y", "%Y/%m/%d", "%b-%Y"]
)
def test_dates_are_in_the_order_of_time(form):
    labels = pd.to_datetime(["1999-12-03", "2019-11-30", "2020-01-15", "2020-02-01"]).strftime(form).tolist()
    table = hugetab.tabulate(pd.DataFrame({"day": [*sorted(labels), "unknown"]}))
    assert (table.levels["day"], table.notices) == ([*labels, "unknown"], ())


def test_dates_that_read_both_ways_say_so_and_codes_are_no_dates():
    rows = pd.DataFrame({"day": ["01/02/2020", "02/01/2020"], "code": ["11.01.10", "01.02.11"]})
    assert codes(table := hugetab.tabulate(rows)) == ["date-order-assumed"]
    assert table.levels == {"day": ["02/01/2020", "01/02/2020"], "code": ["01.02.11", "11.01.10"]}
    assert hugetab.tabulate(rows, {"day": {"order": "month-first"}}).levels["day"] == ["01/02/2020", "02/01/2020"]


def test_full_width_letters_and_digits_are_the_usual_ones(read):
    table = read("ｓｅｘ,n\nＦ,１２\nF,3\nm²,1\nm2,1\n", ["sex"], count="n")
    assert cells(table) == {("F",): 15, ("m²",): 1, ("m2",): 1}


@pytest.mark.parametrize("path", sorted(PUBLISHED.glob("*.csv")), ids=lambda path: path.stem)
def test_published_tables_draw_no_notice(path):
    columns = pd.read_csv(path, nrows=0).columns
    variables = columns.drop(["count", "student", "id"], errors="ignore")
    assert not hugetab.tabulate(path, list(variables), count="count" if "count" in columns else None).notices


@needs_shared
def test_real_codes_for_no_amount_are_named_until_they_are_set_apart():
    extract = {"data": EXTERNAL / "ipums/cps_00160.dat.gz", "codebook": EXTERNAL / "ipums/cps_00160.xml"}
    assert said(hugetab.tabulate(variables={"INCTOT": {"bins": [1e4]}}, **extract), "missing: [999999999]")
    income = {"bins": [1e4], "missing": [999999999]}
    assert not hugetab.tabulate(variables={"INCTOT": income, "EDUC": {}, "HEALTH": {}}, **extract).notices
