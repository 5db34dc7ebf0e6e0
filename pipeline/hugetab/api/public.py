"""All of `hugetab.__all__` that is slow to import."""

from hugetab.api.handing_over import report, run
from hugetab.api.tools import figures, load, pool, save
from hugetab.api.verbs import (
    calibrate,
    collapse,
    compare,
    differences,
    estimate,
    fit,
    gaussian,
    impute,
    populate,
    posterior,
    predict,
    risk,
    score,
    search,
    synthesize,
    tabulate,
    update,
)
from hugetab.bayes.result import Posterior
from hugetab.collapsing.result import Collapse
from hugetab.continuous.result import Gaussian
from hugetab.controls.results import Calibration, Population
from hugetab.controls.update import Update
from hugetab.disclosure.result import Risk
from hugetab.fitting.result import Fit
from hugetab.groups.result import Differences
from hugetab.imputation.result import Imputation
from hugetab.notices import Notice
from hugetab.queries.results import Comparison, Estimate, Prediction, Score
from hugetab.results import Result
from hugetab.selection.result import Search
from hugetab.synthesis.result import Synthesis
from hugetab.tables.dataset import Dataset
from hugetab.tables.table import Table

__all__ = [
    "Calibration",
    "Collapse",
    "Comparison",
    "Dataset",
    "Differences",
    "Estimate",
    "Fit",
    "Gaussian",
    "Imputation",
    "Notice",
    "Population",
    "Posterior",
    "Prediction",
    "Result",
    "Risk",
    "Score",
    "Search",
    "Synthesis",
    "Table",
    "Update",
    "calibrate",
    "collapse",
    "compare",
    "differences",
    "estimate",
    "figures",
    "fit",
    "gaussian",
    "impute",
    "load",
    "pool",
    "populate",
    "posterior",
    "predict",
    "report",
    "risk",
    "run",
    "save",
    "score",
    "search",
    "synthesize",
    "tabulate",
    "update",
]
