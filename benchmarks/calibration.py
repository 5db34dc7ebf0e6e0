"""Whether intervals cover and tests hold their size. Usage: python benchmarks/calibration.py [SETTING ...]

Y depends on X, and U and V on nothing. Each setting draws some 2,000 records from that truth in its own way.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr, stdtrit

import harness  # noqa: F401  (quietens the log)
import hugetab

REPLICATES, WITH_GAPS, IMPUTED = 500, 200, 150
PSUS, RECORDS = 50, 2000
CHANCES = np.array([0.2, 0.4, 0.7])  # of Y = 1, given X
NAMES = list("XYUV")
Random = np.random.Generator


def population(rng: Random, records: int = RECORDS, correlation: float = 0.0) -> pd.DataFrame:
    """Within a PSU each variable's hidden normal has this correlation, which leaves the joint distribution as it is."""
    psu = np.arange(records) % PSUS
    shared, own = rng.normal(size=(4, PSUS))[:, psu], rng.normal(size=(4, records))
    x, y, u, v = ndtr(correlation**0.5 * shared + (1 - correlation) ** 0.5 * own)
    x, u, v = (3 * x).astype(int), (2 * u).astype(int), (3 * v).astype(int)
    return pd.DataFrame({"X": x, "Y": 1 * (y < CHANCES[x]), "U": u, "V": v, "psu": psu, "stratum": psu % 5, "w": 1.0})


def unequally(rng: Random, rows: pd.DataFrame) -> pd.DataFrame:
    chances = np.where(rows["Y"] == 1, 0.9, 0.3) * np.where(rows["U"] == 1, 1, 0.6)
    return rows.assign(w=1 / chances)[rng.random(len(rows)) < chances]


def with_gaps(rng: Random, rows: pd.DataFrame, label: str | None = None) -> pd.DataFrame:
    """Y is missing more often for some X; U and V are missing at random, or V is coarse."""
    rows, chances = rows.astype(dict.fromkeys(NAMES, str)), rng.random((3, len(rows)))
    rows["Y"] = rows["Y"].mask(chances[0] < np.where(rows["X"] == "0", 0.5, 0.2))
    rows["U"] = rows["U"].mask(chances[1] < 0.3)
    rows["V"] = (
        rows["V"].mask((chances[2] < 0.7) & (rows["V"] != "2"), label) if label else rows["V"].mask(chances[2] < 0.3)
    )
    return rows


def _clustered(rng: Random) -> pd.DataFrame:
    return unequally(rng, population(rng, 2 * RECORDS, 0.3))


def _jackknife(rng: Random) -> hugetab.Table:
    rows = _clustered(rng)
    rows = rows.assign(**{f"r{k}": rows["w"] * (rows["psu"] != k) * PSUS / (PSUS - 1) for k in range(PSUS)})
    return hugetab.tabulate(rows, NAMES, weight="w", replicates="r*", replicate_type="jk1")


def _gaps(rng: Random) -> hugetab.Table:
    return hugetab.tabulate(with_gaps(rng, population(rng)), NAMES, missing="model")


def _coarse(rng: Random) -> hugetab.Table:
    variables = {"X": {}, "Y": {}, "U": {}, "V": {"coarse": {"low": ["0", "1"]}}}
    return hugetab.tabulate(with_gaps(rng, population(rng), "low"), variables, missing="model")


def _clustered_gaps(rng: Random) -> hugetab.Table:
    return hugetab.tabulate(with_gaps(rng, _clustered(rng)), NAMES, missing="model", weight="w", psu="psu")


def _imputed(source: hugetab.Table | hugetab.Fit, rng: Random) -> hugetab.Table:
    return hugetab.impute(source, copies=5, seed=int(rng.integers(1 << 30))).table


SETTINGS: dict[str, Callable[[Random], hugetab.Table]] = {
    "simple": lambda rng: hugetab.tabulate(population(rng), NAMES),
    "weights": lambda rng: hugetab.tabulate(unequally(rng, population(rng, 2 * RECORDS)), NAMES, weight="w"),
    "clusters": lambda rng: hugetab.tabulate(_clustered(rng), NAMES, weight="w", strata="stratum", psu="psu"),
    "jackknife": _jackknife,
    "domain": lambda rng: hugetab.tabulate(_clustered(rng), NAMES, weight="w", psu="psu", where={"stratum": [0, 1]}),
    "gaps": _gaps,
    "coarse": _coarse,
    "clusters-gaps": _clustered_gaps,
    "gaps-chained": lambda rng: _imputed(_gaps(rng), rng),
    "coarse-chained": lambda rng: _imputed(_coarse(rng), rng),
    "clusters-chained": lambda rng: _imputed(_clustered_gaps(rng), rng),
    "clusters-model": lambda rng: _imputed(hugetab.fit(_clustered_gaps(rng), ".^2"), rng),
}


def outcomes(setting: str, seed: int) -> dict[str, float]:
    table = SETTINGS[setting](np.random.default_rng(seed))
    true, larger = (hugetab.fit(table, model) for model in ("X*Y + U + V", "X*Y + U*V"))
    cells, slope = hugetab.estimate(true, "Y | X").probabilities[1::2], true.coefficients.iloc[-1]
    limit = stdtrit(slope.get("df", true.summary.get("design_df", np.inf)), 0.975)
    p_value = hugetab.compare(true, larger).tests[0]["p_value"]
    return {
        "probability": ((cells["lower"] <= CHANCES) & (cells["upper"] >= CHANCES)).mean(),
        "coefficient": abs(slope["estimate"] - np.ptp(logit(CHANCES))) <= limit * slope["se"],
        "compare": np.nan if p_value is None else p_value < 0.05,
        "test of fit": np.nan if true.p_value is None else true.p_value < 0.05,
        "false edge": any(edge != ["X", "Y"] for edge in hugetab.search(table).edges),
    }


if __name__ == "__main__":
    print("| setting | probability | coefficient | compare | test of fit | false edge |\n|---|---|---|---|---|---|")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for setting in sys.argv[1:] or SETTINGS:
            count = (
                IMPUTED
                if setting.endswith(("chained", "model"))
                else WITH_GAPS
                if setting.endswith(("gaps", "coarse"))
                else REPLICATES
            )
            shares = pd.DataFrame(pool.map(outcomes, [setting] * count, range(count), chunksize=20), dtype=float).mean()
            print(f"| {setting} |", *("– |" if np.isnan(x) else f"{100 * x:.1f} |" for x in shares), flush=True)
