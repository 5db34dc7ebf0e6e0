"""Latent classes: their sizes, profiles and members, and the dependence that they leave unexplained."""

from itertools import combinations

import numpy as np
import pandas as pd

from hugetab.fitting.inference import probabilities
from hugetab.fitting.problem import Problem
from hugetab.fitting.result import Fit
from hugetab.models.factor import ratio
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.evidence import Evidence
from hugetab.tables.domain import with_gaps
from hugetab.tables.frames import cell_frame, grid

MOST_PATTERNS = 20_000
MOST_PAIR_WORK = 1e9


def frames(fit: Fit, problem: Problem) -> dict[str, pd.DataFrame]:
    domain, classes, profiles = fit.fitted.domain, [], []
    for v in (v for v, variable in enumerate(domain.variables) if variable.latent):
        size, se = probabilities.conditional(fit, probabilities.margin(fit, [v]), domain.shape[v])
        classes.append(
            pd.DataFrame({"latent": domain.names[v], "class": domain[v].levels, "probability": size, "se": se})
        )
        for item in (u for u in range(len(domain)) if problem.model.graph[v] >> u & 1):
            share, se = probabilities.conditional(fit, probabilities.margin(fit, [v, item]), domain.shape[item])
            class_code, level = grid((domain.shape[v], domain.shape[item]))
            labels = {
                "class": np.array(domain[v].levels)[class_code],
                "item": domain.names[item],
                "level": np.array(domain[item].levels)[level],
            }
            profiles.append(pd.DataFrame({"latent": domain.names[v], **labels, "probability": share, "se": se}))
    tables = {"classes": pd.concat(classes, ignore_index=True), "local_dependence": _local_dependence(fit, problem)}
    if profiles:
        tables["profiles"] = pd.concat(profiles, ignore_index=True)
    if problem.table.occupied <= MOST_PATTERNS:
        tables["membership"] = _membership(fit, problem)
    return tables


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
