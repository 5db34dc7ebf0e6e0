"""Combining what is estimated on each copy of a multiple imputation."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hugetab.errors import InputError
from hugetab.fitting import notices
from hugetab.fitting.inference import coefficients
from hugetab.fitting.result import POOLED_COEFFICIENTS, Fit
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.plain import Json
from hugetab.surveys.variance import design_df


class Pooled(NamedTuple):
    estimate: Array
    se: Array
    df: Array
    missing_information: Array

    def frame(self, terms: Array) -> pd.DataFrame:
        usual = coefficients.frame(terms, self.estimate, self.se, self.df)
        return usual.assign(df=self.df, missing_information=self.missing_information)


def rubin(estimates: Array, errors: Array, complete_df: float | None = None) -> Pooled:
    """Rubin's rules (1987), with the degrees of freedom of Barnard and Rubin (1999). For m copies,

        T = W + (1 + 1 / m) B,      λ = (1 + 1 / m) B / T,
        1 / df = λ² / (m − 1) + 1 / [ν (1 − λ) (ν + 1) / (ν + 3)],

    W being the mean variance within copies, B the variance between them, and ν `complete_df`. Both arrays are
    copies x quantities. What is absent from any copy is absent from the result.
    """
    copies = len(estimates)
    between = (1 + 1 / copies) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    share = ratio(between, total)
    inverse_df = share**2 / (copies - 1)
    with np.errstate(divide="ignore"):
        if complete_df is not None:
            inverse_df = inverse_df + 1 / ((complete_df + 1) / (complete_df + 3) * complete_df * (1 - share))
        df = 1 / inverse_df
    return Pooled(estimates.mean(axis=0), np.sqrt(total), df, share + 2 * (1 - share) / (df + 3))


def complete_df(fit: Fit) -> float:
    """The degrees of freedom that the data would have had with no gaps."""
    assert fit.table is not None
    parameters = fit.free_parameters if fit.fitted.strengths else min(fit.parameters, 10**18)
    df = coefficients.error_df(design_df(fit.table), fit.summary.get("error_draws"))
    return df or max(fit.table.total - parameters - 1, 1)


class CopyFit(NamedTuple):
    """All that pooling needs of the fit to one copy."""

    summary: Mapping[str, Json]
    frames: dict[str, pd.DataFrame]
    covariance: Array | None

    @staticmethod
    def of(fit: Fit) -> "CopyFit":
        frames = {name: fit.frames[name] for name in ("coefficients", "logistic") if name in fit.frames}
        with suppress(InputError):
            if len(fit.coefficients) <= POOLED_COEFFICIENTS:
                return CopyFit(fit.summary, frames, fit.covariance.to_numpy())
        return CopyFit(fit.summary, frames, None)


def _column(copies: Sequence[CopyFit], frame: str, column: str) -> Array:
    return np.array([copy.frames[frame][column] for copy in copies])


def _pooled_covariance(copies: Sequence[CopyFit]) -> Array | None:
    """T, as a matrix."""
    within = [copy.covariance for copy in copies if copy.covariance is not None]
    if len(within) < len(copies):
        return None
    between = np.cov(_column(copies, "coefficients", "estimate"), rowvar=False)
    return sum(within) / len(within) + (1 + 1 / len(copies)) * between


def _average(copies: Sequence[CopyFit], key: str) -> float | None:
    values = [copy.summary[key] for copy in copies]
    return None if None in values else float(np.mean(values))


def pool_fits(mean: Fit, copies: Sequence[CopyFit]) -> Fit:
    """The model itself is that of the mean table; coefficients and their errors are pooled over the copies."""
    frames, doubts, df = dict(mean.frames), list(mean.notices), complete_df(mean)
    for name, first in copies[0].frames.items():
        pooled = rubin(_column(copies, name, "estimate"), _column(copies, name, "se"), df).frame(first["term"])
        frames[name] = pd.concat([first[["response"]], pooled], axis=1) if "response" in first else pooled
    if lost := int((frames["coefficients"]["estimate"].isna() & mean.coefficients["estimate"].notna()).sum()):
        doubts.append(notices.coefficients_empty_in_a_copy(lost))
    have_converged = all(copy.summary["converged"] for copy in copies)
    if mean.converged and not have_converged:
        doubts.append(notices.copy_not_converged())
    summary = dict(mean.summary) | {
        "copies": len(copies),
        "converged": mean.converged and have_converged,
        "loglik_copies": _average(copies, "loglik"),
        "deviance": _average(copies, "deviance"),
        "pearson": _average(copies, "pearson"),
        "p_value": None,  # a test on completed data would count the imputations as observed; see `compare`
    }
    return replace(
        mean,
        summary=summary,
        frames=frames,
        notices=tuple(doubts),
        stored_errors=None,
        pooled_covariance=_pooled_covariance(copies),
    )
