"""Risk in samples from real files, where the truth is known. Usage: python benchmarks/risk.py [JOB ...]"""

import numpy as np
import pandas as pd

import hugetab
from harness import run_jobs, survey

SEEDS = range(100, 108)
FRACTIONS = (0.01, 0.03, 0.1)
HEADING = (
    "| keys | sampled | true τ1 | independence | BIC | chosen | chosen, within 10% | upper bound | it holds |\n"
    "|---|---|---|---|---|---|---|---|---|\n"
)


def _assess(name: str, keys: list[str]) -> None:
    """Each model's figure is its mean τ1 over the mean truth."""
    people = pd.read_csv(survey(name), usecols=keys, dtype=str, keep_default_na=False)
    is_unique = ~people.duplicated(keep=False).to_numpy()
    for fraction in FRACTIONS:
        runs = []
        for seed in SEEDS:
            is_sampled = np.random.default_rng(seed).random(len(people)) < fraction
            table = hugetab.tabulate(people[is_sampled])
            main, best = hugetab.fit(table, "."), hugetab.search(table, models="decomposable")
            risks = [
                hugetab.risk(fit, population=len(people), choose=choose)
                for fit, choose in ((main, False), (best, False), (main, True))
            ]
            runs.append([np.sum(is_unique & is_sampled), *(risk.tau1 for risk in risks), risks[-1].tau1_upper])
        truth, *estimates, upper = np.array(runs).T
        ratios = " | ".join(f"{estimate.mean() / truth.mean():.2f}" for estimate in estimates)
        near = np.sum(np.abs(estimates[-1] / truth - 1) <= 0.1)
        print(
            f"| {', '.join(keys)} | {fraction:.0%} | {truth.mean():.0f} | {ratios} | {near} of {len(SEEDS)} |",
            f"{upper.mean() / truth.mean():.2f} | {np.sum(upper >= truth)} of {len(SEEDS)} |",
            flush=True,
        )


def adult() -> None:
    """48,842 people."""
    _assess("adult.csv.gz", ["age", "sex", "race", "marital-status", "education", "occupation"])


def acs() -> None:
    """54,364 people."""
    _assess("acs_national.csv.gz", ["PUMA", "AGEP", "SEX", "MSP", "RAC1P"])


def work() -> None:
    """The people of the ACS again, on keys that had no part in setting the upper bound."""
    _assess("acs_national.csv.gz", ["AGEP", "EDU", "INDP_CAT", "OWN_RENT", "HISP", "NPF"])


def gss() -> None:
    """10,000 people."""
    _assess("gss_imputed_train.csv.gz", ["partyid", "polviews", "class", "health", "finrela", "happy"])


if __name__ == "__main__":
    run_jobs([adult, acs, work, gss], HEADING)
