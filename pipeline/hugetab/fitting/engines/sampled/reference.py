"""The reference: as much of a model as a small junction tree holds, fitted exactly.

It is where a sampled fit starts, what it falls back to, and where the chains that draw from it are annealed from.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from hugetab.fitting.engines.exact import log_probabilities
from hugetab.fitting.likelihoods.objective import penalise
from hugetab.fitting.likelihoods.poisson import tree_likelihood
from hugetab.fitting.problem import Margins, Problem
from hugetab.fitting.solvers import ipf
from hugetab.fitting.solvers.newton import maximise
from hugetab.fitting.solvers.starts import starting_beta
from hugetab.kernels import Array
from hugetab.models.factor import Factor, zeros_of
from hugetab.models.junction.beliefs import calibrate, require_exact
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import summed_margins
from hugetab.tables.margins import size

# The chains of each rare margin cell start with a visit to the whole tree.
DRAWABLE_CELLS = 1 << 16  # beyond the generators' own, up to which the reference is the model itself
SPARE_CELLS = 1 << 15  # beyond a spanning forest's, for any other reference
SWEEPS = 50
FLATTENING = 0.1  # units in all


class Reference(NamedTuple):
    effects: list[Factor]
    fixed: list[Factor]  # as many of the problem's as the tree holds

    @property
    def factors(self) -> list[Factor]:
        return self.effects + self.fixed


def drawable_cells(problem: Problem) -> float:
    """The largest junction tree from which exact draws are cheap."""
    own_cells = sum(size(problem.shape, scope) for scope in problem.model.generators)
    return min(DRAWABLE_CELLS + own_cells, problem.largest_tree)


def is_drawable(problem: Problem) -> bool:
    return problem.tree.cells <= drawable_cells(problem)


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
    # Without its symmetric term a variable may have no main effect at all.
    parts = [part for term in model.structure for part in term]
    forest += [part.variables for part in parts if part.kind == "symmetric" and model.unmatched & set(part.variables)]
    most_cells = triangulate(shape, forest).cells + min(SPARE_CELLS, problem.largest_tree)
    further = [factor.scope for factor in problem.known]
    further += sorted(set(edges) - set(forest), key=lambda edge: (-information[edge], edge))

    def is_too_large(count: int) -> bool:
        return triangulate(shape, forest + further[:count]).cells > most_cells

    fitting = bisect_left(range(1, len(further) + 1), True, key=is_too_large)
    cliques = [set(clique) for clique in triangulate(shape, forest + further[:fitting]).cliques]
    return replace(problem, model=model.within(cliques), known=problem.known[:fitting], targets=None)


def _by_newton(part: Problem, margins: Sequence[Array]) -> Reference:
    """A slight flattening keeps it off the boundary, which scores alone do not show."""
    require_exact(part.tree, "a start for these `symmetric` terms", "Give their variables main effects, with `+ .`.")
    even = calibrate(part.tree, zeros_of(part.fixed))
    flattened = [n + FLATTENING * even.margin(scope) for n, scope in zip(margins, part.model.generators, strict=True)]
    part = replace(part, targets=Margins(flattened, part.one_way))
    optimum = maximise(penalise(tree_likelihood(part, []), part.penalty), starting_beta(part), tolerance=1e-3)
    return Reference(log_probabilities(part, optimum), part.fixed)


def fit_reference(problem: Problem) -> Reference:
    """For a complete table."""
    part = tractable_part(problem, problem.margins)
    generators = part.model.generators
    margins = summed_margins(problem.model, problem.margins, generators)
    if problem.model.structure:
        return _by_newton(part, margins)
    if problem.options.ridge or problem.options.smooth:  # empty margins then have mass, and must be drawn too
        even = calibrate(part.tree, part.fixed)
        prior = 0.1 * max(counts.size for counts in margins)
        margins = [counts + prior * even.margin(scope) for counts, scope in zip(margins, generators, strict=True)]
    scaled = ipf.fit(part.tree, generators, margins, part.fixed, tolerance=1.0, sweeps=SWEEPS)
    return Reference(scaled.factors, part.fixed)
