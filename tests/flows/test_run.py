"""The run folder: what is reused, what is redone, and what survives a fault."""

import errno
import json
import os
import shutil
import subprocess
import sys

import fsspec
import numpy as np
import pandas as pd
import pytest
import yaml

import hugetab
from helpers import PUBLISHED, assert_same, cells, command, spawn, summary
from hugetab.reading import pieces, stored
from hugetab_flows import publishing
from hugetab_flows import run as running

ANALYSIS = """
input: {path: data}
steps:
  - collapse: {merges: 3}
  - search: {}
  - estimate: {of: age | sex}
  - predict: {of: age}
"""


@pytest.fixture
def project(tmp_path, capsys):
    assert command(capsys, "simulate", tmp_path / "data", "--rows", 3000, "--variables", 4, "--format", "csv")[0] == 0
    (tmp_path / "a.yaml").write_text(ANALYSIS)
    return tmp_path


def run(project, capsys, *flags):
    status, _, errors = command(capsys, "run", project / "a.yaml", "--direct", *flags)
    assert status == 0, errors
    return summary(project / "results")


def published_files(project):
    return {p: p.read_bytes() for p in (project / "results").rglob("*") if p.is_file() and ".progress" not in p.parts}


def test_a_rerun_redoes_exactly_what_changed(project, capsys):
    first = run(project, capsys)
    assert first["run"]["reused"] == []
    assert first["run"].keys() >= {"versions", "seed", "inputs", "settings", "seconds"}
    again = run(project, capsys)
    assert again["run"]["reused"] == ["table", "collapse", "search", "estimate", "predict"]
    assert again["steps"] == first["steps"]
    (project / "a.yaml").write_text(ANALYSIS.replace("age | sex", "sex | age").replace("of: age}", "of: sex}"))
    resumed, outputs = run(project, capsys), ["estimate/probabilities.csv", "predict/predictions/part-000000.parquet"]
    assert resumed["run"]["reused"] == ["table", "collapse", "search"]
    written = [(project / "results" / name).read_bytes() for name in outputs]
    assert run(project, capsys, "--fresh")["run"]["reused"] == []
    assert [(project / "results" / name).read_bytes() for name in outputs] == written
    (project / "a.yaml").write_text(ANALYSIS.replace("merges: 3", "merges: 2"))
    assert run(project, capsys)["run"]["reused"] == ["table"]


def test_only_an_added_file_is_read(project, capsys, monkeypatch):
    run(project, capsys)
    shutil.copy(project / "data/part-000000.csv", project / "data/more.csv")
    read, count = [], pieces._count
    monkeypatch.setattr(
        pieces, "_count", lambda options, source, spec: read.append(source.name) or count(options, source, spec)
    )
    assert run(project, capsys)["table"]["total"] == 6000
    assert read == [str(project / "data/more.csv")]


def test_a_rewrite_with_the_same_size_and_time_is_noticed(project, capsys):
    run(project, capsys)
    path = project / "data/part-000000.csv"
    before = path.stat()
    path.write_text(path.read_text().replace("\n1,", "\n2,", 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run(project, capsys)["run"]["reused"] == []


@pytest.mark.parametrize("damage", [lambda data: data[: len(data) // 2], lambda data: data.replace(b"1", b"2")])
def test_damaged_progress_is_done_again(project, capsys, damage):
    first = run(project, capsys)
    for path in (project / "results/.progress").rglob("*"):
        if path.is_file():
            path.write_bytes(damage(path.read_bytes()))
    again = run(project, capsys)
    assert (again["run"]["reused"], again["steps"]) == ([], first["steps"])


def test_an_input_that_changes_during_the_run_is_an_error(project, capsys, monkeypatch):
    count = pieces._count

    def while_appending(*arguments):
        with open(project / "data/part-000000.csv", "a") as file:
            file.write("1,1,1,1\n")
        return count(*arguments)

    monkeypatch.setattr(pieces, "_count", while_appending)
    status, _, errors = command(capsys, "run", project / "a.yaml", "--direct")
    assert status == 2
    assert "part-000000.csv changed while it was being read" in errors


@pytest.mark.parametrize("where", ["pyarrow.parquet.write_table", "shutil.copyfile"])
def test_a_full_disk_leaves_the_last_good_results(project, capsys, monkeypatch, where):
    run(project, capsys)
    before = published_files(project)
    (project / "a.yaml").write_text(ANALYSIS.replace("merges: 3", "merges: 2"))

    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(where, full)
        status, _, errors = command(capsys, "run", project / "a.yaml", "--direct")
    assert (status, "disk is full" in errors, "Traceback" in errors) == (1, True, False)
    assert published_files(project) == before
    assert len(run(project, capsys)["steps"]["collapse"]["merges"]) == 2


def test_an_oversized_fit_is_refused_before_the_steps_ahead_of_it(project, capsys, monkeypatch):
    monkeypatch.setattr("hugetab.models.curvature.MOST_PARAMETERS", 100)
    steps = "steps:\n  - search\n  - fit: {model: (age + marital + education)^2, engine: pseudo}\n"
    (project / "a.yaml").write_text("input: {path: data}\n" + steps)
    status, _, errors = command(capsys, "run", project / "a.yaml", "--direct")
    assert (status, "The search chose" in errors) == (2, False)
    assert "line 4" in errors
    assert "step fit: Engine pseudo needs an information matrix of 136 parameters" in errors
    (project / "a.yaml").write_text("input: {path: data}\n" + steps.replace("education", "sex"))
    assert run(project, capsys)["run"]["reused"] == ["table"]


def test_only_our_own_files_are_removed_or_replaced(project, capsys):
    run(project, capsys)
    results = project / "results"
    (results / "predict/notes.txt").write_text("mine")
    (results / "estimate/probabilities.csv").write_text("edited")
    (project / "a.yaml").write_text("input: {path: data}\n")
    run(project, capsys, "--fresh")
    left = {str(path.relative_to(results)) for path in published_files(project) if "table" not in path.parts}
    assert left == {".hugetab.json", "summary.json", "report.html", "predict/notes.txt", "estimate/probabilities.csv"}
    (project / "other").mkdir()
    (project / "other/report.html").write_text("mine")
    assert command(capsys, "run", project / "a.yaml", "--direct", "--output", project / "other")[0] == 2
    assert (project / "other/report.html").read_text() == "mine"


def test_a_list_of_files_cannot_point_outside_its_folder(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "precious").write_text("mine")
    (tmp_path / "out/.hugetab.json").write_text('{"format": 1, "files": {"../precious": null}}')
    with pytest.raises(hugetab.InputError, match="outside"):
        publishing.publish(str(tmp_path / "out"), {})
    assert (tmp_path / "precious").exists()


@pytest.mark.parametrize("output", ["data", "data/results", "data/out/2026/run"])
def test_results_below_the_input_are_not_read_as_data(project, capsys, output):
    (project / "a.yaml").write_text(
        f"input: {{path: data}}\nvariables: [age, sex]\nsteps: [search]\noutput: {output}\n"
    )
    for _ in range(2):
        assert command(capsys, "run", project / "a.yaml", "--direct")[0] == 0
        assert (summary(project / output)["table"]["total"], summary(project / output)["warnings"]) == (3000, [])
    shutil.copy(project / "data/part-000000.csv", project / output / "more.csv")
    assert command(capsys, "run", project / "a.yaml", "--direct")[0] == 0
    found = summary(project / output)
    assert (found["table"]["total"], "more.csv" in str(found["warnings"])) == (
        (6000, False) if output == "data" else (3000, True)
    )


def test_a_store_that_gives_no_sign_of_change_is_read_every_time(tmp_path, capsys, monkeypatch):
    store = fsspec.filesystem("memory")
    info = type(store).info
    monkeypatch.setattr(type(store), "info", lambda *given, **more: info(*given, **more) | {"created": None})
    (tmp_path / "a.yaml").write_text("input: {path: 'memory://plain'}\n")
    for second, expected in ((b"A\ny\ny\n", {("x",): 2, ("y",): 2}), (b"A\nz\nz\n", {("x",): 2, ("z",): 2})):
        store.pipe({"/plain/1.csv": b"A\nx\nx\n", "/plain/2.csv": second})
        assert run(tmp_path, capsys)["run"]["reused"] == []
        assert cells(hugetab.load(tmp_path / "results/table")) == expected


def test_a_steps_own_input_is_recorded_and_may_not_change(project, capsys, monkeypatch):
    shutil.copy(project / "data/part-000000.csv", project / "new.csv")
    (project / "a.yaml").write_text(ANALYSIS.replace("of: age}", "of: age, data: new.csv}"))
    first, record = run(project, capsys)["run"], (project / "results/predict/_run.json").read_text()
    assert [entry["name"] for entry in first["other_inputs"]] == [str(project / "new.csv")]
    assert all(json.loads(record)[key] == first[key] for key in ("versions", "seed", "inputs", "settings"))
    run(project, capsys)
    assert (project / "results/predict/_run.json").read_text() == record
    tabulate = running.Run.tabulate

    def while_appending(self):
        with open(project / "new.csv", "a") as file:
            file.write("1,1,1,1\n")
        tabulate(self)

    monkeypatch.setattr(running.Run, "tabulate", while_appending)
    status, _, errors = command(capsys, "run", project / "a.yaml", "--direct", "--fresh")
    assert (status, "new.csv changed" in errors) == (2, True)


def test_ctrl_c_while_publishing_leaves_one_whole_run(project, capsys, monkeypatch):
    run(project, capsys)
    shutil.copy(project / "data/part-000000.csv", project / "data/more.csv")
    rename, renamed = os.replace, []

    def interrupted(source, target):
        renamed.extend([target] * source.endswith(publishing.STAGED))
        if len(renamed) == 2 and target == renamed[-1]:
            raise KeyboardInterrupt
        rename(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    assert command(capsys, "run", project / "a.yaml", "--direct")[0] == 1
    results = project / "results"
    assert [hugetab.load(results / name).total for name in ("table", "search")] == [6000, 6000]
    assert summary(results)["table"]["total"] == 6000


def test_an_edited_result_is_kept_when_it_is_replaced(project, capsys):
    run(project, capsys)
    (project / "results/report.html").write_text("with my notes")
    run(project, capsys)
    assert [path.read_text() for path in project.glob("results/_edited/*/*")] == ["with my notes"]
    assert "Findings" in (project / "results/report.html").read_text()


def test_the_pointers_to_the_latest_run_move_unless_they_are_the_users(tmp_path):
    first, second = "2026-01-01T02-00-00Z", "2026-01-02T02-00-00Z-2"
    publishing.point_to_latest(str(tmp_path), first)
    os.symlink(first, tmp_path / f"latest{publishing.STAGED}")  # left by a run that was killed
    publishing.claim_latest(str(tmp_path))
    publishing.point_to_latest(str(tmp_path), second)
    assert os.readlink(tmp_path / "latest") == second
    (tmp_path / "latest").unlink()
    os.symlink("mine", tmp_path / "latest")
    publishing.point_to_latest(str(tmp_path), first)
    assert os.readlink(tmp_path / "latest") == "mine"
    (tmp_path / "latest.json").write_text('{"mine": 1}')
    with pytest.raises(hugetab.InputError, match="in the way"):
        publishing.claim_latest(str(tmp_path))


def test_a_fault_of_the_storage_is_not_called_damage(project, capsys, monkeypatch):
    run(project, capsys)

    def blink(*arguments, **options):
        raise TimeoutError

    monkeypatch.setattr("pyarrow.parquet.ParquetFile", blink)
    for name in ("table", "search"):
        with pytest.raises(TimeoutError):
            hugetab.load(project / "results" / name)


def test_two_runs_on_one_folder_take_turns(project):
    (project / "b.yaml").write_text(ANALYSIS.replace("merges: 3", "merges: 1"))
    runs = [spawn("run", project / name, "--direct") for name in ("a.yaml", "b.yaml")]
    assert [(process.communicate(), process.returncode)[1] for process in runs] == [0, 0]
    steps = summary(project / "results")["steps"]
    assert all(hugetab.load(project / "results" / name).summary == steps[name] for name in steps)


def test_the_written_recoding_can_be_pasted(project, capsys):
    run(project, capsys)
    collapsed = hugetab.load(project / "results/collapse/table")
    assert pd.read_parquet(project / "results/collapse/table")["count"].sum() == 3000
    (project / "a.yaml").write_text("input: {path: data}\n" + (project / "results/collapse/variables.yaml").read_text())
    run(project, capsys)
    assert cells(hugetab.load(project / "results/table")) == cells(collapsed)


def test_steps_after_imputation_resume_to_the_same_numbers(tmp_path, capsys):
    steps = [
        {"fit": {"model": "V1*V2"}},
        {"posterior": {"draws": 50, "burn_in": 10}},
        {"impute": {"copies": 3}},
        {"fit": {"name": "pooled", "model": "V1*V2"}},
        {"estimate": {"of": "V1"}},
        "synthesize",
    ]
    for count in (2, 3, 4, 6):
        settings = {
            "input": {"path": str(PUBLISHED / "crime.csv"), "count": "count"},
            "missing": "model",
            "steps": steps[:count],
        }
        (tmp_path / "a.yaml").write_text(yaml.safe_dump(settings))
        resumed = run(tmp_path, capsys)
    shares = pd.read_csv(tmp_path / "results/estimate/probabilities.csv")
    assert_same(resumed["steps"], run(tmp_path, capsys, "--fresh")["steps"])
    pd.testing.assert_frame_equal(shares, pd.read_csv(tmp_path / "results/estimate/probabilities.csv"))


def test_simulate_writes_the_model_that_it_drew_from(project):
    model, rows = json.loads((project / "data/model.json").read_text()), pd.read_csv(project / "data/part-000000.csv")
    axes = list(model["levels"])
    total = sum(
        np.reshape(f["log_values"], [len(model["levels"][v]) if v in f["variables"] else 1 for v in axes])
        for f in model["factors"]
    )
    assert np.exp(total).sum() == pytest.approx(3000)
    assert np.allclose(np.exp(total).sum(axis=(1, 2, 3)), rows["age"].value_counts().sort_index(), atol=90)


def test_the_python_api_never_imports_prefect():
    program = (
        f"import hugetab, sys; hugetab.search(hugetab.tabulate({str(PUBLISHED / 'dayton.csv')!r}, "
        "count='count')); print('prefect' in sys.modules)"
    )
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "False\n"
    )


@pytest.mark.parametrize("sampled", [False, True])
def test_a_backup_by_hard_links_is_no_change_but_a_disguised_rewrite_is(tmp_path, monkeypatch, sampled):
    monkeypatch.setattr(stored, "SAMPLE_BYTES", 4 if sampled else 1 << 16)
    (path := tmp_path / "t.csv").write_text("a\n" + "x\n" * 500)
    source, before = stored.FileSource(stored.Stored.at(str(path))), path.stat()
    for change in (
        lambda: os.link(path, tmp_path / "1"),
        lambda: os.link(path, tmp_path / "2"),
        (tmp_path / "1").unlink,
    ):
        change()
        source.check_unchanged()
    (tmp_path / "2").unlink()
    path.write_text("a\n" + "x\n" * 20 + "y\n" + "x\n" * 479)
    while path.stat().st_ctime_ns == before.st_ctime_ns or path.stat().st_mtime_ns != before.st_mtime_ns:
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(hugetab.InputError, match="changed while"):
        source.check_unchanged()


def test_with_nowhere_to_write_a_cache_it_works_and_says_how_to_keep_one(project):
    (home := project / "home").touch()  # not even root can make a folder below a file
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG", "PREFECT"))
    }
    environment |= {"HOME": str(home)}
    # As if the installation were read-only, which to root it never is.
    script = "from numba.core.caching import CacheImpl as C\n"
    script += "C._locator_classes = [place for place in C._locator_classes if 'UserWide' in place.__name__]\n"
    script += "from hugetab_flows import cli, orchestrator; orchestrator.prepare_environment(); cli.main()"
    done = subprocess.run(
        [sys.executable, "-c", script, "init", project / "data"], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("NUMBA_CACHE_DIR"), done.stderr.count("Set PREFECT_HOME")) == (0, 1, 1)
