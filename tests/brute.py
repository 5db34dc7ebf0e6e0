"""Dense reference implementations. They list every cell, and share no code with the product."""

from functools import reduce
from itertools import combinations, product

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.special import xlogy


@st.composite
def problems(draw, most=5, sparse=True):
    """Counts, with empty margins and unused levels if sparse, and generators that cover every variable."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = rng.integers(2, 4, draw(st.integers(3, most)))
    counts = (
        rng.poisson(rng.gamma(1, draw(st.sampled_from([0.4, 1.5, 8])), shape))
        if sparse
        else 1 + rng.poisson(rng.gamma(2, 8, shape))
    )
    counts.flat[rng.integers(counts.size)] += 2
    if sparse and rng.random() < 0.3 and counts[1:].any():
        counts[0] = 0
    scopes = [
        tuple(sorted(rng.choice(len(shape), rng.choice([2, 2, 2, 3]), replace=False).tolist()))
        for _ in range(rng.integers(1, 8))
    ]
    return counts, scopes + [(v,) for v in range(len(shape))]


def terms_of(generators):
    found = {part for scope in generators for k in range(len(scope) + 1) for part in combinations(scope, k)}
    return sorted(found, key=lambda term: (len(term), term))


def design(shape, generators, coding="first"):
    """The design matrix, and the name of each column."""
    grid, columns, labels = np.indices(shape).reshape(len(shape), -1), [], []
    for term in terms_of(generators):
        for levels in product(*(range(1, shape[v]) if coding == "first" else range(shape[v] - 1) for v in term)):
            parts = [
                1.0 * (grid[v] == x) - (coding == "sum") * (grid[v] == shape[v] - 1)
                for v, x in zip(term, levels, strict=True)
            ]
            columns.append(reduce(np.multiply, parts, np.ones(grid.shape[1])))
            labels.append(":".join(f"{'ABCDEFGH'[v]}[{x}]" for v, x in zip(term, levels, strict=True)) or "(Intercept)")
    return np.array(columns).T, labels


def facial_set(matrix, counts, possible):
    """The cells that are positive in some table with the observed margins."""
    rows, n = matrix[possible], possible.sum()
    equal = np.hstack([rows.T, np.zeros(rows.T.shape), -(matrix.T @ counts)[:, None]])
    below = np.hstack([-np.eye(n), np.eye(n), np.zeros((n, 1))])
    cost, bounds = np.r_[np.zeros(n), -np.ones(n), 0], [(0, None)] * n + [(0, 1)] * n + [(0, None)]
    face = possible.copy()
    face[possible] = linprog(cost, below, np.zeros(n), equal, np.zeros(len(equal)), bounds).x[n:-1] > 0.5
    return face


def fit(counts, generators, possible=None, offset=0.0):
    """The fitted counts, the deviance and its degrees of freedom."""
    matrix, n = design(counts.shape, generators)[0], counts.ravel().astype(float)
    face = facial_set(matrix, n, np.ones(n.size, bool) if possible is None else possible.ravel())
    rows, shift = matrix[face], np.broadcast_to(offset, counts.shape).ravel()[face]
    mu = n[face] + 0.5
    for _ in range(100):
        root = np.sqrt(mu)
        beta = np.linalg.lstsq(rows * root[:, None], (np.log(mu) - shift + (n[face] - mu) / mu) * root, rcond=1e-11)[0]
        mu = np.exp(rows @ beta + shift)
    fitted = np.zeros(n.size)
    fitted[face] = mu
    return (
        fitted.reshape(counts.shape),
        2 * xlogy(n[face], n[face] / mu).sum(),
        face.sum() - np.linalg.matrix_rank(rows),
    )


def listed(factors, shape):
    """The product of the factors in every cell."""
    total = np.zeros(shape)
    for factor in factors:
        total = total + factor.values.reshape([n if v in factor.scope else 1 for v, n in enumerate(shape)])
    return np.exp(total)


def independence_deviance(counts):
    shares = [counts.sum(tuple(u for u in range(counts.ndim) if u != v)) / counts.sum() for v in range(counts.ndim)]
    expected = counts.sum() * reduce(np.multiply.outer, shares)
    return 2 * xlogy(counts, counts / np.where(expected > 0, expected, 1)).sum()
