"""Whole runs on two workers capped at 2 GiB each. Usage: python benchmarks/out_of_core.py [JOB ...]

Each needs up to 20 GB of disk.
"""

import json
import os
import runpy
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import yaml

from data import with_replicates
from harness import HUGETAB, SCRATCH, SURVEYS, Measured, Skipped, command, main, peak_memory, show
from hugetab import simulation

TRUTH = simulation.census(20, 8)
PAIRS, SEARCH, SMOOTHED = {"fit": {"model": ".^2"}}, {"search": {}}, {"search": {"smooth": "auto"}}
COLLAPSE = {"collapse": {"merges": 2, "fixed": list(TRUTH.domain.names[2:])}}
POPULATION = SURVEYS.parent.parent / "population.py"
MILLION, HELD_OUT = 1_000_000, 100_000


def _population(millions: int) -> Path:
    """Rows of 18 variables that behave like the ACS, and that no small model fits. They come in files of a million."""
    folder = SCRATCH / f"population-{millions}"
    if not folder.exists():
        if not POPULATION.exists():
            raise Skipped("population.py is not beside the surveys")
        command(sys.executable, POPULATION, folder, millions * MILLION)
    return folder


def _held_out() -> Path:
    """Drawn with a seed that no file of the population has."""
    path = SCRATCH / "population-held-out.parquet"
    if not path.exists():
        module = runpy.run_path(str(POPULATION))
        module["Population"](module["acs"]()).draw(HELD_OUT, seed=MILLION).to_parquet(path)
    return path


def _watch(process: subprocess.Popen[bytes], spill: Path) -> tuple[float, int]:
    """Until it ends. The most GiB spilled at once, and the number of workers that there have been."""
    most, workers = 0, set()
    while process.poll() is None:
        with suppress(OSError, psutil.Error):
            children = psutil.Process(process.pid).children()
            workers |= {child.pid for child in children if "--multiprocessing-fork" in child.cmdline()}
            most = max(most, sum(path.stat().st_size for path in spill.rglob("*")))
        with suppress(subprocess.TimeoutExpired):
            process.wait(2)
    return most / 2**30, len(workers)


def _answer(summary: dict[str, Any]) -> str:
    steps, found = summary["steps"], [f"{summary['table']['occupied']:,} cells"]
    for fit in (steps[name] for name in ("fit", "search") if name in steps):
        found.append(f"{len(fit['edges'])} edges, {fit['free_parameters']:,.0f} parameters, BIC {fit['bic']:,.0f}")
        found.append(
            f"sampling cost {fit.get('sampling_deviance', 0) / fit['free_parameters']:.2f}, {fit['converged']}"
        )
    if "score" in steps:
        found.append(f"held-out {steps['score']['mean_loglik']:.4f}, {steps['score']['impossible']} impossible")
    return "; ".join([*found, *(f"{name} {seconds:.0f} s" for name, seconds in summary["run"]["seconds"].items())])


def _run(data: Path, steps: list[Any], **design: Any) -> Measured:
    folder = SCRATCH / "out-of-core"
    shutil.rmtree(folder, ignore_errors=True)
    (spill := folder / "spill").mkdir(parents=True)
    settings = {"input": {"path": str(data), **design}, "steps": steps, "cluster": {"workers": 2, "memory": "2GiB"}}
    (folder / "a.yaml").write_text(yaml.safe_dump(settings))
    start, environment = time.perf_counter(), os.environ | {"DASK_TEMPORARY_DIRECTORY": str(spill)}
    arguments = [HUGETAB, "run", folder / "a.yaml", "--direct"]
    process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, env=environment)
    with peak_memory(process.pid) as peaks:
        spilled, workers = _watch(process, spill)
    seconds = time.perf_counter() - start
    if process.returncode:
        raise SystemExit("The run failed.")
    answer = _answer(json.loads((folder / "results" / "summary.json").read_text()))
    shutil.rmtree(folder)
    costs = f"driver {peaks['own']:.2f} GiB; spilled {spilled:.1f} GiB; {workers - 2} worker restarts"
    return Measured(seconds, peaks["all"], f"{answer}; {costs}")


def _census(millions: int, steps: dict[str, Any]) -> None:
    """Ratios are to all pairs."""
    data, score, pairs = _population(millions), {"score": {"data": str(_held_out())}}, None
    for name, step in steps.items():
        found = show(name, _run(data, [step, score]), pairs)
        pairs = pairs or found


def million() -> None:
    """A million realistic rows."""
    _census(1, {"all pairs": PAIRS, "search": SEARCH, "smoothed search": SMOOTHED})


def ten_million() -> None:
    """Ten million."""
    _census(10, {"all pairs": PAIRS, "search": SEARCH, "smoothed search": SMOOTHED})


def hundred_million() -> None:
    """A hundred million."""
    _census(100, {"all pairs": PAIRS})


def replicates() -> None:
    """With 80 replicate weights a cell takes 672 bytes, so these cells alone exceed both workers' memory."""
    data = with_replicates(TRUTH, 7_000_000)
    show("7 million rows", _run(data, [SEARCH, COLLAPSE], weight="weight", replicates=["replicate*"]))


if __name__ == "__main__":
    main([million, ten_million, hundred_million, replicates])
