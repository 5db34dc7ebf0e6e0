"""The pairs that are too weak to show in a thinned table, by score statistics on all its rows.

Only the score needs every row, and one pass for each variable gives it. The estimates and the information are those
of the thinned table, and the efficient score allows for their being a little off.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.kernels import Array
from hugetab.models.conditionals import Conditionals
from hugetab.models.model import Model
from hugetab.selection import limits
from hugetab.selection.path import after
from hugetab.selection.scorers.conditionals import ByConditionals
from hugetab.selection.scorers.neighbourhood import Answer, Expansion, Neighbourhood, Question, records_of, room_of
from hugetab.selection.scorers.quadratic import Quadratic
from hugetab.selection.scorers.screened import is_small
from hugetab.selection.space import Move
from hugetab.tables.cells import Cells


def _expansion(question: Question, v: int, cells: Cells) -> Expansion:
    return Neighbourhood(question, v, records_of(cells)).expansion()


def _gradient(conditionals: Conditionals, cells: Cells) -> Array:
    gradient = np.zeros(len(conditionals.values))
    for block in cells.blocks():
        conditionals.score(*records_of(block), gradient)
    return gradient


class ByWholeTable(ByConditionals):
    activity = "testing the absent pairs on all the rows"

    def propose(self) -> list[int]:
        """Screened refits have seen to a model with a small junction tree, unless it is smoothed."""
        is_needless = is_small(self.problem, self.path.model) and not self.problem.options.smooth
        return [] if self.is_over or is_needless else self.space.variables

    def cost(self, variables: Sequence[int]) -> float:
        tables = sum(len(self.path.model.masks[v]) + limits.SHORTLIST_COLUMNS for v in variables)
        return limits.COUNT_COST * tables * (self.problem.table.occupied + limits.LOGIT_PASSES * limits.THINNED_CELLS)

    def quadratics(self, models: Sequence[Model]) -> Iterator[tuple[Quadratic, dict[Move, Array]]]:
        """For each variable, with its candidates' columns: in the first of the models that its logit can hold."""
        questions, jobs = [self.question(model) for model in models], []
        for v in self.space.variables:
            roomy = [question for question in questions if room_of(self.space, question.model, v) >= 0]
            jobs += [partial(_expansion, question, v) for question in roomy[:1]]
        for first in range(0, len(jobs), limits.TASKS):
            handles = [tasks.submit(job, self.search.thinned.cells) for job in jobs[first : first + limits.TASKS]]
            for expansion in (expansion for expansion in tasks.gather(handles) if expansion.columns):
                gradient = self.problem.table.reduce(partial(_gradient, expansion.conditionals))[expansion.places]
                gradient = gradient.reshape(-1, len(expansion.information)).T
                origin = np.zeros(gradient.shape)
                yield Quadratic(expansion.information, gradient, origin, expansion.present), expansion.columns

    def score(self, variables: Sequence[int]) -> dict[int, Answer]:
        """Smoothed triples can be too large for a logit, which then has the two-way terms alone."""
        models = [self.path.model, Model.of(len(self.space.levels), self.path.model.edges)]
        quadratics = self.quadratics(models if self.problem.options.smooth else models[:1])
        return {k: Answer({}, self._paying(*quadratic), {}, 0.0) for k, quadratic in enumerate(quadratics)}

    def _paying(self, quadratic: Quadratic, columns: dict[Move, Array]) -> dict[Move, float]:
        prices = {move: self.criterion.threshold(move, self.space.parameters(move)) for move in columns}
        statistics = {}
        for move in sorted(prices, key=lambda move: -quadratic.statistic(columns[move]) / prices[move]):
            if (statistic := quadratic.statistic(columns[move])) > prices[move]:
                statistics[move] = statistic
                quadratic.eliminate(columns[move])
        return statistics

    def estimates(self) -> None:
        return None

    def take(self, answers: dict[int, Answer]) -> None:
        steps = self.within_reach(self.additions(answers))
        if self.problem.options.smooth:  # such a path is of evidence, which is about the statistic less its price
            steps = [step._replace(change=step.change - self.criterion.penalty * step.df) for step in steps]
        self.path.take_round(steps, after(self.path.model, steps))
        self.is_over = True
