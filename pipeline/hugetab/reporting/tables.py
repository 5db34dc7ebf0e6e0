"""The tables and statistics that the page shows of each result."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hugetab.fitting.result import Fit
from hugetab.plain import Json
from hugetab.reporting import known_margins
from hugetab.reporting.labels import Labels
from hugetab.results import Result
from hugetab.wording import brief

ROWS = 12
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
    "stopped_by": "Stopped by", "cells": "Cells", "occupied": "Occupied cells", "cells_of_1": "Cells of 1 unit",
    "cells_of_2": "Cells of 2 units", "concentration": "Concentration", "greedy_gap": "Greedy's largest excess loss",
    "method": "Method", "acceptance_rate": "Acceptance rate", "rhat": "Worst R-hat",
    "ess": "Least effective sample size", "sampler": "Sampler", "penalty": "Penalty",
    "mean_loglik": "Mean log-likelihood", "mean_pseudo_loglik": "Mean pseudo-log-likelihood",
    "impossible": "Rows given no chance", "sample_uniques": "Sample uniques", "tau1": "Also population uniques (τ1)",
    "tau2": "Correct matches (τ2)", "tau1_bias_z": "Bias statistic of τ1", "tau2_bias_z": "Bias statistic of τ2",
}  # fmt: skip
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
    "probabilities": "Probabilities",
    "odds_ratios": "Odds ratios against the first levels",
    "local_odds_ratios": "Local odds ratios: each against the levels just before",
    "unseen": "Units that no list holds",
    "partial_correlations": "Partial correlations: the lasso's, and refitted without its penalty",
}


@dataclass(frozen=True)
class Shown:
    title: str
    columns: list[tuple[str, bool]]  # each with whether it is numeric
    rows: list[list[str]]
    note: str


def _cell(value: object) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return brief(int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e12 else value)


def _show(title: str, frame: pd.DataFrame, file: str | None, most: int = ROWS, of: int | None = None) -> Shown:
    columns = [
        (
            str(name).replace("_", " ") if frame[name].dtype.kind in "fiub" else str(name),
            frame[name].dtype.kind in "fiu",
        )
        for name in frame
    ]
    rows = [[_cell(value) for value in row] for row in frame.head(most).itertuples(index=False)]
    total = len(frame) if of is None else of
    return Shown(
        title, columns, rows, f"{len(rows)} of {total:,} rows; all are in {file}." if file and total > len(rows) else ""
    )


def _fit_tables(fit: Fit, name: str) -> Iterator[Shown]:
    if 0 < len(fit.coefficients) <= 40:
        yield _show(f"Coefficients ({fit.coding} coding)", fit.coefficients, None, 40)
    residuals = fit.frames.get("residuals")
    key = next(
        (
            c
            for c in ("deviance_residual", "quasi_pearson_residual")
            if residuals is not None and c in residuals.select_dtypes(np.number)
        ),
        None,
    )
    if residuals is not None and key and len(residuals) and residuals[key].abs().max() > 1e-3:
        worst, title = residuals.loc[residuals[key].abs().dropna().nlargest(8).index], "Worst-fitting cells"
        if len(fit.fitted.domain) > WIDEST_CELL:
            worst, title = worst.select_dtypes(np.number), "Worst-fitting cells (their labels are in the file only)"
        yield _show(title, worst, f"{name}/residuals.csv", of=len(residuals))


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
    near = path.iloc[max(stop - ROWS + 4, 0) :][
        ["step", "variable", "cells", "loss", "df", "share_lost", "cells_of_1", "cells_of_2", "chosen"]
    ]
    yield _show("The path", near, f"{name}/path.csv", of=len(path))
    for variable, losses in list(result.frames["pair_losses"].groupby("variable", sort=False))[:8]:
        levels = list(dict.fromkeys([*losses["first"], *losses["second"]]))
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
            rows = [[label, *map(_cell, row)] for label, row in zip(levels, table.to_numpy(), strict=False)]
            yield Shown(
                f"Loss of merging two levels of {variable} at the start",
                [("", False), *((x, True) for x in levels[1:])],
                rows,
                "",
            )


def statistics_of(result: Result) -> list[tuple[str, str]]:
    summary = result.summary
    return [(label, _cell(summary[key])) for key, label in STATISTICS.items() if summary.get(key) is not None]


def tables_of(result: Result, name: str) -> list[Shown]:
    frames = result.frames
    tables = [
        _show(title, frames[key], f"{name}/{key}.csv") for key, title in TITLES.items() if len(frames.get(key, ()))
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


def account_of(table: Mapping[str, Json], called: Labels, least: int) -> dict[str, Json]:
    def count(value: float) -> str:
        return f"under {least}" if 0 < value < least else f"{value:,.0f}"

    reasons = {
        "where": "Left out by the filter",
        "missing": "Left out for a missing value",
        "zero_count": "With a count of 0",
        "zero_weight": "With a weight of 0",
        "exclude": "Excluded, as no records",
        "no_weight": "With no weight",
        "suppressed": "With a suppressed count",
        "impossible": "Left out for breaking an edit rule",
    }
    facts = [
        ("Rows read", f"{table['rows']:,}"),
        *((reasons[key], count(n)) for key, n in table["left_out"].items() if n),
    ]
    facts += [
        ("Units used", f"{table['total']:,.0f}"),
        ("Occupied cells", f"{table['occupied']:,}"),
        ("Cells with one record", f"{table['singletons']:,}"),
    ]
    share = math.log10(table["occupied"]) - table["log10_cells"]
    if share < 1e-9:  # or else the table has gaps, whose patterns are no cells
        facts.append(("Share of cells occupied", f"{10**share:.2%}" if share > -4 else f"10^{share:.0f}"))
    rows = []
    for name, levels in table["levels"].items():
        labels = called.all_levels(name, levels)
        gaps = table["missing"].get(name, 0)
        missing = "" if not gaps else count(gaps) if gaps < least else f"{gaps / table['total']:.1%}"
        rows.append(
            [
                called.name(name),
                *[name] * bool(called.names),
                f"{len(labels):,}",
                missing,
                "; ".join(labels[:8])[:90] + " …" * (len(labels) > 8 or len("; ".join(labels[:8])) > 90),
            ]
        )
    columns = [
        ("variable", False),
        *[("in the files", False)] * bool(called.names),
        ("levels", True),
        ("missing", True),
        ("labels", False),
    ]
    return {"facts": facts, "variables": Shown("Variables", columns, rows, ""), "folded": len(rows) > 25}
