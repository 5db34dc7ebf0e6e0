"""Exact refits of the few moves that show promise, for as long as the junction tree is small.

They find what conditionals cannot see, such as an edge between two variables that others determine. Both screens are
lower bounds on a move's statistic. An addition's is the deviance of its own tables from the model's, which are
estimated from draws unless the table is huge; a drop's is that of its ends' independence given all the rest.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import rel_entr

from hugetab.cluster import tasks
from hugetab.fitting.inference.strength import RECORDS, strengths
from hugetab.fitting.solvers import ipf
from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import Beliefs, any_margin, calibrate
from hugetab.models.junction.forward import Forward
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import Model
from hugetab.plain import Json
from hugetab.selection import limits
from hugetab.selection.plan import Stage, has_costly_passes
from hugetab.selection.scorers.refits import ByRefits
from hugetab.selection.scorers.stepwise import Context, Ranked
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack, join, size
from hugetab.tables.sampling import generator, thin

STREAM = 101  # of random numbers
PARTS = 4


def _drawn_margins(chain: Forward, stack: Stack, draws: int, seeds: Sequence[int]) -> Array:
    margins = np.zeros(stack.size)
    stack.scatter(chain.draw(draws, generator(*seeds))[0], np.ones(draws), margins)
    return margins


class ByScreenedRefits(ByRefits):
    def __init__(self, search: Context, stage: Stage) -> None:
        super().__init__(search, stage)
        self.draws = int(min(limits.DRAWS_A_UNIT * self.problem.table.total, limits.MOST_DRAWS)) // PARTS + 1  # a part
        self.failed: set[Move] = set()
        self.is_held_back = False  # whether a junction tree was too large

    def _sweep_work(self, model: Model) -> int:
        scopes = [*model.generators, *(factor.scope for factor in self.problem.known)]
        return triangulate(self.problem.shape, scopes).work(model.generators)

    def propose(self) -> list[Move]:
        is_too_large = self._sweep_work(self.path.model) > limits.SCREENED_WORK
        self.is_held_back |= is_too_large
        if self.is_over or is_too_large:
            return []
        moves = [move for move in self.space.moves(self.path.model) if move not in self.failed]
        return [move for move in moves if self.search.entropies.may_reach(move, self._threshold(move))]

    def _threshold(self, move: Move) -> float:
        return self.criterion.threshold(move, self.space.parameters(move))

    def parameters(self, model: Model, move: Move) -> int:
        return self.space.parameters(move)

    def cost(self, moves: Sequence[Move]) -> float:
        counting = limits.COUNT_COST * (self.problem.table.occupied + PARTS * self.draws) + limits.MOVE_COST
        return len(moves) * counting + super().cost(moves[: 2 * limits.SCREENED_MOVES])

    def score(self, moves: Sequence[Move]) -> Ranked:
        problem = replace(self.problem, model=self.path.model)
        generators = problem.model.generators
        margins = self.likelihoods.counts(generators)
        fitted = ipf.fit(problem.tree, generators, margins, problem.known, tolerance=1.0, sweeps=limits.SCREEN_SWEEPS)
        factors = fitted.factors + problem.known
        hopes = self._hopes_of_additions(calibrate(problem.tree, factors), factors, moves)
        hopes |= self._hopes_of_drops(factors, moves)
        hopeful = sorted((move for move in hopes if hopes[move] > 0), key=lambda move: -round(hopes[move], 6))
        shortlist = [move for move in hopeful if move.action == "add"][: limits.SCREENED_MOVES]
        shortlist += [move for move in hopeful if move.action == "drop"][: limits.SCREENED_MOVES]
        in_reach = [move for move in shortlist if self._stays_small(problem.model, move)]
        self.is_held_back |= len(in_reach) < len(shortlist)
        ranked = self.rank(problem.model, in_reach)[0]
        self.failed |= set(shortlist) - {step.move for _, step in ranked}
        return ranked

    def _stays_small(self, model: Model, move: Move) -> bool:
        return self._sweep_work(move.apply(model)) <= limits.OVERSHOOT * limits.SCREENED_WORK

    def is_allowed(self, model: Model, move: Move) -> bool:
        return super().is_allowed(model, move) and self._stays_small(model, move)

    def _hopes_of_additions(
        self, beliefs: Beliefs, factors: Sequence[Factor], moves: Sequence[Move]
    ) -> dict[Move, float]:
        shape = self.problem.shape
        additions = [move for move in moves if move.action == "add"]
        additions = [m for m in additions if max(size(shape, scope) for scope in m.generators) <= limits.SCREENED_CELLS]
        if not additions:
            return {}
        scopes = list(dict.fromkeys(scope for move in additions for scope in move.generators))
        counts = self.likelihoods.counts(scopes)
        if has_costly_passes(self.problem.table.occupied, len(self.space.variables)):  # any draws would be too few
            job = partial(any_margin, shape, factors, limits.OVERSHOOT * limits.SCREENED_WORK)
            deviances = [
                None if shares is None else 2 * float(rel_entr(observed, observed.sum() * shares).sum())
                for observed, shares in zip(counts, tasks.run(partial(job, scope) for scope in scopes), strict=True)
            ]
        else:
            deviances = self._drawn_deviances(Forward(beliefs), Stack(shape, scopes), join(counts))
        screens = {scope: deviance for scope, deviance in zip(scopes, deviances, strict=True) if deviance is not None}
        self.is_held_back |= len(screens) < len(scopes)
        return {
            move: limits.UNDERSTATEMENT * sum(screens[scope] for scope in move.generators) - self._threshold(move)
            for move in additions
            if all(scope in screens for scope in move.generators)
        }

    def _drawn_deviances(self, chain: Forward, stack: Stack, observed: Array) -> list[float | None]:
        table = self.problem.table
        seeds = [(self.problem.options.seed or 0, STREAM, self.path.rounds, part) for part in range(PARTS)]
        drawn = tasks.total(
            tasks.submit(partial(_drawn_margins, chain, stack, self.draws, part_seeds)) for part_seeds in seeds
        )
        share = table.total / (table.total + PARTS * self.draws)  # of the data, among data and draws together
        both = observed + drawn
        deviances = 2 * (rel_entr(observed, share * both) + rel_entr(drawn, (1 - share) * both))
        # Less what the draws' own noise adds, the two samples' statistic is 1 − share of that against the model itself.
        return list(np.add.reduceat(deviances - share * (both > 0), stack.offsets[:-1]) / (1 - share))

    def _hopes_of_drops(self, factors: Sequence[Factor], moves: Sequence[Move]) -> dict[Move, float]:
        """A term of three or more variables has no screen."""
        table, drops = self.problem.table, [move for move in moves if move.action == "drop"]
        edges: list[Scope] = [move.term for move in drops if len(move.term) == 2]
        nats = dict(zip(edges, strengths(self.problem.shape, factors, edges, thin(table, RECORDS)), strict=True))
        return {m: limits.DOUBT * self._threshold(m) - 2 * table.total * nats.get(m.term, 0.0) for m in drops}

    def state(self) -> dict[str, Json]:
        return super().state() | {"failed": sorted(self.failed), "is_held_back": self.is_held_back}

    def restore(self, state: dict[str, Json]) -> None:
        super().restore(state)
        self.failed = set(map(Move.from_json, state["failed"]))
        self.is_held_back = state["is_held_back"]
