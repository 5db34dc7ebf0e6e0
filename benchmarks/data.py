"""The simulated inputs of the benchmarks, written once to the scratch folder."""

import gzip
from itertools import combinations
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet
from scipy.special import rel_entr

from harness import SCRATCH
from hugetab.models.conditionals import Conditionals
from hugetab.models.factor import Factor
from hugetab.simulation import Truth
from hugetab.tables.domain import Domain, Variable
from hugetab.tables.table import Table

SEVEN = {
    "region": 30,
    "occupation": 24,
    "age": 18,
    "income": 12,
    "education": 9,
    "household": 7,
    "status": 5,
}  # 49 million cells


def seven(rows: int, suffix: str) -> Path:
    """Seven text columns. 20 million rows occupy about 2 million cells, and 2.3 million rows about 600,000."""
    path = SCRATCH / f"seven-{rows}.{suffix}"
    if not path.exists():
        rng, shape = np.random.default_rng(0), list(SEVEN.values())
        domain = Domain(
            tuple(Variable(name, tuple(f"{name[:4]}_{k:02}" for k in range(n))) for name, n in SEVEN.items())
        )
        factors = [Factor((v,), -1.25 * np.log1p(np.arange(n))) for v, n in enumerate(shape)]
        factors += [
            Factor((u, v), rng.normal(0, 0.7, (shape[u], shape[v]))) for v in range(7) for u in range(max(v - 2, 0), v)
        ]
        truth, partial = Truth(domain, factors), path.with_suffix(".partial")
        schema = pyarrow.schema(dict.fromkeys(SEVEN, pyarrow.string()))
        plain = pyarrow.csv.WriteOptions(quoting_style="none")
        with (
            pyarrow.parquet.ParquetWriter(partial, schema)
            if suffix == "parquet"
            else pyarrow.csv.CSVWriter(partial, schema, write_options=plain) as writer
        ):
            for first in range(0, rows, 1_000_000):
                writer.write_table(truth.rows(min(1_000_000, rows - first), first).cast(schema))
        partial.rename(path)
    return path


def gzipped(size: int) -> Path:
    """The same rows over and over, as one gzip file of about so many bytes of text."""
    path = SCRATCH / f"seven-{size}.csv.gz"
    if not path.exists():
        header, rows = seven(2_300_000, "csv").read_bytes().split(b"\n", 1)
        members = gzip.compress(header + b"\n"), gzip.compress(rows, 6) * round(size / len(rows))
        path.write_bytes(b"".join(members))
    return path


def strongest_pairs(table: Table, count: int) -> list[list[str]]:
    """Every main effect, and the pairs with the most mutual information."""
    pairs = list(combinations(range(len(table.domain)), 2))
    information = [rel_entr(n, np.outer(n.sum(axis=1), n.sum(axis=0)) / n.sum()).sum() for n in table.margins(pairs)]
    chosen = [table.domain.named(pairs[k]) for k in np.argsort(information)[-count:]]
    return chosen + [[name] for name in table.domain.names]


def with_replicates(truth: Truth, rows: int) -> Path:
    """A folder of Parquet files with a weight and 80 replicates of it, by Fay's method."""
    folder, size = SCRATCH / f"replicates-{rows}", 1_000_000
    folder.mkdir(exist_ok=True)
    for first in range(0, rows, size):
        if not (path := folder / f"{first:010}.parquet").exists():
            table, rng = truth.rows(min(size, rows - first), first), np.random.default_rng(first)
            weights = 2 * rng.integers(5, 30, len(table), np.int16)
            table = table.append_column("weight", pyarrow.array(weights))
            for k in range(80):
                factors = 1 + 2 * rng.integers(0, 2, len(table), np.int16)
                table = table.append_column(f"replicate{k + 1}", pyarrow.array(weights // 2 * factors))
            pyarrow.parquet.write_table(table, path)
    return folder


def _written(path: Path, codes: np.ndarray) -> Path:
    names = [f"x{v:04}" for v in range(len(codes))]
    pyarrow.parquet.write_table(pyarrow.table(list(codes.astype(np.int8)), names), path)
    return path


def many_levels(rows: int = 200_000, seed: int = 0) -> Path:
    """35 variables of 2 to 52 skewed levels, as in a census. Each has up to three earlier ones as the parents of a
    logit, so the graph is tangled; some pairs of levels never occur, and every seventh variable recodes another."""
    path, rng = SCRATCH / f"many-levels-{rows}-{seed}.parquet", np.random.default_rng(seed)
    if path.exists():
        return path
    shape = rng.permutation([52, 52, 47, 43, 43, 38, 24, 17, 15, *rng.integers(2, 11, 26)])
    codes = np.zeros((len(shape), rows), int)
    for v, levels in enumerate(shape):
        if v % 7 == 6:
            codes[v] = codes[rng.integers(v)] % levels
            continue
        logits = rng.gumbel(size=(rows, levels)) - 1.2 * np.log1p(np.arange(levels))
        for parent in rng.permutation(v)[:3]:
            effect = rng.normal(0, rng.uniform(0.3, 1.3), (shape[parent], levels))
            logits += (effect - 30 * (rng.random(effect.shape) < 0.05))[codes[parent]]
        codes[v] = logits.argmax(axis=1)
    return _written(path, codes)


def sparse_ising(variables: int = 1000, rows: int = 100_000) -> tuple[Path, set[tuple[str, str]]]:
    """Binary variables on a random graph of mean degree 3, which no junction tree holds; and its edges. Each row is
    a Gibbs chain of its own after 30 sweeps."""
    path, rng = SCRATCH / f"ising-{variables}-{rows}.parquet", np.random.default_rng(0)
    edges = sorted({tuple(sorted(rng.choice(variables, 2, replace=False))) for _ in range(3 * variables // 2)})
    if not path.exists():
        couplings = rng.choice([-1, 1], len(edges)) * rng.uniform(0.05, 0.4, len(edges))
        factors = [Factor(edge, j * np.array([[1, -1], [-1, 1]])) for edge, j in zip(edges, couplings, strict=True)]
        factors += [Factor((v,), np.array([0, rng.normal(0, 0.7)])) for v in range(variables)]
        codes = rng.integers(0, 2, (variables, rows), np.int32)
        Conditionals.full((2,) * variables, factors).sweep(codes, rng, times=30)
        _written(path, codes)
    return path, {(f"x{u:04}", f"x{v:04}") for u, v in edges}
