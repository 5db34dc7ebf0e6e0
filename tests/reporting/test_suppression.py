"""`min_count`, against a reader who has the page and can solve linear equations."""

import re
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import null_space

import hugetab
from helpers import report
from hugetab.reporting.suppression import Axis, Counts, Level, Suppression, Wanted

LEAST = 10


def lumpy(rng, shape):
    """Mostly large counts, with some small cells, some zeros, and perhaps a rare level."""
    counts = rng.integers(15, 200, shape)
    for _ in range(rng.integers(1, 4)):
        place = tuple(rng.integers(size) if rng.random() < 0.7 else slice(None) for size in shape)
        counts[place] = rng.integers(0, 4, np.shape(counts[place]))
    return counts + (counts.sum() < 100) * 50


class Reader:
    """A level's label, such as b2, names its variable. Each number on the page is taken for exact, not rounded."""

    def __init__(self, cells):
        self.cells, self.counts, self.equations = cells, cells["n"].to_numpy(float), []

    def where(self, *labels):
        return np.all([np.ones(len(self.cells)), *(self.cells[x[0]] == x for x in labels)], axis=0).astype(float)

    def count(self, *labels):
        self.equations.append(self.where(*labels))

    def share(self, part, whole):
        self.equations.append(part * (whole @ self.counts) - whole * (part @ self.counts))

    def share_of(self, labels, among):
        self.share(self.where(*labels, *among), self.where(*among))

    def read(self, page):
        self.count()
        for caption, body in re.findall(r'(?s)<p class="caption">(.*?)</p>.*?<table(.*?)</table>', page):
            rows = [re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", row) for row in re.findall(r"<tr>(.*?)</tr>", body)]
            for row in rows[1:]:
                figures = {name: x for name, x in zip(rows[0], row, strict=True) if re.match(r"[<>&\d]", x)}
                self.row(caption, re.findall(r"\b[a-z]\d\b", " ".join(row)), figures)
        for group, answer, detail in re.findall(r"Where . is “(..)”, . is “(..)” for(.*?)</div>", page):
            outside = re.findall(r"“(..)”", detail.partition("left out where")[2])
            universe = np.prod([self.where(), *(1 - self.where(label) for label in outside)], axis=0)
            for side in (self.where(group), 1 - self.where(group)):  # the intervals give the sizes
                self.equations += [universe * side, universe * side * self.where(answer)]
        return self

    def row(self, caption, labels, figures):
        for name in figures:
            if "in percent of each" in caption:
                self.count(*labels) if name == "records" else self.share_of([name], labels)
            elif "shares within each" in caption:
                self.share_of(labels, [name])
            elif caption.startswith("Probabilit") or name == "observed":
                cell = labels + re.findall(r"“(..)”", caption)
                self.count(*cell)
                if name != "observed":  # the interval gives the size
                    self.count(*[label for label in cell if label[0] in caption.partition(", by ")[2].split()])

    def determined(self, scopes, knows_zeros):
        """The small counts that follow: of cells, and of what is left of a total beside its large cells."""
        zeros = list(np.eye(len(self.counts))[self.counts == 0]) if knows_zeros else []
        equations = np.array([row / max(np.abs(row).max(), 1e-9) for row in self.equations + zeros])
        freedom, found = null_space(equations, rcond=1e-9), []
        for scope in scopes:
            cells = list(product(*(self.cells[name].unique() for name in scope)))
            small = {cell: x for cell in cells if 0 < (x := self.where(*cell)) @ self.counts < LEAST}
            lines = {cell[:k] + cell[k + 1 :] for cell in small for k in range(len(scope))}
            sums = {(*line, "rest"): sum(x for cell, x in small.items() if set(line) < set(cell)) for line in lines}
            for cell, x in (small | sums).items():
                found += [cell] * bool(x @ self.counts < LEAST and np.abs(x @ freedom).sum() < 1e-7)
        return found


def cells_of(counts, names):
    labels = [[f"{name}{k}" for k in range(size)] for name, size in zip(names, counts.shape, strict=True)]
    return pd.DataFrame(product(*labels), columns=list(names)).assign(n=counts.ravel())


def page_of(folder, results, least=LEAST):
    hugetab.report(results, folder / "page.html", min_count=least)
    return (folder / "page.html").read_text(encoding="utf-8")


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_no_small_count_follows_from_a_page(tmp_path_factory, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("page")
    cells = cells_of(lumpy(rng, tuple(rng.integers(2, 5, 3))), "xyz")
    table = hugetab.tabulate(cells, count="n")
    fit = hugetab.fit(table, rng.choice(["x*y + x*z", "x*y + y*z", "x*y + z"]))
    results = [fit, hugetab.fit(table, "x*z + y"), hugetab.differences(table, rng.choice(list("xyz")))]
    for query in rng.choice(["y | x", "z", "z | x + y", "x + y", "x | z"], 2, replace=False):
        results.append(hugetab.estimate(table, query))
    results.append(hugetab.estimate(fit, "y | x"))
    every = [scope for size in (1, 2, 3) for scope in combinations("xyz", size)]
    reader = Reader(cells).read(page_of(folder, results))
    assert reader.determined(every, knows_zeros=False) == []
    assert reader.determined(["x", "y", "z", "xy", "xz"], knows_zeros=True) == []


def test_the_reader_finds_a_count_that_is_only_left_out(tmp_path):
    cells = cells_of(np.array([[412, 3], [655, 48], [530, 61]]), "xy")
    table = hugetab.tabulate(cells, count="n")
    page = page_of(tmp_path, [hugetab.fit(table, "x*y"), hugetab.estimate(table, "y")], least=0)
    assert ("x0", "y1") in Reader(cells).read(re.sub(r"<tr><th[^>]*>x0.*", "", page)).determined(["xy"], False)


def test_a_town_is_not_its_county_less_the_other_towns(tmp_path):
    cells = cells_of(np.array([[300, 3], [200, 40], [90, 20], [80, 30], [70, 25], [60, 35]]), "ty")
    cells["c"] = cells["t"].map(lambda town: f"c{int(town[1]) // 2}")
    fit = hugetab.fit(hugetab.tabulate(cells, count="n"), "t*c + t*y + c*y")
    assert Reader(cells).read(page_of(tmp_path, fit)).determined(["ty"], knows_zeros=True) == []


def test_a_level_is_not_a_merged_one_less_its_other_parts(tmp_path):
    cells = cells_of(np.array([[300, 3], [400, 12], [10, 20], [20, 30], [70, 25]]), "xy")
    table = hugetab.tabulate(cells, count="n")
    merged = hugetab.collapse(table, merges=1, fixed=["y"], apart={"x": ["x2", "x3", "x4"]})
    assert set(merged.merges[0]["levels"]) == {"x0", "x1"}
    page = page_of(tmp_path, [hugetab.estimate(table, "y | x"), merged, hugetab.estimate(merged.table, "y | x")])
    assert "Cells that hold" not in page and not {"12", "15"} <= set(re.findall(r'<td class="n">(\d+)</td>', page))
    assert not {"400", "700"} <= set(re.findall(r'<td class="n">(\d+)</td>', page))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_no_more_is_hidden_than_must_be(seed):
    rng = np.random.default_rng(seed)
    records = lumpy(rng, tuple(rng.integers(2, 6, 2))).astype(float)
    reader = Reader(cells := cells_of(records, "xy"))
    counts = Counts(tuple(Axis(name, tuple(Level([x]) for x in cells[name].unique())) for name in "xy"), records)
    suppression, withheld = Suppression([Wanted(counts)], LEAST), []
    for margin in map(counts.margin, [(), (0,), (1,), (0, 1)]):
        for cell, number, is_shown in zip(
            margin.cells, margin.records.flat, suppression.shown(margin).flat, strict=True
        ):
            row = reader.where(*(label for _, (label,) in cell))
            (reader.equations if is_shown else withheld if number >= LEAST else []).append(row)
    assert not reader.determined(["x", "y", "xy"], knows_zeros=True)
    for row in withheld:
        reader.equations.append(row)
        assert reader.determined(["x", "y", "xy"], knows_zeros=True)
        reader.equations.pop()


@pytest.mark.parametrize("missing", ["drop", "model"])
def test_a_few_rows_left_out_or_imputed_are_not_counted_anywhere(tmp_path, missing):
    (tmp_path / "t.csv").write_text("a,b\n" + "x,u\n" * 160 + "x,v\n" * 50 + "y,u\n" * 70 + "y,v\n" * 120 + "y,\n" * 3)
    steps = [
        {"fit": {"model": "a*b"}},
        {"estimate": {"of": "b | a"}},
        {"score": {}},
        *["impute"] * (missing == "model"),
    ]
    page = report(tmp_path, {"input": "t.csv", "missing": missing, "steps": steps, "report": {"min_count": LEAST}})
    text = re.sub(r"(?s)<(style|script|svg|pre)\b.*?</\1>|<[^>]+>", " ", page[: page.index("Reproducing")])
    text = re.sub(r"3 parameters|arameters +3", "", text)
    numbers = set(re.findall(r"(?<![\w.,-])\d+(?![\w.,%])", text))
    assert not numbers & ({"3", "403"} if missing == "drop" else {"3", "400", "190"})
