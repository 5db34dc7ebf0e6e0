"""Timing contenders, each in a process of its own, and printing them side by side."""

import logging
import multiprocessing
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).resolve().parent.parent
SURVEYS = Path(os.environ.get("HUGETAB_SURVEYS", ROOT.parent / "shared" / "data" / "external"))
SCRATCH = Path(os.environ.get("HUGETAB_SCRATCH", Path(tempfile.gettempdir()) / "hugetab-benchmarks"))
HUGETAB = str(Path(sys.executable).parent / "hugetab")
logging.getLogger("hugetab").setLevel(logging.ERROR)


class Skipped(Exception):
    """The data or the peer is not on this machine."""


@dataclass(frozen=True)
class Measured:
    seconds: float
    gib: float
    answer: Any = ""


def survey(name: str) -> Path:
    if not (SURVEYS / name).exists():
        raise Skipped(f"{name} is not in HUGETAB_SURVEYS")
    return SURVEYS / name


@contextmanager
def peak_memory(pid: int | None = None) -> Iterator[dict[str, float]]:
    """In GiB, sampled: of a process with all its children, and of that process alone."""
    peaks, stop, root = {"all": 0.0, "own": 0.0}, threading.Event(), psutil.Process(pid)

    def watch() -> None:
        while True:
            with suppress(psutil.Error):
                sizes = [process.memory_info().rss / 2**30 for process in [root, *root.children(recursive=True)]]
                peaks.update(all=max(peaks["all"], sum(sizes)), own=max(peaks["own"], sizes[0]))
            if stop.wait(0.1):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        stop.set()
        watcher.join()


def _timed(contender: Callable[..., Any], arguments: Sequence[Any], repeats: int) -> tuple[float, Any]:
    work, times = contender(*arguments), []
    for _ in range(repeats + 1 if repeats else 1):
        start = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:] or times), answer() if callable(answer) else answer


def measure(contender: Callable[..., Any], *arguments: Any, repeats: int = 3) -> Measured:
    """`contender` sets up and returns the work. The time is the median after a warm-up; with no repeats, of one run.

    The work may return a function for its answer, which is called after the clock has stopped.
    """
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        peak_memory(pool.submit(os.getpid).result()) as peaks,
    ):
        try:
            seconds, answer = pool.submit(_timed, contender, arguments, repeats).result()
        except ModuleNotFoundError as error:
            raise Skipped(f"{error.name} is not installed") from None
    return Measured(seconds, peaks["all"], answer)


def command(*arguments: Any) -> Measured:
    start = time.perf_counter()
    process = subprocess.Popen([*map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    with peak_memory(process.pid) as peaks:
        output, errors = process.communicate()
    if process.returncode:
        raise RuntimeError(errors)
    return Measured(time.perf_counter() - start, peaks["all"], output)


def r(script: str, package: str = "stats") -> Measured:
    """The script prints its own time in seconds, then its answer."""
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode
    ):
        raise Skipped(f"R with {package} is not installed")
    done = command("Rscript", "-e", script)
    seconds, _, answer = done.answer.strip().splitlines()[-1].partition(" ")
    return Measured(float(seconds), done.gib, answer)


def show(name: str, found: Measured, against: Measured | None = None) -> Measured:
    ratio = f"{found.seconds / against.seconds:.2f}" if against else ""
    print(f"| {name} | {found.seconds:.2f} | {ratio} | {found.gib:.2f} | {found.answer} |", flush=True)
    return found


def run_jobs(jobs: Sequence[Callable[[], None]], heading: str = "") -> None:
    """Run the jobs named on the command line, or all."""
    SCRATCH.mkdir(parents=True, exist_ok=True)
    for job in jobs:
        if not sys.argv[1:] or job.__name__ in sys.argv[1:]:
            print(f"\n{job.__name__}: {job.__doc__}\n\n{heading}", end="", flush=True)
            try:
                job()
            except Skipped as reason:
                print(f"skipped: {reason}")


def main(jobs: Sequence[Callable[[], None]]) -> None:
    """For jobs that `show` their contenders."""
    run_jobs(jobs, "| | seconds | ratio | peak GiB | answer |\n|---|---|---|---|---|\n")
