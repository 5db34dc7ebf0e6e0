"""Estimates that do not take a model for true: what it leaves out of a table comes in, under the smoothing prior."""

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting.fit import fit_problem
from hugetab.fitting.inference import probabilities
from hugetab.fitting.inference.sparseness import beyond_terms
from hugetab.fitting.inference.support import possible_in
from hugetab.fitting.options import EngineOptions
from hugetab.fitting.problem import Problem
from hugetab.fitting.result import Fit
from hugetab.models.factor import Factor, forbid, structural_zeros, zeros_of
from hugetab.models.model import Model
from hugetab.models.terms import maximal
from hugetab.tables.domain import Scope
from hugetab.tables.table import Table


def _induced(fit: Fit, scope: Scope, seed: int) -> Factor:
    """The part of a fit's margin that comes from other variables, scores or offsets, and not from its own terms."""
    shares = probabilities.margin(fit, scope, seed).probabilities.reshape([fit.fitted.domain.shape[v] for v in scope])
    own = maximal([k for k, v in enumerate(scope) if v in generator] for generator in fit.fitted.model.matched)
    logs = beyond_terms(np.log(np.where(shares > 0, shares, 1.0)), shares, own or [()])
    return Factor(tuple(range(len(scope))), np.where(shares > 0, logs, 0.0))


def smoothed_fit(table: Table, fit: Fit | None, scope: Scope, seed: int) -> Fit:
    """Of the saturated model of the scope, about what the fit induces there. It may leave the other variables out."""
    options, everything = EngineOptions(smooth="auto", seed=seed), tuple(range(len(scope)))
    if any(table.domain[v].latent for v in scope):
        raise InputError("`shrink` needs the data's own table, and a latent variable has none. Leave one of them out.")
    if fit and any(table.domain[v].coarse for v in scope):  # whether an answer is missing may depend on the others
        if table.domain.has_latent:
            raise InputError("`shrink` does not go with both gaps and a latent variable. Estimate from the table.")
        return fit_problem(Problem(table, fit.fitted.model.hull.add([scope]), options, fit.fitted.known))
    impossible = ~possible_in(table.domain.shape, fit.fitted.known if fit else structural_zeros(table.domain), scope)
    known = zeros_of([forbid(everything, impossible)]) + ([_induced(fit, scope, seed)] if fit else [])
    return fit_problem(Problem(table.project(scope), Model.of(len(scope), [everything]), options, known))
