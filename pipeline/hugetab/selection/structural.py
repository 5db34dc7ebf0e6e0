"""Searching decomposable models when the data has gaps, by the likelihood of what was observed.

With few variables every move is fitted by EM. With many, structural EM (Friedman, 1997): complete the table under
the current fit, search the completed table, refit by EM, and keep the result if the observed criterion improves.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hugetab import journal
from hugetab.cluster import tasks
from hugetab.fitting import ipf
from hugetab.fitting.problem import Problem
from hugetab.incomplete.em import EM, Climbed, independence
from hugetab.kernels import Array
from hugetab.models.evidence import Evidence
from hugetab.models.factor import Factor
from hugetab.models.junction import TREE_CELLS
from hugetab.models.model import Model
from hugetab.selection.atoms import Atoms
from hugetab.selection.entropy import Entropies
from hugetab.selection.space import Move, Space
from hugetab.selection.stepwise import Criterion, Path, Scorer, climb
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.margins import Stack, join
from hugetab.tables.sampling import in_order
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")
COMPLETED_CELLS = 100_000
MOST_COMPLETIONS = 10
MOST_ROUNDS = 12


def _loglik(template: Problem, table: Table, model: Model) -> float | None:
    problem = replace(template, table=table, model=model)
    if problem.tree.cells > TREE_CELLS // 16:
        return None
    return EM(problem).climb(independence(problem), 1e-7, 1000).expected.loglik


class Observed:
    """Scores moves by fitting each one."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.logliks = problem, dict[Model, float | None]()

    def changes(self, model: Model, moves: Sequence[Move], needed: Sequence[float]) -> list[float | None]:
        models = [move.apply(model) for move in moves]
        new = [other for other in [model, *models] if other not in self.logliks]
        self.logliks |= zip(new, self.problem.table.each(partial(_loglik, self.problem.detached()), new), strict=True)
        current, values = self.logliks[model], [self.logliks[other] for other in models]
        return [None if current is None or value is None else 2 * abs(value - current) for value in values]

    def df(self, model: Model, move: Move) -> int | None:
        return None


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


def _completed(problem: Problem, climbed: Climbed, number: int) -> Table:
    """Several draws of each record's gaps stand in for their expectation, which has too many cells."""
    table = problem.table
    domain = replace(table.domain, variables=tuple(replace(variable, coarse=()) for variable in table.domain.variables))
    rate = min(max(COMPLETED_CELLS, table.occupied) / table.total, MOST_COMPLETIONS)
    evidence, seeds = Evidence(climbed.expected.beliefs, table.domain), (problem.options.seed or 0, number)
    pieces = [tasks.submit(partial(_complete, evidence, domain.layout, rate, seeds), chunk) for chunk in table.light]
    return Table.count(domain, pieces, int(table.total * rate) + table.occupied)


def structural_em(problem: Problem, path: Path, space: Space, criterion: Criterion, batch: int) -> list[Factor]:
    """While that gains, each round searches afresh, so that choices made on poor completions are not kept. Later
    rounds go on from the current model."""
    saved, first = path.resume("structural"), path.start
    problem = replace(problem, model=path.model)
    stack = Stack(problem.shape, problem.model.generators)
    effects = (
        list(map(Factor, stack.scopes, stack.split(np.array(saved["effects"]))))
        if "effects" in saved
        else independence(problem)
    )
    best = EM(problem).climb(effects, 1.0, 1 if "effects" in saved else 60)
    afresh = saved.get("afresh", True)
    for number in range(saved.get("number", 0), MOST_ROUNDS):
        table = _completed(problem, best, number)
        trial, entropies = Path(first, [] if afresh else list(path.steps)), Entropies(table)
        scorer: Scorer = Atoms(replace(problem, table=table), entropies) if problem.known else entropies
        with journal.keeping(None):
            climb(trial, space, scorer, criterion, batch, "", share=0.8)
        following = replace(problem, model=trial.model)
        smoothed = [n + 0.1 for n in table.margins(trial.model.generators)]
        climbed = EM(following).climb(ipf.closed_form(following.tree, trial.model.generators, smoothed), 1.0, 60)
        gain = 2 * (climbed.expected.loglik - best.expected.loglik) - criterion.penalty * (
            following.parameters - problem.parameters
        )
        log.info("Structural EM round %d: %d edges, criterion %+.1f", number + 1, len(trial.model.edges), -gain)
        if gain <= 0 and afresh:
            afresh = False
            continue
        if gain <= 0 or trial.model == path.model:
            break
        problem, best, path.model = following, climbed, trial.model
        path.steps = [step._replace(exact=False) for step in trial.steps]
        path.save(
            "structural",
            number=number + 1,
            afresh=afresh,
            effects=np.maximum(join([f.values for f in best.effects]), -1e3).tolist(),
        )
    return best.effects
