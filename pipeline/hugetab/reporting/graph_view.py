"""What the page's template needs to draw a graph, its matrix, and the table of each edge."""

from collections.abc import Sequence

import numpy as np

from hugetab.continuous.result import Gaussian
from hugetab.fitting.result import Fit, findings_of
from hugetab.plain import Json
from hugetab.reporting.disclosure import hidden_rows
from hugetab.reporting.layout import LINE, PAGE_WIDTH, lay_out, text_width
from hugetab.reporting.pairs import Pair
from hugetab.tables.domain import Domain

MATRIX_FROM = 16  # variables
MOST_EDGES = 3000
SHADES = np.log([1 / 3, 1 / 1.5, 1 / 1.15, 1.15, 1.5, 3])  # of a share over that of all rows


def _table(domain: Domain, pair: Pair, least: int) -> dict[str, Json]:
    """Each row in percent."""
    counts, records, ends = (
        np.array(pair.counts),
        np.array(pair.records),
        list(zip(pair.edge, pair.levels, strict=True)),
    )
    if pair.down:
        counts, records, ends = counts.T, records.T, ends[::-1]
    down, across = ([*(domain[v].levels[code] for code in codes), "all others"] for v, codes in ends)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    shades = np.searchsorted(SHADES, np.log((shares + 1e-9) / (counts.sum(axis=0) / counts.sum() + 1e-9)))
    rows, hidden = [], hidden_rows(pair, least)
    for label, row, row_shades, row_records, is_hidden in zip(down, shares, shades, records, hidden, strict=False):
        texts = ["<1" if 0 < share < 0.005 else f"{100 * share:.0f}" for share in row]
        cells = None if is_hidden else list(zip(texts, row_shades.tolist(), strict=True))
        rows.append({"label": label, "cells": cells, "records": f"{row_records.sum():,.0f}"})
    names = [domain.names[v] for v, _ in ends]
    return {"down": names[0], "across": names[1], "columns": across[: counts.shape[1]], "rows": rows}


def graph_view(result: Fit | Gaussian, pairs: Sequence[Pair], least: int, most_cells: int) -> dict[str, Json]:
    every = result.dependences
    frame, nodes = every.head(MOST_EDGES), result.nodes
    layout, tables, notes = lay_out(nodes, frame), {}, dict[int, str]()
    if isinstance(result, Fit):
        cells = np.cumsum([np.size(pair.counts) for pair in pairs])
        tables = {
            p.edge: _table(result.fitted.domain, p, least) for p, n in zip(pairs, cells, strict=True) if n <= most_cells
        }
    else:
        partial = result.partial_correlations["partial_correlation"]
        notes = {k: f"The lasso's partial correlation is {value:.3f}." for k, value in partial.items()}
    tied = set(every.index.difference(findings_of(result).index)) if isinstance(result, Fit) else set()
    points, places = layout.points.round().astype(int).tolist(), np.argsort(layout.order).tolist()
    edges = [
        {
            "ends": (u, v),
            "names": (nodes[u].name, nodes[v].name),
            "path": "M{} {}Q{:.0f} {:.0f} {} {}".format(*points[u], *bend, *points[v]),
            "weight": round(weight, 3),
            "width": round(0.9 + 6.5 * weight**1.5, 1),
            "opacity": round(0.4 + 0.55 * weight, 2),
            "strength": f"{round(strength, 9):.2g}",
            "places": (places[u], places[v]),
            "is_tied": k in tied,
            "table": tables.get((u, v)),
            "note": notes.get(k, ""),
        }
        for k, (u, v), weight, bend, strength in zip(
            frame.index, layout.edges.tolist(), layout.weights.tolist(), layout.bends, frame["strength"], strict=True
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
        "left_out": len(every) - len(frame),
        "legend": layout.legend,
        "has_clusters": not layout.legend and len(set(layout.fills)) > 1,
        "matrix": [(shortened[v], layout.fills[v]) for v in layout.order] if len(nodes) >= MATRIX_FROM else None,
        "matrix_margin": round(max(map(text_width, shortened)) * 10 / 12) + 16,
    }
