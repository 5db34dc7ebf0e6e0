"""Smoothed models: prediction, synthesis, size, and coverage. Usage: python benchmarks/smoothing.py [JOB ...]"""

from collections.abc import Callable
from itertools import combinations
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import softmax, stdtrit

import hugetab
from harness import main, measure, show, survey
from hugetab.models.factor import Factor
from peers import Work

ITEMS = [
    "AGE_DECADE", "SEX", "HOUSING_TYPE", "OWN_RENT", "MSP", "NPF", "NOC", "EDU", "INDP_CAT", "PINCP_DECILE", "PUMA",
    "HISP", "RAC1P", "DPHY", "DREM", "DEAR", "DEYE", "DVET",
]  # fmt: skip
SEEDS = 5
SHAPE, RING = (8, 5, 6, 4, 7, 3), [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 5), (1, 4)]
REPLICATES = 40


def _years() -> tuple[pd.DataFrame, pd.DataFrame]:
    """2018, and 2019 without the dozen people who have a label that 2018 lacks."""
    people = pd.read_csv(survey("acs_national.csv.gz"), dtype=str, keep_default_na=False)
    old, new = (people.loc[people["YEAR"] == year, ITEMS] for year in ("2018", "2019"))
    return old, new[np.all([new[name].isin(old[name]) for name in ITEMS], axis=0)]


def _boosting() -> Work:
    from sklearn.ensemble import HistGradientBoostingClassifier

    old, new = _years()
    train, test = (rows.astype({name: old[name].astype("category").dtype for name in ITEMS}) for rows in (old, new))

    def work() -> str:
        total = 0.0
        for name in ITEMS:
            model = HistGradientBoostingClassifier(
                learning_rate=0.07, max_iter=120, max_leaf_nodes=10, l2_regularization=10, early_stopping=False
            ).fit(train.drop(columns=name), train[name].cat.codes)
            chances = model.predict_proba(test.drop(columns=name))
            total += np.log(chances[np.arange(len(test)), test[name].cat.codes]).mean()
        return f"pseudo-log-likelihood {total:.3f}"

    return work


def _three_way_distance(first: pd.DataFrame, second: pd.DataFrame) -> float:
    codes = np.column_stack([pd.factorize(column)[0] for _, column in pd.concat([first, second]).items()])
    signed = np.r_[np.full(len(first), 1 / len(first)), np.full(len(second), -1 / len(second))]
    cells = (np.ravel_multi_index(codes[:, triple].T, (32,) * 3) for triple in combinations(range(len(ITEMS)), 3))
    return float(np.mean([np.abs(np.bincount(cell, signed)).sum() / 2 for cell in cells]))


def _synthesis(fit: hugetab.Fit, old: pd.DataFrame, new: pd.DataFrame) -> str:
    made = [hugetab.synthesize(fit, seed=seed).synthetic.to_pandas()[ITEMS].astype(str) for seed in range(SEEDS)]
    distances = [round(_three_way_distance(rows, new), 4) for rows in made]
    copies = np.mean([len(rows.merge(old.drop_duplicates(keep=False))) / len(rows) for rows in made])
    veterans = [int(((rows["AGE_DECADE"] == "0") & (rows["DVET"] != "N")).sum()) for rows in made]
    return f"synthetic: distances {distances}, {copies:.1%} copies, child veterans {veterans}"


def _search() -> Work:
    old, new = _years()

    def work() -> Callable[[], str]:
        fit = hugetab.search(hugetab.tabulate(old), smooth="auto")

        def answer() -> str:
            scored = hugetab.score(fit, new)
            return (
                f"pseudo-log-likelihood {scored.mean_pseudo_loglik:.3f}, log-likelihood {scored.mean_loglik:.3f}, "
                f"{fit.free_parameters:,.0f} of {fit.parameters:,} parameters; {_synthesis(fit, old, new)}"
            )

        return answer

    return work


def acs() -> None:
    """18 census variables, learned on 2018 and scored on 2019; ratio to a boosted classifier for each variable."""
    peer = show("scikit-learn", measure(_boosting, repeats=0))
    show("hugetab", measure(_search, repeats=0), peer)


def _two_factors(levels: int, units: int) -> Work:
    rng = np.random.default_rng(0)
    truth = softmax(rng.normal(size=(levels, 1)) + rng.normal(size=levels) + rng.normal(size=(levels, levels)))
    table = hugetab.tabulate(rng.multinomial(units, truth.ravel()).reshape(truth.shape), ["a", "b"])

    def work() -> str:
        fit = hugetab.fit(table, "a*b", smooth="auto")
        spread = fit.smoothing.set_index("term").loc["a*b", "prior_sd"]
        return f"{fit.parameters:,} parameters, converged {fit.converged}, prior sd {spread:.2f} against a true 1"

    return work


def large() -> None:
    """Two factors with every interaction, errors included."""
    show("300 levels", measure(_two_factors, 300, 100_000, repeats=0))
    show("1,000 levels", measure(_two_factors, 1000, 2_000_000, repeats=0))


def _all_pairs() -> Work:
    table = hugetab.tabulate(survey("gss_imputed_train.csv.gz"))

    def work() -> Callable[[], str]:
        fit = hugetab.fit(table, ".^2", smooth="auto")
        return lambda: f"held-out {hugetab.score(fit, survey('gss_imputed_test.csv.gz')).mean_loglik:.2f}"

    return work


def gss() -> None:
    """All pairs of 70 items, errors included."""
    show("hugetab", measure(_all_pairs, repeats=0))


def _covered(seed: int, engine: str, is_heavy_tailed: bool) -> tuple[float, float]:
    """The shares of the coefficients, and of the cells of a pair that is no edge, whose interval holds the truth."""
    rng, everything = np.random.default_rng(seed), tuple(range(len(SHAPE)))
    draw = (lambda size: rng.standard_t(3, size)) if is_heavy_tailed else rng.standard_normal
    effects = [Factor(edge, 0.6 * draw([SHAPE[v] for v in edge])) for edge in RING]
    truth, names = softmax(sum(effect.spread(everything) for effect in effects)), list("abcdef")
    table = hugetab.tabulate(rng.multinomial(2000, truth.ravel()).reshape(SHAPE), names)
    fit = hugetab.fit(table, [[names[v] for v in edge] for edge in RING], smooth="auto", engine=engine, seed=seed)
    coding, found = fit.problem("coverage").coding, fit.coefficients.iloc[1:]
    misses = np.abs(found["estimate"] - coding.contrasts(effects)[coding.listed][1:]) / found["se"]
    cells, shares = hugetab.estimate(fit, "a*c").probabilities, truth.sum(axis=(1, 3, 4, 5)).ravel()
    limit = stdtrit(fit.summary.get("error_draws", np.inf), 0.975)
    return float((misses <= limit).mean()), float(((cells["lower"] <= shares) & (shares <= cells["upper"])).mean())


def coverage() -> None:
    """Of 95% intervals: 2,000 units in 20,160 cells, on a ring of six variables with a chord."""
    matrix, draws = (
        "hugetab.fitting.engines.smoothed.covariance.MATRIX_CELLS",
        "hugetab.fitting.inference.solves.MOST_DRAWS",
    )
    ways = {"matrix": ("exact", 2500), "16 solves": ("exact", 0), "16 solves, tangled": ("pseudo", 0)}
    for way, (engine, cells) in ways.items():
        for is_heavy_tailed in (False, True):
            with patch(matrix, cells), patch(draws, 16):
                shares = np.mean([_covered(seed, engine, is_heavy_tailed) for seed in range(REPLICATES)], axis=0)
            effects = "t on 3 df" if is_heavy_tailed else "normal"
            print(f"{way}, {effects}: {shares[0]:.1%} of coefficients, {shares[1]:.1%} of probabilities", flush=True)


if __name__ == "__main__":
    main([acs, gss, large, coverage])
