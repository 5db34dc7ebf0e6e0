"""Every way to normalise a model, draw from it and condition on answers, against the listed table."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import brute
from hugetab.models.drawing.completions import Completer
from hugetab.models.factor import Factor, forbid
from hugetab.models.inference import ByChains, ByTree, infer
from hugetab.tables.domain import Domain, Variable


def distance(codes, weights, table):
    drawn = np.zeros(table.shape)
    np.add.at(drawn, tuple(codes), weights)
    assert not drawn[table == 0].any()
    return np.abs(drawn / drawn.sum() - table / table.sum()).sum()


@pytest.mark.parametrize(("largest_tree", "kind"), [(np.inf, ByTree), (0, ByChains)])
@settings(max_examples=8)
@given(st.integers(0, 2**32))
def test_an_inference_matches_the_listed_table(largest_tree, kind, seed):
    """Variables 0 and 1 determine each other, so only a block can move them."""
    rng = np.random.default_rng(seed)
    shape = (3, 3, *rng.integers(3, 5, 3).tolist())
    scopes = [(0, 1), (1, 2), (2, 3), (0, 3), (1, 3, 4)]
    target = [Factor(scope, rng.normal(size=[shape[v] for v in scope])) for scope in scopes]
    target += [forbid((0, 1), ~np.eye(3, dtype=bool)), forbid((2, 4), np.eye(shape[2], shape[4], dtype=bool))]
    table, even = brute.listed(target, shape), [Factor((v,), np.zeros(n)) for v, n in enumerate(shape)]
    inference = infer(shape, target, largest_tree=largest_tree, reference=lambda: even, rng=rng)
    assert type(inference) is kind
    assert inference.log_total == pytest.approx(np.log(table.sum()), abs=1e-9 if inference.is_exact else 0.2)

    codes, log_weights = inference.draw(160_000 // inference.draws_a_chain, rng)
    assert np.exp(log_weights).mean() == pytest.approx(table.sum(), rel=0.04)
    assert distance(codes, np.exp(log_weights), table) < 0.05
    assert distance(inference.simulate(100_000, rng), 1, table) < 0.05

    # One record: variable 2 is known, variable 3 is one of two levels, and the rest are missing.
    coarse = [(("some", (0, 2)), ("any", tuple(range(n)))) for n in shape]
    domain = Domain(tuple(Variable(str(v), tuple("abcd"[:n]), coarse=coarse[v]) for v, n in enumerate(shape)))
    record = np.array([[4], [4], [1], [shape[3]], [shape[4] + 1]], np.int32)
    table[:, :, np.arange(shape[2]) != 1] = table[:, :, :, ~np.isin(np.arange(shape[3]), (0, 2))] = 0
    codes, log_weights = Completer(inference, domain).drawn(record, np.array([20_000]), 2, rng)
    assert np.exp(log_weights).sum() == pytest.approx(table.sum(), rel=0.04)
    assert distance(codes, np.exp(log_weights), table) < 0.05


@pytest.mark.parametrize("hub", [0, 125, 250])
def test_a_main_effect_too_small_to_exponentiate_is_balanced_by_its_neighbours(hub):
    log_odds, neighbours = 3.5, [v for v in range(251) if v != hub]
    main_effect = Factor((hub,), np.array([0, -250 * log_odds + np.log(3)]))
    pairs = [Factor(tuple(sorted((hub, v))), np.array([[0, 0], [0, 2 * log_odds]])) for v in neighbours]
    own = [Factor((v,), np.array([0, -log_odds])) for v in neighbours]
    tree = ByTree((2,) * 251, [main_effect, *pairs, *own])
    assert tree.beliefs.margin((hub,)) == pytest.approx([0.25, 0.75])
    assert tree.log_total == pytest.approx(np.log(4) + 250 * np.log1p(np.exp(-log_odds)))
    assert tree.simulate(4000, np.random.default_rng(0))[hub].mean() == pytest.approx(0.75, abs=0.03)
