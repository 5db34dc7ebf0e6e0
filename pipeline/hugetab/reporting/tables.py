"""The tables and statistics that the page shows of each result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hugetab.fitting.result import Fit
from hugetab.reporting import known_margins, numbers
from hugetab.results import Result
from hugetab.wording import brief

ROWS, WORST_CELLS = 12, 8
MOST_ROWS = 10_000  # of a table that is shown whole, which keeps the page small enough to mail
HIDDEN = "–"
WIDEST_CELL = 8  # variables; a wider cell is somebody's whole record, and too long to read
STATISTICS = {
    "algorithm": "Fitted by", "engine_reason": "Why", "converged": "Converged", "mle_exists": "Estimate exists",
    "identified": "Identified", "parameters": "Parameters", "free_parameters": "Free parameters",
    "loglik": "Log-likelihood", "loglik_se": "Its Monte Carlo error",
    "sampling_deviance": "Deviance lost to sampling", "deviance": "Deviance", "pearson": "Pearson's statistic",
    "df": "Degrees of freedom", "expected_deviance": "Deviance expected by chance, which the p-value goes by",
    "p_value": "p-value", "aic": "AIC", "bic": "BIC", "design_effect": "Design effect",
    "met": "All controls met", "total_miss": "Sum of the misses",
    "no_answer": "Records with no answer", "loss": "Loss", "independence_deviance": "Deviance of independence",
    "plan": "Searched", "plan_reason": "Why so",
    "stopped_by": "Stopped by", "cells": "Cells", "occupied": "Occupied cells", "cells_of_1": "Cells of 1 record",
    "cells_of_2": "Cells of 2 records", "concentration": "Concentration", "greedy_gap": "Greedy's largest excess loss",
    "method": "Method", "acceptance_rate": "Acceptance rate", "rhat": "Worst R-hat",
    "ess": "Least effective sample size", "sampler": "Sampler", "penalty": "Penalty",
    "mean_loglik": "Mean log-likelihood", "mean_pseudo_loglik": "Mean pseudo-log-likelihood",
    "impossible": "Rows given no chance", "sample_uniques": "Sample uniques", "tau1": "Also population uniques (τ1)",
    "tau2": "Correct matches (τ2)", "tau1_bias_z": "Bias statistic of τ1", "tau2_bias_z": "Bias statistic of τ2",
}  # fmt: skip
WHOLE = ("odds_ratios", "local_odds_ratios")  # frames whose every row is shown
TITLES = {
    "empty_blocks": "Large empty blocks: if one is impossible, copy it into structural_zeros",
    "smoothing": "Effective parameters of each term",
    "logistic": "Logistic-regression coefficients",
    "classes": "Class sizes",
    "local_dependence": "Dependence that the classes leave unexplained",
    "edge_probabilities": "Probabilities of edges: good for ranking them, but overconfident",
    "edge_stability": "Share of bootstrap samples that choose each edge",
    "edge_shares": "Share of imputed copies that choose each edge",
    "analysis_of_deviance": "Analysis of deviance",
    "odds_ratios": "Odds ratios against the first levels",
    "local_odds_ratios": "Local odds ratios: each against the levels just before",
    "unseen": "Units that no list holds",
    "partial_correlations": "Partial correlations: the lasso's, and refitted without its penalty",
}


class Span(NamedTuple):
    """An estimate and its interval, in percent of the room for them."""

    lower: int
    point: int
    upper: int


@dataclass(frozen=True)
class Shown:
    title: str
    columns: list[tuple[str, bool]]  # each with whether it is numeric
    rows: list[list[str]]
    note: str
    spans: Sequence[Span | None] = ()  # for each row, if intervals are drawn
    is_stacked: bool = False  # on a phone, each row's name takes a line of its own


def _cell(value: object) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None:
        return ""
    return numbers.number(value) if isinstance(value, int | float) and not isinstance(value, bool) else brief(value)


def _column(name: str, values: pd.Series) -> list[str]:
    if values.dtype.kind != "f":
        return list(map(_cell, values))
    return list(map(numbers.p_value, values)) if name == "p_value" else numbers.column(values)


def _is_numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "fiu" or (values.dtype == object and all(type(value) is int for value in values))


def _show(title: str, frame: pd.DataFrame, file: str | None, most: int = ROWS, of: int | None = None) -> Shown:
    shown = [(str(name), values) for name, values in frame.head(most).items() if values.notna().any()]
    columns = [
        (name.replace("_", " ") if _is_numeric(values) or values.dtype == bool else name, _is_numeric(values))
        for name, values in shown
    ]
    rows = [list(row) for row in zip(*(_column(name, values) for name, values in shown), strict=True)]
    total = len(frame) if of is None else of
    return Shown(
        title, columns, rows, f"{len(rows)} of {total:,} rows; all are in {file}." if file and total > len(rows) else ""
    )


def worst_cells(fit: Fit) -> pd.DataFrame:
    """The residuals, the largest first; none if the fit is perfect."""
    residuals = fit.frames.get("residuals", pd.DataFrame())
    keys = [key for key in ("deviance_residual", "quasi_pearson_residual") if key in residuals.select_dtypes(np.number)]
    if not keys or not residuals[keys[0]].abs().max() > 1e-3:
        return residuals.iloc[:0]
    return residuals.loc[residuals[keys[0]].abs().dropna().round(9).sort_values(ascending=False, kind="stable").index]


def _fit_tables(fit: Fit, name: str) -> Iterator[Shown]:
    if 0 < len(fit.coefficients) <= 40:
        yield _show(f"Coefficients ({fit.coding} coding)", fit.coefficients, None, 40)
    residuals, variables = fit.frames.get("residuals", pd.DataFrame()), len(fit.nodes)
    is_censored = residuals.shape[1] == variables + 2  # then it has only the worst, and no residuals
    worst = residuals if is_censored else worst_cells(fit)
    if len(worst) and variables <= WIDEST_CELL:
        yield _show("Worst-fitting cells", worst, f"{name}/residuals.csv", WORST_CELLS, of=len(residuals))


def _collapse_tables(result: Result, name: str) -> Iterator[Shown]:
    path, groups = (
        result.frames["path"],
        result.frames["recoding"].groupby(["variable", "merged_level"], sort=False)["level"],
    )
    merged = (
        groups.agg(", ".join)[groups.size() > 1]
        .reset_index()
        .rename(columns={"merged_level": "new level", "level": "from"})
    )
    if len(merged):
        yield _show("Merged levels", merged, f"{name}/recoding.csv", 40)
    stop = int(path["step"][path["chosen"]].iloc[0])
    keys = ["step", "variable", "cells", "loss", "df", "share_lost", "cells_of_1", "cells_of_2", "chosen"]
    near = path.iloc[max(stop - ROWS + 4, 0) :].filter(keys)
    yield _show("The path", near, f"{name}/path.csv", of=len(path))
    for variable, losses in list(result.frames["pair_losses"].groupby("variable", sort=False))[:8]:
        levels = list(dict.fromkeys([*losses["first"], *losses["second"]]))
        if len(levels) == 2:  # the path has their one merge
            continue
        if len(levels) > 7:
            yield _show(
                f"Cheapest merges of {variable} at the start",
                losses.nsmallest(5, "loss")[["first", "second", "loss"]],
                f"{name}/pair_losses.csv",
                of=len(losses),
            )
        else:
            table = losses.pivot(index="first", columns="second", values="loss").reindex(
                index=levels[:-1], columns=levels[1:]
            )
            texts = np.reshape(numbers.column(table.to_numpy().ravel()), table.shape).tolist()
            rows = [[label, *row] for label, row in zip(levels, texts, strict=False)]
            yield Shown(
                f"Loss of merging two levels of {variable} at the start",
                [("", False), *((x, True) for x in levels[1:])],
                rows,
                "",
            )


def statistics_of(result: Result) -> list[tuple[str, str]]:
    summary = result.summary
    return [
        (label, numbers.p_value(value) if key == "p_value" else numbers.without_exponents(_cell(value)))
        for key, label in STATISTICS.items()
        if (value := summary.get(key)) is not None
    ]


def tables_of(result: Result, name: str) -> list[Shown]:
    frames = result.frames
    tables = [
        _show(title, frames[key], f"{name}/{key}.csv", MOST_ROWS if key in WHOLE else ROWS)
        for key, title in TITLES.items()
        if len(frames.get(key, ()))
    ]
    if "margins" in frames:
        tables += [_show(title, frame, None, most) for title, frame, most in known_margins.frames_of(result)]
    elif isinstance(result, Fit):
        tables += _fit_tables(result, name)
    elif result.kind == "collapse":
        tables += _collapse_tables(result, name)
    elif result.kind == "risk" and "path" in frames:
        tables.append(
            _show("The last models tried", frames["path"].tail(ROWS), f"{name}/path.csv", of=len(frames["path"]))
        )
    return tables
