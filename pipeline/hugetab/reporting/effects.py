"""Heat maps of the strongest two-way effects."""

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from hugetab.fitting.fitted import Fitted
from hugetab.fitting.result import Fit
from hugetab.reporting.canvas import panels, short

MAPS = 6
SHOWN_LEVELS = 22
FULL_COLOUR = 1.5  # weaker effects than this are paler, so that maps can be compared


def centred_effect(fitted: Fitted, edge: tuple[int, ...]) -> np.ndarray:
    """A two-way effect in sum-to-zero coding. Cells fitted at zero are NaN, and the sums run over the others."""
    table = np.zeros([fitted.domain.shape[v] for v in edge])
    for factor in fitted.effects:
        if set(edge) <= set(factor.scope):
            gone = [
                zero.spread(factor.scope)
                for zero in fitted.zeros + fitted.known
                if set(zero.scope) <= set(factor.scope)
            ]
            kept = np.isfinite(sum(gone, factor.values))
            axes = tuple(axis for axis, v in enumerate(factor.scope) if v not in edge)
            table += np.ma.masked_array(factor.finite, ~kept).mean(axis=axes).filled(np.nan)
    centred = np.ma.masked_invalid(table)
    for _ in range(1 if not np.ma.is_masked(centred) else 100):
        centred = centred - centred.mean(axis=0)
        centred = centred - centred.mean(axis=1)[:, None]
    return centred.filled(np.nan)


def draw_effects(fit: Fit) -> Figure:
    fitted, domain = fit.fitted, fit.fitted.domain
    strongest = [
        domain.scope(pair) for pair in fit.frames["dependences"][["from", "to"]].head(MAPS).itertuples(index=False)
    ]
    tallest = min(max(max(domain.shape[v] for v in edge) for edge in strongest), SHOWN_LEVELS)
    columns = 3 if tallest <= 5 else 2
    figure, grid = panels(len(strongest), columns, 1.6 + 0.17 * max(tallest, 4))
    figure.set_layout_engine("constrained", wspace=0.08, hspace=0.06)
    for edge, axes in zip(strongest, grid, strict=True):
        # The commonest levels are shown, and the longer side runs down the page.
        shown = [
            np.sort(
                np.argsort(-fitted.one_way[v], kind="stable")[: min(SHOWN_LEVELS, np.count_nonzero(fitted.one_way[v]))]
            )
            for v in edge
        ]
        effect = centred_effect(fitted, edge)[np.ix_(*shown)]
        if effect.shape[1] > effect.shape[0]:
            effect, edge, shown = effect.T, edge[::-1], shown[::-1]
        top = max(np.nanmax(np.abs(effect), initial=0), FULL_COLOUR)
        colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="#c9c9c9")
        image = axes.imshow(effect, cmap=colours, vmin=-top, vmax=top, aspect="auto", interpolation="none")
        down, across = ([short(domain[v].levels[x], 20) for x in codes] for v, codes in zip(edge, shown, strict=True))
        axes.set_yticks(range(len(down)), down, fontsize=8)
        axes.set_xticks(range(len(across)), across, fontsize=8)
        if len(across) * max(map(len, across)) > 70 / columns:
            for label in axes.get_xticklabels():
                label.set(rotation=40, ha="right", rotation_mode="anchor")
        names = [short(domain.names[v]) + (" (commonest levels)" * (domain.shape[v] > SHOWN_LEVELS)) for v in edge]
        axes.set(ylabel=names[0], xlabel=names[1])
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        if effect.shape[1] <= 8:
            for (i, j), value in np.ndenumerate(effect):
                text = "" if np.isnan(value) else f"{value:.2f}".replace("-", "−")
                axes.text(
                    j,
                    i,
                    text,
                    ha="center",
                    va="center",
                    fontsize=7.5,
                    color="white" if abs(value) > 0.6 * top else "black",
                )
        else:
            figure.colorbar(image, ax=axes, aspect=30)
    return figure
