"""Imputation by chained equations: each variable with gaps gets a multinomial logit on the others."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.problem import level_counts
from hugetab.fitting.solvers.logits import fit_logit
from hugetab.kernels import Array
from hugetab.models.conditionals import Conditionals, Node
from hugetab.models.factor import Factor, forbid, independence, structural_zeros
from hugetab.models.junction.beliefs import calibrate, require_exact
from hugetab.models.junction.evidence import Evidence
from hugetab.models.junction.tree import triangulate
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Domain
from hugetab.tables.sampling import generator, thin
from hugetab.tables.table import Table

TRAINING_RECORDS = 50_000
ROUNDS = 8
SWEEPS = 20
STRICTNESS = 2.0  # the bootstrap weights double the noise, so a predictor must gain twice what AIC asks


@dataclass(frozen=True)
class Equations:
    domain: Domain
    start: Evidence  # independence, but for the structural zeros
    conditionals: Conditionals

    def complete(self, codes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        filled, logs = self.start.complete(codes, rng)
        if np.isfinite(logs).all():
            both = with_kinds(self.domain, filled, codes)
            gaps = both[len(codes) :] > 0
            self.conditionals.sweep(both, rng, np.vstack([gaps, gaps]), SWEEPS)
            filled = both[: len(codes)]
        return filled, logs


def _limits(domain: Domain, one_way: list[Array], v: int) -> list[Factor]:
    allowed = np.array(
        [
            np.isin(np.arange(domain.shape[v]), levels) & (one_way[v] > 0)
            for levels in domain[v].meanings[domain.shape[v] :]
        ]
    )
    table = np.vstack([np.ones((1, domain.shape[v]), bool), allowed])
    return [forbid((v, len(domain) + v), ~table.T), *(zero for zero in structural_zeros(domain) if v in zero.scope)]


def train(domain: Domain, one_way: list[Array], seeds: tuple[int, ...], cells: Cells) -> Equations:
    """Each call fits to its own Bayesian bootstrap sample, so that copies differ as much as the models are
    uncertain."""
    rng, zeros, shape = generator(*seeds), structural_zeros(domain), domain.shape
    tree = triangulate(shape, [zero.scope for zero in zeros])
    require_exact(tree, "these structural zeros", "Declare fewer.")
    start = Evidence(calibrate(tree, independence(one_way) + zeros), domain)
    units = cells.counts * min(TRAINING_RECORDS / cells.counts.sum(), 1.0)
    repeats = np.maximum(np.round(units), 1).astype(int)
    observed = np.repeat(cells.codes(), repeats, axis=1)
    weights = np.repeat(units / repeats, repeats) * rng.standard_exponential(observed.shape[1])
    filled, logs = start.complete(observed, rng)
    kept = np.isfinite(logs)
    codes, weights = np.ascontiguousarray(with_kinds(domain, filled, observed)[:, kept]), weights[kept]
    gaps, wide = codes[len(domain) :] > 0, (*shape, *(1 + len(variable.coarse) for variable in domain.variables))
    free, nodes = np.vstack([gaps, gaps]), dict[int, Node]()
    for _ in range(ROUNDS):
        for v in (v for v, variable in enumerate(domain.variables) if variable.coarse):
            # A coarse answer says enough to learn from, with its current draw.
            told = np.array([True, *(len(levels) < shape[v] for _, levels in domain[v].coarse)])[codes[len(domain) + v]]
            chosen = [u for factor in nodes.get(v, (v, []))[1] for u in factor.scope if u != v and u < len(domain)]
            others = [(u,) for u in dict.fromkeys([*chosen, *range(len(domain))]) if u != v]
            rows = np.ascontiguousarray(codes[: len(domain), told])
            nodes[v] = (
                v,
                fit_logit(shape, v, [], others, rows, weights[told], STRICTNESS) + _limits(domain, one_way, v),
            )
            Conditionals(wide, [nodes[v]]).sweep(codes, rng, free)
    return Equations(domain, start, Conditionals(wide, list(nodes.values())))


def with_kinds(domain: Domain, filled: Array, observed: Array) -> Array:
    """The true codes and, below them, each answer's kind: 0 if exact, else 1 + the number of its coarse set."""
    return np.vstack([filled, np.maximum(observed - np.array(domain.shape, np.int32)[:, None] + 1, 0)])


def equations(table: Table, copies: int, seed: int) -> list[Equations]:
    """For each copy, trained on a sample of the table (van Buuren, 2007)."""
    cells, one_way = thin(table, TRAINING_RECORDS, seed), level_counts(table)
    jobs = [partial(train, table.domain, one_way, (seed, copy)) for copy in range(copies)]
    return tasks.gather([tasks.submit(job, cells) for job in jobs])
