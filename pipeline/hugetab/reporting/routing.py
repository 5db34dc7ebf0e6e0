"""The way of each edge around the other variables' boxes, behind which it would read as two edges."""

from itertools import product

import numpy as np
import scipy.sparse

from hugetab.kernels import Array

CLEARANCE = 4  # pixels from the middle of a line to a box
LANES = (5, 10)  # pixels from a box, at which lines turn around its corners
NEIGHBOURS = 40  # the turning points that one step may lead to
CROWDING = 6  # pixels of detour that are worth it to avoid sharing a turning point with one more line


def crosses(starts: Array, ends: Array, centre: Array, half_size: Array) -> Array:
    """For each segment, whether it meets the box. By the separating axes: the box's two, and the segment's normal."""
    middles, halves = (starts + ends) / 2 - centre, (ends - starts) / 2
    is_near = (np.abs(middles) < half_size + np.abs(halves)).all(axis=1)
    middles, halves = middles[is_near], halves[is_near]
    offsets = np.abs(middles[:, 0] * halves[:, 1] - middles[:, 1] * halves[:, 0])
    is_near[is_near] = offsets <= np.abs(halves) @ half_size[::-1]
    return np.asarray(is_near)


def _are_clear(places: Array, steps: Array, half_sizes: Array) -> Array:
    """The first places are the boxes' centres, and a step may cross the box in which it starts or ends."""
    starts, ends, is_clear = places[steps[:, 0]], places[steps[:, 1]], np.ones(len(steps), bool)
    left, right = np.minimum(starts[:, 0], ends[:, 0]), np.maximum(starts[:, 0], ends[:, 0])
    for v, half_size in enumerate(half_sizes + CLEARANCE):
        near = np.flatnonzero((left < places[v, 0] + half_size[0]) & (right > places[v, 0] - half_size[0]))
        met = near[crosses(starts[near], ends[near], places[v], half_size)]
        is_clear[met[(steps[met] != v).all(axis=1)]] = False
    return is_clear


def routes(points: Array, edges: Array, half_sizes: Array) -> list[Array]:
    """The corners of each edge: straight if it can be, and otherwise the shortest way between turning points."""
    from scipy.sparse.csgraph import dijkstra
    from scipy.spatial import KDTree

    found, blocked = list(points[edges]), np.flatnonzero(~_are_clear(points, edges, half_sizes))
    if not len(blocked):
        return found
    turns = [points + (half_sizes + lane) * signs for lane in LANES for signs in product((-1, 1), repeat=2)]
    places = np.concatenate([points, *turns])
    nearest = KDTree(places).query(places, min(NEIGHBOURS + 1, len(places)))[1][:, 1:]
    steps = np.column_stack([np.repeat(np.arange(len(places)), nearest.shape[1]), nearest.ravel()])
    steps = np.unique(np.sort(steps), axis=0)
    steps = steps[_are_clear(places, steps, half_sizes)]
    steps = np.concatenate([steps, steps[:, ::-1]])
    graph = scipy.sparse.csr_array((np.linalg.norm(np.diff(places[steps], axis=1)[:, 0], axis=1), steps.T))
    graph.resize(len(places), len(places))
    lengths, tolls = graph.data.copy(), np.where(np.arange(len(places)) < len(points), np.inf, 1.0)
    for number in blocked:
        source, target = edges[number]
        graph.data = lengths + np.where(graph.indices == target, 0, tolls[graph.indices])
        before, way = dijkstra(graph, indices=source, return_predecessors=True)[1], [target]
        while before[way[-1]] >= 0:
            way.append(before[way[-1]])
        if way[-1] == source:
            found[number] = places[way[::-1]]
            tolls[way] += CROWDING
    return found
