"""The dependence graph as a Matplotlib figure."""

from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from hugetab.continuous.result import Gaussian
from hugetab.fitting.result import Fit
from hugetab.reporting.canvas import short
from hugetab.reporting.layout import FONT, lay_out

PIXELS_AN_INCH = 96


def draw_graph(result: Fit | Gaussian) -> Figure:
    layout = lay_out(result.nodes, result.dependences)
    (width, height), legend = layout.size, 26 * -(-len(layout.legend) // 5)
    figure = Figure(figsize=(width / PIXELS_AN_INCH, (height + legend) / PIXELS_AN_INCH))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height + legend, 0))
    axes.set_axis_off()
    for weight, route in list(zip(layout.weights, layout.routes, strict=True))[::-1]:
        curve = Path(route)
        axes.add_patch(PathPatch(curve, fc="none", ec=(0.12, 0.2, 0.33, 0.35 + 0.6 * weight), lw=0.6 + 5 * weight**1.5))
    for node, lines, (x, y), fill in zip(result.nodes, layout.labels, layout.points, layout.fills, strict=True):
        box = {"boxstyle": "round,pad=0.3", "fc": fill, "ec": "#4b5563", "lw": 0.6, "ls": "--" if node.latent else "-"}
        axes.text(x, y, "\n".join(lines), ha="center", va="center", fontsize=FONT * 72 / PIXELS_AN_INCH, bbox=box)
    if layout.legend:
        patches = [Patch(fc=fill, ec="#4b5563", lw=0.6) for fill in layout.legend.values()]
        figure.legend(patches, map(short, layout.legend), loc="lower center", ncols=5)
    return figure
