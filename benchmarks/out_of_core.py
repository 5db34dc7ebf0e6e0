"""Whole runs on two workers capped at 2 GiB each. Usage: python benchmarks/out_of_core.py [JOB ...]

Each needs up to 20 GB of disk.
"""

import json
import os
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import yaml

from data import with_replicates
from harness import HUGETAB, SCRATCH, Measured, command, main, peak_memory, show
from hugetab import simulation

TRUTH = simulation.census(20, 8)
EDGES = [TRUTH.domain.named(edge) for edge in TRUTH.edges]
SEARCH = {"search": {}}
FIT = {"fit": {"model": EDGES, "engine": "sampled"}}
ROUNDS = {"fit": FIT["fit"] | {"zeros": {"ratio": 1}}}
COLLAPSE = {"collapse": {"merges": 2, "fixed": list(TRUTH.domain.names[2:])}}


def _census(rows: int, sizes: tuple[Any, ...] = ("--variables", 20, "--levels", 8)) -> Path:
    folder = SCRATCH / f"census-{rows}{''.join(map(str, sizes))}" / "data"
    if not folder.exists():
        command(HUGETAB, "simulate", folder, "--rows", rows, *sizes)
    return folder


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


def _answer(summary: dict[str, Any], edges: list[list[str]]) -> str:
    steps, found = summary["steps"], [f"{summary['table']['occupied']:,} cells"]
    if "search" in steps:
        right = sum(edge in edges for edge in steps["search"]["edges"])
        found.append(f"{right} of {len(edges)} edges, {len(steps['search']['edges']) - right} false")
    if "fit" in steps:
        found.append(f"sampling cost {steps['fit']['sampling_deviance']:,.0f}")
    if "collapse" in steps:
        found += [f"{merge['variable']} {'+'.join(merge['levels'])}" for merge in steps["collapse"]["merges"]]
    return "; ".join([*found, *(f"{name} {seconds:.0f} s" for name, seconds in summary["run"]["seconds"].items())])


def _run(data: Path, steps: list[Any], edges: list[list[str]] = EDGES, **design: Any) -> Measured:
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
    answer = _answer(json.loads((folder / "results" / "summary.json").read_text()), edges)
    shutil.rmtree(folder)
    costs = f"driver {peaks['own']:.2f} GiB; spilled {spilled:.1f} GiB; {workers - 2} worker restarts"
    return Measured(seconds, peaks["all"], f"{answer}; {costs}")


def growth() -> None:
    """Tabulate, search and a sampled fit on 20 variables; ratio to a tenth of the rows."""
    small = show("10 million rows", _run(_census(10_000_000), [SEARCH, FIT]))
    large = show("100 million rows", _run(_census(100_000_000), [SEARCH, FIT]), small)
    print(f"\nTen times the rows take {large.gib / small.gib:.2f} times the memory.")


def billion() -> None:
    """The same steps on the 12 variables of the demonstration: 100 million rows, listed ten times over."""
    truth = simulation.census()
    edges = [truth.domain.named(edge) for edge in truth.edges]
    once, data = _census(10**8, ()), SCRATCH / "billion"
    shutil.rmtree(data, ignore_errors=True)
    for copy in range(10):
        shutil.copytree(once, data / str(copy), copy_function=os.link, ignore=shutil.ignore_patterns("*.json"))
    show("a billion rows", _run(data, [SEARCH, {"fit": FIT["fit"] | {"model": edges}}], edges))


def rounds() -> None:
    """With one draw for each occupied cell, though the junction tree could do without."""
    show("10 million rows", _run(_census(10_000_000), [SEARCH, ROUNDS]))


def replicates() -> None:
    """With 80 replicate weights a cell takes 672 bytes, so these cells alone exceed both workers' memory."""
    data = with_replicates(TRUTH, 7_000_000)
    show("7 million rows", _run(data, [SEARCH, FIT, COLLAPSE], weight="weight", replicates=["replicate*"]))


def collapse() -> None:
    """Two merges among the levels of two variables."""
    show("100 million rows", _run(_census(100_000_000), [COLLAPSE]))


if __name__ == "__main__":
    main([growth, billion, rounds, replicates, collapse])
