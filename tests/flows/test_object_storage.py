"""Input, output and saved progress on a local stand-in for S3."""

import itertools
import json
import os
import threading
import time

import fsspec
import pandas as pd
import pytest
import s3fs
from botocore.exceptions import ClientError, ReadTimeoutError
from moto.server import ThreadedMotoServer
from s3fs.errors import translate_boto_error

import hugetab
from helpers import PUBLISHED, command, free_port, spawn
from hugetab.errors import is_storage_fault
from hugetab_flows import locking

SECRET = "not-a-real-secret"


@pytest.fixture
def bucket(monkeypatch):
    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": SECRET,
    }
    for name, value in (settings | {"AWS_DEFAULT_REGION": "us-east-1", "NO_PROXY": "127.0.0.1"}).items():
        monkeypatch.setenv(name, value)
    s3fs.S3FileSystem.clear_instance_cache()
    system = fsspec.filesystem("s3")
    system.call_s3("create_bucket", Bucket="census")
    yield system
    system.invalidate_cache()
    if left := system.find("census"):  # the stand-in keeps its objects from one server to the next
        system.rm(left)
    server.stop()


def test_a_whole_run(bucket, tmp_path):
    bucket.put(str(PUBLISHED / "dayton.csv"), "census/in/dayton.csv")
    (tmp_path / "a.yaml").write_text(
        "input: {path: 's3://census/in', count: count}\nsteps: [search]\noutput: s3://census/out\n"
    )
    for flags, reused in ((["--workers", 1], []), ([], ["table", "search"])):
        run = spawn("run", tmp_path / "a.yaml", "--direct", *flags, env=os.environ)
        output = "".join(run.communicate())
        assert run.returncode == 0, output
        bucket.invalidate_cache()
        assert json.loads(bucket.cat("census/out/summary.json"))["run"]["reused"] == reused
        assert SECRET not in output
    assert not any(SECRET.encode() in content for content in bucket.cat(bucket.find("census/out")).values())
    assert hugetab.load("s3://census/out/search", table=hugetab.load("s3://census/out/table")).total == 2276


def test_a_lease_is_waited_for_and_an_abandoned_one_taken_over(bucket, monkeypatch):
    monkeypatch.setattr(locking, "HEARTBEAT", 0.1)
    monkeypatch.setattr(locking, "EXPIRY", 3.0)
    bucket.pipe("census/lock", b"left by a run that was killed")
    events = []

    def hold():
        with locking.holding("s3://census/lock"):
            events.append("in")
            time.sleep(0.5)
            events.append("out")

    with locking.holding("s3://census/lock"):
        others = [threading.Thread(target=hold) for _ in range(2)]
        for thread in others:
            thread.start()
        time.sleep(4)
        assert not events
    for thread in others:
        thread.join()
    assert events == ["in", "out", "in", "out"]


def test_a_run_that_lost_its_lease_knows_it_and_leaves_the_new_one_alone(bucket, monkeypatch):
    monkeypatch.setattr(locking, "HEARTBEAT", 0.5)
    with locking.holding("s3://census/taken") as confirm:
        confirm()
        bucket.pipe("census/taken", b"another run")
        time.sleep(1.2)
        with pytest.raises(hugetab.ClusterError, match="Another run took over"):
            confirm()
    assert bucket.cat("census/taken") == b"another run"


def failing(monkeypatch, fault, when):
    """Make some requests fail as s3fs reports it."""
    call = s3fs.S3FileSystem._call_s3

    async def flaky(self, method, *arguments, **keywords):
        if when(method, keywords):
            raise fault
        return await call(self, method, *arguments, **keywords)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", flaky)


def answer(code):
    return translate_boto_error(ClientError({"Error": {"Code": code, "Message": code}}, "any"))


@pytest.mark.parametrize("name", ["t.csv.gz", "t.parquet", "t.dta"])
def test_a_store_that_fails_at_any_request_is_blamed_and_the_file_is_not(bucket, monkeypatch, tmp_path, name):
    rows = pd.DataFrame({"a": ["x", "y"] * 50})
    getattr(rows, {"gz": "to_csv", "parquet": "to_parquet", "dta": "to_stata"}[name.split(".")[-1]])(tmp_path / name)
    bucket.put(str(tmp_path / name), f"census/in/{name}")
    faults = itertools.cycle([answer("503"), answer("403"), ReadTimeoutError(endpoint_url="s3"), TimeoutError()])
    for allowed, fault in enumerate(faults):
        with monkeypatch.context() as patch:
            requests = itertools.count()
            failing(patch, fault, lambda *_, requests=requests, allowed=allowed: next(requests) >= allowed)
            try:
                assert hugetab.tabulate("s3://census/in", ["a"]).total == 100
                break
            except OSError as error:
                assert is_storage_fault(error)
    assert allowed > 4


def test_folder_markers_are_no_files(bucket):
    markers = ["in/", "in/year=2020/", "in/year=2020_$folder$", "in/year=2021", "in/year=2022/"]
    for key in markers:
        bucket.call_s3("put_object", Bucket="census", Key=key, Body=b"")
    bucket.pipe({f"census/in/year={year}/part.csv": b"a\nx\ny\n" for year in (2020, 2021)})
    for path in ("s3://census/in", "s3://census/in/", "s3://census/in/*", "s3://census/in/**"):
        assert hugetab.tabulate(path).levels == {"a": ["x", "y"], "year": ["2020", "2021"]}


def test_a_lease_is_had_on_a_store_that_words_its_refusal_otherwise(bucket, monkeypatch):
    monkeypatch.setattr(locking, "HEARTBEAT", 0.1)
    monkeypatch.setattr(locking, "EXPIRY", 0.5)
    bucket.pipe("census/lock", b"left by a run that was killed")
    refusals = iter([True])  # as MinIO answers when another run's write came first
    failing(
        monkeypatch, answer("PreconditionFailed"), lambda _, given: "IfNoneMatch" in given and next(refusals, False)
    )
    with locking.holding("s3://census/lock", waits=False) as confirm:
        confirm()
        monkeypatch.setattr(locking, "EXPIRY", 120)
        with pytest.raises(locking.Held), locking.holding("s3://census/lock", waits=False):
            pass


def test_an_output_that_cannot_be_published_to_is_refused_before_the_run(tmp_path, capsys, monkeypatch):
    def cannot(*arguments, **options):
        raise NotImplementedError

    monkeypatch.setattr(type(fsspec.filesystem("memory")), "cp_file", cannot)
    (tmp_path / "a.yaml").write_text(f"input: {{path: {PUBLISHED}/dayton.csv}}\n")
    for output in (
        "memory://out",
        *(f"{kind}://me:secret@127.0.0.1:{free_port()}/out" for kind in ("ftp", "sftp", "smb")),
    ):
        status, _, errors = command(capsys, "run", tmp_path / "a.yaml", "--direct", "--output", output)
        assert (status, "mounted folder" in errors, "secret" in errors, "table: started" in errors) == (
            2,
            True,
            False,
            False,
        )
