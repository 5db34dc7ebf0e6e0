"""Where the variables of a graph go, in pixels. The page and the Matplotlib figure both draw from this."""

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from hugetab.cluster.threads import blas_threads
from hugetab.kernels import Array
from hugetab.reporting.routing import routes
from hugetab.tables.domain import Variable
from hugetab.wording import printable

FILLS = ["#a6cee3", "#fdbf6f", "#b2df8a", "#fb9a99", "#cab2d6", "#ffff99", "#8dd3c7", "#fccde5", "#d9c7a7", "#bebada"]
PLAIN = "#e8eef4"
FONT, LINE, PAGE_WIDTH = 12, 14, 880
LETTERS, LINES = 18, 4
ON_A_CIRCLE = 7
PLACES_A_NODE = 2.2


class Layout(NamedTuple):
    labels: list[list[str]]  # in lines
    points: Array
    half_sizes: Array
    size: Array  # width and height
    fills: list[str]
    legend: dict[str, str]  # the fill of each group that the user declared
    edges: Array
    weights: Array  # from 0 to 1
    routes: list[Array]  # the corners of each edge
    order: Array  # in which related variables are neighbours


def text_width(text: str) -> float:
    """In pixels, in the widest of the usual fonts."""
    wide = [unicodedata.east_asian_width(c) in "WF" or c in "mwMW@%…" for c in text]
    return FONT * sum(
        1.02 if w else 0.4 if c in "iljtfr .,:;'I" else 0.78 if c.isupper() else 0.65
        for c, w in zip(text, wide, strict=True)
    )


def _lines(name: str) -> list[str]:
    lines = textwrap.wrap(printable(name), LETTERS) or [""]
    return lines if len(lines) <= LINES else [*lines[: LINES - 1], " ".join(lines[LINES - 1 :])[: LETTERS - 1] + "…"]


def _distances(size: int, edges: Array, weights: Array) -> Array:
    """Along the edges, of which strong ones are short."""
    from scipy.sparse.csgraph import shortest_path

    lengths = np.zeros((size, size))
    lengths[edges[:, 0], edges[:, 1]] = 1 / (0.15 + weights)
    distances = shortest_path(lengths, directed=False)
    return np.minimum(distances, 1.1 * distances[np.isfinite(distances)].max() or 1.0)


def _on_circle(size: int, edges: Array, weights: Array) -> Array:
    """The angles at which the edges are shortest, and so seldom cross."""
    angles = 2 * np.pi / size * np.array([(0, *others) for others in permutations(range(1, size))])
    lengths = np.abs(np.sin((angles[:, edges[:, 0]] - angles[:, edges[:, 1]]) / 2)) @ (1 + weights)
    return angles[np.argmin(lengths.round(9))]


def _on_grid(distances: Array, columns: int, rows: int) -> Array:
    """By stress (Kamada and Kawai, 1989). Nodes then take the nearest free place on a grid, so no labels overlap."""
    import networkx as nx
    from scipy.optimize import linear_sum_assignment

    size, squares = len(distances), (distances / distances.max()) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    start = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1])) + np.random.default_rng(0).normal(0, 1e-3, (size, 2))
    given = {u: dict(enumerate(row)) for u, row in enumerate(np.sqrt(squares))}
    points = np.array(list(nx.kamada_kawai_layout(nx.empty_graph(size), given, dict(enumerate(start))).values()))
    ranks = np.argsort(np.argsort(points, axis=0), axis=0) / (size - 1)
    spread = (ranks + (points - points.min(axis=0)) / np.ptp(points, axis=0)) / 2
    row, column = np.divmod(np.arange(rows * columns), columns)
    places = np.column_stack([column + 0.5 * (row % 2), row])
    return places[linear_sum_assignment(((spread[:, None] - places / places.max(axis=0)) ** 2).sum(axis=2))[1]]


def _communities(size: int, edges: Array, weights: Array) -> list[str]:
    import networkx as nx

    graph = nx.empty_graph(size)
    graph.add_weighted_edges_from((u, v, w + 1e-6) for (u, v), w in zip(edges.tolist(), weights.tolist(), strict=True))
    fills = [PLAIN] * size
    for k, members in enumerate(sorted(nx.community.louvain_communities(graph, seed=0), key=len, reverse=True)):
        for v in members if len(members) > 1 else ():
            fills[v] = FILLS[k % len(FILLS)]
    return fills


def lay_out(nodes: Sequence[Variable], dependences: pd.DataFrame) -> Layout:
    size, number = len(nodes), {node.name: v for v, node in enumerate(nodes)}
    edges = np.array([[number[a], number[b]] for a, b in zip(dependences["from"], dependences["to"], strict=True)])
    strengths = dependences["strength"].to_numpy(float)
    weights = np.sqrt(strengths / (strengths.max() or 1))
    labels = [_lines(node.name) for node in nodes]
    half_sizes = np.array([[max(map(text_width, lines)) / 2 + 5, LINE * len(lines) / 2 + 3] for lines in labels])
    box, order = 2 * half_sizes.max(axis=0), np.arange(size)
    groups = dict.fromkeys(node.group for node in nodes if node.group)
    legend = {group: FILLS[k % len(FILLS)] for k, group in enumerate(groups)}
    fills = [legend.get(node.group or "", PLAIN) for node in nodes]
    if size <= ON_A_CIRCLE:
        angles = _on_circle(size, edges, weights)
        points = np.column_stack([np.sin(angles), -np.cos(angles)]) * np.maximum(
            [1.5, 2.0] * box, [150, 50 + 12 * size]
        )
    else:
        from scipy.cluster.hierarchy import leaves_list, linkage

        step, distances = box + np.array([22, 18 + min(9 * len(edges) / size, 30)]), _distances(size, edges, weights)
        step[0] = max(step[0], PAGE_WIDTH / 1.7 / math.sqrt(size))
        columns = max(int(PAGE_WIDTH / step[0] - 0.5), round(math.sqrt(PLACES_A_NODE * size * step[1] / step[0])))
        with blas_threads(1):
            points = _on_grid(distances, columns, max(math.ceil(PLACES_A_NODE * size / columns), 5)) * step
        order = leaves_list(linkage(distances[np.triu_indices(size, 1)], "average", optimal_ordering=True))
        fills = fills if legend else _communities(size, edges, weights)
    margin = box / 2 + 14
    points = (points - points.min(axis=0) + margin).round()
    ways = routes(points, edges, half_sizes)
    return Layout(labels, points, half_sizes, points.max(axis=0) + margin, fills, legend, edges, weights, ways, order)
