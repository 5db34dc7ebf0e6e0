"""The dependence graph."""

import math

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.reporting.canvas import short

FILLS = ["#a6cee3", "#fdbf6f", "#b2df8a", "#fb9a99", "#cab2d6", "#ffff99", "#8dd3c7", "#fccde5", "#d9c7a7", "#bebada"]
PLAIN = "#e8eef4"
ON_A_CIRCLE = 7
BOWS = np.array([0, 0.12, -0.12, 0.24, -0.24])  # inches


def _layout(size: int, edges: Array, weights: Array, columns: int, rows: int) -> Array:
    """Strong edges are short. Nodes then take the nearest free place on a staggered grid, so no labels overlap."""
    import networkx as nx
    from scipy.optimize import linear_sum_assignment
    from scipy.sparse.csgraph import shortest_path

    lengths = np.zeros((size, size))
    lengths[edges[:, 0], edges[:, 1]] = 1 / (0.15 + weights)
    distances = shortest_path(lengths, directed=False)
    distances = np.minimum(distances, 1.1 * distances[np.isfinite(distances)].max() or 1.0)
    given = {u: dict(enumerate(row)) for u, row in enumerate(distances / distances.max())}
    points = np.array(list(nx.kamada_kawai_layout(nx.empty_graph(size), dist=given).values()))
    spread = (
        np.argsort(np.argsort(points, axis=0), axis=0) / (size - 1) + (points - points.min(0)) / np.ptp(points, axis=0)
    ) / 2
    row, column = np.divmod(np.arange(rows * columns), columns)
    places = np.column_stack([(column + 0.5 * (row % 2)) / (columns - 0.5), row / (rows - 1)])
    return places[linear_sum_assignment(((spread[:, None] - places) ** 2).sum(axis=2))[1]]


def routes(points: Array, edges: Array, half_sizes: Array) -> Array:
    """A line for each edge, in inches. It bows around other labels, behind which it would read as two edges."""
    start, span = points[edges[:, 0]], points[edges[:, 1]] - points[edges[:, 0]]
    normal = span[:, ::-1] * [1, -1] / np.linalg.norm(span, axis=1, keepdims=True)
    along = np.linspace(0, 1, 41)[:, None]
    bulges = BOWS[:, None, None, None] * 4 * along * (1 - along) * normal[:, None]
    lines = start[:, None] + along * span[:, None] + bulges
    hidden = np.zeros(lines.shape[:2])
    for v, (point, half) in enumerate(zip(points, half_sizes, strict=True)):
        hidden += (abs(lines - point) < half).all(axis=3).sum(axis=2) * (edges != v).all(axis=1)
    return np.asarray(lines[hidden.argmin(axis=0), np.arange(len(edges))])


def draw_graph(fit: Fit) -> Figure:
    domain, frame = fit.fitted.domain, fit.frames["dependences"]
    size, labels = len(domain), [short(name, 16) for name in domain.names]
    edges = np.array(
        [[domain.index(a), domain.index(b)] for a, b in zip(frame["from"], frame["to"], strict=True)], int
    ).reshape(-1, 2)
    strengths = frame["strength"].to_numpy(float)
    weights = np.sqrt(strengths / (strengths.max(initial=0) or 1))
    font = 10 if size <= 25 else 8 if size <= 100 else 6
    if size <= ON_A_CIRCLE:
        angles, width, height = np.pi / 2 - 2 * np.pi * np.arange(size) / size, 5.0, 3.2 if size > 2 else 1.8
        points = 0.5 + 0.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        columns = max(int(9 * 72 / (0.62 * font * (max(map(len, labels)) + 3))), 3)
        rows = max(math.ceil(2.6 * size / columns), 6)
        width, height = 9.0, min(rows * font * 0.058, 11.5)
        points = _layout(size, edges, weights, columns, rows)
    groups = list(dict.fromkeys(variable.group for variable in domain.variables if variable.group))
    fills: dict[str | None, str] = {group: FILLS[k % len(FILLS)] for k, group in enumerate(groups)}
    legend = 0.25 * math.ceil(len(groups) / 5) + 0.1 * bool(groups)
    figure = Figure(figsize=(width, height + legend))
    axes = figure.add_axes((0, legend / (height + legend), 1, height / (height + legend)))
    order = np.argsort(weights)
    colours = [(0.12, 0.2, 0.33, 0.16 + 0.74 * weight) for weight in weights[order]]
    half_sizes = np.array([[0.33 * len(label) + 0.5, 1.1] for label in labels]) * font / 72
    margin = half_sizes[:, 0].max() + 0.08
    points = points * [width - 2 * margin, height - 0.6] + [margin, 0.3]
    lines = routes(points, edges[order], half_sizes)
    axes.add_collection(LineCollection(list(lines), linewidths=0.4 + 4.5 * weights[order] ** 1.5, colors=colours))
    for variable, label, (x, y) in zip(domain.variables, labels, points, strict=True):
        box = {
            "boxstyle": "round,pad=0.3",
            "fc": fills.get(variable.group, PLAIN),
            "ec": "#4b5563",
            "lw": 0.6,
            "ls": "--" if variable.latent else "-",
        }
        axes.text(x, y, label, ha="center", va="center", fontsize=font, bbox=box)
    axes.set(xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()
    if groups:
        figure.legend(
            [Patch(fc=fills[g], ec="#4b5563", lw=0.6) for g in groups], map(short, groups), loc="lower center", ncols=5
        )
    return figure
