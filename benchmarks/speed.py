"""Each job beside its peers, in one run. Usage: python benchmarks/speed.py [JOB ...]"""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import hugetab
import peers
from harness import HUGETAB, ROOT, SCRATCH, Measured, command, main, measure, r, show, survey
from peers import Work

PUBLISHED = {"engine": "sampled", "likelihood": "poisson", "zeros": {"proposal": "uniform", "ratio": 10}}


def _census(suffix: str) -> Path:
    from data import seven

    return seven(20_000_000, suffix)


def _tabulate(path: Path) -> Work:
    return lambda: f"{hugetab.tabulate(path).occupied:,} cells"


@cache
def _duckdb(suffix: str) -> Measured:
    return measure(peers.duckdb, _census(suffix))


def tabulate() -> None:
    """20 million rows of 7 text columns; ratios to DuckDB."""
    for suffix in ("parquet", "csv"):
        peer = show(f"DuckDB, {suffix}", _duckdb(suffix))
        show(f"hugetab, {suffix}", measure(_tabulate, _census(suffix)), peer)
        show(f"Polars, {suffix}", measure(peers.polars, _census(suffix), repeats=1), peer)
        show(f"dask.dataframe, {suffix}", measure(peers.dask_dataframe, _census(suffix), repeats=0), peer)


def _gss() -> tuple[Any, Any]:
    from data import strongest_pairs

    table = hugetab.tabulate(survey("gss_imputed_train.csv.gz"))
    return table, strongest_pairs(table, 100)


def _poisson() -> Work:
    table, model = _gss()

    def work() -> Any:
        fitted = hugetab.fit(table, model, **PUBLISHED).fitted
        return fitted.design.beta(fitted.effects)[1:]

    return work


@cache
def _glm(library: str) -> Measured:
    """The peers get the very sample that the engine draws, and in its sparsest coding."""
    import numpy as np
    import scipy.sparse

    from hugetab.fitting.likelihoods import cellwise
    from hugetab.fitting.likelihoods.empty_cells import Uniform, draw_sample

    table, model = _gss()
    design, path = hugetab.fit(table, model, **PUBLISHED).fitted.design, SCRATCH / "design.npz"
    cells = draw_sample(table, Uniform(design.basis), [], 10, cellwise.POISSON, [0, 0]).cells.collect()
    scipy.sparse.save_npz(path, design.rows(cells.codes()), compressed=False)
    np.save(path.with_suffix(".npy"), cells.counts)
    return measure(peers.glm, library, path, repeats=0 if library == "statsmodels" else 1)


def _best_glm() -> Measured:
    return min(_glm("glum"), _glm("scikit-learn"), key=lambda found: found.seconds)


def poisson() -> None:
    """A sampled Poisson fit: 70 survey items, 100 edges, 10 zeros a cell; ratios to the faster of glum and
    scikit-learn."""
    ours = measure(_poisson, repeats=5)
    show("hugetab, with sampling, errors and checks", replace(ours, answer=f"{len(ours.answer)} slopes"), _best_glm())
    for library in ("glum", "scikit-learn", "statsmodels"):
        found = _glm(library)
        show(library, replace(found, answer=f"slopes within {abs(found.answer - ours.answer).max():.0e}"), _best_glm())


def _collapse(path: Path) -> Work:
    table = hugetab.tabulate(path)
    return lambda: f"{len((found := hugetab.collapse(table)).merges)} merges lose {found.share_lost:.6%}"


def collapse() -> None:
    """The whole path on the 2 million cells; ratio to DuckDB's tabulation from Parquet."""
    show("hugetab", measure(_collapse, _census("parquet")), _duckdb("parquet"))


def _all_pairs() -> Work:
    table = hugetab.tabulate(survey("nltcs.csv.gz"))
    return lambda: f"deviance {hugetab.fit(table, '.^2').deviance:.4f}"


def loglin() -> None:
    """All 120 pairs of 16 binary items; ratio to R's loglin with its own tolerance, given the sweeps to reach it."""
    ours = measure(_all_pairs, repeats=5)
    script = f"""t <- table(read.csv('{survey("nltcs.csv.gz")}')); m <- combn(16, 2, simplify = FALSE)
        s <- system.time(f <- loglin(t, m, iter = 1000, print = FALSE)); cat(s[3], sprintf('deviance %.4f', f$lrt))"""
    show("hugetab, with errors", ours, show("R loglin", r(script)))


def _pass(kind: str, workers: int) -> Work:
    from contextlib import ExitStack
    from itertools import combinations

    import numpy as np

    from hugetab import simulation
    from hugetab.cluster.connection import local_cluster
    from hugetab.fitting.likelihoods import cellwise
    from hugetab.fitting.likelihoods.empty_cells import Uniform, draw_sample
    from hugetab.fitting.likelihoods.sample import SampleLikelihood
    from hugetab.models.design import Design, basis_of
    from hugetab.models.model import Model
    from hugetab.tables.margins import Stack

    cluster = ExitStack()
    cluster.enter_context(local_cluster(workers))
    truth = simulation.census(70, 3)
    table = hugetab.tabulate(truth.rows(200_000, 0))
    design = Design(table.domain.shape, Model.of(70, truth.edges), basis_of(table.one_way))
    objective = SampleLikelihood(draw_sample(table, Uniform(design.basis), [], 10, cellwise.CONDITIONAL, [0]), design)
    beta, pairs, runs = design.beta(truth.expecting(200_000)), Stack(design.shape, list(combinations(range(70), 2))), []

    def work() -> str:
        found = (
            objective.information(beta, rough=False) if kind == "IRWLS pass" else objective.residuals(beta, pairs)[1]
        )
        runs.append(cluster)  # keeps the workers alive
        return f"sum {np.sum(found):.6f}"

    return work


def scaling() -> None:
    """2.2 million sampled cells of 70 variables, on one worker process and on two; ratios to one."""
    for kind in ("IRWLS pass", "edge scoring"):
        show(f"{kind}, 2 workers", measure(_pass, kind, 2), show(f"{kind}, 1 worker", measure(_pass, kind, 1)))


def _many_chunks(chunks: int) -> Work:
    import time
    from contextlib import ExitStack
    from functools import partial

    import numpy as np

    from hugetab.cluster import tasks
    from hugetab.cluster.connection import local_cluster

    cluster = ExitStack()
    cluster.enter_context(local_cluster(2))
    held, spent = [tasks.submit(partial(np.full, 100, k)) for k in range(chunks)], []

    def work() -> str:
        start = time.process_time()  # a local scheduler runs in the driver's process
        tasks.total(tasks.submit(np.sum, chunk) for chunk in held)
        spent.append((time.process_time() - start, cluster))
        return f"driver and scheduler: {min(seconds for seconds, _ in spent):.2f} s"

    return work


def _plain_dask(chunks: int) -> Work:
    from contextlib import ExitStack

    import dask.array

    from hugetab.cluster.connection import local_cluster

    cluster = ExitStack()
    cluster.enter_context(local_cluster(2))
    held = dask.array.ones(100 * chunks, chunks=100).persist()
    return lambda: cluster and f"sum {held.sum().compute():,.0f}"


def _moving(mebibytes: int) -> Work:
    from contextlib import ExitStack

    import numpy as np

    from hugetab.cluster.connection import local_cluster

    cluster = ExitStack()
    client = cluster.enter_context(local_cluster(2))
    first, second = client.nthreads()
    held = [client.submit(np.random.random, 1 << 21, workers=first, pure=False) for _ in range(mebibytes // 16)]
    return lambda: cluster and f"{len(client.gather(client.map(len, held, workers=second, pure=False)))} pieces"


def overhead() -> None:
    """A pass over chunks that hold next to nothing, with its ratio to a sum by dask.array; and moving bytes."""
    peer = show("dask.array, 1,000 chunks", measure(_plain_dask, 1000))
    show("hugetab, 1,000 chunks", measure(_many_chunks, 1000), peer)
    show("hugetab, 4,000 chunks", measure(_many_chunks, 4000), peer)
    show("1 GiB from one worker to another", measure(_moving, 1024, repeats=0))


def compressed() -> None:
    """One gzip CSV of 4 GB of text; ratio to `gzip -dc`."""
    from data import gzipped

    path = gzipped(4_000_000_000)
    peer = show("gzip -dc", replace(command("gzip", "--test", path), answer=""))  # the same, less the writing
    show("hugetab", measure(_tabulate, path, repeats=0), peer)


def waiting() -> None:
    """Whole commands on a table of 24 cells; ratios to importing NumPy."""
    import sys

    def median(*arguments: Any) -> Measured:
        return replace(sorted((command(*arguments) for _ in range(5)), key=lambda found: found.seconds)[2], answer="")

    analysis, base = (
        ROOT / "configs" / "berkeley.yaml",
        show("import numpy", median(sys.executable, "-c", "import numpy")),
    )
    show("hugetab --help", median(HUGETAB, "--help"), base)
    show("hugetab check", median(HUGETAB, "check", analysis), base)
    (SCRATCH / "small.yaml").write_text(
        f"input: {{path: {ROOT}/configs/data/berkeley_admissions.csv, count: count}}\nsteps: [fit: {{model: .^2}}]\n"
    )
    show("hugetab run --direct", median(HUGETAB, "run", SCRATCH / "small.yaml", "--direct", "--fresh"), base)


if __name__ == "__main__":
    main([tabulate, poisson, collapse, loglin, scaling, overhead, compressed, waiting])
