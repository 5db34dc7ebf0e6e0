"""Input, output and saved progress on a local stand-in for S3."""

import json
import os
import threading
import time

import fsspec
import pytest
import s3fs
from moto.server import ThreadedMotoServer

import hugetab
from helpers import PUBLISHED, free_port, spawn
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
