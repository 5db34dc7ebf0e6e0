"""An office's recurring jobs on the ACS: synthesis and differences. Usage: python benchmarks/jobs.py [JOB ...]"""

import time
from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

import hugetab
from harness import SCRATCH, run_jobs, survey
from smoothing import ITEMS

SEEDS, SPLITS = 3, 40
LEAF = 5  # the fewest records in a leaf, as in R's synthpop


def _acs(year: str) -> pd.DataFrame:
    people = pd.read_csv(survey("acs_national.csv.gz"), dtype=str, keep_default_na=False)
    return people[people["YEAR"] == year].reset_index(drop=True)


def _cart(real: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Each variable in turn is drawn from the real records in its leaf of a tree on those before it (Reiter, 2005)."""
    from sklearn.tree import DecisionTreeClassifier

    rng, columns = np.random.default_rng(seed), []
    for name in ITEMS:  # a tree may split on any one level, and on the order of those that are numbers
        order = pd.to_numeric(real[name], errors="coerce").fillna(-1)
        columns.append(np.column_stack([pd.get_dummies(real[name]), order]).astype(np.float32))
    donors = [rng.integers(len(real), size=len(real))]
    for v, name in enumerate(ITEMS[1:], 1):
        tree = DecisionTreeClassifier(min_samples_leaf=LEAF, random_state=seed).fit(np.hstack(columns[:v]), real[name])
        leaves = tree.apply(np.hstack(columns[:v]))
        wanted = tree.apply(np.hstack([column[rows] for column, rows in zip(columns, donors, strict=False)]))
        order = np.argsort(leaves)
        first, stop = (np.searchsorted(leaves[order], wanted, side) for side in ("left", "right"))
        donors.append(order[rng.integers(first, stop)])
    return pd.DataFrame({name: real[name].to_numpy()[rows] for name, rows in zip(ITEMS, donors, strict=True)})


def _distance(real: pd.DataFrame, rows: pd.DataFrame, order: int) -> float:
    codes = np.column_stack([pd.factorize(column)[0] for _, column in pd.concat([real, rows]).items()])
    signed = np.r_[np.full(len(real), 1 / len(real)), np.full(len(rows), -1 / len(rows))]
    cells = (np.ravel_multi_index(codes[:, v].T, (32,) * order) for v in combinations(range(len(ITEMS)), order))
    return float(np.mean([np.abs(np.bincount(cell, signed)).sum() / 2 for cell in cells]))


def _judge(name: str, real: pd.DataFrame, draw: Callable[[int], pd.DataFrame], seeds: int, fitting: float = 0) -> None:
    """By pandas alone, so that every contender is measured alike."""
    uniques, start = real.drop_duplicates(keep=False), time.process_time()
    sets = [draw(seed)[ITEMS].astype(str) for seed in range(seeds)]
    seconds = fitting + (time.process_time() - start) / seeds
    two, three = (np.mean([_distance(real, rows, order) for rows in sets]) for order in (2, 3))
    copied = np.mean([len(uniques.merge(rows.drop_duplicates())) / len(uniques) for rows in sets])
    broken = max(int(((rows["MSP"] == "N") != (rows["PINCP_DECILE"] == "N")).sum()) for rows in sets)
    print(f"| {name} | {two:.4f} | {three:.4f} | {copied:.1%} | {broken} | {seconds:.0f} |", flush=True)


def _smoothed(real: pd.DataFrame) -> tuple[hugetab.Fit, float]:
    """The model is kept in the scratch folder, with the CPU seconds that it took."""
    table, folder = hugetab.tabulate(real), SCRATCH / f"acs-2019-{hugetab.__version__}"
    if not (folder / "seconds").exists():
        start = time.process_time()
        hugetab.save(hugetab.search(table, smooth="auto"), folder)
        (folder / "seconds").write_text(str(time.process_time() - start))
    return hugetab.load(folder, table=table), float((folder / "seconds").read_text())


def _drawn(fit: hugetab.Fit, is_balanced: bool, seed: int) -> pd.DataFrame:
    return hugetab.synthesize(fit, balanced=is_balanced, seed=seed).synthetic.to_pandas()


def synthesis() -> None:
    """18 variables of 2019, as many rows as there are records."""
    real = _acs("2019")[ITEMS]
    print(
        "| | two-way distance | three-way | uniques copied | rows that break a tie | CPU seconds |\n" + "|---" * 6 + "|"
    )
    _judge("the real records of 2018", real, lambda seed: _acs("2018"), 1)
    _judge("a bootstrap sample", real, lambda seed: real.sample(frac=1, replace=True, random_state=seed), SEEDS)
    _judge("sequential CART", real, lambda seed: _cart(real, seed), SEEDS)
    fit, seconds = _smoothed(real)
    _judge("hugetab", real, partial(_drawn, fit, False), SEEDS, seconds)
    _judge("hugetab, balanced", real, partial(_drawn, fit, True), SEEDS, seconds)


def differences() -> None:
    """The records of 2019 are split into groups at random, so that nothing differs."""
    people = _acs("2019")
    people["cluster"] = people.groupby(["PUMA", "OWN_RENT", "NPF", "AGE_DECADE"]).ngroup()
    ways = {
        "two halves": (len(people), [0.5, 0.5], {}),
        "2,000 records, 9 to 1": (2000, [0.9, 0.1], {}),
        "weighted, six unequal groups": (len(people), np.arange(1, 7) ** 2 / 91, {"weight": "PWGTP"}),
        "weighted clusters of like records": (len(people), [0.6, 0.4], {"weight": "PWGTP", "psu": "cluster"}),
    }
    print("| split | p under 0.05 | under 0.001 | runs with a false finding | CPU seconds a run |\n" + "|---" * 5 + "|")
    for name, (size, shares, design) in ways.items():
        tests, start = [], time.process_time()
        for seed in range(SPLITS):
            rows, rng = people.sample(size, random_state=seed), np.random.default_rng(seed)
            units = rows["cluster"] if "psu" in design else np.arange(size)
            rows["group"] = rng.choice(len(shares), units.max() + 1, p=shares)[units]
            tests.append(hugetab.differences(hugetab.tabulate(rows, [*ITEMS, "group"], **design), "group").differences)
        p_values, false = pd.concat(tests)["p_value"], sum((one["p_adjusted"] < 0.05).any() for one in tests)
        seconds = (time.process_time() - start) / SPLITS
        rates = f"{(p_values < 0.05).mean():.1%} | {(p_values < 0.001).mean():.2%}"
        print(f"| {name} | {rates} | {false} of {SPLITS} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    run_jobs([synthesis, differences])
