"""Choosing a point of the lasso path: by AIC or BIC, or by cross-validation."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hugetab.fitting.exact import independence_start
from hugetab.fitting.irwls import SampleLikelihood
from hugetab.fitting.problem import Problem
from hugetab.fitting.pseudo import PseudoLikelihood
from hugetab.models.conditionals import Conditionals
from hugetab.selection.lasso import POINTS, Lasso, Point
from hugetab.selection.sampled import search_sample, starting_beta
from hugetab.selection.space import Move, Space
from hugetab.selection.stepwise import Criterion
from hugetab.tables.cells import Cells
from hugetab.tables.sampling import in_order
from hugetab.tables.table import Table

FOLDS = 5
PATIENCE = 3  # points that are worse than the best, after which the path stops


def pseudo_path(problem: Problem, space: Space, table: Table, top: float | None = None) -> Iterator[Point]:
    lasso = Lasso(problem, space, lambda design: PseudoLikelihood(table, design, problem.fixed), 2 * table.total)
    start = replace(problem, model=lasso.objective([]).design.model)
    return lasso.path(lambda _: independence_start(start, []), top)


def sampled_path(problem: Problem, space: Space) -> Iterator[Point]:
    sample, factors = search_sample(problem)
    lasso = Lasso(problem, space, lambda design: SampleLikelihood(sample, design, problem.offsets), problem.table.total)
    return lasso.path(lambda objective: starting_beta(problem, objective, factors))


def _follow(path: Iterator[Point], score: Callable[[Point], float]) -> tuple[list[Point], list[float]]:
    points, scores = [], []
    for point in path:
        points.append(point)
        scores.append(score(point))
        best = int(np.argmin(scores))
        # A long run with the same edges is a plateau, not a minimum.
        if len({len(later.norms) for later in points[best:]}) > PATIENCE:
            break
    return points, scores


def _fold(seed: int, fold: int, held_out: bool, cells: Cells) -> Cells:
    cells, rng = in_order(cells, seed)
    units = np.maximum(np.round(cells.units), 1).astype(np.int64)
    share = rng.multinomial(units, np.full(FOLDS, 1 / FOLDS))[:, fold] / units
    share = share if held_out else 1 - share
    return replace(cells, values=cells.values * share[:, None]).take(share > 0)


def _held_out_loss(conditionals: Conditionals, cells: Cells) -> float:
    return -sum(float(block.counts @ conditionals.log_density(block.codes())) for block in cells.blocks())


def _validate(template: Problem, space: Space, top: float, table: Table, fold: int) -> list[float]:
    problem, seed = replace(template, table=table), template.options.seed or 0
    train, test = (replace(table, survey=None).map(partial(_fold, seed, fold, held_out)) for held_out in (False, True))

    def loss(point: Point) -> float:
        return float(
            test.reduce(partial(_held_out_loss, Conditionals.full(problem.shape, point.factors + problem.fixed)))
        )

    return _follow(pseudo_path(problem, space, train, top), loss)[1]


def choose(
    problem: Problem, space: Space, criterion: Criterion, pseudo: bool, warnings: list[str]
) -> tuple[Point, dict[str, pd.DataFrame]]:
    path = pseudo_path(problem, space, problem.table) if pseudo else sampled_path(problem, space)

    def parameters(point: Point) -> int:
        return sum(space.parameters(Move("add", edge)) for edge in point.norms)

    if criterion.kind == "cv":
        points = [next(path)]
        folds = problem.table.each(
            partial(_validate, problem.detached(), space, points[0].penalty), range(FOLDS), "fold"
        )
        scores = np.sum([losses[: min(map(len, folds))] for losses in folds], axis=0).tolist()
        points += [point for _, point in zip(scores[1:], path, strict=False)]
        scores = scores[: len(points)]
    else:  # the pseudo-likelihood meets each edge twice, once from each end
        points, scores = _follow(
            path, lambda p: ((-1 if pseudo else -2) * p.relaxed + criterion.penalty * parameters(p)) / criterion.effect
        )
    best = int(np.argmin(scores))
    if best == len(points) - 1 and 1 < len(points) < POINTS:
        warnings.append(
            "The criterion was still falling where the lasso path stopped, so edges may be missing. "
            "Use fewer variables."
        )
    if not points[best].converged:
        warnings.append("The lasso did not quite converge at the chosen penalty, so an edge or two may be wrong.")
    domain = problem.table.domain
    summary = [
        (p.penalty, len(p.norms), parameters(p), score, k == best)
        for k, (p, score) in enumerate(zip(points, scores, strict=True))
    ]
    norms = [(p.penalty, *domain.named(edge), norm) for p in points for edge, norm in p.norms.items()]
    return points[best], {
        "path": pd.DataFrame(summary, columns=["penalty", "edges", "parameters", "criterion", "chosen"]),
        "lasso": pd.DataFrame(norms, columns=["penalty", "from", "to", "norm"]),
    }
