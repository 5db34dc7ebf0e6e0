"""Against a scheduler and workers that run as their own processes, on loopback."""

import os
import pickle
import shutil
import signal
import subprocess
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import distributed
import numpy as np
import psutil
import pytest

import hugetab
from daemons import Cluster, watched
from gated import Gated
from helpers import ROOT, assert_same, cells, command, free_port, hide, published, simulated, spawn, summary, wait_for
from hugetab import journal, simulation, sizes
from hugetab.cluster import connection, recipes, remote, tasks, workers
from hugetab.saved import Saved

ANALYSIS = """
input: {path: data}
steps:
  - fit: {model: "(age + sex + marital + education)^2 + .", engine: sampled, zeros: {ratio: 3}}
  - search: {models: decomposable}
  - collapse: {merges: 2, fixed: [occupation, income, household, region, education, age]}
seed: 3
"""


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder, truth = tmp_path_factory.mktemp("cluster"), simulation.census(10)
    (folder / "data").mkdir()
    for k in range(4):
        simulated(truth, 6000, k).to_csv(folder / f"data/{k}.csv", index=False)
    (folder / "a.yaml").write_text(ANALYSIS)
    (folder / "small.yaml").write_text("input: {path: data/0.csv}\n")
    undisturbed = spawn("run", folder / "a.yaml", "--direct")
    assert undisturbed.communicate()[1] and undisturbed.returncode == 0
    return folder


def test_one_seed_gives_one_result_on_threads_one_worker_and_two():
    truth = simulation.census(8, 3)
    frame = simulated(truth, 6000)

    def everything():
        table = hugetab.tabulate(dd.from_pandas(frame, 3))
        gaps = hugetab.fit(hugetab.tabulate(hide(frame.iloc[:800, :3], 0.2), missing="model"), ".^2")
        found = hugetab.search(table, engine="sampled", zeros={"ratio": 2}, seed=1)
        draws = hugetab.posterior(gaps, draws=20, burn_in=20, chains=3, seed=1)
        models = found.model, hugetab.search(table).model
        return models, cells(hugetab.impute(draws, copies=2).table), found.coefficients["estimate"], draws.betas

    expected = everything()
    for size in (1, 2):
        with connection.local_cluster(size):
            found = everything()
            table = hugetab.tabulate(frame)
        assert found[:2] == expected[:2]
        assert np.allclose(found[2], expected[2], atol=1e-9, equal_nan=True)
        assert np.allclose(found[3], expected[3], atol=1e-9)
    with pytest.raises(hugetab.ClusterError, match="no longer active"):
        hugetab.fit(table, ".")


def test_spilled_cells_shared_constants_and_rounds_saved_by_workers(tmp_path, monkeypatch):
    monkeypatch.setattr("hugetab.tables.partition.CHUNK_CELLS", 256)
    monkeypatch.setattr("hugetab.collapsing.collapse.ONE_WORKER_CELLS", 0)
    monkeypatch.setattr("hugetab.collapsing.collapse.WHOLE_PATH_WORK", 0)
    monkeypatch.setattr(recipes, "COPIED_BYTES", 2000)
    frame = simulated(simulation.census(7, 4), 1500)

    def everything():
        table = hugetab.tabulate(frame)
        steps = (
            hugetab.fit(table, "(age + sex + marital)^2 + .", engine="sampled", zeros={"ratio": 1}),
            hugetab.search(table, models="decomposable", bootstrap=2),
            hugetab.collapse(table, merges=1),
        )
        return table, [dict(step.summary) for step in steps]

    expected = everything()[1]
    monkeypatch.setitem(connection.LOCAL_SETTINGS, "distributed.worker.memory.target", 1e-9)
    with connection.local_cluster(2) as client:
        with journal.keeping(Saved(str(tmp_path / "rounds"))):
            table, found = everything()
        assert len(table.chunks) >= 4
        assert sum(client.run(lambda dask_worker: len(dask_worker.data.slow)).values()) >= len(table.chunks)
        constant = np.arange(1e6)
        handles = [tasks.submit(partial(np.sum, constant, initial=k)) for k in range(50)]
        assert tasks.gather(handles) == [constant.sum() + k for k in range(50)]
        held = client.run_on_scheduler(
            lambda dask_scheduler: [task.prefix.name for task in dask_scheduler.tasks.values()]
        )
        assert held.count("sum") == 50
        sent = client.run_on_scheduler(
            lambda dask_scheduler: sum(len(pickle.dumps(task.run_spec)) for task in dask_scheduler.tasks.values())
        )
        assert constant.nbytes < sent < 2 * constant.nbytes
        # Each worker writes to a folder of its own under this name, as if it lacked the shared disk.
        monkeypatch.setattr("hugetab.tables.dataset.SHOWING_SECONDS", 0)
        (tmp_path / "theirs").mkdir()
        client.run(os.chdir, tmp_path / "theirs")
        monkeypatch.chdir(tmp_path)
        with pytest.raises(hugetab.ClusterError, match="this machine cannot see them"):
            hugetab.save(table, "/proc/self/cwd/table")
    assert_same(found, expected)
    assert {f"bootstrap-{k}-search-entropies.json" for k in (0, 1)} < set(os.listdir(tmp_path / "rounds"))


def test_workers_killed_in_tabulation_irwls_and_search_cost_only_time(project, tmp_path):
    with watched(tmp_path) as (cluster, client):
        running = [cluster.worker(), cluster.worker()]
        client.wait_for_workers(2)
        stages = ["with_part", "curvature_terms", "search-entropies"]
        arguments = ["--direct", "--scheduler", cluster.address, "--output", tmp_path / "out"]
        run = Gated(tmp_path, stages, "run", project / "a.yaml", *arguments)
        for stage in stages:
            run.reach(stage)
            running.pop(0).kill()
            running.append(cluster.worker())
            run.release(stage)
        errors = run.communicate()[1]
    assert run.returncode == 0, errors
    assert_same(summary(tmp_path / "out")["steps"], summary(project / "results")["steps"])


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return found


@pytest.mark.parametrize(
    ("number", "flags"), [(signal.SIGKILL, []), (signal.SIGINT, []), (signal.SIGTERM, ["--direct"])]
)
def test_a_stopped_driver_leaves_no_process_and_the_next_run_goes_on(project, tmp_path, capsys, number, flags):
    environment = os.environ | {"PREFECT_HOME": str(project / "prefect")}  # shared, as a new one takes long to set up
    # The embedded server must be reached directly. Nothing listens on this port.
    environment = {name: value for name, value in environment.items() if "proxy" not in name.lower()}
    environment["HTTP_PROXY"] = f"http://127.0.0.1:{free_port()}"
    arguments = ["run", project / "a.yaml", "--workers", 1, "--output", tmp_path / "out", *flags]
    run = Gated(tmp_path, ["search-entropies"], *arguments, env=environment, start_new_session=True)
    run.reach("search-entropies")
    children = psutil.Process(run.pid).children(recursive=True)
    listening = [
        c.laddr.ip for p in [psutil.Process(run.pid), *children] for c in p.net_connections() if c.status == "LISTEN"
    ]
    (os.killpg if number == signal.SIGINT else os.kill)(run.pid, number)  # Ctrl-C reaches the whole group
    errors = run.communicate()[1]
    assert set(listening) == {"127.0.0.1"}
    assert number == signal.SIGKILL or (run.returncode, "Traceback" in errors) == (1, False), errors
    wait_for(lambda: not alive(children), 30)
    status, _, errors = command(capsys, "run", project / "a.yaml", "--direct", "--output", tmp_path / "out")
    assert status == 0
    assert "Going on from the saved rounds" in errors
    assert summary(tmp_path / "out")["run"]["reused"] == ["table", "fit"]
    assert_same(summary(tmp_path / "out")["steps"], summary(project / "results")["steps"])


def test_an_unreachable_scheduler_is_reported_without_its_password(project, tmp_path, capsys):
    address = f"tcp://user:secret@127.0.0.1:{free_port()}"
    for scheduler in (address.replace("user:secret@", ""), address):
        status, _, errors = command(
            capsys, "run", project / "small.yaml", "--direct", "--scheduler", scheduler, "--output", tmp_path
        )
        assert (status, "Traceback" in errors, "secret" in errors) == (1, False, False)
        assert "scheduler" in errors


def test_unfit_workers_get_a_plain_message(project, tmp_path, capsys):
    def message(input_path=project / "data/0.csv"):
        arguments = ["--direct", "--scheduler", cluster.address, "--input", input_path, "--output", tmp_path / "out"]
        status, _, errors = command(capsys, "run", project / "small.yaml", *arguments)
        assert (status, "Traceback" in errors) == (1, False)
        return errors

    with watched(tmp_path) as (cluster, client):
        cluster.worker()
        client.wait_for_workers(1)
        assert "cannot see the input" in message(f"/proc/self/cwd/{os.path.relpath(ROOT / 'configs/data/dayton.csv')}")
        client.run(lambda: setattr(__import__("hugetab.version").version, "VERSION", "0.0.1"))
        assert "has hugetab 0.0.1" in message()
        client.run(lambda: __import__("sys").modules.update({"hugetab.version": None}))
        assert "lacks hugetab" in message()


def test_only_workers_need_hugetab_and_one_that_joins_late_without_it_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "PATROL_SECONDS", 0.5)
    (tmp_path / "bare").mkdir()
    (tmp_path / "bare/hugetab.py").write_text("raise ModuleNotFoundError('not installed', name='hugetab')")
    bare = {"PYTHONPATH": str(tmp_path / "bare")}
    with watched(tmp_path, **bare) as (cluster, client), distributed.Client(cluster.address):
        fit = cluster.worker()
        table = published("dayton")
        assert table.total == 2276
        cluster.worker(**bare)
        client.wait_for_workers(2)
        with pytest.raises(hugetab.ClusterError, match=r"The worker at tcp://127.0.0.1:\d+ lacks hugetab"):
            tasks.gather([tasks.submit(lambda _: time.sleep(0.5), *table.chunks) for _ in range(40)])
        fit.kill()
        with pytest.raises(hugetab.ClusterError, match="lacks hugetab"):
            table.reduce(len)


def test_a_cluster_without_workers_or_scheduler_does_not_hang_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(remote, "PATROL_SECONDS", 0.1)
    monkeypatch.setattr(workers, "WORKER_SECONDS", 0.5)
    with watched(tmp_path) as (cluster, _), distributed.Client(cluster.address, timeout=2):
        with pytest.raises(hugetab.ClusterError, match="The cluster has no worker"):
            published("dayton")
        monkeypatch.setattr(workers, "WORKER_SECONDS", 120)
        threading.Timer(0.5, cluster.processes[0].kill).start()
        with pytest.raises(hugetab.ClusterError, match="no longer active"):
            published("dayton")


def test_workers_that_can_neither_hold_nor_spill_their_cells_do_not_hang_the_run(monkeypatch):
    monkeypatch.setattr(remote, "PATROL_SECONDS", 0.1)
    monkeypatch.setattr(workers, "WORKER_SECONDS", 0.5)
    with dask.config.set({"distributed.worker.memory.pause": 1e-9}), connection.local_cluster(1) as client:
        wait_for(lambda: workers.described(client)[0]["status"] == "paused")
        with pytest.raises(hugetab.ClusterError, match="Free the disk that they spill to"):
            published("dayton")


def test_a_cluster_that_scales_from_zero_is_given_a_reason_to(project, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(workers, "WORKER_SECONDS", 120)
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **connection.LOOPBACK) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        arguments = ["--direct", "--scheduler", cluster.scheduler_address, "--output", tmp_path]
        assert command(capsys, "run", project / "small.yaml", *arguments)[0] == 0
    assert summary(tmp_path)["table"]["total"] == 6000


def test_a_lone_local_worker_gets_all_the_memory_and_encrypts_if_the_site_says_so():
    with dask.config.set({"distributed.comm.require-encryption": True}), connection.local_cluster(1) as client:
        assert client.scheduler.address.startswith("tls://127.0.0.1:")
        assert workers.described(client)[0]["memory_limit"] == sizes.memory()
        assert published("dayton").total == 2276


def test_a_task_that_outgrows_its_worker_is_explained(caplog):
    def greedy():
        held = np.ones(1 << 26)
        time.sleep(60)
        return held

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        connection.local_cluster(1, "400MiB"),
        pytest.raises(hugetab.ClusterError, match="for want of memory"),
    ):
        tasks.run([greedy])
    assert "ran out of memory and was restarted" in caplog.text


def test_a_slow_shutdown_neither_fails_a_run_nor_leaves_spilled_cells(project, tmp_path, capsys, monkeypatch):
    close = distributed.LocalCluster.close

    def slow(cluster):
        spill = cluster.worker_spec[0]["options"]["local_directory"]
        close(cluster)
        Path(spill, "left behind").touch()
        raise TimeoutError

    monkeypatch.setattr(distributed.LocalCluster, "close", slow)
    with dask.config.set({"temporary-directory": str(tmp_path / "spill")}):
        status, _, errors = command(
            capsys, "run", project / "small.yaml", "--direct", "--workers", 1, "--output", tmp_path / "out"
        )
    assert (status, "did not shut down cleanly (TimeoutError)" in errors) == (0, True)
    assert not list(tmp_path.glob("spill/hugetab-*"))


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not on PATH")
def test_tls(project, tmp_path, capsys):
    key, cert = tmp_path / "key.pem", tmp_path / "cert.pem"
    subprocess.run(
        [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            "-subj",
            "/CN=localhost",
            "-keyout",
            key,
            "-out",
            cert,
        ],
        check=True,
        capture_output=True,
    )
    security = distributed.Security(tls_ca_file=str(cert), tls_client_cert=str(cert), tls_client_key=str(key))
    with Cluster(tmp_path, ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key], "tls") as cluster:
        cluster.worker()
        distributed.Client(cluster.address, security=security, timeout=120).close()
        settings = (
            f"cluster: {{address: '{cluster.address}', tls: {{ca_file: cert.pem, cert: cert.pem, key: key.pem}}}}"
        )
        (tmp_path / "a.yaml").write_text(f"input: {{path: {project}/data/0.csv}}\n{settings}\n")
        assert command(capsys, "run", tmp_path / "a.yaml", "--direct")[0] == 0
    assert summary(tmp_path / "results")["table"]["total"] == 6000


def test_a_cluster_class_is_started_but_no_other_code(project, tmp_path, capsys):
    head = f"input: {{path: {project}/data/0.csv}}\n"
    (tmp_path / "a.yaml").write_text(head + "cluster: {manager: subprocess.Popen, options: {args: 'true'}}\n")
    assert command(capsys, "run", tmp_path / "a.yaml", "--direct")[0] == 2
    (tmp_path / "a.yaml").write_text(
        head + "cluster: {manager: distributed.LocalCluster, options: {n_workers: 1, processes: false}}\n"
    )
    assert command(capsys, "run", tmp_path / "a.yaml", "--direct")[0] == 0
    assert summary(tmp_path / "results")["table"]["total"] == 6000


def test_a_job_queue_is_used_through_its_class_and_its_options_stay_out_of_errors(project, tmp_path, capsys):
    def run(options):
        cluster = f"cluster: {{manager: dask_jobqueue.local.LocalCluster, workers: 1, options: {{{options}}}}}"
        (tmp_path / "a.yaml").write_text(f"input: {{path: {project}/data/0.csv}}\n{cluster}\n")
        return command(capsys, "run", tmp_path / "a.yaml", "--direct", "--fresh")

    loopback = (
        "scheduler_options: {host: 127.0.0.1}, worker_extra_args: "
        "[--host, 127.0.0.1, --no-dashboard, --dashboard-address, '127.0.0.1:0']"
    )
    assert run(f"cores: 1, memory: 2GB, nanny: false, {loopback}")[0] == 0
    assert summary(tmp_path / "results")["table"]["total"] == 6000
    status, _, errors = run("cores: 1, memory: 2GB, interface: hunter2secret")
    assert (status, "did not start" in errors, "Traceback" in errors, "hunter2" in errors) == (1, True, False, False)


def test_memory_and_cores_change_how_many_matrices_are_made_at_once_and_no_answer(tiny_chunks, monkeypatch):
    monkeypatch.setattr("hugetab.tables.table.LARGE_BYTES", 0)
    table = hugetab.tabulate(simulation.banded(5).rows(400, 0))
    roomy = hugetab.fit(table, ".^2", engine="irwls")
    assert tasks.at_once(8 * roomy.parameters**2) > len(table.chunks) > 2
    monkeypatch.setattr("hugetab.sizes.memory", lambda: 1000)
    monkeypatch.setattr("hugetab.sizes.cores", lambda: 16)
    assert tasks.at_once(8 * roomy.parameters**2) == 1
    assert hugetab.fit(table, ".^2", engine="irwls").coefficients.equals(roomy.coefficients)
