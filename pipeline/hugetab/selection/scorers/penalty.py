"""Following the lasso path, a point a round, and choosing one: by AIC or BIC, or by cross-validation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hugetab.fitting.engines.sampled.recipe import start_on_sample
from hugetab.fitting.likelihoods.pseudo import PseudoLikelihood
from hugetab.fitting.likelihoods.sample import Sample, SampleLikelihood
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers.starts import starting_beta
from hugetab.models.conditionals import Conditionals
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.plain import Json
from hugetab.selection import limits, notices
from hugetab.selection.final_fit import fit_cost
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.lasso import Lasso, Point, Position
from hugetab.selection.scorers.sampled import search_sample
from hugetab.selection.scorers.stepwise import Context
from hugetab.selection.selected import Selected
from hugetab.selection.space import Move, Space
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.sampling import in_order
from hugetab.tables.table import Table


def pseudo_step(problem: Problem, space: Space, table: Table, last: Position | None, penalty: float) -> Position | None:
    """The next point of the pseudo-likelihood's path on the table; without a last one, the first."""
    lasso = Lasso(problem, space, lambda design: PseudoLikelihood(table, design, problem.fixed), 2 * table.total)
    return lasso.following(last, penalty) if last else lasso.first(starting_beta)


def sampled_step(
    problem: Problem, space: Space, drawn: tuple[Sample, list[Factor] | None], last: Position | None, penalty: float
) -> Position | None:
    sample, start = drawn
    lasso = Lasso(problem, space, lambda design: SampleLikelihood(sample, design, problem.offsets), problem.table.total)
    return lasso.following(last, penalty) if last else lasso.first(partial(start_on_sample, sample=sample, near=start))


def _fold(seed: int, fold: int, held_out: bool, cells: Cells) -> Cells:
    cells, rng = in_order(cells, seed)
    units = np.maximum(np.round(cells.units), 1).astype(np.int64)
    share = rng.multinomial(units, np.full(limits.FOLDS, 1 / limits.FOLDS))[:, fold] / units
    share = share if held_out else 1 - share
    return replace(cells, values=cells.values * share[:, None]).take(share > 0)


def _held_out_loss(conditionals: Conditionals, cells: Cells) -> float:
    return -sum(float(block.counts @ conditionals.log_density(block.codes())) for block in cells.blocks())


def _validate(
    template: Problem, space: Space, penalty: float, table: Table, job: tuple[int, Position | None]
) -> tuple[Position, float] | None:
    """One fold's next point, and its loss on the rows that the fold holds out."""
    (fold, last), problem, seed = job, replace(template, table=table), template.options.seed or 0
    train, test = (replace(table, survey=None).map(partial(_fold, seed, fold, held_out)) for held_out in (False, True))
    if (position := pseudo_step(problem, space, train, last, penalty)) is None:
        return None
    conditionals = Conditionals.full(problem.shape, position.point.factors + problem.fixed)
    return position, float(test.reduce(partial(_held_out_loss, conditionals)))


class Scored(NamedTuple):
    position: Position
    folds: list[Position]
    criterion: float


class Passed(NamedTuple):
    """What is kept of each point."""

    penalty: float
    norms: dict[Scope, float]
    criterion: float


class ByLasso:
    activity = "following the lasso path"

    def __init__(self, search: Context, stage: Stage) -> None:
        self.search, self.name, self.is_pseudo = search, stage.scorer, stage.scorer == "pseudo-lasso"
        self.problem, self.space, self.criterion = search.problem, search.space, search.criterion
        self.passed: list[Passed] = []
        self.last: Scored | None = None
        self.best: Point | None = None
        self.is_too_large = False

    @cached_property
    def _drawn(self) -> tuple[Sample, list[Factor] | None]:
        return search_sample(self.problem)

    @property
    def chosen(self) -> int:
        return int(np.argmin([point.criterion for point in self.passed]))

    def _model(self) -> Model:
        return self.space.of_graph([*(self.best.norms if self.best else ()), *self.space.keep])

    def _parameters(self, edges: Sequence[Scope]) -> int:
        return sum(self.space.parameters(Move("add", edge)) for edge in edges)

    def propose(self) -> list[float]:
        """The next penalty. The first point finds its own."""
        if not self.passed:
            return [np.inf]
        top = self.passed[0].penalty
        # A long run with the same edges is a plateau, not a minimum.
        has_risen = len({len(point.norms) for point in self.passed[self.chosen :]}) > limits.PATIENCE
        if has_risen or self.is_too_large or len(self.passed) == limits.LASSO_POINTS or top <= 1e-9:
            return []
        return [top * limits.SHRINK ** len(self.passed)]

    def cost(self, penalties: Sequence[float]) -> float:
        edges, levels = list(self.passed[-1].norms) if self.passed else [], sum(self.space.levels)
        cells = self.problem.table.occupied * (1 if self.is_pseudo else 1 + self.problem.options.zeros.fixed_ratio)
        a_cell = levels**2 / 10 + limits.LOGIT_PASSES * limits.COUNT_COST * (levels + 2 * len(edges))
        paths = 1 + limits.FOLDS * (self.criterion.kind == "cv")
        return paths * (cells * a_cell + (levels + self._parameters(edges)) ** 3 / 10)

    def score(self, penalties: Sequence[float]) -> Scored | None:
        """None if the model has grown too large."""
        problem, space, (penalty,) = self.problem, self.space, penalties
        last = self.last.position if self.last else None
        if self.is_pseudo:
            position = pseudo_step(problem, space, problem.table, last, penalty)
        else:
            position = sampled_step(problem, space, self._drawn, last, penalty)
        if position is None:
            return None
        if self.criterion.kind != "cv":
            loglik = position.point.relaxed / (2 if self.is_pseudo else 1)  # that meets each edge from both ends
            return Scored(position, [], self.criterion.value(loglik, self._parameters(list(position.point.norms))))
        jobs = enumerate(self.last.folds if self.last else [None] * limits.FOLDS)
        folds = problem.table.each(partial(_validate, problem.detached(), space, penalty), jobs)
        validated = [fold for fold in folds if fold is not None]
        if len(validated) < len(folds):
            return None
        return Scored(position, [fold for fold, _ in validated], sum(loss for _, loss in validated))

    def take(self, scored: Scored | None) -> None:
        if scored is None:
            self.is_too_large = True
            return
        point, self.last = scored.position.point, scored
        self.passed.append(Passed(point.penalty, point.norms, scored.criterion))
        if self.chosen == len(self.passed) - 1:
            self.best = point
            self.search.budget.reserved = fit_cost(self.problem, self._model())

    def standing(self) -> str:
        best = self.passed[self.chosen]
        return f"{self.criterion.kind.upper()} {best.criterion:,.0f} with {len(best.norms):,} edges"

    def state(self) -> dict[str, Json]:
        assert self.last and self.best
        return {
            "passed": [(point.penalty, list(point.norms.items()), point.criterion) for point in self.passed],
            "positions": [position.to_json() for position in (self.last.position, *self.last.folds)],
            "best": self.best.to_json(),
            "is_too_large": self.is_too_large,
        }

    def restore(self, state: dict[str, Json]) -> None:
        for penalty, norms, criterion in state["passed"]:
            self.passed.append(Passed(penalty, {tuple(edge): norm for edge, norm in norms}, criterion))
        position, *folds = map(Position.from_json, state["positions"])
        self.last = Scored(position, folds, self.passed[-1].criterion)
        self.best, self.is_too_large = Point.from_json(state["best"]), state["is_too_large"]

    def selected(self) -> Selected:
        selected = Selected(self._model(), "pseudo-likelihood" if self.is_pseudo else "sampled")
        if self.best is None:
            return selected
        if self.is_too_large and self.chosen == len(self.passed) - 1:
            selected.notices.append(notices.lasso_path_cut_short())
        if not self.best.converged:
            selected.notices.append(notices.lasso_not_converged())
        named = self.problem.table.domain.named
        points = [
            (point.penalty, len(point.norms), self._parameters(list(point.norms)), point.criterion, k == self.chosen)
            for k, point in enumerate(self.passed)
        ]
        norms = [(point.penalty, *named(edge), norm) for point in self.passed for edge, norm in point.norms.items()]
        selected.frames["path"] = pd.DataFrame(
            points, columns=["penalty", "edges", "parameters", "criterion", "chosen"]
        )
        selected.frames["lasso"] = pd.DataFrame(norms, columns=["penalty", "from", "to", "norm"])
        return replace(selected, warm=self.best.factors, facts={"penalty": self.best.penalty})
