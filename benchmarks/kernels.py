"""The inner loops, on one core. Usage: python benchmarks/kernels.py [JOB ...]"""

import time
from collections.abc import Callable
from itertools import combinations

import numpy as np
from threadpoolctl import threadpool_limits

import hugetab
from harness import run_jobs, survey
from hugetab.models.conditionals import Conditionals
from hugetab.models.factor import Factor
from hugetab.models.inference import ByTree
from smoothing import ITEMS

RNG = np.random.default_rng(0)


def _seconds(work: Callable[[], object]) -> float:
    """Of CPU time: the least of nine runs, after one that compiles."""
    times = []
    with threadpool_limits(1):
        for _ in range(10):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
    return min(times[1:])


def _show(name: str, nanoseconds: float, against: float | None = None) -> float:
    print(f"| {name} | {nanoseconds:,.0f} | {nanoseconds / (against or nanoseconds):.2f} |", flush=True)
    return nanoseconds


def _all_pairs(name: str, variables: list[str] | None = None) -> tuple[np.ndarray, tuple[int, ...], list[Factor]]:
    """A file's occupied cells, and random tables for every pair of its variables."""
    table = hugetab.tabulate(survey(name), variables)
    shape = table.domain.shape
    pairs = combinations(range(len(shape)), 2)
    return table.collect().codes(), shape, [Factor((u, v), RNG.normal(0, 0.2, (shape[u], shape[v]))) for u, v in pairs]


def _one_hot(codes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.hstack([np.eye(levels, dtype=np.float32)[row] for levels, row in zip(shape, codes, strict=True)])


def sweep() -> None:
    """A Gibbs sweep of one chain, all pairs of 18 ACS variables. The peer only multiplies, and draws nothing."""
    codes, shape, factors = _all_pairs("acs_national.csv.gz", ITEMS)
    chains = codes[:, :4000].copy()
    rows, weights = _one_hot(chains, shape), RNG.standard_normal((sum(shape),) * 2, np.float32)
    peer = _show("one dense float32 product", _seconds(lambda: rows @ weights) / 4000 * 1e9)
    full = Conditionals.full(shape, factors, np.float32)
    _show("hugetab", _seconds(lambda: full.sweep(chains, RNG, times=10)) / 40_000 * 1e9, peer)


def pseudo_likelihood() -> None:
    """Its value and gradient for one row, all pairs of 70 GSS items."""
    codes, shape, factors = _all_pairs("gss_imputed_train.csv.gz")
    rows, weights = _one_hot(codes, shape), RNG.standard_normal((sum(shape),) * 2, np.float32)
    peer = _show("two dense float32 products", _seconds(lambda: rows.T @ (rows @ weights)) / len(rows) * 1e9)
    full, counts = Conditionals.full(shape, factors, np.float32), np.ones(len(rows))
    seconds = _seconds(lambda: full.at(full.values).score(codes, counts, np.zeros(full.stack.size)))
    _show("hugetab", seconds / len(rows) * 1e9, peer)


def exact_draw() -> None:
    """Of one variable with Zipf's law for its levels."""
    for levels in (50, 5000, 50_000):
        chances = 1 / np.arange(1, levels + 1) / np.sum(1 / np.arange(1, levels + 1))
        tree = ByTree((levels,), [Factor((0,), np.log(chances))])
        peer = _seconds(lambda p=chances: RNG.choice(len(p), 1_000_000, p=p)) * 1e3
        _show(f"NumPy, {levels:,} levels", peer)
        _show("hugetab", _seconds(lambda own=tree: own.simulate(1_000_000, RNG)) * 1e3, peer)


if __name__ == "__main__":
    run_jobs([sweep, pseudo_likelihood, exact_draw], "| | nanoseconds | ratio |\n|---|---|---|\n")
