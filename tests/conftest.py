import os

import pytest
from hypothesis import HealthCheck, settings

import hugetab
import hugetab_flows  # noqa: F401 - it turns Prefect's telemetry off
from hugetab.results import Key, Result
from hugetab.tables import partition

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("EXAMPLES", 25)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def every_key_is_declared(monkeypatch):
    """Whatever result any test makes, an editor must know each of its keys as an attribute."""
    made = Result.__post_init__

    def checked(result):
        made(result)
        keys = [*result.summary, *result.frames, *(name for name in result.datasets if not name.startswith("copy_"))]
        assert not [key for key in keys if not isinstance(getattr(type(result), key, None), Key)]

    monkeypatch.setattr(Result, "__post_init__", checked)


@pytest.fixture
def tiny_chunks(monkeypatch):
    """Small data then takes the paths of a census: many blocks, parts, chunks and shuffle stages."""
    monkeypatch.setattr(partition, "CHUNK_CELLS", 16)
    monkeypatch.setattr("hugetab.reading.formats.text.BLOCK_BYTES", 200)
    monkeypatch.setattr("hugetab.reading.formats.text.PART_BLOCKS", 2)
    monkeypatch.setattr("hugetab.reading.formats.text.STREAM_PART_BLOCKS", 3)
    monkeypatch.setattr("hugetab.reading.formats.columnar.PART_ROWS", 20)
    monkeypatch.setattr("hugetab.reading.source.BATCH_ROWS", 17)
    monkeypatch.setattr("hugetab.reading.pieces.UNCOUNTED_BYTES", 400)
    monkeypatch.setattr("hugetab.reading.formats.frames.BATCH_ROWS", 40)


@pytest.fixture
def read(tmp_path):
    """Tabulate some text or bytes, as a file."""

    def go(content, variables=None, name="t.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return hugetab.tabulate(tmp_path / name, variables, **options)

    return go
