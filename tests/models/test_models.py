import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import brute
from hugetab import InputError
from hugetab.models import formula
from hugetab.models.design import Design, symmetric
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.evidence import Evidence, TreeFeatures
from hugetab.models.junction.extremes import best_cells, max_marginals
from hugetab.models.junction.forward import Forward
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import Model
from hugetab.tables.domain import Domain, Variable, with_gaps

NAMES = ["A", "B", "C", "odd name"]


@pytest.mark.parametrize(
    ("text", "generators"),
    [
        ("A*B + C", [(0, 1), (2,)]),
        ("~ a:b", [(0, 1)]),
        ("(A+B+C)^2", [(0, 1), (0, 2), (1, 2)]),
        ("A*(B + `odd name`)", [(0, 1), (0, 3)]),
        (".^4", [(0, 1, 2, 3)]),
        ("A*B*C - A:B", [(0, 2), (1, 2)]),
        ("C*A + C*B | A + B", [(0, 1), (0, 2), (1, 2)]),
        ([["B", "A"], ["A"]], [(0, 1)]),
    ],
)
def test_formulas(text, generators):
    assert formula.parse(text, NAMES)[0] == generators


@pytest.mark.parametrize(
    ("text", "words"),
    [("A +", "cannot be read"), ("A*odd name", "backticks"), ("(A+B)^x", "whole number"), ("AA", "Did you mean 'A'")],
)
def test_bad_formulas_are_explained(text, words):
    with pytest.raises(InputError, match=words):
        formula.parse(text, NAMES)


def test_large_generators_are_counted_without_listing_their_terms():
    assert Model.of(60, [range(40), range(20, 60)]).parameters([3] * 60) == 2 * 3**40 - 3**20 - 1


@given(brute.problems(most=7))
def test_class_and_parameters(problem):
    counts, generators = problem
    model = Model.of(counts.ndim, generators)
    graph = nx.empty_graph(counts.ndim)
    graph.add_edges_from(model.edges)
    graphical = {tuple(sorted(clique)) for clique in nx.find_cliques(graph)} == set(model.generators)
    assert model.kind == ("hierarchical" if not graphical else "decomposable" if nx.is_chordal(graph) else "graphical")
    assert model.parameters(counts.shape) == brute.design(counts.shape, generators)[0].shape[1] - 1


def random_model(problem, seed):
    counts, generators = problem
    rng, model = np.random.default_rng(seed), Model.of(counts.ndim, generators)
    factors = [Factor(scope, rng.normal(size=[counts.shape[v] for v in scope])) for scope in model.generators]
    factors[0].values.flat[0] = -np.inf
    return (
        rng,
        model,
        factors,
        brute.listed(factors, counts.shape),
        calibrate(triangulate(counts.shape, generators), factors),
    )


@given(brute.problems(most=7), st.integers(0, 99))
def test_messages_give_the_normaliser_margins_and_maxima(problem, seed):
    _, model, factors, dense, beliefs = random_model(problem, seed)
    assert beliefs.log_total == pytest.approx(np.log(dense.sum()))
    for scope in model.generators:
        assert np.allclose(beliefs.margin(scope), dense.sum(tuple(set(range(dense.ndim)) - set(scope))) / dense.sum())
    tables = max_marginals(beliefs.tree, factors)
    for c, clique in enumerate(beliefs.tree.cliques):
        highest = dense.max(tuple(set(range(dense.ndim)) - set(clique))).ravel()
        assert np.allclose(np.exp(tables[c]), highest)
        possible = np.flatnonzero(highest)
        assert np.allclose(dense[tuple(best_cells(beliefs.tree, tables, c, possible))], highest[possible])


@given(brute.problems(), st.integers(0, 99))
def test_draws_follow_the_model(problem, seed):
    rng, _, _, dense, beliefs = random_model(problem, seed)
    chain, shares = Forward(beliefs), dense / dense.sum()
    codes, logs = chain.draw(20_000, rng)
    assert np.allclose(np.exp(logs), shares[tuple(codes)])
    domain = Domain(tuple(Variable(str(v), tuple(map(str, range(n)))) for v, n in enumerate(dense.shape)))
    completed = Evidence(beliefs, with_gaps(domain)).complete(0 * codes + np.array(dense.shape)[:, None], rng)[0]
    for drawn in (codes, completed):
        counts = np.bincount(np.ravel_multi_index(drawn, dense.shape), minlength=dense.size).reshape(dense.shape)
        assert (np.abs(counts - 20_000 * shares) <= 5 * np.sqrt(20_000 * shares) + 3 * (shares > 0)).all()


@given(brute.problems(most=7), st.integers(0, 99))
def test_the_e_step_and_the_hidden_information_match_brute_force(problem, seed):
    rng, model, _, dense, beliefs = random_model(problem, seed)
    shape, shares = dense.shape, (dense / dense.sum()).ravel()
    domain = Domain(
        tuple(
            Variable(str(v), tuple(map(str, range(n))), coarse=(("some", (0, n - 1)), ("any", tuple(range(n)))))
            for v, n in enumerate(shape)
        )
    )
    design = Design(shape, model, [list(range(n)) for n in shape])
    matrix, grid = brute.design(shape, model.generators)[0], np.indices(shape).reshape(len(shape), -1)
    assert np.array_equal(design.rows(grid.astype(np.int32)).toarray(), matrix)
    upper = np.zeros((design.size, design.size))
    design.add_gram(grid.astype(np.int32), shares, upper)
    assert np.allclose(symmetric(upper), (matrix.T * shares) @ matrix)
    codes, units = np.array([rng.integers(n + 2, size=12) for n in shape], np.int32), rng.integers(1, 9, 12)
    agrees = np.array(
        [np.all([np.isin(grid[v], domain[v].meanings[x]) for v, x in enumerate(record)], axis=0) for record in codes.T]
    )
    chances = agrees @ shares
    given_record = agrees * shares / np.where(chances > 0, chances, 1)[:, None]
    evidence, features = Evidence(beliefs, domain), TreeFeatures(beliefs.tree, design)
    means, logs = evidence.means(codes, features)
    assert np.allclose(np.exp(logs), chances)
    assert np.allclose(means, given_record @ matrix)
    completed = (units @ given_record).reshape(shape)
    margins = [completed.sum(tuple(set(range(len(shape))) - set(clique))).ravel() for clique in beliefs.tree.cliques]
    assert np.allclose(evidence.apportion(codes, units)[0], np.concatenate(margins))
    hidden = (matrix.T * completed.ravel()) @ matrix - (means.T * units) @ means
    assert np.allclose(evidence.covariance(codes, units, features), hidden)
