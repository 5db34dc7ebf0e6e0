"""Microdata of any size from a known model."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.csv

from hugetab import files
from hugetab.cluster import tasks
from hugetab.errors import InputError, redact
from hugetab.models.factor import Factor, shifted
from hugetab.models.junction.beliefs import Beliefs, calibrate
from hugetab.models.junction.forward import Forward
from hugetab.models.junction.tree import triangulate
from hugetab.tables.columns import labelled
from hugetab.tables.dataset import write_part
from hugetab.tables.domain import Domain, Scope, Variable
from hugetab.tables.sampling import generator

PART_CODES = 1 << 24
CENSUS = {
    "age": 9, "sex": 2, "marital": 5, "education": 8, "activity": 6, "occupation": 12, "income": 10, "tenure": 4,
    "household": 7, "region": 16, "urban": 3, "birthplace": 9, "language": 6, "religion": 8, "health": 5,
    "commute": 7, "cars": 4, "rooms": 8, "heating": 5, "industry": 14,
}  # fmt: skip


@dataclass(frozen=True)
class Truth:
    domain: Domain
    factors: list[Factor]

    @property
    def edges(self) -> list[Scope]:
        return sorted(factor.scope for factor in self.factors if len(factor.scope) == 2)

    def beliefs(self) -> Beliefs:
        return calibrate(triangulate(self.domain.shape, self.edges), self.factors)

    def expecting(self, rows: float) -> list[Factor]:
        """Factors that sum to the log expected count."""
        return shifted(self.factors, math.log(rows) - self.beliefs().log_total)

    def rows(self, count: int, *seeds: int) -> pa.Table:
        return pa.table(labelled(self.domain, Forward(self.beliefs()).codes(count, generator(*seeds))))


def _domain(levels: dict[str, int]) -> Domain:
    return Domain(tuple(Variable(name, tuple(str(k + 1) for k in range(size))) for name, size in levels.items()))


def banded(variables: int = 13, levels: int = 3, seed: int = 0) -> Truth:
    """Vinciotti and Wit, section 3: neighbours interact, and every effect is Beta(1/4, 1/4) − 1/2."""
    rng, factors = generator(seed, 1 << 40), []
    for scope in [*((v,) for v in range(variables)), *pairwise(range(variables))]:
        factors.append(Factor(scope, np.pad(rng.beta(0.25, 0.25, (levels - 1,) * len(scope)) - 0.5, (1, 0))))
    return Truth(_domain({f"x{v + 1:0{len(str(variables))}}": levels for v in range(variables)}), factors)


def census(variables: int = 12, levels: int | None = None, seed: int = 0) -> Truth:
    """Skewed margins and a graph with cycles. With five levels or more, a variable's last two behave alike."""
    rng, names = generator(seed, 1 << 40), list(CENSUS)
    sizes = {
        names[v % len(names)] + (str(v // len(names) + 1) if v >= len(names) else ""): levels
        or CENSUS[names[v % len(names)]]
        for v in range(variables)
    }
    shape = list(sizes.values())
    alike = [np.minimum(np.arange(size), size - 1 - (size >= 5)) for size in shape]
    edges = {(int(rng.integers(max(v - 2, 0), v)), v) for v in range(1, variables)} | {
        (v - 3, v) for v in range(3, variables, 2)
    }
    factors = [Factor((v,), -rng.uniform(0.8, 1.8) * np.log1p(np.arange(size))) for v, size in enumerate(shape)]
    for u, v in sorted(edges):
        effect = rng.normal(0, 0.7, (shape[u], shape[v]))
        effect -= effect.mean(axis=0) + effect.mean(axis=1, keepdims=True) - effect.mean()
        factors.append(Factor((u, v), effect[np.ix_(alike[u], alike[v])]))
    return Truth(_domain(sizes), factors)


def _write(truth: Truth, path: str, count: int, seeds: tuple[int, ...]) -> None:
    rows = truth.rows(count, *seeds)
    if path.endswith(".parquet"):
        write_part(path, None, rows)
        return
    with files.replacing(path) as file:
        file.write(f"{','.join(rows.column_names)}\n".encode())  # Arrow would quote the header
        pyarrow.csv.write_csv(rows, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))


def part_names(truth: Truth, folder: str, rows: int, suffix: str) -> dict[int, str]:
    """The file for each first row. The folder must be empty, or hold an earlier simulation that these replace."""
    size = max(PART_CODES // len(truth.domain), 1)
    names = {first: f"part-{first // size:06}.{suffix}" for first in range(0, rows, size)}
    present = set(files.listing(folder))
    if (present and "model.json" not in present) or present - {"model.json", *names.values()}:
        raise InputError(f"{redact(folder)} holds other files, which would be read as data too. Give an empty folder.")
    return names


def write_rows(truth: Truth, folder: str, names: dict[int, str], rows: int, seed: int) -> None:
    bounds = pairwise([*names, rows])
    tasks.run(partial(_write, truth, files.join(folder, names[a]), b - a, (seed, a)) for a, b in bounds)
