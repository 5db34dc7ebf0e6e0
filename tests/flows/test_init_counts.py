"""Whatever `init` writes counts every person once."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import yaml

import hugetab
from hugetab_flows.starter import starter

COLUMNS = ["area", "sex", "tenure", "answer", "v5"]


def table_of(text):
    settings = yaml.safe_load(text)
    given = {("data" if key == "path" else key): value for key, value in settings["input"].items()}
    return hugetab.tabulate(variables=settings["variables"], **given)


def random_table(rng):
    """Now and then half were not asked, so that the blank level is near the sum of the others."""
    sizes = rng.integers(2, 7, rng.integers(2, 5))
    sizes[0] += 2
    forms = rng.choice(["{}", "0{}", "level {}", "{}x"], len(sizes))
    levels = [[form.format(k + 1) for k in range(size)] for form, size in zip(forms, sizes, strict=True)]
    means = rng.choice([30, 300, 30_000]) * rng.lognormal(0, 0.6, sizes)
    if rng.random() < 0.4:
        levels[0][0], means[0] = rng.choice(["", "All", "Both"]), means[1:].sum(axis=0)
    rows = pd.DataFrame(product(*levels), columns=COLUMNS[: len(sizes)])
    return rows.assign(n=rng.poisson(means).ravel())


def with_totals(rows, rng):
    """Grand totals under a name, a code or a blank; subtotals; and two overlapping groups."""
    labels = list(rows.columns[:-1])

    def summed(column, label, parts):
        chosen = rows[rows[column].isin(parts)].assign(**{column: label})
        return chosen.groupby(labels, as_index=False, sort=False).sum()

    for column in rng.permutation(labels)[: rng.integers(1, len(labels) + 1)]:
        levels = list(rows[column].unique())
        is_sliced = len(rows) >= 4 * len(levels)  # else only a name makes the proof
        sums = [summed(column, rng.choice(["Total", "99", "TOT"]) if is_sliced else "Total", levels)]
        if len(levels) > 4 and len(rows) >= 12 * len(levels):
            sums += [summed(column, "upper", levels[1:4]), summed(column, "lower", levels[2:])]
        rows = pd.concat([*sums, rows] if rng.random() < 0.5 else [rows, *sums])
    return rows.sample(frac=1, random_state=rng) if rng.random() < 0.3 else rows


def published(rows, rng):
    """Long under some name for the count, or wide."""
    labels = list(rows.columns[:-1])
    if rng.random() < 0.3:
        return rows.pivot_table("n", labels[:-1], labels[-1], "sum", sort=False).add_prefix("is ").reset_index()
    return rows.rename(columns={"n": rng.choice(["n", "count", "value", "OBS_VALUE", "Personen", "Antall"])})


def random_records(rng):
    size = rng.choice([30, 150, 600])
    homes = np.sort(rng.integers(size // 2, size=size))
    numbers = pd.Series(homes).groupby(homes).cumcount() + 1
    possible = {
        rng.choice(["SERIAL", "hh", "dwelling"]): 1000 + 7 * homes,
        rng.choice(["PERNUM", "member", "nr"]): numbers,
        rng.choice(["id", "key", "code"]): rng.permutation(size) + 1,
        "age": rng.integers(90, size=size),
        rng.choice(["educ", "value", "n", "persons"]): rng.choice(rng.integers(100, 400, 30), size),
        rng.choice(["income", "x1", "total"]): rng.lognormal(9, 1, size).round(),
        "spending": rng.choice(["", "", "little", "much"], size),
        "weight": rng.uniform(20, 90, size).round(rng.integers(3)),
    }
    chosen = {name: column for name, column in possible.items() if rng.random() < 0.55}
    return pd.DataFrame(chosen | {"sex": rng.integers(1, 3, size)})


def counted(frame, folder):
    frame.to_csv(folder / "t.csv", index=False)
    started = starter(str(folder / "t.csv"), {})
    table = table_of(started.text)
    assert f"counts {table.total:,.0f} people" in started.ending
    assert "level-of-totals" not in [notice.code for notice in table.notices]
    return round(table.total)


@pytest.mark.parametrize("seed", range(20))
def test_each_person_of_a_table_is_counted_once_with_totals_or_without(seed, tmp_path):
    rng = np.random.default_rng(seed)
    rows = random_table(rng)
    assert counted(published(rows, rng), tmp_path) == rows.n.sum()
    assert counted(published(with_totals(rows, rng), rng), tmp_path) == rows.n.sum()


@pytest.mark.parametrize("seed", range(20))
def test_each_record_is_counted_once(seed, tmp_path):
    records = random_records(np.random.default_rng(seed))
    assert counted(records, tmp_path) == len(records)
