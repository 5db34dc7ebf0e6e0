"""The simulation studies of Vinciotti and Wit, and one on skewed margins. Usage: python benchmarks/studies.py
[STUDY ...]

Each study has ten replicates, prints its means, and draws its figure in docs/figures.
"""

import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import hugetab
from harness import ROOT, SCRATCH, Skipped, r
from hugetab import simulation
from hugetab.simulation import Truth

REPLICATES = 10
RATIOS = (1, 2, 5, 10, 20, 40)
VARIANTS = {
    "uniform, Poisson": ("uniform", "poisson"),
    "uniform, conditional": ("uniform", "conditional"),
    "adapted": ("adapted", None),
}
Row = dict[str, Any]


def sampling(variant: str, ratio: float, seed: int) -> Row:
    proposal, likelihood = VARIANTS[variant]
    return {
        "engine": "sampled",
        "zeros": {"proposal": proposal, "ratio": ratio},
        "likelihood": likelihood,
        "seed": seed,
    }


def slope(fit: Any, truth: Truth) -> float:
    """Of the estimates on the true effects, the intercept left out."""
    true = {
        ":".join(f"{truth.domain.names[v]}[{x + 2}]" for v, x in zip(factor.scope, cell, strict=True)): value
        for factor in truth.factors
        for cell, value in np.ndenumerate(factor.values[(slice(1, None),) * len(factor.scope)])
    }
    found = fit.coefficients[1:].dropna()
    return float(np.polyfit([true.get(term, 0.0) for term in found["term"]], found["estimate"], 1)[0])


def recovery(edges: Sequence[Sequence[str]], truth: Truth) -> Row:
    found, true = {truth.domain.scope(edge) for edge in edges}, set(truth.edges)
    absent = len(truth.domain) * (len(truth.domain) - 1) // 2 - len(true)
    right = len(found & true)
    return {
        "F1": 2 * right / (len(found) + len(true)),
        "sensitivity": right / len(true),
        "specificity": 1 - (len(found) - right) / absent,
    }


def bias(seed: int) -> Iterator[Row]:
    truth = simulation.banded(13, 3, seed=1)
    table = hugetab.tabulate(truth.rows(3960, seed))
    for variant in VARIANTS:
        for ratio in RATIOS:
            yield {
                "method": variant,
                "ratio": ratio,
                "bias": abs(1 - slope(hugetab.fit(table, ".^2", **sampling(variant, ratio, seed)), truth)),
            }


def stepwise(seed: int) -> Iterator[Row]:
    truth = simulation.banded(13, 3, seed=1)
    table = hugetab.tabulate(truth.rows(3960, seed))
    base = hugetab.fit(table, [truth.domain.named(edge) for edge in truth.edges]).bic
    for variant in VARIANTS:
        for ratio in RATIOS:
            found = hugetab.search(table, start="independence", **sampling(variant, ratio, seed))
            yield {
                "method": variant,
                "ratio": ratio,
                "BIC above the true graph's": found.bic - base,
                "F1": recovery(found.edges, truth)["F1"],
            }


def bdgraph(rows: pd.DataFrame, seed: int) -> list[list[str]]:
    rows.to_csv(path := SCRATCH / f"binary-{seed}.csv", index=False)
    script = f"""suppressMessages(library(BDgraph)); set.seed({seed}); x <- as.matrix(read.csv('{path}')) - 1
        f <- bdgraph.mpl(x, method = 'dgm-binary', iter = 2000, cores = 1, verbose = FALSE)
        cat('\\n0', t(which(f$p_links > 0.5 & upper.tri(f$p_links), arr.ind = TRUE)))"""
    return np.array(rows.columns)[np.array(r(script, "BDgraph").answer.split(), int) - 1].reshape(-1, 2).tolist()


def methods(seed: int) -> Iterator[Row]:
    truth = simulation.banded(20, 2, seed=1)
    rows = truth.rows(1050, seed).to_pandas()
    table = hugetab.tabulate(rows)
    searches = {
        f"{method} {criterion.upper()}, {variant.split(',')[0]}": {
            "method": method,
            "criterion": criterion,
            "models": "pairwise",
            **sampling(variant, 20, seed),
        }
        for method in ("stepwise", "lasso")
        for criterion in ("aic", "bic")
        for variant in ("uniform, Poisson", "adapted")
    }
    for name, options in (
        searches | {name: {"method": name, "seed": seed} for name in ("pseudo-lasso", "stochastic")}
    ).items():
        yield {"method": name, **recovery(hugetab.search(table, **options).edges, truth)}
    with suppress(Skipped):
        yield {"method": "BDgraph", **recovery(bdgraph(rows, seed), truth)}


def skewed(seed: int) -> Iterator[Row]:
    truth = simulation.census(70, 4, seed=1)
    table, model = hugetab.tabulate(truth.rows(3000, seed)), [truth.domain.named(edge) for edge in truth.edges]
    best = hugetab.fit(table, model).deviance
    for variant in VARIANTS:
        excess = hugetab.fit(table, model, **sampling(variant, 10, seed)).deviance - best
        found = hugetab.search(table, models="pairwise", start="independence", **sampling(variant, 10, seed))
        yield {
            "method": variant,
            "log10 of the excess deviance": np.log10(excess),
            "F1": recovery(found.edges, truth)["F1"],
        }


def draw(results: pd.DataFrame, name: str) -> None:
    measures, labels = [c for c in results if c not in ("method", "ratio")], list(dict.fromkeys(results["method"]))
    figure = Figure(
        figsize=(4.2 * len(measures) + 1, 3.2 if "ratio" in results else 1.2 + 0.25 * len(labels)), layout="constrained"
    )
    for axes, measure in zip(
        figure.subplots(1, len(measures), squeeze=False, sharey="ratio" not in results)[0], measures, strict=True
    ):
        if "ratio" in results:
            for label in labels:
                own = results[results["method"] == label].groupby("ratio")[measure]
                axes.plot(own.mean(), "o-", ms=4, label=label)
                axes.fill_between(RATIOS, own.min(), own.max(), alpha=0.15)
            axes.set(xscale="log", xlabel="draws for each occupied cell", ylabel=measure)
            axes.set_xticks(RATIOS, map(str, RATIOS))
            axes.legend(frameon=False)
        else:
            axes.boxplot(
                [results[measure][results["method"] == label] for label in labels[::-1]], orientation="horizontal"
            )
            axes.set_yticks(range(1, len(labels) + 1), labels[::-1])
            axes.set_xlabel(measure)
    figure.savefig(ROOT / "docs" / "figures" / f"study-{name}.png", dpi=100)


def replicate(name: str, seed: int) -> list[Row]:
    return list(STUDIES[name](seed))


STUDIES = {study.__name__: study for study in (bias, stepwise, methods, skewed)}

if __name__ == "__main__":
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name in sys.argv[1:] or STUDIES:
            found = pd.DataFrame(
                [row for rows in pool.map(replicate, [name] * REPLICATES, range(REPLICATES)) for row in rows]
            )
            print(
                f"\n{name}\n",
                found.groupby([c for c in ("method", "ratio") if c in found], sort=False).mean().round(3).to_string(),
                flush=True,
            )
            draw(found, name)
