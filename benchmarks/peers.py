"""One adapter for each rival. Each sets up, and returns the work to be timed."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

Work = Callable[[], Any]


def duckdb(path: Path) -> Work:
    import duckdb

    query = "SELECT *, count(*) FROM query_table($1) GROUP BY ALL"
    return lambda: f"{duckdb.sql(query, params=[str(path)]).to_arrow_table().num_rows:,} cells"


def polars(path: Path) -> Work:
    import polars as pl

    scan = pl.scan_parquet if path.suffix == ".parquet" else pl.scan_csv
    return lambda: f"{len(scan(path).group_by(pl.all()).len().collect(engine='streaming')):,} cells"


def dask_dataframe(path: Path) -> Work:
    import dask.dataframe as dd

    def work() -> str:
        frame = dd.read_parquet(path) if path.suffix == ".parquet" else dd.read_csv(path)
        return f"{len(frame.groupby(list(frame.columns)).size().compute()):,} cells"

    return work


def glm(library: str, path: Path) -> Work:
    """A Poisson regression on a design matrix that is ready made. Returns the slopes."""
    import numpy as np
    import scipy.sparse

    matrix, counts = scipy.sparse.load_npz(path)[:, 1:], np.load(path.with_suffix(".npy"))
    if library == "glum":
        from glum import GeneralizedLinearRegressor

        columns = scipy.sparse.csc_matrix(matrix)
        return lambda: (
            GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-8).fit(columns, counts).coef_
        )
    dense = matrix.toarray()
    if library == "scikit-learn":
        from sklearn.linear_model import PoissonRegressor

        return lambda: PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-8).fit(dense, counts).coef_
    import statsmodels.api as sm

    return lambda: sm.GLM(counts, sm.add_constant(dense), sm.families.Poisson()).fit().params[1:]


def pyagrum(path: Path) -> Work:
    """Hill climbing by BIC, with the reading and the parameters. Returns the edges of the moral graph."""
    import pandas as pd
    import pyagrum

    def work() -> list[tuple[str, str]]:
        learner = pyagrum.BNLearner(pd.read_csv(path, dtype=str))
        learner.useGreedyHillClimbing()
        learner.useScoreBIC()
        learner.useSmoothingPrior(1e-3)
        network = learner.learnBN()
        return [(network.variable(u).name(), network.variable(v).name()) for u, v in network.moralGraph().edges()]

    return work
