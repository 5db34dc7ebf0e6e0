import gc

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import hugetab
from hugetab.reading.coder import Coder
from hugetab.tables.counting import Counts


@given(st.integers(0, 3000), st.integers(1, 2000), st.integers(0, 99), st.booleans())
def test_counts_are_those_of_a_group_by_in_order_of_arrival(rows, cells, seed, are_units):
    rng = np.random.default_rng(seed)
    keys = rng.integers(cells, size=rows).astype(np.uint64) << np.uint64(seed % 50)
    values = np.ones(rows) if are_units else rng.choice([0.0, -1.0, 1.0, 2.5], rows)
    counts = Counts(1)
    for part in np.array_split(np.arange(rows), 3):
        counts.add(keys[part], None if are_units else values[part])
    expected = pd.Series(values).groupby(keys, sort=False).sum()
    assert [part.tolist() for part in counts.totals()] == [expected.index.tolist(), expected.tolist()]


def test_counting_leaves_no_batch_for_the_collector(tmp_path):
    pd.DataFrame({"a": ["x", "y"] * 9, "w": 2.0}).to_parquet(tmp_path / "t.parquet")
    gc.collect()
    gc.disable()
    before = {id(thing) for thing in gc.get_objects() if type(thing) is Coder}
    try:
        hugetab.tabulate(tmp_path / "t.parquet", weight="w", where={"a": "x"})
        assert {id(thing) for thing in gc.get_objects() if type(thing) is Coder} <= before
    finally:
        gc.enable()
