"""The figures of each kind of result."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from hugetab.bayes.result import Posterior
from hugetab.collapsing.result import Collapse
from hugetab.continuous.result import Gaussian
from hugetab.disclosure.result import Risk
from hugetab.fitting.result import Fit
from hugetab.queries.results import Estimate
from hugetab.reporting.canvas import BLUE, GREY, ORANGE, panels, short, styled
from hugetab.reporting.effects import draw_effects
from hugetab.reporting.merges import draw_loss, draw_trees
from hugetab.reporting.network import draw_graph
from hugetab.results import Result
from hugetab.selection.result import Search

MOST_ROWS = 40
TRACES = 6


def draw_path(fit: Search) -> Figure:
    path, lasso = fit.frames["path"], "lasso" in fit.frames
    figure, grid = panels(1 + lasso, 2, 2.8, 9.0 if lasso else 13.0)
    key = next(key for key in ("criterion", "log_evidence", "aic", "bic") if key in path)
    x = path["edges"] if lasso else path.index
    grid[0].plot(x, path[key], ".-" if len(path) < 60 else "-", color=BLUE)
    grid[0].plot(x[path["chosen"]], path[key][path["chosen"]], "o", ms=9, mfc="none", mec=ORANGE, mew=2)
    grid[0].set(
        xlabel="edges" if lasso else "moves", ylabel=(fit.criterion if lasso else key).upper().replace("_", " ")
    )
    grid[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    grid[0].ticklabel_format(axis="y", style="plain")
    if np.ptp(path[key]) > 10:
        grid[0].yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    if lasso and len(norms := fit.frames["lasso"]):
        table = norms.pivot(index="penalty", columns=["from", "to"], values="norm").reindex(path["penalty"]).fillna(0)
        grid[1].plot(
            np.log10(table.index), table[table.max().nlargest(300).index].to_numpy(), color=BLUE, lw=0.6, alpha=0.5
        )
        grid[1].axvline(np.log10(fit.penalty), color=ORANGE, ls="--", lw=1)
        grid[1].set(xlabel="log10 of the penalty", ylabel="size of each edge's effect")
        grid[1].invert_xaxis()
    return figure


def draw_profiles(fit: Fit) -> Figure:
    profiles, sizes = fit.frames["profiles"], fit.frames["classes"].set_index(["latent", "class"])["probability"]
    latents = list(dict.fromkeys(profiles["latent"]))[:3]
    rows = min(len(profiles[["item", "level"]].drop_duplicates()), MOST_ROWS)
    figure, grid = panels(len(latents), 1, 1.0 + 0.2 * rows, 7.0)
    for latent, axes in zip(latents, grid, strict=True):
        for k, (name, profile) in enumerate(profiles[profiles["latent"] == latent].groupby("class", sort=False)):
            profile = profile.head(MOST_ROWS)
            label = f"{short(latent)} = {name} ({sizes[latent, name]:.0%})"
            axes.errorbar(
                profile["probability"],
                np.arange(len(profile)),
                xerr=1.96 * profile["se"].fillna(0),
                fmt="osD^vP"[k % 6],
                ms=4,
                lw=1,
                label=label,
            )
        axes.set_yticks(
            range(len(profile)),
            [f"{short(a)}: {short(b)}" for a, b in zip(profile["item"], profile["level"], strict=True)],
        )
        axes.set(xlim=(-0.03, 1.03), ylim=(len(profile) - 0.5, -0.5), xlabel="probability within the class")
        axes.grid(axis="y", color="#e5e7eb")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def draw_probabilities(frame: pd.DataFrame, variables: int) -> Figure:
    frame = frame.head(MOST_ROWS)
    figure, (axes,) = panels(1, 1, 0.8 + 0.2 * len(frame), 7.0)
    value, _, lower, upper = (frame.iloc[:, variables + k] for k in range(4))
    axes.hlines(np.arange(len(frame)), lower, upper, color=GREY)
    axes.plot(value, np.arange(len(frame)), "o", color=BLUE, ms=4)
    labels = [" · ".join(short(label, 30) for label in row) for row in frame.iloc[:, :variables].to_numpy()]
    axes.set_yticks(range(len(frame)), labels)
    axes.set(
        xlabel=textwrap.fill(
            f"probability, for {' · '.join(short(name, 60) for name in frame.columns[:variables])}", 50
        ),
        xlim=(0, None),
        ylim=(len(frame) - 0.5, -0.5),
    )
    axes.grid(axis="y", color="#e5e7eb")
    return figure


def draw_traces(posterior: Posterior) -> Figure | None:
    frame, draws = posterior.frames["coefficients"], posterior.samples["coefficients"]
    slowest = frame["ess"].dropna().nsmallest(TRACES).index
    if not len(slowest):
        return None
    figure, grid = panels(len(slowest), 2, 1.6)
    kept = np.arange(0, draws.shape[1], max(draws.shape[1] // 300, 1))
    for row, axes in zip(slowest, grid, strict=True):
        axes.plot(kept, draws[:8, kept, row].T, lw=0.5, alpha=0.8)
        axes.set(title=f"{short(frame['term'][row], 40)}   R-hat {frame['rhat'][row]:.2f}", xlabel="draw")
    return figure


def draw_penalties(result: Gaussian) -> Figure:
    path = result.path
    figure, (axes,) = panels(1, 1, 2.8, 6.5)
    axes.plot(path["edges"], path["bic"], ".-", color=BLUE)
    axes.plot(path["edges"][path["chosen"]], path["bic"][path["chosen"]], "o", ms=9, mfc="none", mec=ORANGE, mew=2)
    axes.set(xlabel="edges", ylabel="BIC, less that of independence")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def draw_bands(risk: Risk) -> Figure:
    figure, (axes,) = panels(1, 1, 2.6, 6.5)
    labels = [f"{100 * low:g}–{high:.0%}" for low, high in zip(risk.bands["from"], risk.bands["to"], strict=True)]
    axes.bar_label(axes.bar(labels, risk.bands["sample_uniques"], color=BLUE), fmt="{:,.0f}")
    axes.set(xlabel="chance of a correct match", ylabel="sample uniques")
    return figure


def draw_risk_path(risk: Risk) -> Figure:
    figure, grid = panels(2, 2, 2.6)
    lines = (("tau1", risk.tau1, "population uniques (τ1)"), ("bias_z", 0.0, "bias statistic"))
    for axes, (column, level, label) in zip(grid, lines, strict=True):
        axes.plot(risk.path[column], ".-", color=BLUE)
        axes.axhline(level, color=ORANGE, ls="--", lw=1)
        axes.set(xlabel="steps", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def scores_figures(scores: Mapping[str, Result]) -> dict[str, Figure]:
    """One figure for all the scores of an analysis, by their steps' names."""
    known = {name: score.summary for name, score in scores.items() if score.summary["mean_loglik"] is not None}
    if not known:
        return {}
    with styled():
        figure, grid = panels(2, 2, 0.9 + 0.35 * len(known))
        keys = {"mean_loglik": "mean log-likelihood", "mean_pseudo_loglik": "mean pseudo-log-likelihood"}
        for axes, (key, label) in zip(grid, keys.items(), strict=True):
            for row, summary in enumerate(known.values()):
                axes.plot(summary[key], row, "o", color=BLUE)
                axes.annotate(f"{summary[key]:.3f}", (summary[key], row), (7, -3), textcoords="offset points")
            names = [f"{short(name)} ({summary['rows']:,} rows)" for name, summary in known.items()]
            axes.set_yticks(range(len(known)), names if axes is grid[0] else [""] * len(known))
            axes.set(xlabel=label, ylim=(len(known) - 0.5, -0.5), xmargin=0.25)
    return {"scores": figure}


def figures_of(result: Result, with_graph: bool = True) -> dict[str, Figure]:
    """The page draws the graph and the edges' tables in its own way."""
    drawn: dict[str, Figure | None] = {}
    has_path = len(result.frames.get("path", ())) > 1
    with styled():
        if isinstance(result, Fit | Gaussian) and result.edges and with_graph:
            drawn["graph"] = draw_graph(result)
        if isinstance(result, Fit):
            drawn["path"] = draw_path(result) if isinstance(result, Search) and has_path else None
            drawn["effects"] = draw_effects(result) if result.edges and with_graph else None
            drawn["profiles"] = draw_profiles(result) if "profiles" in result.frames else None
        elif isinstance(result, Gaussian) and has_path:
            drawn["path"] = draw_penalties(result)
        elif isinstance(result, Risk):
            drawn["risk"] = draw_bands(result) if result.bands["sample_uniques"].any() else None
            drawn["risk_path"] = draw_risk_path(result) if has_path else None
        elif isinstance(result, Posterior):
            drawn["traces"] = draw_traces(result)
        elif isinstance(result, Collapse):
            drawn |= {"loss": draw_loss(result), "trees": draw_trees(result)}
        elif isinstance(result, Estimate):
            drawn["probabilities"] = draw_probabilities(result.frames["probabilities"], len(result.of + result.given))
        elif result.kind == "score":
            drawn |= scores_figures({"score": result})
    return {name: figure for name, figure in drawn.items() if figure}
