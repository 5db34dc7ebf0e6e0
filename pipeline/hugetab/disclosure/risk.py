"""The risk of a sample, under a fit or under a model chosen for the purpose."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hugetab.disclosure import choice, notices
from hugetab.disclosure.fractions import Sampling, sampling_of
from hugetab.disclosure.measures import Assessment, Rates, assess
from hugetab.disclosure.records import Weighted, mean_risks, record_risks
from hugetab.disclosure.result import Risk
from hugetab.errors import InputError
from hugetab.fitting.inference import draws
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.tables.cells import Cells
from hugetab.tables.rows import Submit
from hugetab.tables.table import Table

BOUNDS = np.array([0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 0.8, 1])
SUITABLE = 2.0  # the bias statistic is about standard normal under a model that suits the purpose


def _census(cells: Cells) -> Array:
    """The records, the sample uniques, and the cells whose count is no whole number."""
    units = cells.units
    return np.array([units.sum(), np.sum(np.round(units) == 1), np.sum(np.abs(units - np.round(units)) > 1e-6)])


def _bands(models: Weighted, cells: Cells) -> Array:
    uniques = cells.take(np.round(cells.units) == 1)
    risks = [mean_risks(models, block.codes(), np.ones(len(block)), block.counts)[1] for block in uniques.blocks()]
    return np.histogram(np.minimum(np.concatenate([np.zeros(0), *risks]), 1), BOUNDS)[0]


def _sampling(table: Table, records: float, population: float | None) -> Sampling:
    if population is None and not (table.survey and table.population and table.population > records * (1 + 1e-9)):
        raise InputError(
            "risk needs the size of the population, and there are no weights that sum to it. Set `population`."
        )
    size = population or table.population or 0.0
    if size < records:
        raise InputError(f"population: {size:,.0f} is less than the {records:,.0f} records. Correct it.")
    return sampling_of(table, records, size)


def _doubts(table: Table, assessment: Assessment, is_chosen: bool) -> Iterator[Notice]:
    if abs(statistic := float(assessment.statistics[0])) > SUITABLE:
        yield notices.risk_model_unsuited(statistic, is_chosen)
    if table.survey and (table.survey.strata or table.survey.replicates):
        yield notices.risk_ignores_design()


def _row(table: Table, tried: choice.Tried, weight: float) -> dict[str, object]:
    (tau1, tau2), added = tried.assessment.risks, "*".join(table.domain.named(tried.added))
    return {"scaled": added, "tau1": tau1, "tau2": tau2, "bias_z": tried.assessment.statistics[0], "weight": weight}


def risk(fit: Fit, population: float | None, is_chosen: bool, submit: Submit, seed: int) -> Risk:
    fitted, table = fit.fitted, fit.data("risk")
    if not table.domain.complete or table.copies:
        raise InputError(
            "risk is about the keys as they are released, so it takes no gaps to be modelled, latent variables or "
            "imputed copies. Use missing: level or drop."
        )
    records, uniques, fractional = table.reduce(_census)
    if fractional:
        raise InputError("risk counts records, and some counts are not whole. If they are weights, use input.weight.")
    sampling, frames, doubts = _sampling(table, float(records), population), {}, list[Notice]()
    bounds = {}
    if is_chosen:
        path = choice.forward_path(table, fitted.known, sampling, seed)
        chosen = choice.balanced(path)
        models, model = [(weight, tried.rates) for weight, tried in chosen], path[-1].model
        assessment = Assessment(*np.sum([weight * np.array(tried.assessment) for weight, tried in chosen], axis=0))
        bounds = dict(zip(("tau1_upper", "tau2_upper"), np.minimum(choice.upper_bounds(path), uniques), strict=True))
        weights = [0.0] * (len(path) - len(chosen)) + [weight for weight, _ in chosen]
        frames["path"] = pd.DataFrame([_row(table, *pair) for pair in zip(path, weights, strict=True)])
    else:
        total, model = draws.total_of(fitted, seed), fitted.model
        models = [(1.0, Rates(table.domain.shape, fitted.factors, total.log, sampling))]
        assessment = assess(table, models[0][1], fitted.inference(seed), seed)
        doubts += [*total.notices, *[notices.risk_not_converged()] * (not fit.converged)]
    bands = {"from": BOUNDS[:-1], "to": BOUNDS[1:], "sample_uniques": table.reduce(partial(_bands, models))}
    summary = {
        "keys": table.domain.names,
        "model": model.named(table.domain.names),
        "records": round(records),
        "population": sampling.population,
        "sample_uniques": int(uniques),
        **dict(zip(("tau1", "tau2"), assessment.risks, strict=True)),
        **bounds,
        **dict(zip(("tau1_bias_z", "tau2_bias_z"), assessment.statistics, strict=True)),
    }
    risks = record_risks(table, models, submit)
    if fit.table and fit.table.records:
        risks = replace(risks, template=fit.table.records.template)
    return Risk(
        summary=summary,
        frames={"bands": pd.DataFrame(bands), **frames},
        datasets={"risks": risks},
        notices=(*doubts, *_doubts(table, assessment, is_chosen)),
    )
