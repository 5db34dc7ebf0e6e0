"""Imputation by chained equations: each variable with gaps gets a multinomial logit on the others."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.problem import level_counts
from hugetab.imputation import notices
from hugetab.imputation.equation import Answers, Equation
from hugetab.kernels import Array
from hugetab.models.conditionals import Conditionals, Node
from hugetab.models.factor import Factor, forbid, independence, structural_zeros
from hugetab.models.junction.beliefs import calibrate, require_exact
from hugetab.models.junction.evidence import Evidence
from hugetab.models.junction.tree import triangulate
from hugetab.notices import Notice
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Domain
from hugetab.tables.sampling import generator, resample, thin
from hugetab.tables.table import Table

TRAINING_RECORDS = 50_000
FEWEST_ROUNDS, MOST_ROUNDS = 8, 60
FORGOTTEN = 0.01  # the share of the start that may be left in the last round
WIDENING_ROUNDS = 5
EARLY_STEPS, LAST_STEPS = 6, 200  # of a logit's fit in one round
SWEEPS = 20
BOOTSTRAP_NOISE = 2.0  # resampling doubles a null statistic


@dataclass(frozen=True)
class Equations:
    domain: Domain
    start: Evidence  # independence, but for the structural zeros
    conditionals: Conditionals
    sweeps: int

    def complete(self, codes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        filled, logs = self.start.complete(codes, rng)
        if np.isfinite(logs).all():
            both = with_kinds(self.domain, filled, codes)
            gaps = both[len(codes) :] > 0
            self.conditionals.sweep(both, rng, np.vstack([gaps, gaps]), self.sweeps)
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


def _rounds(gap_shares: Array) -> int:
    """Two variables that fill each other's gaps forget their start by about the smaller share of gaps a round."""
    slowest = np.clip(np.sort([0.0, *gap_shares])[-2], 0.01, 0.999)
    return int(np.clip(math.log(FORGOTTEN) / math.log(slowest), FEWEST_ROUNDS, MOST_ROUNDS))


def train(domain: Domain, one_way: list[Array], seeds: tuple[int, ...], is_resample: bool, cells: Cells) -> Equations:
    """Each call fits to its own bootstrap sample, so that copies differ as much as the models are uncertain."""
    rng, zeros, shape = generator(*seeds), structural_zeros(domain), domain.shape
    tree = triangulate(shape, [zero.scope for zero in zeros])
    require_exact(tree, "these structural zeros", "Declare fewer.")
    start = Evidence(calibrate(tree, independence(one_way) + zeros), domain)
    units = cells.counts * min(TRAINING_RECORDS / cells.counts.sum(), 1.0)
    repeats = np.maximum(np.round(units), 1).astype(int)
    observed, weights = np.repeat(cells.codes(), repeats, axis=1), np.repeat(units / repeats, repeats)
    weights = weights if is_resample else weights * rng.standard_exponential(len(weights))
    filled, logs = start.complete(observed, rng)
    kept = np.isfinite(logs)
    codes = np.ascontiguousarray(with_kinds(domain, filled, observed)[:, kept])
    observed, weights = observed[:, kept], weights[kept]
    gaps, wide = codes[len(domain) :] > 0, (*shape, *(1 + len(variable.coarse) for variable in domain.variables))
    free, nodes, rounds = np.vstack([gaps, gaps]), dict[int, Node](), _rounds(gaps.mean(axis=1))
    logits = {v: Equation(shape, v) for v, variable in enumerate(domain.variables) if variable.coarse}
    for number in range(rounds):
        for v, logit in logits.items():
            meanings = np.array([np.isin(np.arange(shape[v]), levels) for levels in domain[v].meanings], float)
            told = meanings.min(axis=1)[observed[v]] == 0
            answers = Answers(codes[: len(domain), told], meanings, observed[v, told], weights[told])
            if number < WIDENING_ROUNDS:
                logit = (logit if number else logit.fitted(answers, LAST_STEPS)[0]).widened(answers, BOOTSTRAP_NOISE)
            logits[v], factors = logit.fitted(answers, LAST_STEPS if number >= rounds - 2 else EARLY_STEPS)
            nodes[v] = v, factors + _limits(domain, one_way, v)
            Conditionals(wide, [nodes[v]]).sweep(codes, rng, free)
    return Equations(domain, start, Conditionals(wide, list(nodes.values())), max(SWEEPS, rounds))


def with_kinds(domain: Domain, filled: Array, observed: Array) -> Array:
    """The true codes and, below them, each answer's kind: 0 if exact, else 1 + the number of its coarse set."""
    return np.vstack([filled, np.maximum(observed - np.array(domain.shape, np.int32)[:, None] + 1, 0)])


def _never_together(domain: Domain, cells: Cells) -> list[str]:
    """The pairs of variables that no record says anything of together."""
    tells = [np.array([len(levels) < len(v.levels) for levels in v.meanings]) for v in domain.variables]
    told = np.array([is_told[codes] for is_told, codes in zip(tells, cells.codes(), strict=True)], np.float32)
    is_apart = (told @ told.T == 0) & np.outer(told.any(axis=1), told.any(axis=1))
    return [" and ".join(domain.named(pair)) for pair in np.argwhere(np.triu(is_apart, 1)).tolist()]


def equations(table: Table, copies: int, seed: int, doubts: list[Notice]) -> list[Equations]:
    """For each copy, trained on a sample of the table (van Buuren, 2007). A survey is resampled by its design."""
    cells, one_way = thin(table, TRAINING_RECORDS, seed), level_counts(table)
    if pairs := tasks.gather([tasks.submit(partial(_never_together, table.domain), cells)])[0]:
        doubts.append(notices.never_answered_together(pairs))
    is_clustered, jobs = bool(table.survey and (table.survey.strata or table.survey.replicates)), []
    for copy in range(copies):
        sample = thin(resample(table, seed, copy), TRAINING_RECORDS, seed) if is_clustered else cells
        jobs.append(tasks.submit(partial(train, table.domain, one_way, (seed, copy), is_clustered), sample))
    return tasks.gather(jobs)
