"""Large jobs that few peers can do at all. Usage: python benchmarks/reach.py [JOB ...]"""

import json
import shutil
from dataclasses import replace
from typing import Any

import yaml

import hugetab
import peers
from harness import HUGETAB, ROOT, SCRATCH, command, main, measure, r, show, survey
from peers import Work
from speed import _collapse

CONFIGS = {
    "gss-search": "gss_imputed_train.csv.gz",
    "acs-search": "acs_national.csv.gz",
    "acs-weighted": "acs_national.csv.gz",
    "gss-structural-em": "gss_attitudes.csv.gz",
    "gss-chained": "gss_attitudes.csv.gz",
}


def configs() -> None:
    """The ready analyses as Prefect flows on two worker processes; memory is that of all processes together."""
    for name, data in CONFIGS.items():
        shutil.rmtree(SCRATCH / name, ignore_errors=True)
        done = command(
            HUGETAB, "run", ROOT / "configs" / f"{name}.yaml", "--input", survey(data), "--output", SCRATCH / name
        )
        found = json.loads((SCRATCH / name / "summary.json").read_text())["steps"]["search"]
        show(name, replace(done, answer=f"{len(found['edges'])} edges, {found['algorithm']}"))


def collapse() -> None:
    """The paper's largest case: 7 variables, 49 million cells, about 600,000 occupied; ratio to DuckDB's tabulation."""
    from data import seven

    path = seven(3_000_000, "parquet")
    show("hugetab, the whole path", measure(_collapse, path), show("DuckDB", measure(peers.duckdb, path)))


def _em() -> Work:
    items = ["confinan", "conbus", "conclerg", "coneduc", "confed", "natenvir", "natheal", "tax"]
    table = hugetab.tabulate(survey("gss_attitudes.csv.gz"), items, missing="model")
    return lambda: f"loglik {hugetab.fit(table, '.^2').loglik:.3f}"


def em() -> None:
    """All pairs of eight survey items with real gaps, standard errors included."""
    show("hugetab", measure(_em))


def _hidden(method: str) -> Work:
    import numpy as np
    import pandas as pd

    items = yaml.safe_load((ROOT / "configs" / "gss-chained.yaml").read_text())["variables"]
    whole = pd.read_csv(survey("gss_attitudes.csv.gz"), usecols=items, dtype=str, keep_default_na=False, na_values=[""])
    hidden = whole.notna() & (np.random.default_rng(0).random(whole.shape) < 0.1)
    frame = whole.mask(hidden)
    table = hugetab.tabulate(frame, missing="model")

    def work() -> str:
        chance: Any  # that an imputation is the hidden answer
        if method == "margins":
            chance = whole.apply(lambda item: item.map(frame[item.name].value_counts(normalize=True)))
        else:
            source = hugetab.search(table) if method == "structural EM" else table
            chance = hugetab.impute(source).copy_1.to_pandas()[list(whole)].astype(object) == whole.astype(object)
        return f"{chance.to_numpy(float)[hidden.to_numpy()].mean():.1%} of {hidden.sum().sum():,} drawn right"

    return work


def hidden() -> None:
    """A tenth of the known answers to 84 items are hidden, then imputed by one draw each."""
    for method in ("margins", "structural EM", "chained"):
        show(method, measure(_hidden, method, repeats=0))


def _stochastic() -> Work:
    table = hugetab.tabulate(survey("gss_imputed_train.csv.gz"))
    return lambda: (
        f"{len(hugetab.search(table, method='stochastic').edges)} edges after 2 chains of 2,000 jumps, refitted"
    )


def stochastic() -> None:
    """The birth-death search on 70 survey items; ratio to 20 iterations of BDgraph."""
    ours = measure(_stochastic, repeats=0)
    script = f"""suppressMessages(library(BDgraph))
        x <- read.csv('{survey("gss_imputed_train.csv.gz")}', stringsAsFactors = TRUE)
        x <- sapply(x, as.integer) - 1
        s <- system.time(f <- bdgraph.mpl(x, method = 'dgm', iter = 20, burnin = 10, cores = 2, verbose = FALSE))
        cat('\\n', s[3], ' ', sum(f$last_graph) / 2, ' edges after 20 jumps', sep = '')"""
    show("hugetab", ours, show("BDgraph", r(script, "BDgraph")))


def _pseudo_lasso() -> Work:
    from hugetab import simulation

    truth = simulation.census(200, 3)
    table, true = hugetab.tabulate(truth.rows(100_000, 0)), {tuple(truth.domain.named(edge)) for edge in truth.edges}

    def work() -> str:
        edges = set(map(tuple, hugetab.search(table, method="pseudo-lasso").edges))
        return f"{len(edges & true)} of {len(true)} true edges, {len(edges - true)} false"

    return work


def pseudo_lasso() -> None:
    """200 variables of 3 levels and 100,000 rows, with the refit."""
    show("hugetab", measure(_pseudo_lasso, repeats=0))


if __name__ == "__main__":
    main([configs, collapse, em, hidden, stochastic, pseudo_lasso])
