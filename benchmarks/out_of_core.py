"""Tabulate, search and a sampled fit on two workers of 2 GiB each. Usage: python benchmarks/out_of_core.py [ROWS]

It needs about 150 bytes of disk a row.
"""

import json
import shutil
import subprocess
import sys
import time

import yaml

from harness import HUGETAB, SCRATCH, command, peak_memory
from hugetab import simulation

TRUTH = simulation.census(20, 8)


def run(rows: int) -> tuple[float, float]:
    folder = SCRATCH / f"census-{rows}"
    if not (folder / "data").exists():
        command(HUGETAB, "simulate", folder / "data", "--rows", rows, "--variables", 20, "--levels", 8)
    edges = [TRUTH.domain.named(edge) for edge in TRUTH.edges]
    steps = [{"search": {}}, {"fit": {"model": edges, "engine": "sampled", "zeros": {"ratio": 1}}}]
    (folder / "a.yaml").write_text(
        yaml.safe_dump({"input": {"path": "data"}, "steps": steps, "cluster": {"workers": 2, "memory": "2GiB"}})
    )
    shutil.rmtree(folder / "results", ignore_errors=True)
    start, process = (
        time.perf_counter(),
        subprocess.Popen([HUGETAB, "run", folder / "a.yaml", "--direct"], stdout=subprocess.DEVNULL),
    )
    with peak_memory(process.pid) as peaks:
        if process.wait():
            raise SystemExit("The run failed.")
    seconds, summary = time.perf_counter() - start, json.loads((folder / "results" / "summary.json").read_text())
    found, stages = (
        summary["steps"]["search"]["edges"],
        " / ".join(f"{s:.0f}" for s in summary["run"]["seconds"].values()),
    )
    right, lost = sum(edge in edges for edge in found), summary["steps"]["fit"]["sampling_deviance"]
    row = (
        f"| {rows:,} | {summary['table']['occupied']:,} | {seconds:.0f} ({stages}) | {peaks['all']:.2f} | "
        f"{peaks['own']:.2f} |"
    )
    print(row, f"{right} of {len(edges)} edges, {len(found) - right} false; sampling cost {lost:,.0f} |", flush=True)
    shutil.rmtree(folder / "results")
    return seconds, peaks["all"]


if __name__ == "__main__":
    most = int(sys.argv[1]) if sys.argv[1:] else 100_000_000
    print(
        "| rows | occupied | seconds (table / search / fit) | peak GiB | driver GiB | answer "
        "|\n|---|---|---|---|---|---|"
    )
    small, large = run(most // 10), run(most)
    print(
        f"\nTen times the rows: {large[0] / small[0]:.1f} times the time, {large[1] / small[1]:.2f} times the memory."
    )
