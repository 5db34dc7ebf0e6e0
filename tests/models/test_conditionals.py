"""The kernel for a variable given the rest, and exact draws, against the listed table."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import chisquare

import brute
from hugetab.models import tiling
from hugetab.models.conditionals import FREE, KNOWN, Answers, Conditionals
from hugetab.models.factor import Factor, forbid
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.forward import Forward
from hugetab.models.junction.tree import triangulate
from hugetab.tables.margins import Stack


def random_model(rng):
    """Levels on both sides of a vector's width, a repeated scope, and some impossible cells."""
    shape = tuple(rng.permutation([1, 2, 3, int(rng.integers(4, 18)), int(rng.integers(15, 40))]).tolist())
    scopes = [tuple(sorted(rng.permutation(5)[: rng.integers(1, 4)].tolist())) for _ in range(6)]
    factors = [Factor(scope, 2 * rng.normal(size=[shape[v] for v in scope])) for scope in [*scopes, scopes[0]]]
    wide = tuple(sorted(np.argsort(shape)[-2:].tolist()))
    return shape, [*factors, forbid(wide, rng.random([shape[v] for v in wide]) < 0.2)]


@pytest.mark.parametrize(("precision", "tolerance"), [(np.float64, 1e-11), (np.float32, 2e-5)])
@pytest.mark.parametrize("padded_rows", [tiling.PADDED_ROWS, 10])
@given(st.integers(0, 2**32))
def test_probabilities_densities_and_gradients_are_those_of_the_listed_table(precision, tolerance, padded_rows, seed):
    rng = np.random.default_rng(seed)
    shape, factors = random_model(rng)
    table = brute.listed(factors, shape)
    possible = np.argwhere(table > 0)
    codes = np.ascontiguousarray(possible[rng.integers(len(possible), size=rng.integers(1, 300))].T, np.int32)
    counts = rng.random(codes.shape[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiling, "PADDED_ROWS", padded_rows)
        tiling.tiling_of.cache_clear()
        full, terms = Conditionals.full(shape, factors, precision), Stack(shape, [(0,), (1, 4), (0, 2, 3)])
        gradient, residuals = np.zeros(full.stack.size), np.zeros((terms.size, 2))
        value = full.score(codes, counts, gradient)
        full.add_residuals(codes, counts, terms, residuals)
    logs, expected_gradient, expected_residuals = np.zeros(len(counts)), 0 * gradient, 0 * residuals
    for v, levels in enumerate(shape):
        moved = [np.where(np.arange(5)[:, None] == v, level, codes).astype(np.int32) for level in range(levels)]
        chances = np.array([table[tuple(cells)] for cells in moved])
        chances /= chances.sum(axis=0)
        assert full.probabilities(v, codes) == pytest.approx(chances, abs=tolerance)
        logs += np.log(chances[codes[v], np.arange(len(counts))])
        for level, (cells, p) in enumerate(zip(moved, chances, strict=True)):
            moments = counts * ((codes[v] == level) - p), counts * p * (1 - p)
            for stack, sums, weights in [
                (full.stack, expected_gradient, moments[0]),
                *((terms, expected_residuals[:, k], moments[k]) for k in range(2)),
            ]:
                for scope, margin in zip(stack.scopes, stack.split(sums), strict=True):
                    if v in scope:
                        np.add.at(margin, tuple(cells[list(scope)]), weights)
    assert full.log_density(codes) == pytest.approx(logs, abs=5 * tolerance)
    assert value == pytest.approx(counts @ logs, rel=tolerance)
    assert gradient == pytest.approx(expected_gradient, abs=100 * tolerance)
    assert residuals == pytest.approx(expected_residuals, abs=100 * tolerance)
    assert (full.log_density(np.argwhere(table == 0).T) == -np.inf).all()


def assert_drawn_from(codes, table):
    drawn = np.zeros(table.shape)
    np.add.at(drawn, tuple(codes), 1)
    expected = table / table.sum() * codes.shape[1]
    assert not drawn[table == 0].any()
    assert chisquare(drawn[table > 0], expected[table > 0]).pvalue > 1e-3


def cycle(rng):
    shape, scopes = (3, 18, 2, 4), [(0, 1), (1, 2), (2, 3), (0, 3)]
    factors = [Factor(scope, 0.5 * rng.normal(size=[shape[v] for v in scope])) for scope in scopes]
    return shape, [*factors, forbid((0, 3), np.eye(3, 4, dtype=bool))]


def test_sweeps_reach_the_table_given_what_each_record_says():
    rng = np.random.default_rng(0)
    shape, factors = cycle(rng)
    codes, allowed = np.ones((4, 30_001), np.int32), np.arange(18)[None] % 3 > 0
    rows = np.repeat(np.array([[FREE], [0], [KNOWN], [FREE]], np.int32), codes.shape[1], axis=1)
    Conditionals.full(shape, factors, np.float32).sweep(codes, rng, Answers(rows, allowed), times=30)
    assert_drawn_from(codes, brute.listed(factors, shape) * allowed[..., None, None] * np.array([[0], [1]]))


def test_exact_draws_follow_the_table():
    rng = np.random.default_rng(0)
    shape, factors = cycle(rng)
    table = brute.listed(factors, shape)
    codes, logs = Forward(calibrate(triangulate(shape, [f.scope for f in factors]), factors)).draw(100_000, rng)
    assert_drawn_from(codes, table)
    assert logs == pytest.approx(np.log(table[tuple(codes)] / table.sum()))


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_hub_with_hundreds_of_strong_neighbours_does_not_underflow(precision):
    neighbours = [Factor((0, v), np.array([[0, 0], [0, 7.0]])) for v in range(1, 251)]
    hub = Conditionals((2,) * 251, [(0, [Factor((0,), np.array([0, -876.0])), *neighbours])], precision)
    codes = (np.arange(251)[:, None] <= np.array([0, 125, 250])).astype(np.int32)
    logits = np.array([np.zeros(3), [-876, -1, 874]])
    assert hub.probabilities(0, codes) == pytest.approx(np.exp(logits - logsumexp(logits, axis=0)))
    assert hub.log_density(codes) == pytest.approx([-876, -np.log1p(np.e), 0])
