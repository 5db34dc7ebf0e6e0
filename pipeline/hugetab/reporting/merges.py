"""The figures of a collapse: information lost along the path, and the tree of each variable's merges."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hugetab.collapsing.result import Collapse
from hugetab.reporting.canvas import BLUE, GREY, ORANGE, panels, short
from hugetab.reporting.numbers import number

MOST_TREES, MOST_LEAVES = 18, 40


def draw_loss(result: Collapse) -> Figure:
    path = result.frames["path"]
    figure, (axes,) = panels(1, 1, 3.2, 7.0)
    by_parameters = "df_model" in path and np.isfinite(path["df_model"]).all()
    x = path["df_model"] if by_parameters else path["step"]
    axes.plot(x, path["share_lost"], ".-", color=BLUE, label="merging levels")
    if by_parameters and "hierarchical_path" in result.frames and result.independence_deviance:
        other = result.frames["hierarchical_path"]
        axes.plot(
            other["df_model"],
            other["deviance"] / result.independence_deviance,
            ".--",
            color=GREY,
            label="dropping terms",
        )
    if result.stopped_by:
        stop = path["chosen"]
        axes.plot(x[stop], path["share_lost"][stop], "o", ms=10, mfc="none", mec=ORANGE, mew=2, label="stopping point")
    if by_parameters and x.max() > 200 * max(x.min(), 1):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(lambda value, _: number(round(value)).removeprefix("about "))
        axes.xaxis.set_minor_formatter("")
    axes.set(xlabel="parameters" if by_parameters else "merges", ylabel="information lost")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()
    return figure


def draw_trees(result: Collapse) -> Figure | None:
    path, recoding = result.frames["path"], result.frames["recoding"]
    levels = {name: list(rows["level"]) for name, rows in recoding.groupby("variable", sort=False)}
    names = [name for name in levels if name in set(path["variable"][1:]) and len(levels[name]) <= MOST_LEAVES]
    if not names:
        return None
    stop = int(path["step"][path["chosen"]].iloc[0]) if result.stopped_by else len(path)
    merged = set(path["variable"][: stop + 1])
    names = sorted(names, key=lambda name: name not in merged)[: max(min(len(merged) - 1, MOST_TREES), 3)]
    figure, grid = panels(len(names), 3, 0.9 + 0.15 * max(4, *(len(levels[name]) for name in names)))
    for name, axes in zip(names, grid, strict=True):
        merges = path[path["variable"] == name]
        keys = np.array([range(len(levels[name])), *(key.split() for key in merges["key"])], int)
        order = np.lexsort(keys)
        height, reached = np.argsort(order).astype(float), np.zeros(len(order))
        for step, before, after in zip(merges["step"], keys, keys[1:], strict=False):
            group = next(after == k for k in np.unique(after) if len(set(before[after == k])) > 1)
            tips = set(zip(reached[group], height[group], strict=True))
            colour = BLUE if step <= stop else "#b6bcc6"
            for x, y in tips:
                axes.plot([x, step, step], [y, y, np.mean([y for _, y in tips])], color=colour, lw=1.2)
            reached[group], height[group] = step, np.mean([y for _, y in tips])
        if result.stopped_by:
            axes.axvline(stop + 0.5, color=ORANGE, lw=1, ls="--")
        axes.set_yticks(range(len(order)), [short(levels[name][k], 18) for k in order], fontsize=8)
        axes.set(title=short(name), xlabel="merge", xlim=(0, len(path)), ylim=(len(order) - 0.5, -0.5))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0)
    return figure
