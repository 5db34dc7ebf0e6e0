"""Searching decomposable models when the data has gaps, by the likelihood of what was observed.

With few variables every move is fitted by EM. With many, structural EM (Friedman, 1997): complete the table under
the current fit, search the completed table, refit by EM, and keep the result if the observed criterion improves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hugetab import journal
from hugetab.cluster import tasks
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers import ipf
from hugetab.fitting.solvers.em import EM, Climbed
from hugetab.fitting.solvers.starts import starting_effects
from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import Beliefs
from hugetab.models.junction.evidence import Evidence
from hugetab.models.model import Model
from hugetab.plain import Json
from hugetab.selection import limits, loop
from hugetab.selection.entropies import Entropies
from hugetab.selection.path import Path
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.entropies import ByEntropies
from hugetab.selection.scorers.refits import ByRefits
from hugetab.selection.scorers.stepwise import Context, EveryMove, Stepwise
from hugetab.selection.space import Move
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.domain import without_gaps
from hugetab.tables.margins import Stack, join
from hugetab.tables.sampling import in_order
from hugetab.tables.table import Table


def em_cost(problem: Problem) -> float:
    a_step = problem.table.occupied * min(problem.tree.cells, limits.RECORD_WORK * len(problem.shape))
    return limits.USUAL_EM_STEPS * (a_step + problem.tree.cells + limits.MOVE_COST * len(problem.model.generators))


def observed_loglik(template: Problem, table: Table, model: Model) -> float | None:
    problem = replace(template, table=table, model=model)
    if problem.tree.cells > limits.EM_TREE_CELLS:
        return None
    return EM(problem).climb(starting_effects(problem), 1e-7, 1000).expected.loglik


class ByEMRefits(EveryMove):
    activity = "refitting every move by EM"

    def __init__(self, search: Context, stage: Stage) -> None:
        super().__init__(search, stage)
        self.logliks: dict[Model, float | None] = {}

    def cost(self, moves: Sequence[Move]) -> float:
        return len(moves) * em_cost(replace(self.problem, model=self.path.model))

    def statistics(self, model: Model, moves: Sequence[Move], thresholds: Sequence[float]) -> list[float | None]:
        models = [move.apply(model) for move in moves]
        new = [other for other in [model, *models] if other not in self.logliks]
        self.logliks |= zip(
            new, self.problem.table.each(partial(observed_loglik, self.problem.detached()), new), strict=True
        )
        current, logliks = self.logliks[model], [self.logliks[other] for other in models]
        return [None if current is None or loglik is None else 2 * abs(loglik - current) for loglik in logliks]


def _complete(evidence: Evidence, layout: Array, rate: float, seeds: tuple[int, ...], cells: Cells) -> Cells:
    cells, rng = in_order(cells, *seeds)
    repeats, pieces = np.maximum(np.round(cells.counts * rate), 1).astype(int), []
    for block in (
        replace(cells, values=(cells.counts / repeats)[:, None])
        .take(np.repeat(np.arange(len(cells)), repeats))
        .blocks()
    ):
        pieces.append(Cells.from_codes(evidence.complete(block.codes(), rng)[0], block.counts, layout))
    return concatenate(*pieces) if pieces else Cells.from_codes(np.zeros((len(layout), 0)), np.zeros(0), layout)


def completed(problem: Problem, beliefs: Beliefs, number: int) -> Table:
    """Several draws of each record's gaps stand in for their expectation, which has too many cells."""
    table = problem.table
    domain = without_gaps(table.domain)
    rate = min(max(limits.COMPLETED_CELLS, table.occupied) / table.total, limits.MOST_COMPLETIONS)
    evidence, seeds = Evidence(beliefs, table.domain), (problem.options.seed or 0, number)
    pieces = [tasks.submit(partial(_complete, evidence, domain.layout, rate, seeds), chunk) for chunk in table.light]
    return Table.count(domain, pieces, int(table.total * rate) + table.occupied)


class Trial(NamedTuple):
    path: Path
    climbed: Climbed


class ByStructuralEM(Stepwise[Path, Trial]):
    """While that gains, each round searches afresh, so that choices made on poor completions are not kept. Later
    rounds go on from the current model."""

    activity = "searching the completed table"

    def __init__(self, search: Context, stage: Stage) -> None:
        super().__init__(search, stage)
        self.rounds, self.is_afresh = 0, True

    @cached_property
    def best(self) -> Climbed:
        return EM(self.problem).climb(starting_effects(self.problem), 1.0, limits.ROUND_EM_STEPS)

    def propose(self) -> list[Path]:
        """The one candidate is where a search of the completed table is to start."""
        if self.is_over or self.rounds == limits.MOST_EM_ROUNDS:
            return []
        return [Path(self.path.start, [] if self.is_afresh else list(self.path.steps))]

    def cost(self, starts: Sequence[Path]) -> float:
        """The search within the round pays for itself."""
        return em_cost(replace(self.problem, model=self.path.model))

    def score(self, starts: Sequence[Path]) -> Trial:
        (path,) = starts
        table = completed(self.problem, self.best.expected.beliefs, self.rounds)
        search = replace(self.search, problem=replace(self.problem, table=table), path=path, entropies=Entropies(table))
        with journal.keeping(None):
            if self.problem.known:
                loop.run(ByRefits(search, self.stage), search.budget, is_quiet=True)
            else:
                loop.run(ByEntropies(search, self.stage), search.budget, is_quiet=True)
        problem = replace(self.problem, model=path.model)
        smoothed = [counts + 0.1 for counts in table.margins(path.model.generators)]
        start = ipf.closed_form(replace(problem, known=[]).tree, path.model.generators, smoothed)
        return Trial(path, EM(problem).climb(start, 1.0, limits.ROUND_EM_STEPS))

    def _criterion(self, model: Model, climbed: Climbed) -> float:
        return self.criterion.value(climbed.expected.loglik, self.space.freedom.of(model))

    def take(self, trial: Trial) -> None:
        self.rounds += 1
        is_better = self._criterion(trial.path.model, trial.climbed) < self._criterion(self.path.model, self.best)
        if not is_better and self.is_afresh:
            self.is_afresh = False
        elif not is_better or trial.path.model == self.path.model:
            self.is_over = True
        else:
            self.best, self.path.model = trial.climbed, trial.path.model
            self.path.steps = [step._replace(exact=False) for step in trial.path.steps]
            self.search.budget.reserved = self.cost([])
        self.is_over |= self.search.budget.stopped_by != loop.NO_MOVE_LEFT

    def estimates(self) -> list[Factor] | None:
        return self.best.effects

    def standing(self) -> str:
        level = self._criterion(self.path.model, self.best)
        return f"{self.criterion.key.upper()} {level:,.0f} with {len(self.path.model.edges):,} edges"

    def state(self) -> dict[str, Json]:
        effects = np.maximum(join([factor.values for factor in self.best.effects]), -1e3).tolist()
        return super().state() | {"rounds": self.rounds, "is_afresh": self.is_afresh, "effects": effects}

    def restore(self, state: dict[str, Json]) -> None:
        super().restore(state)
        self.rounds, self.is_afresh = state["rounds"], state["is_afresh"]
        stack = Stack(self.problem.shape, self.path.model.generators)
        effects = list(map(Factor, stack.scopes, stack.split(np.array(state["effects"]))))
        expected = EM(replace(self.problem, model=self.path.model)).expect(effects)
        self.best = Climbed(effects, expected, False, 0)
