import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from helpers import published
from hugetab.fitting.likelihoods import cellwise
from hugetab.fitting.likelihoods.pseudo import PseudoLikelihood
from hugetab.fitting.solvers.newton import maximise
from hugetab.models.design import Design, basis_of, symmetric
from hugetab.models.model import Model


def at(kind, eta, n, log_a, drawn=1.0):
    value, score, weight = cellwise.evaluate(kind, np.array([eta]), np.array([[n, log_a, drawn]], float))
    return np.array([value, score[0], weight[0]])


@pytest.mark.parametrize("kind", [cellwise.CONDITIONAL, cellwise.POISSON, cellwise.WEIGHTED])
@given(st.sampled_from([-900.0, -90, -40, -18, -3, 0]), st.floats(-3, 3), st.floats(-3, 3), st.integers(0, 3))
def test_score_and_weight_are_the_derivatives(kind, level, eta, log_a, n):
    up, middle, down = (at(kind, level + eta + h, n, level + log_a) for h in (1e-4, 0, -1e-4))
    assert (up[0] - down[0]) / 2e-4 == pytest.approx(middle[1], rel=1e-5, abs=1e-6)
    assert (down[1] - up[1]) / 2e-4 == pytest.approx(middle[2], rel=1e-5, abs=1e-6)


@given(st.floats(-5, 2), st.floats(0.01, 0.99))
def test_a_constant_rate_gives_the_published_equations(eta, pi):
    mu = np.exp(eta)
    value = 2 * eta - mu - np.log(1 - (1 - pi) * np.exp(-mu))
    mean = mu * (1 + (1 - pi) * np.exp(-mu) / (1 - (1 - pi) * np.exp(-mu)))
    weight = mu + (1 - pi) * mu * (np.exp(mu) - mu * np.exp(mu) - (1 - pi)) / (np.exp(mu) - (1 - pi)) ** 2
    assert at(cellwise.CONDITIONAL, eta, 2, np.log(-np.log(1 - pi))) == pytest.approx([value, 2 - mean, weight])


@pytest.mark.parametrize("kind", [cellwise.CONDITIONAL, cellwise.POISSON, cellwise.WEIGHTED])
def test_every_cell_gives_the_poisson_likelihood(kind):
    assert at(kind, 1.0, 4, np.inf) == pytest.approx([4 - np.e, 4 - np.e, np.e])


def test_the_pseudo_likelihood_has_its_own_derivatives():
    table = published("abortion_opinion")
    design = Design(table.domain.shape, Model.of(4, [(0, 1, 2), (2, 3), (0, 3)]), basis_of(table.one_way))
    objective, (beta, way) = (
        PseudoLikelihood(table, design, []),
        np.random.default_rng(0).normal(0, 0.3, (2, design.size)),
    )
    (up, rise), (down, fall) = objective.evaluate(beta + 1e-5 * way), objective.evaluate(beta - 1e-5 * way)
    assert (up - down) / 2e-5 == pytest.approx(objective.evaluate(beta)[1] @ way)
    assert (fall - rise) / 2e-5 == pytest.approx(symmetric(objective.information(beta)) @ way, abs=1e-4)


class Hyperbola:
    """From afar, a full Newton step overshoots its maximum."""

    information_cost = 1

    def evaluate(self, beta):
        return -np.sqrt(1 + beta @ beta), -beta / np.sqrt(1 + beta @ beta)

    def information(self, beta):
        return np.array([[(1 + beta @ beta) ** -1.5]])


def test_halving_rescues_newton_and_failure_is_reported(monkeypatch):
    found = maximise(Hyperbola(), np.array([3.0]))
    assert found.converged
    assert abs(found.beta[0]) < 1e-4
    monkeypatch.setattr("hugetab.fitting.solvers.newton.MOST_STEPS", 1)
    assert not maximise(Hyperbola(), np.array([3.0])).converged
