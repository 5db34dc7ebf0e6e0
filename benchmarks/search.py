"""The default search on known networks, real files and wide simulations. Usage: python benchmarks/search.py [JOB ...]

A time includes the reading and the final fit. A score is the mean log-likelihood of held-out rows.
"""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import hugetab
import peers
from harness import SCRATCH, Measured, main, measure, show, survey
from peers import Work
from speed import _glm

# Held-out log-likelihoods: of a Markov network (ACMN; Rooshenas and Lowd, 2014), and the best of any single model.
PUBLISHED = {
    "accidents": (-27.11, -26.32),
    "bbc": (-257.10, -248.34),
    "dna": (-80.03, -79.06),
    "jester": (-53.31, -52.46),
    "plants": (-12.80, -12.54),
}
LEFT_OUT_OF_ACS = {"PINCP", "POVPIP", "PWGTP", "WGTP", "YEAR"}  # amounts and weights
Edges = Iterable[Sequence[str]]


def _search(path: Path, judge: Callable[[Any], str]) -> Work:
    from hugetab import simulation

    hugetab.search(hugetab.tabulate(simulation.census(20, 3).rows(2000, 0)))  # loads the compiled kernels

    def work() -> Callable[[], str]:
        found = hugetab.search(hugetab.tabulate(path))
        doubts = "" if found.converged else ", not converged"
        doubts += "" if found.stopped_by == "no move left" else f", stopped by the {found.stopped_by}"
        return lambda: f"{len(found.edges):,} edges, {judge(found)}{doubts}"

    return work


def _once(path: Path, judge: Callable[[Any], str]) -> Measured:
    return measure(_search, path, judge, repeats=0)


def _recovery(true: Edges, edges: Edges) -> str:
    wanted, found = set(map(frozenset, true)), set(map(frozenset, edges))
    return f"{len(found & wanted):,} of {len(wanted):,} true, {len(found - wanted):,} false"


def _against(true: Edges, found: Any) -> str:
    return _recovery(true, found.edges)


def _held_out(test: Path, found: Any) -> str:
    scored = hugetab.score(found, test)
    return f"score {scored.mean_loglik:.2f} ({scored.impossible} of {scored.rows:,} rows impossible)"


def _size(found: Any) -> str:
    return f"{found.free_parameters:,} parameters, BIC {found.bic:,.0f}"


def networks() -> None:
    """20,000 rows from each network, against its moral graph; ratios to pyAgrum's hill climbing by BIC."""
    for name in ("child", "alarm", "hailfinder"):
        path = survey(f"networks/{name}_train.csv.gz")
        true = json.loads(survey(f"networks/{name}.json").read_text())["edges"]
        peer = measure(peers.pyagrum, path)
        peer = show(f"pyAgrum, {name}", replace(peer, answer=_recovery(true, peer.answer)))
        show(f"hugetab, {name}", measure(_search, path, partial(_against, true)), peer)


def gss() -> None:
    """70 survey items; ratio to one sampled Poisson fit of 100 edges by scikit-learn."""
    peer = _glm("scikit-learn")
    show("scikit-learn", replace(peer, answer=""))
    judge = partial(_held_out, survey("gss_imputed_test.csv.gz"))
    show("hugetab", measure(_search, survey("gss_imputed_train.csv.gz"), judge, repeats=1), peer)


def binary() -> None:
    """The density-estimation sets, beside the best published scores that we found."""
    for name, (network, best) in PUBLISHED.items():
        found = _once(survey(f"binary/{name}_train.csv.gz"), partial(_held_out, survey(f"binary/{name}_test.csv.gz")))
        show(name, replace(found, answer=f"{found.answer}; published {network} and {best}"))


def acs() -> None:
    """21 census variables, with age in years and industry: learned on 2019, and scored on 2018."""
    import pandas as pd

    people = pd.read_csv(survey("acs_national.csv.gz"), dtype=str, keep_default_na=False)
    for year, rows in people.groupby("YEAR"):
        rows.drop(columns=list(LEFT_OUT_OF_ACS)).to_csv(SCRATCH / f"acs-{year}.csv", index=False)
    show("hugetab", _once(SCRATCH / "acs-2019.csv", partial(_held_out, SCRATCH / "acs-2018.csv")))


def many_levels() -> None:
    """35 simulated variables of up to 52 levels, and 200,000 rows."""
    import data

    show("hugetab", _once(data.many_levels(), _size))


def thousand() -> None:
    """1,000 binary variables on a sparse graph, and 100,000 rows."""
    from data import sparse_ising

    path, true = sparse_ising()
    show("hugetab", _once(path, partial(_against, true)))


if __name__ == "__main__":
    main([networks, gss, binary, acs, many_levels, thousand])
