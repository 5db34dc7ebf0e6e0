"""What the stepwise scorers share: a path that they extend by rounds of moves."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple

from hugetab.cluster import tasks
from hugetab.fitting.problem import Problem
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.selection import limits
from hugetab.selection.criterion import Criterion, Merit
from hugetab.selection.entropies import Entropies
from hugetab.selection.final_fit import fit_cost
from hugetab.selection.loop import MAX_SECONDS, NO_MOVE_LEFT, WORK_BUDGET, Budget, Candidate, Scores
from hugetab.selection.path import Path, Step
from hugetab.selection.plan import Stage
from hugetab.selection.space import Move, Space
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.sampling import thin, thinned
from hugetab.tables.table import Table


class Thinned(NamedTuple):
    """A sample of a large table's cells, on which a round costs the same however many rows there are."""

    table: Table  # weighted to stand for the whole
    cells: tasks.Handle[Cells]  # the same in one piece
    noise: float  # what thinning adds to the design effect


@dataclass(frozen=True)
class Context:
    """What the stages of one search have in common."""

    problem: Problem  # its model is the start
    space: Space
    criterion: Criterion
    path: Path
    budget: Budget
    entropies: Entropies
    fit_operations: float = math.inf  # the most that the final fit may be expected to take
    origin: float | None = None  # the start's AIC or BIC, if that is cheap to know
    is_textbook: bool = False  # whether the table is small enough to refit every move
    nested: Collection[Scope] = ()  # pairs in which one variable determines the other

    @cached_property
    def thinned(self) -> Thinned:
        table, noise = self.problem.table, 0.0
        if table.occupied > 2 * limits.THINNED_CELLS:
            table, noise = thinned(table, limits.THINNED_CELLS)
        return Thinned(table, thin(table, table.occupied), noise)

    def fit_cost(self, model: Model) -> float:
        return fit_cost(self.problem, model, self.fit_operations)

    def obstacle(self, cost_before: float, cost_after: float) -> str | None:
        """What forbids a move, given the cost of the final fit before and after it."""
        if cost_after < min(self.fit_operations, self.budget.time_left) or cost_after <= cost_before:
            return None
        if cost_after == math.inf:
            return NO_MOVE_LEFT
        return WORK_BUDGET if self.budget.seconds is None else MAX_SECONDS

    def standing(self) -> str:
        key, gain = self.criterion.key.upper(), sum(step.gain(self.criterion) for step in self.path.steps)
        about = "" if all(step.exact for step in self.path.steps) else "about "
        level = "" if self.origin is None else f" to {about}{self.origin - gain:,.0f}"
        return f"{key} has fallen by {about}{gain:,.0f}{level}, with {len(self.path.model.edges):,} edges"


class Stepwise(ABC, Generic[Candidate, Scores]):
    """A `loop.Scorer` whose rounds are moves."""

    activity: str

    def __init__(self, search: Context, stage: Stage) -> None:
        self.search, self.stage, self.name = search, stage, stage.scorer
        self.problem, self.criterion, self.path = search.problem, search.criterion, search.path
        self.space = search.space.within(stage.models)
        self.is_over = False
        self.unscored = 0  # candidates that were too large, when they last came up

    @abstractmethod
    def propose(self) -> Sequence[Candidate]: ...

    @abstractmethod
    def cost(self, candidates: Sequence[Candidate], /) -> float: ...

    @abstractmethod
    def score(self, candidates: Sequence[Candidate], /) -> Scores: ...

    @abstractmethod
    def take(self, scores: Scores, /) -> None: ...

    def estimates(self) -> list[Factor] | None:
        """Of the model reached, if the scorer has any for the final fit to start from."""
        return None

    def has_tried_pairs(self) -> bool:
        """Whether no absent pair's own term was left untried, or refused."""
        return False

    def doubts(self) -> list[Notice]:
        return []

    def standing(self) -> str:
        return self.search.standing()

    def state(self) -> dict[str, Json]:
        return {"steps": self.path.steps, "is_over": self.is_over, "unscored": self.unscored}

    def restore(self, state: dict[str, Json]) -> None:
        self.path.restore(state["steps"])
        self.is_over, self.unscored = state["is_over"], state["unscored"]


Ranked = list[tuple[Merit, Step]]


class Exact(Stepwise[Candidate, Ranked]):
    """The textbook search, for a scorer that gives exact likelihood-ratio statistics."""

    @abstractmethod
    def statistics(self, model: Model, moves: Sequence[Move], thresholds: Sequence[float]) -> list[float | None]:
        """None for a move that is out of reach. A statistic on the losing side of its threshold may be rough."""

    def parameters(self, model: Model, move: Move) -> int:
        return self.space.parameters(move, model)

    def test_df(self, model: Model, move: Move) -> int | None:
        """A test's df allow for empty margins too, if the scorer can tell how."""
        return None

    def rank(self, model: Model, moves: Sequence[Move]) -> tuple[Ranked, int]:
        """The moves worth making, the best first; and how many were out of reach."""
        dfs = [self._df(model, move) for move in moves]
        thresholds = [self.criterion.threshold(move, df) for move, df in zip(moves, dfs, strict=True)]
        statistics = self.statistics(model, moves, thresholds)
        ranked = [
            (merit, Step(move, statistic, df))
            for move, statistic, df in zip(moves, statistics, dfs, strict=True)
            if statistic is not None and (merit := self.criterion.merit(move, statistic, df)) is not None
        ]
        return sorted(ranked, key=lambda entry: entry[0], reverse=True), statistics.count(None)

    def _df(self, model: Model, move: Move) -> int:
        df = self.test_df(model, move) if self.criterion.kind == "test" else None
        return self.parameters(model, move) if df is None else df

    def take(self, ranked: Ranked) -> None:
        """A move after the first of a round is scored again when its turn comes."""
        model, steps, least_merit = self.path.model, list[Step](), self.stage.least_gain * self.criterion.effect
        for merit, step in ranked:
            if len(steps) == self.stage.batch or (least_merit and merit[-1] < least_merit):
                break
            if not self.is_allowed(model, step.move):
                continue
            if steps:
                if not (again := self.rank(model, [step.move])[0]):
                    continue
                step = again[0][1]
            if self.criterion.kind == "test" and self._goes_round([*self.path.steps, *steps, step]):
                continue
            least_merit = least_merit or self.stage.share * merit[-1]
            model = step.move.apply(model)
            steps.append(step)
        self.path.take_round(steps, model)
        self.is_over = not steps

    def is_allowed(self, model: Model, move: Move) -> bool:
        return self.space.move(model, move.term) == move

    @staticmethod
    def _goes_round(steps: Sequence[Step]) -> bool:
        """Whether the last step returns to an earlier model, as tests in both directions can."""
        changed: set[tuple[int, ...]] = set()
        for step in reversed(steps):
            changed ^= {step.move.term}
            if not changed:
                return True
        return False


class EveryMove(Exact[Move]):
    """Each round scores all the moves that there are."""

    def propose(self) -> Sequence[Move]:
        return [] if self.is_over else self.space.moves(self.path.model)

    def score(self, moves: Sequence[Move]) -> Ranked:
        ranked, self.unscored = self.rank(self.path.model, moves)
        return ranked
