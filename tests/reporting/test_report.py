import csv
import re
from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import PUBLISHED, published, report, terms
from hugetab.reporting import numbers, routing
from hugetab.reporting.effects import centred_effect

NASTY = ["<script>alert(1)</script>", "=1+1", "$\\frac{$", "-5", "@x", 'q"\\N']
NAME = "</svg><script>alert(2)</script>"
STEPS = [
    {"search": {"criterion": "aic", "bootstrap": 3}},
    {"search": {"name": "lasso", "method": "pseudo-lasso"}},
    {"fit": {"name": "small", "model": "."}},
    {"fit": {"name": "large", "model": ".^2"}},
    {"compare": {"fits": ["small", "large"]}},
    {"estimate": {"of": f"`{NAME}` + `=b`"}},
    {"posterior": {"method": "normal", "draws": 100}},
    {"score": {}},
    {"collapse": {"merges": 2}},
]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("report"), np.random.default_rng(0)
    first = rng.integers(6, size=3000)
    frame = pd.DataFrame(
        {
            NAME: np.array(NASTY)[first],
            "=b": np.array(NASTY)[(first + rng.poisson(1.5, 3000)) % 6],
            'c"\\': first % 2 * rng.integers(2, size=3000),
        }
    )
    frame.to_parquet(folder / "t.parquet")
    report(
        folder,
        {
            "input": {"path": "t.parquet"},
            "variables": {name: {"group": "<b>" + name} for name in frame},
            "steps": STEPS,
        },
    )
    return folder / "results"


def test_the_page_is_whole_and_labels_stay_text(results):
    page = (results / "report.html").read_text()
    assert page.count("<script") == 1
    assert "&lt;script&gt;alert(1)" in page
    assert not re.search(r'(src|href)="(?!#|data:)', page)
    assert page.index("Findings") < page.index('id="step-1"') < page.index('id="data"')
    for words in (
        "Wider lines",
        "criterion along",
        "in percent of each level",
        "mean pseudo-log-likelihood",
        "Information lost",
        "levels merge",
        "mixed most slowly",
        "log10 of the penalty",
        "Worst-fitting",
        "Reproducing",
    ):
        assert words in page


def test_spreadsheets_get_no_formulas_and_parquet_stays_exact(results):
    for path in results.glob("*/*.csv"):
        with open(path, newline="") as file:
            for field in (field for row in csv.reader(file) for field in row if field.startswith(("=", "+", "-", "@"))):
                float(field)
    shown = pd.read_csv(results / "estimate/probabilities.csv")
    assert {"'=1+1", "-5", "'@x"} < set(shown["'=b"])
    assert (pd.read_csv(results / "large/coefficients.csv")["estimate"] < 0).any()
    assert set(hugetab.load(results / "estimate").probabilities["=b"]) == set(NASTY)


def test_graph_files(results):
    graph = nx.read_graphml(results / "large/graph.graphml")
    assert set(graph) == {NAME, "=b", 'c"\\'}
    assert graph[NAME]["=b"]["strength"] > 0.1
    assert '"=b" -- "c\\"\\\\"' in (results / "large/graph.dot").read_text()


def test_small_counts_can_be_hidden(tmp_path):
    (tmp_path / "t.csv").write_text("a,b,n\nx,u,700\nx,v,411\ny,u,3\ny,v,90\nz,u,0\nz,v,60\n")
    steps = [{"fit": {"model": "a + b"}}, {"fit": {"name": "full", "model": "a*b"}}, {"estimate": {"of": "b | a"}}]
    settings = {"input": {"path": "t.csv", "count": "n"}, "steps": steps}
    giveaways = ['<td>y</td><td>u</td><td class="n">3</td>', "(a=z, b=u)", "3.2%", "a[y]:b[v]", ">97<"]
    shown, hidden = report(tmp_path, settings), report(tmp_path, settings | {"report": {"min_count": 5}})
    assert [text in shown for text in giveaways] == [True] * 5
    assert [text in hidden for text in giveaways] == [False] * 5
    assert "<td>1,111</td>" in hidden and "A finding is withheld, to protect counts under 5: a and b." in hidden
    assert "“z”" not in hidden and "“y”" not in hidden


def test_latent_profiles_are_drawn(tmp_path):
    variables = {"A": {}, "B": {}, "C": {}, "D": {}, "L": {"latent": 2}}
    settings = {"input": {"path": str(PUBLISHED / "hiv_tests.csv"), "count": "count"}, "variables": variables}
    assert "L = 1 (54%)" in report(
        tmp_path, settings | {"steps": [{"fit": {"model": "L*."}}, {"predict": {"of": "L"}}, "impute"]}
    )


def test_python_has_the_same_figures_and_prints_well():
    fit = hugetab.fit(published("berkeley_admissions"), ".^3", coding="sum")
    assert set(hugetab.figures(fit)) == {"graph", "effects"}
    assert centred_effect(fit.fitted, (0, 1))[1, 1] == pytest.approx(terms(fit)["dept[B]:gender[male]"])
    assert "closed form" in repr(fit)
    assert "dept[B]" in fit._repr_html_()


def test_a_merge_tree_joins_the_levels_that_were_merged():
    found = hugetab.collapse(published("berkeley_admissions"), merges=1)
    (axes,) = [axes for axes in hugetab.figures(found)["trees"].axes if axes.get_title() == "dept"]
    labels = [label.get_text() for label in axes.get_yticklabels()]
    first = {
        labels[int(line.get_ydata()[0])]
        for line in axes.lines
        if len(line.get_xdata()) == 3 and line.get_xdata()[1] == 1
    }
    assert first == set(found.merges[0]["levels"]) == {"C", "E"}


def test_an_edge_goes_around_a_label_in_its_way():
    points, half_sizes = np.array([[0.0, 0], [100, 0], [200, 0]]), np.full((3, 2), 10)
    straight, around = routing.routes(points, np.array([[0, 1], [0, 2]]), half_sizes)
    assert straight.tolist() == [[0, 0], [100, 0]]
    along = np.concatenate([np.linspace(start, end, 200) for start, end in pairwise(around)])
    assert around[[0, -1]].tolist() == [[0, 0], [200, 0]] and np.abs(along - points[1]).max(axis=1).min() > 10


def test_numbers_have_even_precision_and_no_exponent(results):
    assert numbers.column([2.5e-05, 0.25, -1.5, 1234.5, np.nan]) == ["0.000", "0.250", "−1.500", "1,234.500", ""]
    assert numbers.column([100.0, 99.5, 0.749]) == ["100.00", "99.50", "0.75"]
    assert numbers.without_exponents("in 10^13.9 cells, by 2.5e-05") == "in about 79 trillion cells, by 0.000025"
    assert numbers.without_exponents("10^30.2 cells") == "a 31-digit number of cells"
    assert numbers.number(10**400) == "a 401-digit number"
    text = re.sub(r"(?s)<(style|script|pre)\b.*?</\1>|<[^>]+>", " ", (results / "report.html").read_text())
    assert not re.search(r"\de[-+]\d|10\^", text)


def test_all_of_an_estimate_is_shown_without_complements(tmp_path):
    counts = np.random.default_rng(0).integers(20, 90, (14, 12, 2))
    rows = [(f"a{i}", f"b{j}", ["no", "yes"][k], n) for (i, j, k), n in np.ndenumerate(counts)]
    table = hugetab.tabulate(pd.DataFrame(rows, columns=["a", "b", "works", "n"]), count="n")
    hugetab.report(hugetab.estimate(table, "works | a + b"), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "Probability that works is “yes”, by a and b" in page and len(re.findall(r"<td>a\d+ · b", page)) == 168
    assert f'<td>a13 · b11</td><td class="n">{counts[13, 11, 1] / counts[13, 11].sum():.1%}<' in page
