"""A user's program, written against the first release. answers.json is what that release printed for it.

Usage: python program.py FOLDER_OF_PUBLISHED_TABLES SCRATCH_FOLDER
"""

import copy
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import hugetab


def refusal(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except hugetab.InputError as error:
        return str(error)


def answers(data, scratch):
    dayton = hugetab.tabulate(data / "dayton.csv", count="count")
    pairs, apart = (
        hugetab.fit(dayton, ".^2", coding="sum"),
        hugetab.fit(table=dayton, model=[["alcohol"], ["cigarette"], ["marijuana"]]),
    )
    berkeley = hugetab.tabulate(str(data / "berkeley_admissions.csv"), ["dept", "gender", "admit"], count="count")
    search = hugetab.search(
        berkeley, criterion="aic", models="decomposable", keep=[("admit", "dept")], name="mine", seed=None
    )
    collapse = hugetab.collapse(berkeley, max_loss=0.05, fixed="gender")
    crime = hugetab.tabulate(pd.read_csv(data / "crime.csv"), count="count", missing="model")
    gaps = hugetab.fit(crime, "V1*V2", warm_start=hugetab.fit(crime, "V1 + V2"))
    posterior = hugetab.posterior(gaps, draws=20, chains=2, burn_in=5, seed=1, of="V2 | V1")
    imputed = hugetab.impute(posterior, copies=10, seed=1)
    (scratch / "exposure.csv").write_text("gender,exposure\nFemale,1\nMale,2\n")
    rates = hugetab.fit(berkeley, "dept + gender", offset=scratch / "exposure.csv")
    boundary = hugetab.fit(hugetab.tabulate(np.array([[0, 4], [3, 9]]), ["A", "B"]), "A*B")
    hugetab.save(pairs, scratch / "pairs")
    loaded = hugetab.load(scratch / "pairs", table=dayton)
    return {
        "table": [dayton.rows, dayton.total, dayton.occupied, dayton.log10_cells, dayton.levels, list(dayton.warnings)],
        "margins": [dayton.margin(["alcohol"]).todense().tolist(), pairs.margin("cigarette").todense().tolist()],
        "fit": [pairs.kind, pairs.deviance, pairs.df, pairs.p_value, pairs.bic, pairs.summary["model_class"]],
        "coefficients": pairs.coefficients[["term", "estimate", "se"]].values.tolist(),
        "independent": [apart.independent("alcohol", "cigarette"), search.independent("admit", "gender", "dept")],
        "absent": [hasattr(pairs, "copies"), getattr(pairs, "design_effect", "none"), "deviance" in dir(pairs)],
        "compare": hugetab.compare({"apart": apart, "pairs": pairs}).tests + hugetab.compare(apart, pairs).tests,
        "search": [search.kind, search.edges, search.aic, len(search.path)],
        "collapse": [collapse.groups, collapse.loss, collapse.table.occupied, collapse.variables],
        "estimate": hugetab.estimate(gaps, "V2 | V1", level=0.9).probabilities.iloc[:, :6].values.tolist(),
        "predict": hugetab.predict(gaps, "V1", pd.DataFrame({"V2": ["no"]})).predictions.to_pandas().values.tolist(),
        "posterior": [list(posterior.samples["probabilities"].shape), posterior.chains, posterior.fit.loglik],
        "impute": [int(imputed.copy_01.to_pandas()["count"].sum()), hugetab.fit(imputed.table, "V1*V2").copies],
        "synthesize": list(hugetab.synthesize(pairs, 30, seed=1).synthetic.to_pandas().shape),
        "pool": hugetab.pool([[1.0], [1.2], [1.4]], [[0.5], [0.5], [0.5]], df=20).values.tolist(),
        "offset": rates.coefficients["estimate"].tolist(),
        "warnings": list(boundary.warnings),
        "load": [loaded.deviance, loaded.table.total, copy.copy(pairs).table.total],
        "figures": sorted(hugetab.figures(pairs)),
        "refusals": [
            refusal(hugetab.search, dayton, criterium="aic"),
            refusal(hugetab.fit, dayton, ".", engine="exakt"),
        ],
    }


if __name__ == "__main__":
    print(json.dumps(answers(*map(Path, sys.argv[1:]))))
