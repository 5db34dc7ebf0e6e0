"""Against a real Prefect server on loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import httpx
import pytest
from prefect.settings import PREFECT_API_URL, temporary_settings

from daemons import Cluster, watched
from gated import Gated
from helpers import PUBLISHED, ROOT, assert_same, command, free_port, simulated, spawn, summary, wait_for
from hugetab import simulation
from hugetab_flows import locking, schedule

ANALYSIS = f"input: {{path: {PUBLISHED}/dayton.csv, count: count}}\nsteps: [search]\ncluster: {{workers: 1}}\n"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    port = free_port()
    environment = os.environ | {
        "PREFECT_HOME": str(tmp_path_factory.mktemp("prefect")),
        "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
    }
    environment |= {
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_RUNNER_POLL_FREQUENCY": "1",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2",
    }
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = spawn(
        "server",
        "start",
        "--host",
        "127.0.0.1",
        "--port",
        port,
        program="prefect",
        env=environment,
        start_new_session=True,
        **quiet,
    )

    def ask(what, **body):
        with suppress(httpx.TransportError):
            return httpx.post(
                f"{environment['PREFECT_API_URL']}/{what}/filter", json=body, trust_env=False, timeout=60
            ).json()

    try:
        wait_for(lambda: ask("flows") is not None)
        yield environment, ask
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def test_a_scheduled_run_completes_in_its_own_deployment_even_after_a_reboot(server, tmp_path):
    environment, ask = server
    (tmp_path / "nightly.yaml").write_text(ANALYSIS + 'schedule: {cron: "0 0 1 1 *"}\n')

    def post(route, **body):
        answer = httpx.post(f"{environment['PREFECT_API_URL']}/{route}", json=body, trust_env=False, timeout=60)
        return answer.raise_for_status().json()

    # As the first release left it, with the slot that a run held when the machine went down.
    flow, parameters = post("flows/", name="hugetab")["id"], {"analysis": str(tmp_path / "nightly.yaml")}
    old = post("deployments/", name="nightly", flow_id=flow, parameters=parameters, concurrency_limit=1, paused=True)
    post("v2/concurrency_limits/increment", names=[old["global_concurrency_limit"]["name"]], slots=1)
    with temporary_settings({PREFECT_API_URL: environment["PREFECT_API_URL"]}):
        names = [
            schedule._deployment_name(f"{tmp_path}{folder}/nightly.yaml") for folder in ("", "/a/x", "/b/x", "/b/x")
        ]
    assert (names[0], len(set(names))) == ("nightly", 3)
    with open(tmp_path / "log", "w") as log:
        served = spawn(
            "schedule", tmp_path / "nightly.yaml", env=environment, stdout=log, stderr=log, start_new_session=True
        )
    try:
        (new,) = wait_for(lambda: [one for one in ask("deployments") if one["name"] == "nightly" and one["schedules"]])
        assert (new["id"], new["schedules"][0]["schedule"]["cron"]) == (old["id"], "0 0 1 1 *")
        post(f"deployments/{new['id']}/create_flow_run")
        scheduled = {"state": {"type": {"any_": ["COMPLETED"]}}, "deployment_id": {"is_null_": False}}
        done = wait_for(lambda: ask("flow_runs", flow_runs=scheduled), 240)[0]
        own = {"id": {"any_": [done["id"]]}}
        wait_for(
            lambda: (
                {task["name"] for task in ask("task_runs", flow_runs=own)} == {"check", "tabulate", "search", "report"}
            )
        )
        wait_for(lambda: any("The search chose 3 edges" in entry["message"] for entry in ask("logs")))
        assert {artifact["type"] for artifact in ask("artifacts", flow_runs=own)} == {"progress", "table"}
    finally:
        os.killpg(served.pid, signal.SIGKILL)
        served.wait()
    folder = json.loads((tmp_path / "results/latest.json").read_text())["folder"]
    assert folder.endswith("Z")
    assert summary(tmp_path / "results" / folder)["steps"] == summary(tmp_path / "results/latest")["steps"]


def test_a_scheduled_run_is_skipped_while_the_last_one_goes_on(server, tmp_path):
    from hugetab_flows.flow import analyse

    (tmp_path / "a.yaml").write_text(ANALYSIS)
    with (
        temporary_settings({PREFECT_API_URL: server[0]["PREFECT_API_URL"]}),
        locking.holding(str(tmp_path / "results/.progress/scheduled")),
    ):
        assert analyse(str(tmp_path / "a.yaml"), return_state=True).name == "Skipped"


FLAKY = """
from hugetab_flows import cli, run
take, failures = run.Run.take, [ConnectionResetError("the share blinked")]
def flaky(self, step):
    if failures:
        raise failures.pop()
    take(self, step)
run.Run.take = flaky
cli.main()
"""


def attempts(ask, name, state):
    tasks = wait_for(
        lambda: ask("task_runs", flow_runs={"name": {"any_": [name]}}, task_runs={"state": {"type": {"any_": [state]}}})
    )
    return {task["name"]: task["run_count"] for task in tasks}


def test_a_passing_fault_is_retried(server, tmp_path):
    environment, ask = server
    (tmp_path / "flaky.yaml").write_text(ANALYSIS)
    subprocess.run(
        [sys.executable, "-c", FLAKY, "run", tmp_path / "flaky.yaml"], env=environment, check=True, capture_output=True
    )
    wait_for(lambda: attempts(ask, "flaky.yaml", "COMPLETED") == {"tabulate": 1, "search": 2, "report": 1})


def test_a_run_outlasts_its_scheduler(server, tmp_path, capsys):
    environment, ask = server
    simulated(simulation.census(10), 30_000).to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "restart.yaml").write_text(
        "input: {path: t.csv}\nsteps: [fit: {model: .}, search: {models: decomposable}, estimate: {of: "
        "age, fit: fit}]\n"
    )
    port = free_port()
    with watched(tmp_path, port=port) as (cluster, _):
        cluster.worker()
        arguments = ["run", tmp_path / "restart.yaml", "--scheduler", cluster.address]
        run = Gated(tmp_path, ["search-entropies"], *arguments, env=environment)
        run.reach("search-entropies")
        for process in cluster.processes:
            process.kill()
            process.wait()
        with Cluster(tmp_path, port=port) as again:
            again.worker()
            run.release("search-entropies")
            errors = run.communicate()[1]
    assert run.returncode == 0, errors
    wait_for(lambda: attempts(ask, "restart.yaml", "COMPLETED").get("search", 0) > 1)
    assert command(capsys, "run", tmp_path / "restart.yaml", "--direct", "--output", tmp_path / "calm")[0] == 0
    assert_same(summary(tmp_path / "results")["steps"], summary(tmp_path / "calm")["steps"])


def test_the_work_pool_example_runs(server, tmp_path):
    environment, _ = server
    (tmp_path / "analysis.yaml").write_text(ANALYSIS)
    example = (ROOT / "configs/prefect/prefect.yaml").read_text()
    (deployer := tmp_path / "deployer").mkdir()
    (deployer / "prefect.yaml").write_text(example.replace("/srv/census", str(tmp_path)))
    steps = [line.removeprefix("#   prefect ") for line in example.splitlines() if line.startswith("#   prefect ")]
    for line in [*steps[:-1], "deployment run hugetab/nightly-census", f"{steps[-1]} --run-once"]:
        if line.startswith("worker"):
            shutil.rmtree(deployer)  # the worker's machine has no such folder
        folder = deployer if deployer.exists() else tmp_path
        process = spawn(*line.split(), program="prefect", env=environment, cwd=folder, stdin=subprocess.DEVNULL)
        output = process.communicate()
        assert process.returncode == 0, output
    assert len(summary(tmp_path / "results/latest")["steps"]["search"]["edges"]) == 3, output


def test_bad_input_is_not_retried_and_its_record_stays_out_of_prefect(server, tmp_path):
    environment, ask = server
    (tmp_path / "t.csv").write_text("a,b\nx,u\nx,v\ny,u\nconfidential\n")
    (tmp_path / "bad.yaml").write_text("input: {path: t.csv}\ncluster: {workers: 1}\n")
    run = spawn("run", tmp_path / "bad.yaml", env=environment)
    errors = run.communicate()[1]
    assert (run.returncode, "confidential" in errors, "Traceback" in errors) == (2, True, False)
    assert attempts(ask, "bad.yaml", "FAILED") == {"tabulate": 1}
    wait_for(lambda: any("There is a fault" in entry["message"] for entry in ask("logs")))
    assert "confidential" not in json.dumps([ask(what) for what in ("logs", "flow_runs", "task_runs", "artifacts")])
