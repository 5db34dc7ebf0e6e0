"""Saves one result of each kind that `583cabc` added. It was run once, with that release, to make results.tar.gz."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import hugetab


def tangled_rows():
    """So many answers that no junction tree holds all their pairs."""
    rng = np.random.default_rng(0)
    trait = rng.normal(size=(400, 1))
    return pd.DataFrame((trait + 2 * rng.normal(size=(400, 28)) > 0) * 1, columns=[f"q{v}" for v in range(28)])


def results(published):
    students = hugetab.tabulate(published / "students.csv", variables=["sex", "school", "agree", "subject", "plans"])
    schooling = hugetab.tabulate(published / "schooling_age.csv", count="count")
    survey = hugetab.tabulate(published / "simulated_survey.csv", weight="weight", strata="stratum", psu="psu")
    crime = hugetab.tabulate(published / "crime.csv", count="count", missing="model")
    never = {"serum": "no", "hospital": "no", "survey": "no"}
    lists = hugetab.tabulate(published / "hepatitis_lists.csv", count="count", structural_zeros=[never])
    tangled = hugetab.tabulate(tangled_rows())
    numbers = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)).cumsum(axis=1), columns=list("xyz"))
    pairs = hugetab.fit(students, ".^2")
    return {
        "smoothed": hugetab.fit(students, ".^2", smooth="auto"),
        "smoothed_search": hugetab.search(students, smooth="auto"),
        "smoothed_tangled": hugetab.fit(tangled, ".^2", smooth="auto"),
        "sampled_tangled": hugetab.fit(tangled, ".^2"),
        "scores": hugetab.fit(schooling, "schooling + age + linear(schooling):linear(age)"),
        "symmetry": hugetab.fit(hugetab.tabulate(tangled_rows()[["q0", "q1"]]), "symmetric(q0, q1)"),
        "survey": hugetab.fit(survey, "tenure*car + car*age"),
        "pooled": hugetab.fit(hugetab.impute(crime, copies=2).table, "V1*V2"),
        "unseen": hugetab.estimate(hugetab.fit(lists, "."), "serum + hospital + survey", unseen=True),
        "score": hugetab.score(pairs, published / "students.csv"),
        "risk": hugetab.risk(pairs, population=20_000),
        "gaussian": hugetab.gaussian(numbers),
    }


def first_probabilities(fit):
    first, second = (variable.name for variable in fit.nodes[:2])
    return hugetab.estimate(fit, f"{second} | {first}").probabilities[["probability", "se"]].head(4).to_dict("list")


def write(published, folder):
    answers = {}
    for name, result in results(published).items():
        hugetab.save(result, folder / name)
        answers[name] = {"summary": result.summary, "warnings": result.warnings}
        if isinstance(result, hugetab.Fit):
            answers[name]["estimate"] = first_probabilities(result)
    Path(folder, "answers.json").write_text(json.dumps(answers, default=lambda value: value.tolist()))
