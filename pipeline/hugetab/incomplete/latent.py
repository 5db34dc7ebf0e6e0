"""Latent classes: a fixed order for them, their profiles, and the dependence that they leave unexplained."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from hugetab.fitting import probabilities
from hugetab.fitting.problem import Problem
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.beliefs import Beliefs, calibrate
from hugetab.models.evidence import Evidence
from hugetab.models.factor import Factor, ratio
from hugetab.results import cell_frame, grid
from hugetab.tables.domain import with_gaps

MOST_PATTERNS = 20_000
MOST_PAIR_WORK = 1e9


def exchangeable(problem: Problem) -> list[int]:
    """The latent variables whose classes nothing tells apart."""
    domain = problem.table.domain
    pinned = {v for factor in problem.known for v in factor.scope}
    pinned |= {domain.index(name) for nugget in problem.options.nuggets for name in nugget.where}
    return [v for v, variable in enumerate(domain.variables) if variable.latent and v not in pinned]


def _permute(effects: Sequence[Factor], v: int, order: Array) -> list[Factor]:
    return [Factor(f.scope, f.values.take(order, axis=f.scope.index(v))) if v in f.scope else f for f in effects]


def largest_first(problem: Problem, effects: list[Factor]) -> list[Factor]:
    beliefs = calibrate(problem.tree, effects + problem.fixed)
    for v in exchangeable(problem):
        effects = _permute(effects, v, np.argsort(-beliefs.margin((v,)), kind="stable"))
    return effects


def aligned(problem: Problem, effects: list[Factor], reference: Beliefs) -> list[Factor]:
    """Relabel the classes of a draw so that each is nearest to the same class of the reference."""
    for v in exchangeable(problem):
        from scipy.optimize import linear_sum_assignment

        scopes = [scope for scope in problem.model.generators if v in scope]
        profiles = []
        for beliefs in (reference, calibrate(problem.tree, effects + problem.fixed)):
            joint = np.hstack(
                [np.moveaxis(beliefs.margin(s), s.index(v), 0).reshape(problem.shape[v], -1) for s in scopes]
            )
            profiles.append(ratio(joint, joint.sum(axis=1, keepdims=True)))
        distances = ((profiles[0][:, None] - profiles[1]) ** 2).sum(axis=2)
        effects = _permute(effects, v, linear_sum_assignment(distances)[1])
    return effects


def frames(fit: Fit, problem: Problem) -> dict[str, pd.DataFrame]:
    domain, classes, profiles = fit.fitted.domain, [], []
    for v in (v for v, variable in enumerate(domain.variables) if variable.latent):
        size, se = probabilities.conditional(fit, probabilities.margin(fit, [v]), domain.shape[v])
        classes.append(
            pd.DataFrame({"latent": domain.names[v], "class": domain[v].levels, "probability": size, "se": se})
        )
        for item in (u for u in range(len(domain)) if problem.model.graph[v] >> u & 1):
            share, se = probabilities.conditional(fit, probabilities.margin(fit, [v, item]), domain.shape[item])
            own, level = grid((domain.shape[v], domain.shape[item]))
            labels = {
                "class": np.array(domain[v].levels)[own],
                "item": domain.names[item],
                "level": np.array(domain[item].levels)[level],
            }
            profiles.append(pd.DataFrame({"latent": domain.names[v], **labels, "probability": share, "se": se}))
    found = {"classes": pd.concat(classes, ignore_index=True), "local_dependence": _local_dependence(fit, problem)}
    if profiles:
        found["profiles"] = pd.concat(profiles, ignore_index=True)
    if problem.table.occupied <= MOST_PATTERNS:
        found["membership"] = _membership(fit, problem)
    return found


def _membership(fit: Fit, problem: Problem) -> pd.DataFrame:
    domain, cells = fit.fitted.domain, problem.table.collect()
    cells = cells.take(np.lexsort(cells.codes()[::-1]))
    evidence, codes = Evidence(calibrate(problem.tree, fit.fitted.factors), domain), cells.codes()
    whole, columns = evidence.log_probability(codes), {}
    for v, variable in enumerate(domain.variables):
        for code, label in enumerate(variable.levels if variable.latent else ()):
            told = codes.copy()
            told[v] = code
            columns[f"{variable.name}[{label}]"] = np.exp(evidence.log_probability(told) - whole)
    seen = tuple(v for v, variable in enumerate(domain.variables) if not variable.latent)
    return cell_frame(domain, seen, codes[list(seen)], count=cells.counts, **columns)


def _local_dependence(fit: Fit, problem: Problem) -> pd.DataFrame:
    """For pairs of items that the model does not link, Pearson's statistic on the records that answer both."""
    domain = fit.fitted.domain
    items = [v for v, variable in enumerate(domain.variables) if not variable.latent]
    pairs = [(u, v) for u, v in combinations(items, 2) if not problem.model.graph[u] >> v & 1]
    work = np.cumsum([domain.shape[u] * domain.shape[v] * problem.tree.cells for u, v in pairs])
    pairs, rows = pairs[: np.searchsorted(work, MOST_PAIR_WORK)], []
    evidence = Evidence(calibrate(problem.tree, fit.fitted.factors), with_gaps(domain))
    for (u, v), counts in zip(pairs, problem.table.margins(pairs), strict=True):
        observed = counts[: domain.shape[u], : domain.shape[v]].ravel()
        expected = observed.sum() * np.exp(evidence.log_probability(probabilities.query_codes(domain, (u, v))))
        df = (len(problem.basis[u]) - 1) * (len(problem.basis[v]) - 1)
        rows.append((domain.names[u], domain.names[v], ratio((observed - expected) ** 2, expected).sum(), df))
    return pd.DataFrame(sorted(rows, key=lambda row: -row[2]), columns=["first", "second", "pearson", "df"])
