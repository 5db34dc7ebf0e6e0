"""The report: one page that needs no network and runs no script."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources

import jinja2
import numpy as np
import pandas as pd

from hugetab.fitting.result import Fit, findings_of
from hugetab.notices import Placed
from hugetab.plain import Json
from hugetab.reporting import disclosure
from hugetab.reporting.canvas import svg
from hugetab.reporting.figures import figures_of
from hugetab.reporting.overview import overview
from hugetab.results import Result
from hugetab.wording import brief

ROWS = 12
WIDEST_CELL = 8  # variables; a wider cell is somebody's whole record, and too long to read
CAPTIONS = {
    "graph": (
        "Variables joined by a line depend on each other even when all others are known. Wider lines are stronger."
    ),
    "path": "The criterion along the search. The ring marks the model chosen.",
    "effects": (
        "The strongest two-way effects, as logarithms that sum to zero. Red: "
        "more common together than otherwise. Blue: rarer. Grey: fitted at zero."
    ),
    "profiles": "Each latent class's answers, with 95% intervals.",
    "loss": "Information lost as the table shrinks.",
    "trees": "The order in which levels merge. Merges past the dashed line were not made.",
    "probabilities": "Estimates with their intervals.",
    "traces": "The draws of the coefficients that mixed most slowly, a colour for each chain.",
}
STATISTICS = {
    "algorithm": "Fitted by", "engine_reason": "Why", "converged": "Converged", "mle_exists": "Estimate exists",
    "identified": "Identified", "parameters": "Parameters", "free_parameters": "Free parameters",
    "loglik": "Log-likelihood", "loglik_se": "Its Monte Carlo error",
    "sampling_deviance": "Deviance lost to sampling", "deviance": "Deviance", "pearson": "Pearson's statistic",
    "df": "Degrees of freedom", "p_value": "p-value", "aic": "AIC", "bic": "BIC", "design_effect": "Design effect",
    "no_answer": "Records with no answer", "loss": "Loss", "independence_deviance": "Deviance of independence",
    "plan": "Searched", "plan_reason": "Why so",
    "stopped_by": "Stopped by", "cells": "Cells", "occupied": "Occupied cells", "cells_of_1": "Cells of 1 unit",
    "cells_of_2": "Cells of 2 units", "concentration": "Concentration", "greedy_gap": "Greedy's largest excess loss",
    "method": "Method", "acceptance_rate": "Acceptance rate", "rhat": "Worst R-hat",
    "ess": "Least effective sample size", "sampler": "Sampler",
}  # fmt: skip
TITLES = {
    "dependences": "Strongest dependences (mutual information given the rest, in nats)",
    "definitions": "Ties that hold by definition, which are not findings",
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


def _section(number: int, name: str, result: Result, finding: str) -> dict[str, Json]:
    frames = {**result.frames, "dependences": findings_of(result)} if isinstance(result, Fit) else result.frames
    tables = [
        _show(title, frames[key], f"{name}/{key}.csv") for key, title in TITLES.items() if len(frames.get(key, ()))
    ]
    if isinstance(result, Fit):
        tables += _fit_tables(result, name)
    elif result.kind == "collapse":
        tables += _collapse_tables(result, name)
    return {
        "name": name,
        "kind": result.kind,
        "finding": finding,
        "facts": [
            (label, _cell(result.summary[key]))
            for key, label in STATISTICS.items()
            if result.summary.get(key) is not None
        ],
        "figures": [(svg(figure, f"s{number}{key}"), CAPTIONS[key]) for key, figure in figures_of(result).items()],
        "tables": tables,
        "files": [f"{name}/{key}.csv" for key in result.frames] + [f"{name}/{key}/" for key in result.datasets],
    }


def _data(table: Mapping[str, Json], least: int) -> dict[str, Json]:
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
    facts.append(("Share of cells occupied", f"{10**share:.2%}" if share > -4 else f"10^{share:.0f}"))
    rows = []
    for name, labels in table["levels"].items():
        gaps = table["missing"].get(name, 0)
        missing = "" if not gaps else count(gaps) if gaps < least else f"{gaps / table['total']:.1%}"
        rows.append(
            [
                name,
                f"{len(labels):,}",
                missing,
                "; ".join(labels[:8])[:90] + " …" * (len(labels) > 8 or len("; ".join(labels[:8])) > 90),
            ]
        )
    columns = [("variable", False), ("levels", True), ("missing", True), ("labels", False)]
    return {"facts": facts, "variables": Shown("Variables", columns, rows, ""), "folded": len(rows) > 25}


def render(
    title: str,
    summary: Mapping[str, Json],
    results: Mapping[str, Result],
    findings: Mapping[str, str],
    notices: Sequence[Placed],
    command: str,
    least: int = 0,
) -> str:
    """`least` hides the cells with fewer units than that."""
    if least:
        results = {name: disclosure.censor(result, least) for name, result in results.items()}
    run, table = summary["run"], summary["table"]
    template = resources.files("hugetab.reporting").joinpath("page.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string(template).render(
        title=title,
        overview=overview(table),
        warnings=[placed.text(is_censored=least > 0) for placed in notices],
        least=least,
        data=_data(table, least),
        sections=[
            _section(number, name, result, findings[name]) for number, (name, result) in enumerate(results.items())
        ],
        command=command,
        run=run,
        settings=json.dumps(run["settings"], indent=1, ensure_ascii=False),
    )
