import csv
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import PUBLISHED, published, report, terms
from hugetab.reporting import layout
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
    assert page.index("Findings") < page.index("Cautions") < page.index('id="step-1"') < page.index('id="data"')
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
    giveaways = ['<td>y</td><td>u</td><td class="n">3</td>', "(a=z, b=u)", "0.03226", "0.9677", "a[y]:b[v]", ">97<"]
    shown, hidden = report(tmp_path, settings), report(tmp_path, settings | {"report": {"min_count": 5}})
    assert [text in shown for text in giveaways] == [True] * 6
    assert [text in hidden for text in giveaways] == [False] * 6
    assert ">411<" in hidden
    assert hidden.count("hidden, to protect") == 3  # rows y and z together have only 3 of u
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


def test_an_edge_bows_around_a_label_in_its_way():
    points = np.array([[0.0, 0], [100, 0], [200, 0]])
    straight, bowed = layout.bends(points, np.array([[0, 1], [0, 2]]), np.full((3, 2), 10))
    assert straight.tolist() == [50, 0]
    assert abs(bowed[1]) / 2 >= 10
