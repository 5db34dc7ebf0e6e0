"""The simulated inputs of the benchmarks, written once to the scratch folder."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet
from scipy.special import rel_entr

from harness import SCRATCH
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
