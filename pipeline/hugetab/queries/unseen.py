"""The units that no list holds: what a model puts in its structural zeros (Fienberg, 1972)."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from hugetab.errors import InputError
from hugetab.fitting.inference import probabilities
from hugetab.fitting.problem import unused_levels
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.factor import Factor, structural_zeros
from hugetab.models.formula import Query
from hugetab.models.junction.beliefs import calibrate, require_exact
from hugetab.models.potentials import Potentials
from hugetab.models.standard_errors import Covariance
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.queries import notices
from hugetab.tables.frames import cell_frame, grid


def _refuse_unsuited(fit: Fit, query: Query) -> None:
    domain, options = fit.fitted.domain, fit.fitted.options
    obstacles = {
        "a survey's weights or design": "design_effect" in fit.summary,
        "gaps, latent variables or imputed copies": not domain.complete or "copies" in fit.summary,
        "a prior, which would decide the answer": options.has_proper_prior or bool(options.nuggets),
        "an offset": bool(options.offset) or any(factor.finite.any() for factor in fit.fitted.known),
        "engine: pseudo, or a bootstrap": fit.engine == "pseudo" or bool(options.bootstrap),
        "a fit too large for a covariance": bool(domain.zeros) and not isinstance(fit.errors, Covariance),
    }
    if obstacle := next((name for name, holds in obstacles.items() if holds), None):
        raise InputError(f"`unseen` does not go with {obstacle}. Fit the plain counts.")
    if not domain.zeros:
        raise InputError("`unseen` needs the cell that no list can hold. Declare it under structural_zeros.")
    if absent := sorted({v for block in domain.zeros for v, _ in block} - set(query.scope)):
        raise InputError(f"`unseen` needs every variable of structural_zeros in `of`. Add {domain.names[absent[0]]}.")
    require_exact(fit.fitted.tree, "`unseen`", "Fit a smaller model.")


def _with_errors(fit: Fit, counts: Array, gradients: Array, level: float) -> dict[str, Array]:
    """`gradients` are of the counts' logarithms. A count varies about its mean too, which adds 1 / m to the variance
    of its logarithm. The interval is the lognormal one of Chao (1987)."""
    relative = np.hypot(probabilities.errors(fit, gradients), counts**-0.5)
    counts = np.where(np.isnan(relative), np.nan, counts)
    factor = np.exp(special.ndtri((1 + level) / 2) * np.sqrt(np.log1p(relative**2)))
    return {"unseen": counts, "se": counts * relative, "lower": counts / factor, "upper": counts * factor}


def unseen(fit: Fit, query: Query, level: float) -> tuple[pd.DataFrame, dict[str, Json], list[Notice]]:
    _refuse_unsuited(fit, query)
    fitted, domain, order = fit.fitted, fit.fitted.domain, query.given + query.asked
    # Where the data has no say, the effects may be anything. A count that depends on those is found out by its error.
    effects = [Factor(effect.scope, effect.finite) for effect in fitted.effects]
    extended = replace(fitted, effects=effects, known=[], zeros=unused_levels(fitted.one_way))
    margin = probabilities.margin(replace(fit, fitted=extended), order)
    assert margin.gradients is not None
    cells = grid(tuple(domain.shape[v] for v in order))
    codes = np.zeros((len(domain), cells.shape[1]), np.int32)
    codes[list(order)] = cells
    is_hidden = np.isinf(Potentials.of(domain.shape, structural_zeros(domain))(codes)) & (margin.probabilities > 0)
    if not is_hidden.any():
        raise InputError("Every structural zero has a level that never occurs, so `unseen` has nothing to go by.")
    counts = margin.probabilities[is_hidden] * math.exp(calibrate(extended.tree, extended.factors).log_total)
    gradients = margin.gradients[is_hidden]
    frame = cell_frame(domain, order, cells[:, is_hidden], **_with_errors(fit, counts, gradients, level))
    whole = _with_errors(fit, counts.sum(keepdims=True), (counts @ gradients / counts.sum())[None], level)
    is_known = not frame.iloc[:, -1].isna().any()
    total, se, lower, upper = (float(values[0]) if is_known else math.nan for values in whole.values())
    sizes = {"": fit.total + total, "_se": se, "_lower": fit.total + lower, "_upper": fit.total + upper}
    summary = {f"population_size{key}": value if is_known else None for key, value in sizes.items()}
    return frame, summary, [notices.unseen_rests_on_model() if is_known else notices.unseen_undetermined()]
