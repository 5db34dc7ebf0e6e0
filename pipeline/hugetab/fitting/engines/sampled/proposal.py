"""Adapted proposals: distributions near the model that can be drawn from and evaluated exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.engines.sampled.reference import is_drawable
from hugetab.fitting.engines.sampled.trial import Setting
from hugetab.fitting.solvers.logits import LARGEST_TABLE, fit_logit
from hugetab.models import graph as graphs
from hugetab.models.conditionals import Conditionals
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.forward import Forward
from hugetab.models.junction.tree import eliminate
from hugetab.models.model import Model
from hugetab.models.terms import maximal
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.margins import size
from hugetab.tables.sampling import thin
from hugetab.tables.table import Table

TRAINING_CELLS = 30_000
MOST_PARENTS = 40
TASKS = 8


@dataclass(frozen=True)
class Adapted:
    chain: Conditionals | Forward
    start: list[Factor]  # near the model's own factors, up to a constant


def adapt(setting: Setting, seed: int) -> Adapted:
    """The model itself, roughly fitted, if its junction tree is small; else a chain of logits fitted to the data."""
    problem = setting.problem
    if not is_drawable(problem):
        return chain_of_logits(problem.table, problem.model, seed)
    return Adapted(Forward(calibrate(problem.tree, setting.reference.factors)), setting.reference.effects)


def chain_of_logits(table: Table, model: Model, seed: int, anywhere: bool = False) -> Adapted:
    """Each variable given the earlier ones: the model's own terms, and such links as summing out the later ones makes.

    With `anywhere`, any earlier variable may be a parent, so that the chain follows the data and not the model.
    """
    shape, nodes = table.domain.shape, list[tuple[int, list[Scope], list[Scope]]]()
    earlier = 0
    for v, filled in reversed(eliminate(shape, model.graph)):
        terms = maximal([u for u in scope if earlier >> u & 1] for scope in model.generators if v in scope)
        contexts = [scope for scope in terms if size(shape, scope) * shape[v] <= 16 * LARGEST_TABLE]
        others = graphs.members((earlier if anywhere else filled) & ~model.graph[v])
        nearest = sorted(others, key=partial(_distance, model.graph, v))[: None if anywhere else MOST_PARENTS]
        nodes.append((v, contexts, [(u,) for u in nearest]))
        earlier |= 1 << v
    cells = thin(table, max(min(TRAINING_CELLS, (1 << 24) // max(shape)), 100), seed)
    fitted = tasks.gather([tasks.submit(partial(_fit_nodes, shape, nodes[k::TASKS]), cells) for k in range(TASKS)])
    factors = [fitted[k % TASKS][k // TASKS] for k in range(len(nodes))]
    chain = Conditionals(shape, [(v, logit) for (v, _, _), logit in zip(nodes, factors, strict=True)])
    return Adapted(chain, [factor for logit in factors for factor in logit if factor.scope in model])


def _distance(graph: graphs.Graph, v: int, u: int) -> int:
    return -(graph[u] & graph[v]).bit_count()


def _fit_nodes(
    shape: Sequence[int], nodes: Sequence[tuple[int, list[Scope], list[Scope]]], cells: Cells
) -> list[list[Factor]]:
    # A thinned table knows only as much as the cells it kept.
    codes, weights = cells.codes(), cells.counts / max(cells.counts.min(initial=np.inf), 1.0)
    return [fit_logit(shape, v, contexts, optional, codes, weights) for v, contexts, optional in nodes]
