"""The reference: as much of a model as a small junction tree holds, fitted exactly.

It is where a sampled fit starts, what it falls back to, and where the chains that draw from it are annealed from.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers import ipf
from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import Model, summed_margins
from hugetab.tables.margins import size

# Each chain that starts from some given levels may visit the whole tree, at about 3 ns a cell.
DRAWABLE_CELLS = 1 << 16  # beyond the generators' own, up to which the reference is the model itself
SPARE_CELLS = 1 << 15  # beyond a spanning forest's, for any other reference
SWEEPS = 50


class Reference(NamedTuple):
    effects: list[Factor]
    fixed: list[Factor]  # as many of the problem's as the tree holds

    @property
    def factors(self) -> list[Factor]:
        return self.effects + self.fixed


def is_drawable(problem: Problem) -> bool:
    """Whether exact draws from the model are cheap."""
    return problem.tree.cells <= DRAWABLE_CELLS + sum(size(problem.shape, scope) for scope in problem.model.generators)


def _mutual_information(counts: Array) -> float:
    shares = counts / (counts.sum() or 1.0)
    return round(float(rel_entr(shares, np.outer(shares.sum(axis=1), shares.sum(axis=0))).sum()), 12)


def tractable_part(problem: Problem, margins: Sequence[Array]) -> Problem:
    """The spanning forest of Chow and Liu (1968), then the strongest further edges while the tree stays small.

    The part has every term of the model that lies in one of that tree's cliques.
    """
    import networkx as nx

    if is_drawable(problem):
        return problem
    model, shape, edges = problem.model, problem.shape, problem.model.edges
    information = dict(zip(edges, map(_mutual_information, summed_margins(model, margins, edges)), strict=True))
    graph = nx.Graph((u, v, {"weight": nats}) for (u, v), nats in information.items())
    forest = [tuple(sorted(edge)) for edge in nx.maximum_spanning_edges(graph, data=False)]
    most_cells = triangulate(shape, forest).cells + SPARE_CELLS
    further = [factor.scope for factor in problem.known]
    further += sorted(set(edges) - set(forest), key=lambda edge: (-information[edge], edge))

    def is_too_large(count: int) -> bool:
        return triangulate(shape, forest + further[:count]).cells > most_cells

    fitting = bisect_left(range(1, len(further) + 1), True, key=is_too_large)
    cliques = [set(clique) for clique in triangulate(shape, forest + further[:fitting]).cliques]
    terms = [clique.intersection(generator) for generator in model.generators for clique in cliques]
    return replace(problem, model=Model.of(model.size, terms), known=problem.known[:fitting])


def fit_reference(problem: Problem) -> Reference:
    """For a complete table."""
    part = tractable_part(problem, problem.margins)
    generators = part.model.generators
    margins = summed_margins(problem.model, problem.margins, generators)
    if problem.options.ridge or problem.options.smooth:  # empty margins then have mass, and must be drawn too
        even = calibrate(part.tree, part.fixed)
        prior = 0.1 * max(counts.size for counts in margins)
        margins = [counts + prior * even.margin(scope) for counts, scope in zip(margins, generators, strict=True)]
    scaled = ipf.fit(part.tree, generators, margins, part.fixed, tolerance=1.0, sweeps=SWEEPS)
    return Reference(scaled.factors, part.fixed)
