from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import gammaln, softmax

import brute
import hugetab
from helpers import edge_set, from_counts, published, simulated, terms, true_edges
from hugetab import simulation
from hugetab.fitting.likelihoods.pseudo import PseudoLikelihood
from hugetab.fitting.likelihoods.sample import SampleLikelihood
from hugetab.models.design import Design
from hugetab.models.model import Model
from hugetab.selection.options import SearchOptions
from hugetab.selection.scorers import penalty
from hugetab.selection.scorers.sampled import search_sample
from hugetab.selection.select import criterion_of, prepare


def test_the_pseudo_likelihood_is_logistic_regressions_with_tied_slopes():
    frame = simulated(simulation.census(5, 2), 3000)
    fit, data = hugetab.fit(hugetab.tabulate(frame), ".^2", engine="pseudo"), 1.0 * (frame == "2").to_numpy()
    matrix = np.zeros((5, 3000, 15))
    for k, term in enumerate(brute.terms_of([(u, v) for v in range(5) for u in range(v)])[1:]):
        for v in term:
            matrix[v, :, k] = np.prod(data[:, [u for u in term if u != v]], axis=1)
    stacked = sm.Logit(data.T.ravel(), matrix.reshape(-1, 15))
    tied = stacked.fit(disp=False, cov_type="cluster", cov_kwds={"groups": np.tile(np.arange(3000), 5)})
    assert np.allclose(fit.coefficients[["estimate", "se"]][1:].T, [tied.params, tied.bse], rtol=2e-3, atol=1e-5)
    assert fit.pseudo_loglik == pytest.approx(tied.llf)
    separate = sm.Logit(data[:, 0], sm.add_constant(data[:, 1:])).fit(disp=False)
    own = terms(fit)[[name for name in terms(fit).index if name.startswith("age")]]
    assert (np.abs(own.to_numpy() - separate.params) < 0.5 * separate.bse).all()
    assert fit.p_value is None


def test_bootstrap_errors_agree_with_the_sandwich():
    table = published("berkeley_admissions")
    sandwich, bootstrap = (hugetab.fit(table, ".^2", engine="pseudo", bootstrap=count) for count in (0, 200))
    assert np.allclose(terms(bootstrap, "se")[1:], terms(sandwich, "se")[1:], rtol=0.2)


@pytest.mark.parametrize("method", ["lasso", "pseudo-lasso"])
def test_the_lasso_meets_its_optimality_conditions(method):
    table, options = hugetab.tabulate(simulation.census(6).rows(4000, 0)), SearchOptions(method=method)
    search = prepare(table, options, [], criterion_of(table, SearchOptions()))[0]
    problem, space = search.problem, search.space
    design = Design(problem.shape, space.of_graph(space.pairs()), problem.basis)
    if method == "lasso":
        drawn = search_sample(problem)
        step, objective = partial(penalty.sampled_step, problem, space, drawn), SampleLikelihood(drawn[0], design)
    else:
        step, objective = partial(penalty.pseudo_step, problem, space, table), PseudoLikelihood(table, design, [])
    scale, positions = 4000 if method == "lasso" else 8000, [step(None, np.inf)]
    for _ in range(12):
        positions.append(step(positions[-1], 0.85 * positions[-1].point.penalty))
    for point, _ in positions[3::3]:
        beta = design.beta(point.factors)
        gradient = objective.evaluate(beta)[1] / scale
        assert point.norms and len(point.norms) < 15
        assert np.abs(gradient[design.columns(Model.of(6).terms)]).max() < 1e-3
        for edge in space.pairs():
            shares = [table.one_way[v][problem.basis[v][1:]] / 4000 for v in edge]
            metric, own = np.kron(*(np.diag(p) - np.outer(p, p) for p in shares)), design.columns([edge])
            bound = point.penalty * np.sqrt(len(own))
            if edge in point.norms:
                assert np.allclose(
                    gradient[own],
                    bound * metric @ beta[own] / np.sqrt(beta[own] @ metric @ beta[own]),
                    atol=0.01 * bound,
                )
            else:
                assert np.abs(beta[own]).max() < 1e-9
                assert np.sqrt(gradient[own] @ np.linalg.solve(metric, gradient[own])) <= 1.01 * bound


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lasso"},
        {"method": "pseudo-lasso"},
        {"method": "pseudo-lasso", "criterion": "cv"},
        {"method": "stochastic", "iterations": 300},
    ],
)
def test_each_method_finds_the_band_and_refits_it(options):
    truth = simulation.banded(10, 3, seed=1)
    table = hugetab.tabulate(truth.rows(20_000, 0))
    found = hugetab.search(table, **options)
    assert edge_set(found.edges) >= true_edges(truth)
    assert len(found.edges) <= (11 if options.get("criterion") != "cv" else 45)
    assert found.loglik == pytest.approx(hugetab.fit(table, found.model).loglik)


def test_edge_probabilities_match_enumeration():
    counts, pairs = np.array([[[22, 14], [12, 15]], [[11, 13], [13, 24]]]), [(0, 1), (0, 2), (1, 2)]

    def score(edges):
        total = 0.0
        for v in range(3):
            apart = tuple(u for u in range(3) if u != v and tuple(sorted((u, v))) not in edges)
            rows = np.moveaxis(counts.sum(apart, keepdims=True), v, -1).reshape(-1, 2)
            total += ((gammaln(rows + 0.5) - gammaln(0.5)).sum(axis=1) - gammaln(rows.sum(axis=1) + 1)).sum()
        return total

    graphs = np.indices((2, 2, 2)).reshape(3, -1).T
    expected = (
        softmax([score([pair for pair, on in zip(pairs, graph, strict=True) if on]) for graph in graphs]) @ graphs
    )
    found = hugetab.search(from_counts(counts), method="stochastic", iterations=8000).edge_probabilities
    assert found.sort_values(["from", "to"])["probability"].tolist() == pytest.approx(expected, abs=0.03)
