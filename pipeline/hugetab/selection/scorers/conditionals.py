"""Any move in a large table, scored by the conditional likelihoods that make up the pseudo-likelihood.

The conditional of a variable given the rest needs no normaliser, and is concave. It holds only part of what the data
says of a term, so its likelihood-ratio statistic falls short of the whole table's, if anything. A term therefore comes
in when any of its variables' conditionals would pay for it. It goes only when all of them are nearer to what chance
gives than to its price, and one of its variables is not determined by the rest.
Each variable has a logit of its own (Meinshausen and Bühlmann, 2006), so no matrix spans the whole model.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.solvers.logits import Coefficients
from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.plain import Json
from hugetab.selection import limits
from hugetab.selection.loop import NO_MOVE_LEFT, task_groups
from hugetab.selection.path import Step, after
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.neighbourhood import Answer, Question, answer_all, columns_of, room_of
from hugetab.selection.scorers.stepwise import Context, Stepwise
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope


class ByConditionals(Stepwise[int, dict[int, Answer]]):
    """Every variable is asked, and asked again whenever its terms change. Pairs come before higher terms, so that
    those cannot take the room that a pair needs."""

    activity = "testing terms in each variable's logit"

    def __init__(self, search: Context, stage: Stage) -> None:
        super().__init__(search, stage)
        self.first_step = len(self.path.steps)
        self.queue = self._with_logits(self.space.variables)
        self.is_on_pairs = self.space.kind == "hierarchical"
        self.coefficients: dict[int, Coefficients] = {}
        self.spared: dict[int, dict[Move, float]] = {}  # the drops that each variable allows, until its terms change
        self.determined: set[int] = set()  # variables that the others all but fix, so that their logits see nothing
        self.refused: set[Scope] = set()  # terms that would put the final fit out of reach

    def _with_logits(self, variables: Sequence[int]) -> list[int]:
        return [v for v in variables if room_of(self.space, self.path.model, v) >= 0]

    def propose(self) -> list[int]:
        work = np.cumsum([self._cost(v) for v in self.queue])
        return self.queue[: max(int(np.sum(work < limits.ROUND_WORK)), limits.TASKS)]

    def _cost(self, v: int) -> float:
        model, levels = self.path.model, self.space.levels[v]
        cells = min(self.problem.table.occupied, limits.THINNED_CELLS)
        columns = columns_of(self.space, model, v) + limits.SHORTLIST_COLUMNS
        a_cell = len(self.space.levels) + limits.LOGIT_PASSES * levels * (4 + len(model.masks[v]))
        return cells * a_cell + levels * columns**3 + limits.LOGIT_COST

    def cost(self, variables: Sequence[int]) -> float:
        return sum(map(self._cost, variables))

    def question(self, model: Model) -> Question:
        drops = Counter(step.move.term for step in self.path.steps[self.first_step :] if step.move.action == "drop")
        # Each variable has its own likelihood, so nothing else stops a term from coming and going for ever.
        barred = frozenset(self.refused | {term for term, times in drops.items() if times >= limits.MOST_DROPS})
        higher_moves = defaultdict(list)
        for move in [] if self.is_on_pairs else self.space.higher_moves(model):
            for v in move.term:
                higher_moves[v].append(move)
        problem = self.problem
        return Question(
            model=model,
            space=self.space,
            criterion=self.criterion,
            shape=problem.shape,
            basis=problem.basis,
            known=problem.fixed,
            noise=self.search.thinned.noise,
            higher_moves=higher_moves,
            barred=barred,
            most_additions=min(self.stage.batch or limits.ADDITIONS_A_ROUND, limits.ADDITIONS_A_ROUND),
            cells=problem.table.occupied,
        )

    def score(self, variables: Sequence[int]) -> dict[int, Answer]:
        question, groups = self.question(self.path.model), task_groups({v: self._cost(v) for v in variables})
        jobs = [partial(answer_all, question, {v: self.coefficients.get(v, {}) for v in group}) for group in groups]
        answered = tasks.gather([tasks.submit(job, self.search.thinned.cells) for job in jobs])
        return {v: answer for answers in answered for v, answer in answers.items()}

    def additions(self, answers: dict[int, Answer]) -> list[Step]:
        """Pairs first, and then by what they gain for their price."""
        statistics: dict[Move, float] = {}
        for answer in answers.values():
            statistics |= {move: max(gained, statistics.get(move, 0.0)) for move, gained in answer.additions.items()}
        steps = [Step(move, change, self.space.parameters(move), exact=False) for move, change in statistics.items()]
        return sorted(steps, key=lambda step: (len(step.move.term) > 2, -round(step.change / step.df, 3), step.move))

    def take(self, answers: dict[int, Answer]) -> None:
        for v, answer in answers.items():
            self.coefficients[v] = answer.coefficients
            self.spared[v] = answer.drops
            is_determined = answer.deviance < -2 * limits.DETERMINED * self.search.entropies[v,]
            self.determined = self.determined | {v} if is_determined else self.determined - {v}
        steps = self.within_reach(self._agreed_drops() + self.additions(answers))
        self.path.take_round(steps, after(self.path.model, steps))
        changed = {v for step in steps for scope in step.move.generators for v in scope}
        for v in changed:
            self.spared.pop(v, None)
        unheard = {v for v, answer in answers.items() if answer.additions and steps}
        waiting = [v for v in self.queue if v not in answers]
        self.queue = list(dict.fromkeys([*waiting, *sorted(changed | unheard)]))
        if self.is_on_pairs and not waiting and self._has_faded(steps):
            self.is_on_pairs = False
            self.queue = self.space.variables
        self.queue = self._with_logits(self.queue)

    def _has_faded(self, steps: Sequence[Step]) -> bool:
        gained = sum(step.gain(self.criterion) for step in self.path.steps[self.first_step :])
        return sum(step.gain(self.criterion) for step in steps) <= limits.FADED * gained

    def _agreed_drops(self) -> list[Step]:
        steps = []
        for move in {move for drops in self.spared.values() for move in drops}:
            judges = self._with_logits(move.term)
            statistics = [self.spared[v][move] for v in judges if move in self.spared.get(v, ())]
            if len(statistics) == len(judges) and not self.determined.issuperset(judges):
                steps.append(Step(move, max(statistics), self.space.parameters(move), exact=False))
        return sorted(steps, key=lambda step: (-round(step.gain(self.criterion), 3), step.move))

    def _compatible(self, wanted: Sequence[Step]) -> list[Step]:
        """Those that the earlier ones leave as they were scored. Two terms may each stand in for the other, so a
        variable loses one at most."""
        model, steps, reduced = self.path.model, list[Step](), set[int]()
        for step in wanted:
            move, is_drop = step.move, step.move.action == "drop"
            if move.term in self.refused or (is_drop and reduced.intersection(move.term)):
                continue
            if len(steps) != self.stage.batch and self.space.move(model, move.term) == move:
                steps.append(step)
                reduced.update(move.term if is_drop else ())
                if is_drop or self.space.completes_cliques:  # no other move can change a later one
                    model = move.apply(model)
        return steps

    def within_reach(self, wanted: Sequence[Step]) -> list[Step]:
        """Leave out the moves after which the final fit would cost too much. Finding one takes several junction trees,
        so after a few all the remaining additions go too."""
        budget, cost_before = self.search.budget, self.search.fit_cost(self.path.model)

        def obstacle(steps: Sequence[Step]) -> str | None:
            return self.search.obstacle(cost_before, self.search.fit_cost(after(self.path.model, steps)))

        steps, tries = self._compatible(wanted), 0
        while obstacle(steps):
            count = bisect_left(range(1, len(steps)), True, key=lambda taken: bool(obstacle(steps[:taken])))
            if (reason := obstacle(steps[: count + 1])) not in (None, NO_MOVE_LEFT):
                budget.stopped_by = str(reason)
            tries += 1
            culprits = steps[count:] if tries >= limits.MOST_REFUSALS else [steps[count]]
            self.refused.update(step.move.term for step in culprits)
            steps = self._compatible(wanted)
        budget.reserved = self.search.fit_cost(after(self.path.model, steps))
        self.unscored = len(self.refused)
        return steps

    def has_tried_pairs(self) -> bool:
        adds_pairs = not self.space.completes_cliques and self.space.direction != "backward"
        return adds_pairs and all(len(term) > 2 for term in self.refused)

    def estimates(self) -> list[Factor] | None:
        """Each term's coefficients, averaged over its variables' logits."""
        shape, basis, by_term = self.problem.shape, self.problem.basis, defaultdict[Scope, list[Array]](list)
        for v, coefficients in self.coefficients.items():
            for context, rows in coefficients.items():
                term, table = tuple(sorted((v, *context))), np.zeros([shape[u] for u in (*context, v)])
                cells = np.ix_(*(basis[u][1:] for u in (*context, v)))
                contrasts = rows[:, 1:] - rows[:, :1] if rows.shape[1] > 1 else rows
                table[cells] = contrasts.reshape(table[cells].shape)
                by_term[term].append(np.moveaxis(table, -1, term.index(v)))
        return [Factor(term, np.mean(tables, axis=0)) for term, tables in by_term.items() if term in self.path.model]

    def state(self) -> dict[str, Json]:
        coefficients = [
            (v, scope, values.tolist()) for v, each in self.coefficients.items() for scope, values in each.items()
        ]
        return super().state() | {
            "queue": self.queue,
            "is_on_pairs": self.is_on_pairs,
            "coefficients": coefficients,
            "spared": [(v, move, change) for v, drops in self.spared.items() for move, change in drops.items()],
            "determined": sorted(self.determined),
            "refused": sorted(self.refused),
        }

    def restore(self, state: dict[str, Json]) -> None:
        super().restore(state)
        self.queue = state["queue"]
        self.is_on_pairs = state["is_on_pairs"]
        self.determined = set(state["determined"])
        self.refused = set(map(tuple, state["refused"]))
        for v, scope, values in state["coefficients"]:
            self.coefficients[v] = {**self.coefficients.get(v, {}), tuple(scope): np.array(values)}
        for v, move, change in state["spared"]:
            self.spared.setdefault(v, {})[Move.from_json(move)] = change
