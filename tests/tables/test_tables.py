from collections import Counter

import numpy as np
import pandas as pd
import pytest
import sparse
from hypothesis import given
from hypothesis import strategies as st

import hugetab
from helpers import cells, from_counts
from hugetab import sizes
from hugetab.cluster import shuffle, tasks, threads
from hugetab.tables import blocks


def random_rows(seed, rows=300, variables=4):
    return pd.DataFrame(np.random.default_rng(seed).choice(list("abcde"), (rows, variables))).add_prefix("v")


@given(st.integers(0, 999))
def test_row_order_chunking_and_grouping_change_nothing(tiny_chunks, seed):
    frame = random_rows(seed)
    expected = Counter(frame.itertuples(index=False, name=None))
    table = hugetab.tabulate(frame)
    assert len(table.chunks) > 8
    assert cells(table) == expected
    assert cells(hugetab.tabulate(frame.sample(frac=1, random_state=seed))) == expected
    assert cells(hugetab.tabulate(frame.value_counts().reset_index(), count="count")) == expected


def test_a_table_past_any_integer_or_float():
    frame = random_rows(0, 200, 500)
    table = hugetab.tabulate(pd.concat([frame, frame.head(50)]))
    assert table.log10_cells == pytest.approx(500 * np.log10(5))
    assert Counter(cells(table).values()) == {1: 150, 2: 50}
    fit = hugetab.fit(table, ".")
    assert fit.df_nominal == 5**500 - 1 - 2000
    assert fit.loglik == pytest.approx(sum(n @ np.log(n / 250) for n in table.one_way))


def test_margins_are_exchanged_as_sparse_arrays():
    counts = np.random.default_rng(1).poisson(0.5, (3, 4, 5))
    table = hugetab.tabulate(sparse.COO.from_numpy(counts), ["A", "B", "C"])
    assert np.array_equal(table.margin().todense(), counts)
    assert np.array_equal(table.margin(["C", "A"]).todense(), counts.sum(1).T)
    assert np.allclose(hugetab.fit(table, "A*C + B").margin(["C", "A"]).todense(), counts.sum(1).T)


def test_chunks_spill_to_disk_and_come_back(tiny_chunks, monkeypatch):
    counts = np.random.default_rng(2).poisson(2, (6, 6, 6))
    expected = hugetab.fit(from_counts(counts), ".^2", engine="sampled").loglik
    monkeypatch.setattr(threads.Kept, "budget", 0)
    table = from_counts(counts)
    assert all(chunk.future.result()._path for chunk in table.chunks)
    assert hugetab.fit(table, ".^2", engine="sampled").loglik == expected


@pytest.mark.parametrize(("variables", "replicates"), [(200, 0), (4, 80)])
def test_wide_cells_make_tasks_no_larger(variables, replicates, tmp_path, monkeypatch):
    frame, names = random_rows(0, 1200, variables), [f"w{k}" for k in range(replicates + 1)]
    weights = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (1200, len(names))), columns=names)
    pd.concat([frame, weights], axis=1).to_parquet(tmp_path / "t.parquet", row_group_size=20)
    design = {"weight": "w0", "replicates": names[1:]} if replicates else {}
    expected, made = cells(hugetab.tabulate(tmp_path / "t.parquet", list(frame), **design)), []

    def measured(function, *arguments):
        made.append(getattr(found := function(*arguments), "nbytes", 0))
        return found

    monkeypatch.setattr(threads, "run_task", measured)
    monkeypatch.setattr("hugetab.tables.partition.CHUNK_CELLS", 500)
    monkeypatch.setattr("hugetab.reading.formats.columnar.PART_ROWS", 1000)
    table = hugetab.tabulate(tmp_path / "t.parquet", list(frame), **design)
    assert cells(table) == pytest.approx(expected)
    assert 0 < max(made) <= 1.25 * 1000 * 6 * 8  # a part of narrow rows, and the rest of its last row group


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": 10**6, "cpu.max": "50000 100000"}),
        (
            "4:cpu,cpuacct:/docker/1\n3:memory:/docker/1",
            {
                "memory/memory.limit_in_bytes": 10**6,
                "cpu,cpuacct/cpu.cfs_quota_us": 9,
                "cpu,cpuacct/cpu.cfs_period_us": 9,
            },
        ),
    ],
)
def test_a_container_limits_the_memory_and_the_cores(tmp_path, monkeypatch, membership, limits):
    for name, value in {"membership": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    monkeypatch.setattr(sizes, "CGROUPS", tmp_path)
    monkeypatch.setattr(sizes, "MEMBERSHIP", tmp_path / "membership")
    assert (sizes.memory.__wrapped__(), sizes.cores.__wrapped__()) == (10**6, 1)


def test_thousands_of_chunks_need_few_tasks(monkeypatch):
    fans = []
    monkeypatch.setattr(shuffle, "submit", lambda function, *pieces: fans.append(len(pieces)))
    assert len(shuffle.shuffle([None] * 4096, 12, print)) == 4096
    assert len(fans) <= 4 * 4096
    assert max(fans) <= 8


@given(st.integers(1, 100))
def test_results_are_combined_in_order(count):
    assert tasks.total(tasks.submit(lambda k=k: [k]) for k in range(count)) == list(range(count))


@given(st.integers(0, 999))
def test_a_coarser_cell_is_impossible_only_if_all_its_parts_are(seed):
    rng, shape = np.random.default_rng(seed), (3, 3, 3)

    def mask(zeros, shape):
        grid = np.indices(shape).reshape(len(shape), -1)
        return np.any(
            [np.zeros(grid.shape[1], bool), *(blocks.inside(block, grid) for block in zeros)], axis=0
        ).reshape(shape)

    def some(size):
        return tuple(sorted(rng.choice(3, size, replace=False).tolist()))

    zeros = [tuple((v, some(rng.integers(1, 3))) for v in some(rng.integers(2, 4))) for _ in range(5)]
    whole = mask(zeros, shape)
    assert np.array_equal(mask(blocks.project(zeros, shape, (0, 2)), (3, 3)), whole.all(axis=1))
    merged = mask(blocks.coarsen(zeros, 0, [[0, 2], [1]]), (2, 3, 3))
    assert np.array_equal(merged, np.stack([whole[0] & whole[2], whole[1]]))
