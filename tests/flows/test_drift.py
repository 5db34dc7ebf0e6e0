import errno
import os
import zipfile
from contextlib import suppress

import pytest

from helpers import command
from hugetab_flows import analysis, drift, publishing, run
from hugetab_flows.request import Request
from hugetab_flows.validation import validate


def scheduled(path):
    settings = drift.as_scheduled(analysis.read(str(path)))
    with run.Run(Request(str(path), direct=True, dated=True), settings, validate(settings)).opened() as current:
        run.direct(current)
    return current.summary


def test_a_scheduled_run_reads_its_newest_file_and_warns_of_what_has_moved(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "a.yaml").write_text("input: in\nschedule: {cron: '@daily', newest: true}")
    deliveries = [
        ("z", "f,x\nm,y\n" * 500, []),
        ("y", "f,x\nm,y\n" * 400 + "f,x\n" * 50, []),
        ("x", "f,x\nm,y\nf,y\nf,x\n" * 300, [("margin-moved", "sex")]),
        ("w", "f,x\nm,2\nf,2\nf,x\n" * 200, [("levels-changed", "b"), ("margin-moved", "b")]),
        ("v", "m,x\nm,2\nf,2\n", []),  # far, but only three records
    ]
    for day, (name, rows, expected) in enumerate(deliveries, 1):
        (tmp_path / f"in/{name}.csv").write_text("sex,b\n" + rows)
        os.utime(tmp_path / f"in/{name}.csv", (day * 1e5, day * 1e5))
        summary = scheduled(tmp_path / "a.yaml")
        assert summary["table"]["total"] == rows.count("\n")
        assert [(one["code"], one["fields"]["variable"]) for one in summary["notices"]] == expected


def test_a_result_that_is_open_elsewhere_leaves_the_last_run_whole(tmp_path, capsys, monkeypatch):
    def published():
        return {
            x: x.read_bytes() for x in (tmp_path / "results").rglob("*") if x.is_file() and ".progress" not in x.parts
        }

    def refusing(source, target, replace=os.replace):
        if any(str(path).endswith("results/fit/coefficients.csv") for path in (source, target)):
            raise PermissionError(errno.EACCES, "in use")
        replace(source, target)

    (tmp_path / "a.yaml").write_text("input: t.csv\nsteps: [fit: {model: a}]")
    (tmp_path / "t.csv").write_text("a\nx\ny\n")
    command(capsys, "run", tmp_path / "a.yaml", "--direct")
    before = published()
    (tmp_path / "t.csv").write_text("a\nx\ny\ny\n")
    monkeypatch.setattr(os, "replace", refusing)
    status, _, errors = command(capsys, "run", tmp_path / "a.yaml", "--direct")
    assert status and "coefficients.csv cannot be replaced" in errors and published() == before


@pytest.mark.parametrize(("refused", "left"), [("replace", "2026-01-02T00-00-00Z"), ("symlink", None)])
def test_the_link_never_leads_to_an_older_run(tmp_path, monkeypatch, refused, left):
    def refusing(source, target, call=getattr(os, refused), **options):  # noqa: B008
        if not str(target).endswith(".json"):
            raise PermissionError(errno.EACCES, "as on Windows")
        call(source, target, **options)

    publishing.point_to_latest(str(tmp_path), "2026-01-01T00-00-00Z")
    monkeypatch.setattr(os, refused, refusing)
    publishing.point_to_latest(str(tmp_path), "2026-01-02T00-00-00Z")
    found = None
    with suppress(FileNotFoundError):
        found = os.readlink(tmp_path / "latest")
    assert found == left


def test_the_newest_file_keeps_the_columns_of_its_folders(tmp_path):
    (tmp_path / "a.yaml").write_text("input: in\nvariables: [year, sex]\nschedule: {cron: '@daily', newest: true}")
    for year in (2020, 2021):
        (folder := tmp_path / f"in/year={year}").mkdir(parents=True)
        (folder / "a[1].csv").write_text("sex\nf\nm\n")
    assert scheduled(tmp_path / "a.yaml")["table"]["levels"] == {"year": ["2021"], "sex": ["f", "m"]}


def test_the_newest_archive_gives_only_the_member_that_is_named(tmp_path):
    (tmp_path / "a.yaml").write_text("input: in.zip/a.csv\nschedule: {cron: '@daily', newest: true}")
    with zipfile.ZipFile(tmp_path / "in.zip", "w") as archive:
        for name in ("a.csv", "b.csv"):
            archive.writestr(name, "sex\nf\nm\n")
    assert scheduled(tmp_path / "a.yaml")["table"]["total"] == 2
