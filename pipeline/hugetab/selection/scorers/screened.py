"""Exact refits of the few moves that show promise, for as long as the junction tree is small.

They find what conditionals cannot see: an edge between two variables that others determine, or one too weak to show
in a thinned table. Both screens are lower bounds on a move's statistic. An addition's is the deviance of its own
margins from the model's; a drop's is that of its ends' independence given all the rest.
"""

from collections.abc import Sequence
from dataclasses import replace

from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference.strength import RECORDS, strengths
from hugetab.fitting.inference.summary import fitted_model
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.solvers import ipf
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import Model
from hugetab.plain import Json
from hugetab.selection import limits
from hugetab.selection.margins import margin_deviances
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.refits import ByRefits
from hugetab.selection.scorers.stepwise import Context, Ranked
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope
from hugetab.tables.margins import size
from hugetab.tables.sampling import thin


def is_small(problem: Problem, model: Model, times: float = 1) -> bool:
    """Whether the model's junction tree is small enough to refit."""
    scopes = [*model.generators, *(factor.scope for factor in problem.known)]
    return triangulate(problem.shape, scopes).work(model.generators) <= times * limits.SCREENED_WORK


def stays_small(problem: Problem, model: Model, move: Move) -> bool:
    return is_small(problem, move.apply(model), limits.OVERSHOOT)


class ByScreenedRefits(ByRefits):
    activity = "refitting the terms whose margins are furthest off"

    def __init__(self, search: Context, stage: Stage) -> None:
        super().__init__(search, stage)
        self.failed: set[Move] = set()

    def propose(self) -> list[Move]:
        if self.is_over or not is_small(self.problem, self.path.model):
            return []
        moves = [move for move in self.space.moves(self.path.model) if move not in self.failed]
        return [move for move in moves if self.search.entropies.may_reach(move, self._threshold(move))]

    def _threshold(self, move: Move) -> float:
        return self.criterion.threshold(move, self.space.parameters(move))

    def parameters(self, model: Model, move: Move) -> int:
        return self.space.parameters(move)

    def cost(self, moves: Sequence[Move]) -> float:
        draws = min(limits.DRAWS_A_UNIT * self.problem.table.total, limits.MOST_DRAWS)
        counting = limits.COUNT_COST * (self.problem.table.occupied + draws) + limits.MOVE_COST
        return len(moves) * counting + super().cost(moves[: 2 * limits.SCREENED_MOVES])

    def score(self, moves: Sequence[Move]) -> Ranked:
        problem = replace(self.problem, model=self.path.model)
        generators = problem.model.generators
        margins = self.likelihoods.counts(generators)
        scaled = ipf.fit(problem.tree, generators, margins, problem.known, tolerance=1.0, sweeps=limits.SCREEN_SWEEPS)
        fitted = fitted_model(problem, Solution(scaled.factors, [], converged=False, iterations=0))
        shortlist = []
        for action, hopes_of in (("add", self._hopes_of_additions), ("drop", self._hopes_of_drops)):
            hopes = hopes_of(fitted, [move for move in moves if move.action == action])
            hopeful = [move for move in sorted(hopes, key=lambda move: -round(hopes[move], 6)) if hopes[move] > 0]
            shortlist += hopeful[: limits.SCREENED_MOVES]
        ranked = self.rank(problem.model, [move for move in shortlist if stays_small(problem, problem.model, move)])[0]
        self.failed |= set(shortlist) - {step.move for _, step in ranked}
        return ranked

    def is_allowed(self, model: Model, move: Move) -> bool:
        return super().is_allowed(model, move) and stays_small(self.problem, model, move)

    def _hopes_of_additions(self, fitted: Fitted, moves: Sequence[Move]) -> dict[Move, float]:
        shape = self.problem.shape
        moves = [move for move in moves if all(size(shape, s) <= limits.SCREENED_CELLS for s in move.generators)]
        if not moves:
            return {}
        scopes = list(dict.fromkeys(scope for move in moves for scope in move.generators))
        seed = (self.problem.options.seed or 0) + self.path.rounds
        deviances, surplus = margin_deviances(fitted, scopes, self.likelihoods.counts(scopes), seed)
        screens = dict(zip(scopes, deviances - surplus / 2, strict=True))  # half, to give a doubtful move its refit
        return {m: limits.UNDERSTATEMENT * sum(screens[s] for s in m.generators) - self._threshold(m) for m in moves}

    def _hopes_of_drops(self, fitted: Fitted, moves: Sequence[Move]) -> dict[Move, float]:
        """A term of three or more variables has no screen."""
        table = self.problem.table
        edges: list[Scope] = [move.term for move in moves if len(move.term) == 2]
        nats = dict(zip(edges, strengths(self.problem.shape, fitted.factors, edges, thin(table, RECORDS)), strict=True))
        return {m: limits.DOUBT * self._threshold(m) - 2 * table.total * nats.get(m.term, 0.0) for m in moves}

    def state(self) -> dict[str, Json]:
        return super().state() | {"failed": sorted(self.failed)}

    def restore(self, state: dict[str, Json]) -> None:
        super().restore(state)
        self.failed = set(map(Move.from_json, state["failed"]))
