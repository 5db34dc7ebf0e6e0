"""Coefficients in the user's coding. One that does not exist is left empty, whatever number the solver stopped at."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from hugetab.fitting.problem import Problem, Solution
from hugetab.kernels import Array
from hugetab.models.coding import Piece
from hugetab.models.factor import Factor, sum_out
from hugetab.models.model import Model

MOST_LISTED = 5_000_000
MOST_TERMS = 100_000


def can_list(shape: Sequence[int], model: Model) -> bool:
    entries = sum(math.prod(shape[v] + 1 for v in scope) for scope in model.generators)
    return entries <= MOST_LISTED and sum(2 ** len(scope) for scope in model.generators) <= MOST_TERMS


def _closed_form_variances(problem: Problem) -> Array:
    """The cliques' saturated variances less the separators' (Lauritzen, 1996, section 4.4)."""
    counts, parts = dict(zip(problem.model.generators, problem.margins, strict=True)), []
    with np.errstate(divide="ignore"):
        for number, (clique, separator) in enumerate(zip(problem.tree.cliques, problem.tree.separators, strict=True)):
            parts.append(Factor(clique, 1 / counts[clique]))
            if number:
                parts.append(Factor(separator, -1 / sum_out(counts[clique], clique, separator)))
    squares = problem.coding.contrasts(parts, squared=True)
    return np.where(np.isfinite(squares), squares, np.nan)


def estimates_and_errors(
    problem: Problem, solution: Solution, effects: Sequence[Factor], effect: float
) -> tuple[Array, Array]:
    """`effects` sum to the log expected count, and `effect` is the design effect."""
    coding = problem.coding
    estimates = coding.contrasts([Factor(factor.scope, factor.finite) for factor in effects])
    if solution.errors is not None:
        squares = solution.errors.of_coefficients(coding, problem.design)
    elif problem.has_closed_form and problem.table.domain.complete:
        squares = effect * _closed_form_variances(problem)
    else:
        touched = coding.contrasts([zero for zero in solution.zeros if zero.scope in problem.model], squared=True)
        return np.where(np.isfinite(touched) & coding.in_use, estimates, np.nan), np.full(len(estimates), np.nan)
    squares = np.where(coding.in_use, squares, np.nan)
    return np.where(np.isnan(squares), np.nan, estimates), np.sqrt(squares)


def error_df(design_df: float | None, draws: int | None) -> float | None:
    """Of a standard error that rests on so many PSUs and so many drawn errors (Satterthwaite, 1946)."""
    if design_df and draws:
        return 1 / (1 / design_df + 1 / draws)
    return design_df or draws


def frame(names: Array, estimates: Array, errors: Array, df: float | Array | None = None) -> pd.DataFrame:
    z = np.divide(estimates, errors, out=np.full(len(errors), np.nan), where=errors > 1e-12)
    p_values = 2 * (special.ndtr(-np.abs(z)) if df is None else special.stdtr(df, -np.abs(z)))
    return pd.DataFrame({"term": names, "estimate": estimates, "se": errors, "z": z, "p_value": p_values})


def logistic(pieces: Sequence[Sequence[Piece]], given: Sequence[int], coefficients: pd.DataFrame) -> pd.DataFrame:
    """The terms of a conditional model that hold a response: its (multinomial) logistic regression on the rest."""
    conditions = set(given)
    responses = [":".join(x.text for x in name if not conditions.issuperset(x.variables)) for name in pieces]
    terms = [":".join(x.text for x in name if conditions.issuperset(x.variables)) or "(Intercept)" for name in pieces]
    regression = coefficients.assign(response=responses, term=terms)[list(map(bool, responses))]
    return regression[["response", "term", "estimate", "se", "z", "p_value"]].reset_index(drop=True)
