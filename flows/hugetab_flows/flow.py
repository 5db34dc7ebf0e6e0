"""The Prefect flow: a task for the table, one for each step, and one for the report. Cells never pass through it."""

import errno
import logging
import os
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.artifacts import create_progress_artifact, create_table_artifact, update_progress_artifact
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import MissingContextError
from prefect.runtime import flow_run
from prefect.states import Completed, State

from hugetab import files
from hugetab.errors import ClusterError, ClusterLost, InputError, redact
from hugetab.wording import brief
from hugetab_flows import analysis as analyses
from hugetab_flows import locking
from hugetab_flows.drift import as_scheduled
from hugetab_flows.request import Request
from hugetab_flows.run import Run
from hugetab_flows.validation import validate

RETRY_SECONDS: list[float] = [2, 30]
SHOWN = (
    "model_class",
    "algorithm",
    "converged",
    "parameters",
    "deviance",
    "df",
    "bic",
    "share_lost",
    "cells",
    "rows",
    "rhat",
)


class StepFailed(Exception):
    """All that Prefect is told of a fault, since the fault's own text may quote a record."""

    def __init__(self, text: str, passing: bool = False) -> None:
        super().__init__(text)
        self.passing = passing


class _Forward(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        with suppress(MissingContextError):
            get_run_logger().log(record.levelno, redact(record.getMessage()))


@contextmanager
def _forwarding() -> Iterator[None]:
    logger, handler = logging.getLogger("hugetab"), _Forward()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _guarded(work: Callable[[], object], faults: list[Exception]) -> None:
    try:
        work()
        return
    except Exception as error:
        faults.append(error)
    fault = faults[-1]
    if isinstance(fault, InputError):
        raise StepFailed(
            "There is a fault in the data or the analysis file. It may quote a record, so it is shown "
            "only on the terminal or, for a deployment, in failed/ below the output."
        )
    if isinstance(fault, ClusterError):  # to someone who is watching, a cluster that never worked is reported at once
        had_worked = any(isinstance(earlier, ClusterLost) for earlier in faults)
        raise StepFailed(str(fault), passing=had_worked or bool(flow_run.parameters))
    if isinstance(fault, OSError):
        raise StepFailed(redact(str(fault)), passing=fault.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EACCES))
    raise StepFailed(
        f"{type(fault).__name__}; the details are on the terminal or in failed/ below the output.",
        passing=not isinstance(fault, MemoryError),
    )


def _is_passing(_task: object, _run: object, state: Any) -> bool:
    return bool(getattr(state.result(raise_on_failure=False), "passing", False))


def _stage(name: str, work: Callable[[], object], faults: list[Exception]) -> None:
    """The task takes no arguments, which Prefect would walk and hash."""

    @task(
        name=name,
        task_run_name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_SECONDS),
        retry_delay_seconds=RETRY_SECONDS,
        retry_condition_fn=_is_passing,
    )
    def stage() -> None:
        _guarded(work, faults)

    stage()


def _orchestrate(run: Run, faults: list[Exception]) -> None:
    stages: list[tuple[str, Callable[[], None]]] = [
        ("tabulate", run.tabulate),
        *((step.name, partial(run.take, step)) for step in run.analysis.steps),
        ("report", run.finish),
    ]
    bar = create_progress_artifact(0, description="Steps done")
    for done, (name, work) in enumerate(stages, 1):
        _stage(name, work, faults)
        update_progress_artifact(bar, 100 * done / len(stages))  # type: ignore[arg-type]
    rows = [
        {
            "step": name,
            "warnings": len(result.warnings),
            **{key: brief(result.summary[key]) for key in SHOWN if result.summary.get(key) is not None},
        }
        for name, result in run.results.items()
    ]
    create_table_artifact(
        rows or [{"step": "tabulate"}], key="hugetab-result", description=f"Results are in {redact(run.folder)}"
    )


def run_as_flow(run: Run) -> None:
    """For `hugetab run`: the run is open already, and a fault is raised as itself."""
    faults: list[Exception] = []

    @flow(
        name="hugetab",
        flow_run_name=os.path.basename(run.request.analysis).replace("{", "{{").replace("}", "}}"),
        persist_result=False,
    )
    def analyse_now() -> None:
        with _forwarding():
            _orchestrate(run, faults)

    try:
        analyse_now()
    except StepFailed:
        raise faults[-1] from None


@flow(name="hugetab", persist_result=False)
def analyse(analysis: str, output: str | None = None) -> State | None:  # State[None] may not unpickle in a runner
    """The flow that deployments run. Each run gets a dated folder below the output."""
    request, faults = Request(analysis, output=output, dated=True), list[Exception]()
    state: dict[str, Any] = {}

    def prepare(resources: ExitStack) -> None:
        state["analysis"] = analyses.read(analysis, output=output)
        scheduled = as_scheduled(state["analysis"])
        run = Run(request, scheduled, validate(scheduled))
        with suppress(locking.Held), ExitStack() as attempt:
            state["run"] = attempt.enter_context(run.opened())
            resources.push(attempt.pop_all())

    try:
        with _forwarding(), ExitStack() as resources:
            _stage("check", partial(prepare, resources), faults)
            if "run" not in state:
                return Completed(name="Skipped", message="An earlier run of this schedule is still going.")
            _orchestrate(state["run"], faults)
            return None
    except StepFailed:
        text = redact(
            str(faults[-1]) if isinstance(faults[-1], InputError) else "".join(traceback.format_exception(faults[-1]))
        )
        if "analysis" not in state:  # a fault in the analysis file alone quotes no data
            raise StepFailed(text) from None
        files.write(files.join(state["analysis"].settings.output, "failed", str(flow_run.id), "error.txt"), text + "\n")
        raise
