"""What sampling costs, at its worst. Usage: python benchmarks/accuracy.py [JOB ...]"""

import math
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hugetab
from harness import SURVEYS, Skipped, run_jobs, survey
from hugetab.fitting.fit import fit_problem
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import Model
from hugetab.tables.table import Table

MODELS = int(os.environ.get("MODELS", 3))  # for each file
SEED = int(os.environ.get("SEED", 0))
MOST_VARIABLES, MOST_LEVELS, MOST_PARAMETERS, MOST_TREE = 14, 60, 3000, 1 << 18
DATA = (".csv", ".csv.gz", ".dat.gz", ".sav", ".dta", ".sas7bdat")
ROLES = {
    "count": ("freq", "Freq", "n"),
    "weight": ("PWGTP", "WTSSALL", "wtssall", "wtfa_a", "WEIGHT", "pw", "PERWT"),
}


def as_if_tangled(fit: Any) -> Any:
    """Deny the engine all but a spanning forest, so that a model with a known maximum is fitted as one without."""
    return fit_problem(replace(fit.problem("the sweep"), largest_tree=0))


def _tables(path: Path) -> tuple[Table, Table | None]:
    """Over the columns that have a fitting number of levels: plain, and weighted if the file has weights."""
    codebook = path.with_name(path.name.replace(".dat.gz", ".xml")) if path.name.endswith(".dat.gz") else None
    levels = hugetab.tabulate(path, codebook=codebook).levels
    roles = {role: name for role, names in ROLES.items() for name in names if name in levels}
    variables = [name for name, own in levels.items() if 1 < len(own) <= MOST_LEVELS and name not in roles.values()]
    plain = hugetab.tabulate(path, variables, codebook=codebook, count=roles.get("count"))
    return plain, hugetab.tabulate(path, variables, codebook=codebook, **roles) if "weight" in roles else None


def random_model(table: Table, extra: int, rng: np.random.Generator) -> list[list[str]]:
    """A random tree, and up to `extra` further pairs and triples that leave the exact fit within reach."""
    shape = table.domain.shape
    # With many more parameters than occupied cells, the exact fit can spend an hour on its facial set.
    most_parameters = min(MOST_PARAMETERS, 2 * table.occupied)
    order = rng.permutation(len(shape))[:MOST_VARIABLES].tolist()
    terms = [(v,) for v in order]
    wanted = [(order[k], order[rng.integers(k)]) for k in range(1, len(order))]
    wanted += [tuple(rng.permutation(order)[: rng.choice([2, 2, 2, 3])].tolist()) for _ in range(extra)]
    for term in wanted:
        model = Model.of(len(shape), [*terms, term])
        if model.parameters(shape) <= most_parameters and triangulate(shape, model.generators).cells <= MOST_TREE:
            terms.append(term)
    return [table.domain.named(term) for term in terms]


class Cost(NamedTuple):
    """In deviance a parameter."""

    true: float
    reported: float
    converged: bool

    @property
    def dishonesty(self) -> float:
        """The error of the reported cost, as a share of the error allowed."""
        return abs(self.reported - self.true) / (0.05 + self.true / 2)


def cost(fit: Any, best: Any) -> Cost:
    loglik = fit.loglik - fit.total * (fit.fitted.beliefs("the sweep").log_total - math.log(fit.total))
    is_own = fit.converged and "exact-in-place-of-sampled" not in [notice.code for notice in fit.notices]
    return Cost(2 * (best.loglik - loglik) / fit.parameters, fit.sampling_deviance / fit.parameters, is_own)


def _worst(costs: list[Cost]) -> str:
    converged = sum(one.converged for one in costs)
    return f"{max(c.true for c in costs):.3f} | {max(c.dishonesty for c in costs):.2f} | {converged} of {len(costs)}"


def sweep() -> None:
    """Random models of every real file, with default options, beside the exact fit."""
    paths = sorted(path for path in SURVEYS.rglob("*") if path.name.endswith(DATA))
    if not paths:
        raise Skipped("HUGETAB_SURVEYS holds no data")
    print("| file | worst cost | worst dishonesty | converged | as if tangled: cost | dishonesty | converged |")
    print("|---" * 7 + "|")
    usual, tangled = list[Cost](), list[Cost]()
    for number, path in enumerate(paths):
        rng, (plain, weighted) = np.random.default_rng([SEED, number]), _tables(path)
        for k in range(MODELS):
            table = weighted if weighted and k % 2 else plain
            model, seed = random_model(table, 12 * k, rng), int(rng.integers(1 << 30))
            best = hugetab.fit(table, model, engine="exact")
            fit = hugetab.fit(table, model, engine="sampled", seed=seed)
            usual.append(cost(fit, best))
            tangled.append(cost(as_if_tangled(fit), best))
        print(f"| {path.relative_to(SURVEYS)} | {_worst(usual[-MODELS:])} | {_worst(tangled[-MODELS:])} |", flush=True)
    print(f"| all | {_worst(usual)} | {_worst(tangled)} |")


def tangled() -> None:
    """Models that no junction tree holds, and their scores on held-out rows."""
    from data import strongest_pairs

    print("| file | parameters | seconds | reported cost | converged | held-out log-likelihood |\n" + "|---" * 6 + "|")
    for name, pairs in {"accidents": 800, "dna": 500, "jester": 1000, "plants": 1000}.items():
        test = survey(f"binary/{name}_test.csv.gz")
        table = hugetab.tabulate(survey(f"binary/{name}_train.csv.gz"))
        model, start = strongest_pairs(table, pairs), time.perf_counter()
        fit = hugetab.fit(table, model)
        seconds = time.perf_counter() - start
        print(
            f"| {name} | {fit.parameters:,} | {seconds:.0f} | {fit.sampling_deviance / fit.parameters:.2f} | "
            f"{fit.converged} | {hugetab.score(fit, test).mean_loglik:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    run_jobs([sweep, tangled])
