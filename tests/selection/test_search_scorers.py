"""The scorers of large tables, against brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import brute
import hugetab
from helpers import edge_set, from_counts, hide, simulated, true_edges
from hugetab import simulation
from hugetab.models.factor import structural_zeros
from hugetab.selection import limits
from hugetab.selection.criterion import Criterion
from hugetab.selection.options import SearchOptions
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.conditionals import ByConditionals
from hugetab.selection.scorers.quadratic import Quadratic
from hugetab.selection.select import criterion_of, prepare


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(limits, "TEXTBOOK_CELLS", 0)


def logits_of(table, known=(), criterion=None, **options):
    options = SearchOptions(**options)
    search = prepare(table, options, list(known), criterion or criterion_of(table, options))[0]
    return ByConditionals(search, Stage("", options.models))


@settings(max_examples=12)
@given(brute.problems(most=4, sparse=False), st.booleans())
def test_a_logits_statistics_are_those_of_its_log_linear_model(problem, structural):
    """A logit of A is the log-linear model that saturates the other variables."""
    counts, possible = problem[0], np.ones(problem[0].shape, bool)
    possible[0, 0, 0] = not structural
    counts = 20 * counts * possible
    table = from_counts(counts, structural_zeros=[{"A": [0], "B": [0], "C": [0]}] * structural)
    others, known = tuple(range(1, counts.ndim)), structural_zeros(table.domain)
    forbid = [["A", "D"]] * (counts.ndim > 3)
    for larger, models, start in (([(0, 1), (0, 2)], "pairwise", "A*B + A*C"), ([(0, 1, 2)], "graphical", "A*B*C")):
        if structural and len(larger) == 1:
            continue  # the term has a cell that is impossible, which only the ridge would settle
        statistic = brute.fit(counts, [others, (0, 1)], possible)[1] - brute.fit(counts, [others, *larger], possible)[1]
        free, dear = (Criterion("test", 3.0, 1.0, alpha) for alpha in (1 - 1e-9, 0.0))
        adding = logits_of(table, known, free, models=models, start="A*B + B*C", forbid=forbid).score([0])[0]
        dropping = logits_of(table, known, dear, models=models, start=start, direction="backward").score([0])[0]
        for statistics in (adding.additions, dropping.drops):
            by_term = {move.term: value for move, value in statistics.items()}
            assert by_term.get((0, 2), 0.0) == pytest.approx(statistic, rel=2e-3, abs=0.1)


def test_score_and_wald_statistics_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(50, 6)) + rng.normal(size=(50, 1))
    response, beta = rng.normal(size=50) + design[:, 0], np.r_[rng.normal(size=3), 0, 0, 0]

    def squares(*columns):
        return np.linalg.lstsq(design[:, columns], response)[1][0]

    gradient = design.T @ (response - design @ beta)
    quadratic = Quadratic((design.T @ design)[None], gradient[None], beta[None], np.arange(3))
    assert quadratic.statistic(np.array([3, 4])) == pytest.approx(squares(0, 1, 2) - squares(0, 1, 2, 3, 4))
    assert quadratic.statistic(np.array([0])) == pytest.approx(squares(1, 2) - squares(0, 1, 2))
    quadratic.eliminate(np.array([3]))
    quadratic.eliminate(np.array([1]))
    assert quadratic.statistic(np.array([5])) == pytest.approx(squares(0, 2, 3) - squares(0, 2, 3, 5))
    assert quadratic.statistic(np.array([2])) == pytest.approx(squares(0, 3) - squares(0, 2, 3))


def test_the_logits_are_multinomial_regressions():
    frame = simulated(simulation.census(5, 3), 5000)
    table = hugetab.tabulate(frame)
    scorer = logits_of(table, start=".^2", models="pairwise")
    for v, answer in scorer.score(scorer.propose()).items():
        design = sm.add_constant(pd.get_dummies(frame.drop(columns=frame.columns[v]), drop_first=True, dtype=float))
        assert answer.deviance == pytest.approx(-2 * sm.MNLogit(frame.iloc[:, v], design).fit(disp=False).llf, abs=1)


@pytest.mark.parametrize("models", ["graphical", "pairwise", "hierarchical"])
@pytest.mark.parametrize("seed", [1, 2])
def test_the_large_plan_does_as_well_as_the_textbook(models, seed, request):
    table = hugetab.tabulate(simulation.census(7, 3, seed=seed).rows(10_000, seed))
    textbook = hugetab.search(table, models=models)
    request.getfixturevalue("as_if_large")
    large = hugetab.search(table, models=models)
    assert "conditionals" in large.plan and "conditionals" not in textbook.plan
    assert large.bic <= textbook.bic + 1
    assert large.path["bic"].iloc[0] == pytest.approx(hugetab.fit(table, ".").bic, abs=0.01)


def test_a_cycle_among_variables_that_others_determine_is_found(as_if_large, monkeypatch):
    """Each variable has a twin, so its logit on the rest is certain and sees nothing."""
    monkeypatch.setattr(limits, "MOST_LAST_FITS", 0)
    pairs = [(0, 1), (1, 2), (2, 3), (0, 3)]
    grid = np.indices((2,) * 4).reshape(4, -1)
    frame = pd.DataFrame({f"{name}{v}": grid[v] for v in range(4) for name in "xy"})
    frame["n"] = np.round(100 * np.exp(sum(grid[u] == grid[v] for u, v in pairs)))
    edges = edge_set(hugetab.search(hugetab.tabulate(frame, count="n")).edges)
    assert {frozenset(int(name[1]) for name in edge) for edge in edges} == edge_set([*pairs, *([v] for v in range(4))])


def test_a_wide_table_is_screened_for_its_strongest_partners(monkeypatch):
    truth = simulation.banded(40, 3, seed=1)
    monkeypatch.setattr(limits, "SCREENED_WORK", 0)
    fit = hugetab.search(hugetab.tabulate(truth.rows(20_000, 0)), start="independence", models="pairwise")
    assert edge_set(fit.edges) == true_edges(truth)


def test_structural_zeros_are_no_dependence_in_a_large_table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 3, (20_000, 12)), columns=list("ABCDEFGHIJKL"))
    frame["D"] = np.where(rng.random(len(frame)) < 0.2, frame["C"], frame["D"])
    table = hugetab.tabulate(frame[frame["A"] != frame["B"]], structural_zeros=[{"A": [k], "B": [k]} for k in range(3)])
    for models in ("graphical", "decomposable", "pairwise"):
        assert hugetab.search(table, models=models).edges == [["C", "D"]]


def test_a_term_that_the_final_fit_could_not_hold_is_left_out(monkeypatch):
    monkeypatch.setattr("hugetab.models.junction.beliefs.TREE_CELLS", 150)
    monkeypatch.setattr(limits, "SCREENED_WORK", 0)
    table = hugetab.tabulate(simulation.census(14, 3).rows(30_000, 0))
    fit = hugetab.search(table, engine="exact", models="pairwise")
    assert fit.converged and fit.engine == "exact"
    assert any("too large to score or to fit" in warning for warning in fit.warnings)


@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_row_order_counts_labels_and_chunks_change_nothing(seed):
    frame = simulated(simulation.census(11, 3, seed=seed), 4000, seed)
    expected = hugetab.search(hugetab.tabulate(frame))
    shuffled = frame.sample(frac=1, random_state=seed).replace({"1": "z"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("hugetab.tables.partition.CHUNK_CELLS", 1000)
        patch.setattr("hugetab.tables.table.PORTABLE_CELLS", 0)
        table = hugetab.tabulate(shuffled.value_counts(sort=False).reset_index(), count="count")
        fit = hugetab.search(table)
    assert len(table.chunks) > 1
    assert edge_set(fit.edges) == edge_set(expected.edges)
    assert fit.bic == pytest.approx(expected.bic)


def test_no_single_move_improves_the_answer_for_a_large_table(as_if_large):
    table = hugetab.tabulate(simulation.census(6, 3, seed=4).rows(3000, 0))
    fit, variables = hugetab.search(table, models="pairwise"), table.domain.names
    for pair in combinations(variables, 2):
        neighbour = [*map(list, edge_set(fit.edges) ^ {frozenset(pair)}), *([name] for name in variables)]
        assert hugetab.fit(table, neighbour).bic >= fit.bic


def test_what_is_too_weak_for_a_thinned_table_is_found_from_the_margins(as_if_large, monkeypatch):
    monkeypatch.setattr(limits, "THINNED_CELLS", 16)
    monkeypatch.setattr(limits, "MOST_LAST_FITS", 0)
    cycle = [(0, 1), (1, 2), (2, 3), (0, 3), (3, 4)]
    grid = np.indices((2,) * 6)
    weak = 0.002 * (grid[4] == grid[5]) + 0.002 * (grid[0] == grid[5])  # no affordable draws would show these
    counts = np.round(1e6 * np.exp(sum(grid[u] == grid[v] for u, v in cycle) + weak))
    found = hugetab.search(hugetab.tabulate(counts, list("012345")))
    assert edge_set(found.edges) == edge_set(map(str, edge) for edge in [*cycle, (4, 5), (0, 5)])


@pytest.mark.parametrize("options", [{}, {"smooth": "auto"}])
def test_a_thinned_table_adds_no_false_edge_and_all_the_rows_show_a_weak_one(options, as_if_large, monkeypatch):
    monkeypatch.setattr(limits, "THINNED_CELLS", 1000)
    monkeypatch.setattr(limits, "SCREENED_WORK", 0)
    monkeypatch.setattr(limits, "MOST_LAST_FITS", 0)
    chain, grid = [(v, v + 1) for v in range(7)], np.indices((3,) * 8)
    weights = np.exp(0.7 * sum(grid[u] == grid[v] for u, v in chain) + 0.05 * (grid[0] == grid[7]))
    counts = np.random.default_rng(0).poisson(4e5 * weights / weights.sum())
    found = hugetab.search(hugetab.tabulate(counts, list("01234567")), start="independence", **options)
    assert edge_set(found.edges) == edge_set(map(str, edge) for edge in [*chain, (0, 7)])
    assert found.moves[-1]["term"] == ["0", "7"]


def test_structural_em_finds_the_band():
    truth = simulation.banded(11, 3, seed=1)
    found = hugetab.search(hugetab.tabulate(hide(simulated(truth, 10_000), 0.05), missing="model"))
    assert found.scoring == "structural EM"
    assert edge_set(found.edges) == true_edges(truth)


def test_among_very_many_pairs_a_term_must_gain_more_than_chance_would():
    noise = hugetab.tabulate(pd.DataFrame(np.random.default_rng(0).integers(0, 2, (100, 48))).add_prefix("x"))
    found = hugetab.search(noise)
    assert len(found.edges) < 20 < len(hugetab.search(noise, models="decomposable").edges)
    assert "picked-from-many" in [notice.code for notice in found.notices]
