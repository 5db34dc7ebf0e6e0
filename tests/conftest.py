import math
import os

import pytest
from hypothesis import HealthCheck, settings

import hugetab_flows  # noqa: F401 - it turns Prefect's telemetry off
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


@pytest.fixture
def tiny_chunks(monkeypatch):
    """Small data then takes the paths of a census: many blocks, parts, chunks and shuffle stages."""
    monkeypatch.setattr(partition, "CHUNK_CELLS", 16)
    monkeypatch.setattr("hugetab.reading.text.BLOCK_BYTES", 200)
    monkeypatch.setattr("hugetab.reading.text.PART_BLOCKS", 2)
    monkeypatch.setattr("hugetab.reading.text.STREAM_PART_BLOCKS", 3)
    monkeypatch.setattr("hugetab.reading.columnar.PART_ROWS", 20)
    monkeypatch.setattr("hugetab.reading.source.BATCH_ROWS", 17)
    monkeypatch.setattr("hugetab.reading.pieces.UNCOUNTED_BYTES", 400)
    monkeypatch.setattr("hugetab.reading.frames.BATCH_ROWS", 40)


@pytest.fixture
def tangled(monkeypatch):
    """Small models then take the paths of those that have no junction tree."""
    monkeypatch.setattr("hugetab.fitting.reference.DRAWABLE_CELLS", -math.inf)
    monkeypatch.setattr("hugetab.fitting.reference.SPARE_CELLS", 0)
    monkeypatch.setattr("hugetab.fitting.sampled.check.EXACT_CELLS", 0)
    monkeypatch.setattr("hugetab.fitting.draws.TREE_CELLS", 0)
    monkeypatch.setattr("hugetab.fitting.facial.TREE_CELLS", 0)
    monkeypatch.setattr("hugetab.fitting.sampled.batches.SCOUT_STEPS", 60)
