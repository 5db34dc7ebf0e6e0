"""What the page's template needs to draw a graph, its matrix, and the table of each edge."""

from collections.abc import Sequence

import numpy as np

from hugetab.continuous.result import Gaussian
from hugetab.fitting.result import Fit, findings_of
from hugetab.plain import Json
from hugetab.reporting import numbers
from hugetab.reporting.disclosure import CheckedPair
from hugetab.reporting.layout import LINE, PAGE_WIDTH, lay_out, text_width
from hugetab.reporting.tables import HIDDEN
from hugetab.tables.domain import Domain

MATRIX_FROM = 16  # variables
MOST_EDGES = 3000
SHADES = np.log([1 / 3, 1 / 1.5, 1 / 1.15, 1.15, 1.5, 3])  # of a share over that of all rows
EVEN = 3  # the shade of a share like that of all rows


def _table(domain: Domain, checked: CheckedPair, outcomes: Sequence[str]) -> dict[str, Json]:
    """Each row in percent. An outcome runs across, or else the variable with fewer levels."""
    pair = checked.pair
    across = min((1, 0), key=lambda end: (domain.names[pair.edge[end]] not in outcomes, np.shape(pair.counts)[end]))
    down = 1 - across
    counts, records, is_shown = (
        np.moveaxis(np.array(x), down, 0) for x in (pair.counts, pair.records, checked.is_shown)
    )
    labels = [
        [*(domain[v].levels[k] for k in codes), "all others"] for v, codes in zip(pair.edge, pair.levels, strict=True)
    ]
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    shades = np.searchsorted(SHADES, np.log((shares + 1e-9) / (counts.sum(axis=0) / counts.sum() + 1e-9)))
    is_shown = is_shown & checked.has_total[down][:, None]
    rows = []
    for k, label in enumerate(labels[down][: len(counts)]):
        has_total = checked.has_total[down][k]
        texts = [numbers.percent_with(share, 0)[:-1] if records[k].any() else "" for share in shares[k]]
        cells = zip(
            np.where(is_shown[k], texts, HIDDEN).tolist(), np.where(is_shown[k], shades[k], EVEN).tolist(), strict=True
        )
        rows.append(
            {"label": label, "cells": list(cells), "records": f"{records[k].sum():,.0f}" if has_total else HIDDEN}
        )
    return {
        "down": domain.names[pair.edge[down]],
        "across": domain.names[pair.edge[across]],
        "columns": labels[across][: counts.shape[1]],
        "rows": rows,
        "has_records": checked.shows_records,
    }


def graph_view(
    result: Fit | Gaussian, pairs: Sequence[CheckedPair], outcomes: Sequence[str], most_cells: int
) -> dict[str, Json]:
    every = result.dependences
    frame, nodes = every.head(MOST_EDGES), result.nodes
    layout, tables, notes = lay_out(nodes, frame), {}, dict[int, str]()
    if isinstance(result, Fit):
        cells = np.cumsum([one.is_shown.size for one in pairs])
        fitting = [one for one, so_far in zip(pairs, cells, strict=True) if so_far <= most_cells]
        tables = {one.pair.edge: _table(result.fitted.domain, one, outcomes) for one in fitting}
    else:
        partial = result.partial_correlations["partial_correlation"]
        notes = {k: f"The lasso's partial correlation is {value:.3f}." for k, value in partial.items()}
    tied = set(every.index.difference(findings_of(result).index)) if isinstance(result, Fit) else set()
    points, places = layout.points.round().astype(int).tolist(), np.argsort(layout.order).tolist()
    decimals = 3 if frame["strength"].median() >= 0.01 else 4
    edges = [
        {
            "ends": (u, v),
            "names": (nodes[u].name, nodes[v].name),
            "path": " ".join(f"{x:.0f},{y:.0f}" for x, y in route),
            "weight": round(weight, 3),
            "width": round(0.9 + 6.5 * weight**1.5, 1),
            "opacity": round(0.4 + 0.55 * weight, 2),
            "strength": numbers.fixed(strength, decimals),
            "places": (places[u], places[v]),
            "is_tied": k in tied,
            "table": tables.get((u, v)),
            "note": notes.get(k, ""),
        }
        for k, (u, v), weight, route, strength in zip(
            frame.index, layout.edges.tolist(), layout.weights.tolist(), layout.routes, frame["strength"], strict=True
        )
    ]
    boxes = zip(nodes, layout.labels, points, layout.half_sizes.round().astype(int).tolist(), layout.fills, strict=True)
    shortened = [" ".join(lines) for lines in layout.labels]
    return {
        "size": layout.size.round().astype(int).tolist(),
        "is_wide": layout.size[0] > 1.05 * PAGE_WIDTH,
        "line": LINE,
        "nodes": [
            {"name": node.name, "lines": lines, "point": point, "half": half, "fill": fill, "latent": node.latent}
            for node, lines, point, half, fill in boxes
        ],
        "edges": edges,
        "is_weighted": "design_effect" in result.summary,
        "is_imputed": "copies" in result.summary,
        "left_out": len(every) - len(frame),
        "legend": layout.legend,
        "has_clusters": not layout.legend and len(set(layout.fills)) > 1,
        "matrix": [(shortened[v], layout.fills[v]) for v in layout.order] if len(nodes) >= MATRIX_FROM else None,
        "matrix_margin": round(max(map(text_width, shortened)) * 10 / 12) + 16,
    }
