"""Whether intervals cover and tests hold their size. Usage: python benchmarks/calibration.py [SETTING ...]

Y depends on X, and U and V on nothing. Each setting draws some 2,000 records from that truth in its own way. The
settings `small-domains` and `numeric` have truths and columns of their own.
"""

import argparse
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr, stdtrit

import hugetab
from harness import survey

REPLICATES, WITH_GAPS, IMPUTED, SEARCHED = 500, 200, 150, 20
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


def _skewed(rng: Random, records: int = RECORDS) -> pd.DataFrame:
    """U has 40 levels and V has 12, most of them rare."""
    shares = {name: np.arange(1, levels + 1) ** -1.5 for name, levels in (("U", 40), ("V", 12))}
    return population(rng, records).assign(**{v: rng.choice(len(p), records, p=p / p.sum()) for v, p in shares.items()})


def _of_clusters(rng: Random) -> hugetab.Table:
    """U and V are the same throughout a PSU."""
    rows = population(rng)
    rows = rows.assign(U=rng.integers(2, size=PSUS)[rows["psu"]], V=rng.integers(3, size=PSUS)[rows["psu"]])
    return hugetab.tabulate(rows, NAMES, weight="w", psu="psu")


def _split(rng: Random) -> hugetab.Table:
    """Nobody is asked both X and V."""
    rows = population(rng).astype(dict.fromkeys(NAMES, str))
    is_first_form = rng.random(len(rows)) < 0.5
    rows = rows.assign(X=rows["X"].where(is_first_form), V=rows["V"].mask(is_first_form))
    return hugetab.tabulate(rows, NAMES, missing="model")


SETTINGS: dict[str, Callable[[Random], hugetab.Table]] = {
    "simple": lambda rng: hugetab.tabulate(population(rng), NAMES),
    "weights": lambda rng: hugetab.tabulate(unequally(rng, population(rng, 2 * RECORDS)), NAMES, weight="w"),
    "clusters": lambda rng: hugetab.tabulate(_clustered(rng), NAMES, weight="w", strata="stratum", psu="psu"),
    "jackknife": _jackknife,
    "domain": lambda rng: hugetab.tabulate(_clustered(rng), NAMES, weight="w", psu="psu", where={"stratum": [0, 1]}),
    "skewed": lambda rng: hugetab.tabulate(_skewed(rng), NAMES),
    "skewed-weights": lambda rng: hugetab.tabulate(unequally(rng, _skewed(rng, 3 * RECORDS)), NAMES, weight="w"),
    "cluster-variables": _of_clusters,
    "split": _split,
    "gaps": _gaps,
    "coarse": _coarse,
    "clusters-gaps": _clustered_gaps,
    "gaps-chained": lambda rng: _imputed(_gaps(rng), rng),
    "coarse-chained": lambda rng: _imputed(_coarse(rng), rng),
    "clusters-chained": lambda rng: _imputed(_clustered_gaps(rng), rng),
    "clusters-model": lambda rng: _imputed(hugetab.fit(_clustered_gaps(rng), ".^2"), rng),
}


def _is_contradicted(estimate: hugetab.Estimate) -> bool:
    return any(notice.code == "data-contradicts-estimates" for notice in estimate.notices)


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
        "false alarm": _is_contradicted(hugetab.estimate(true, "Y | X + U")),
        "false edge": any(edge != ["X", "Y"] for edge in hugetab.search(table).edges),
    }


@cache
def _earners() -> pd.DataFrame:
    columns = ["occupation", "sex", "age", "education", "marital-status", "class"]
    people = pd.read_csv(survey("adult.csv.gz"), usecols=columns, keep_default_na=False)
    ages = pd.cut(people["age"], [0, 24, 34, 44, 54, 64, 99]).astype(str)
    return people.assign(age=ages, income=np.where(people.pop("class").str.startswith(">"), "high", "low"))


def small_domains(seed: int) -> dict[str, float]:
    """Shares of high earners after a default search, in 4,000 records of the Adult file."""
    people, domain = _earners(), ["occupation", "sex", "age"]
    truths = (people["income"] == "high").groupby([people[v] for v in domain]).agg(truth="mean", people="size")
    table = hugetab.tabulate(people.sample(4000, replace=True, random_state=seed))
    fit, of, found = hugetab.search(table), "income | occupation + sex + age", {}
    ways = {"model": hugetab.estimate(fit, of), "shrink": hugetab.estimate(fit, of, shrink=True)}
    for way, estimate in ways.items():
        rows = estimate.probabilities.query("income == 'high'").join(truths, on=domain)
        rows = rows.query("people >= 50 and truth > 0").dropna(subset="direct")
        errors = [np.sqrt(np.mean((rows[column] - rows["truth"]) ** 2)) for column in ("probability", "direct")]
        found[f"{way} covers"] = rows["truth"].between(rows["lower"], rows["upper"]).mean()
        found[f"{way}'s error over direct"] = errors[0] / errors[1]
    return found | {"notice": _is_contradicted(ways["model"])}


def numeric(seed: int) -> dict[str, float]:
    """Intervals for a correlation of 0.6, when the chance of being sampled grows with one of the columns."""
    rng, found = np.random.default_rng(seed), {}
    values = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 40_000)
    for slope in (0, 0.5, 1.1):
        chances = np.minimum(0.03 * np.exp(slope * values[:, 0]), 1)
        rows = pd.DataFrame(values, columns=["a", "b"]).assign(w=1 / chances)[rng.random(len(values)) < chances]
        edge = hugetab.gaussian(rows, weight="w", penalty=0).partial_correlations.iloc[0]
        found[f"covers at a slope of {slope}"] = edge["lower"] <= 0.6 <= edge["upper"]
    return found


JOBS = {name: partial(outcomes, name) for name in SETTINGS} | {"small-domains": small_domains, "numeric": numeric}


def _replicates(setting: str) -> int:
    if setting == "small-domains":
        return SEARCHED
    if setting.endswith(("chained", "model")):
        return IMPUTED
    return WITH_GAPS if setting.endswith(("gaps", "coarse", "split")) else REPLICATES


def _worded(column: pd.Series) -> str:
    """A test that is sometimes withheld says how often it was given."""
    given = "" if column.notna().all() else f" (given in {column.count()})"
    return f"{column.name} {100 * column.mean():.1f}{given}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("settings", nargs="*", default=list(JOBS))
    parser.add_argument("--replicates", type=int)
    parser.add_argument("--workers", type=int)
    asked = parser.parse_args()
    with ProcessPoolExecutor(asked.workers, get_context("spawn")) as pool:
        for setting in asked.settings:
            count = asked.replicates or _replicates(setting)
            found = pd.DataFrame(pool.map(JOBS[setting], range(count), chunksize=10), dtype=float)
            print(f"{setting}, in percent of {count}:", "; ".join(_worded(found[name]) for name in found), flush=True)
