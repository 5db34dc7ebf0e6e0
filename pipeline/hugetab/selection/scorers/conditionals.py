"""Any move in a large table, scored by the conditional likelihoods that make up the pseudo-likelihood.

The conditional of a variable given the rest needs no normaliser, is concave, and is a sum over chunks. It holds only
part of what the data says of a term, so its likelihood-ratio statistic falls short of the whole table's, if anything.
A term therefore comes in when any of its variables' conditionals would pay for it. It goes only when all of them are
nearer to what chance gives than to its price, and one of its variables is not determined by the rest.
Each variable has a logit of its own (Meinshausen and Bühlmann, 2006), so no matrix spans the whole model.
"""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from hugetab.kernels import Array
from hugetab.models import graph as graphs
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.models.terms import dimension, subsets
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.selection import limits, notices
from hugetab.selection.final_fit import fit_cost
from hugetab.selection.loop import MAX_SECONDS, WORK_BUDGET, task_groups
from hugetab.selection.path import Step, after
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.logit import equations
from hugetab.selection.scorers.neighbourhood import Answer, Candidate, Coefficients, Question, Setting, answer_all
from hugetab.selection.scorers.stepwise import Context, Stepwise
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope


class ByConditionals(Stepwise[Question, dict[int, Answer | None]]):
    """Every variable is asked, and asked again whenever its terms change."""

    def __init__(self, search: Context, stage: Stage) -> None:
        super().__init__(search, stage)
        self.entropies, self.first_step = search.entropies, len(self.path.steps)
        self.queue = list(self.space.variables)
        self.coefficients: dict[int, Coefficients] = {}
        self.spared: dict[int, dict[Move, float]] = {}  # the drops that each variable allows, until its terms change
        self.determined: set[int] = set()  # variables that the others all but fix, so that their logits see nothing
        self.refused: set[Scope] = set()  # terms that would put the final fit out of reach

    @cached_property
    def partners(self) -> dict[int, int]:
        """For each variable, a bit mask of those that it is screened against wherever they are in the graph."""
        variables, entropies = self.space.variables, self.entropies
        if len(variables) <= limits.MOST_PARTNERS:
            return dict.fromkeys(variables, graphs.mask(variables))
        pairs = [pair for pair in combinations(variables, 2) if entropies.may_reach(*self._plain_addition(pair))]
        entropies.count(pairs)
        association = np.full((len(self.space.levels),) * 2, -np.inf)
        for u, v in pairs:
            statistic = 2 * (entropies[u, v] - entropies[u,] - entropies[v,])
            association[u, v] = association[v, u] = statistic / (
                (self.space.levels[u] - 1) * (self.space.levels[v] - 1)
            )
        strongest = np.argsort(-association.round(6), kind="stable")[:, : limits.MOST_PARTNERS // 2]
        return {v: graphs.mask(strongest[v].tolist()) & graphs.mask(variables) for v in variables}

    def _plain_addition(self, pair: Scope) -> tuple[Move, float]:
        move = Move("add", pair)
        return move, self.criterion.threshold(move, self.space.parameters(move))

    def propose(self) -> list[Question]:
        model, questions, work = self.path.model, list[Question](), 0.0
        drops = Counter(step.move.term for step in self.path.steps[self.first_step :] if step.move.action == "drop")
        # Each variable has its own likelihood, so nothing else stops a term from coming and going for ever.
        barred = self.refused | {term for term, times in drops.items() if times >= limits.MOST_DROPS}
        higher_terms = self.space.higher_terms(model)
        for v in self.queue:
            if work > limits.ROUND_WORK and len(questions) >= limits.TASKS:
                break
            near = model.graph[v] | self.partners[v]
            for u in graphs.members(model.graph[v]):
                near |= model.graph[u]
            terms: list[Scope] = [(min(u, v), max(u, v)) for u in graphs.members(near & ~(1 << v))]
            terms += [term for term in higher_terms if v in term]
            questions.append(self._question(v, self.space.moves_on(model, (t for t in terms if t not in barred))))
            work += self._cost(questions[-1])
        return questions

    def _columns(self, v: int, model: Model) -> int:
        """Of the design of the variable's logit."""
        return dimension(self.space.levels, [graphs.members(bits & ~(1 << v)) for bits in model.masks[v]])

    def _room(self, v: int, model: Model) -> int:
        """The columns that the variable's logit could still take; negative if it is too large to fit."""
        if self.space.levels[v] > limits.LOGIT_LEVELS:
            return -1
        return math.isqrt(limits.LOGIT_ENTRIES // equations(self.space.levels[v])) - self._columns(v, model)

    def _question(self, v: int, moves: Sequence[Move]) -> Question:
        model, room = self.path.model, self._room(v, self.path.model)
        if room < 0:
            return Question(v, [], [], [], {}, 0)
        contexts = {part for bits in model.masks[v] for part in subsets(graphs.members(bits & ~(1 << v)))}
        additions, drops = [], []
        for move in moves:
            threshold = self.criterion.threshold(move, self.space.parameters(move))
            columns = self.space.nominal_parameters(move) // (self.space.levels[v] - 1)
            if move.action == "drop":
                by_chance = self.criterion.effect_on(move.term).mean * self.space.parameters(move)
                drops.append(Candidate(move, (by_chance + threshold) / 2, columns))
            elif columns <= room and threshold and self.entropies.may_reach(move, threshold):
                other = sum(move.term) - v
                rivals = model.graph[other] if self.space.kind in ("graphical", "decomposable") else 0
                additions.append(Candidate(move, threshold, columns, rivals))
        most = min(self.stage.batch or limits.ADDITIONS_A_ROUND, limits.ADDITIONS_A_ROUND)
        return Question(v, sorted(contexts), additions, drops, self.coefficients.get(v, {}), most)

    def _cost(self, question: Question) -> float:
        if not question.contexts:
            return 0.0
        width = equations(self.space.levels[question.variable])
        tables = sum(len(candidate.move.rest) for candidate in question.additions)
        columns = self._columns(question.variable, self.path.model) + limits.SHORTLIST_COLUMNS
        a_cell = tables * (2 + width) + limits.LOGIT_PASSES * width * (4 + len(question.contexts))
        return self.problem.table.occupied * a_cell + width * columns**3 + limits.MOVE_COST * (500 + tables)

    def cost(self, questions: Sequence[Question]) -> float:
        return sum(map(self._cost, questions))

    def score(self, questions: Sequence[Question]) -> dict[int, Answer | None]:
        """None for a variable whose logit is too large."""
        asked = {question.variable: question for question in questions if question.contexts}
        groups = task_groups({v: self._cost(question) for v, question in asked.items()})
        setting = Setting(self.problem.basis, self.problem.known, limits.LOGIT_TOLERANCE * self.criterion.penalty)
        answers = self.problem.table.each(partial(answer_all, setting), [[asked[v] for v in group] for group in groups])
        by_variable = {v: answer for pair in zip(groups, answers, strict=True) for v, answer in zip(*pair, strict=True)}
        return {question.variable: by_variable.get(question.variable) for question in questions}

    def take(self, answers: dict[int, Answer | None]) -> None:
        additions: dict[Move, float] = {}
        for v, answer in answers.items():
            if answer is not None:
                self.coefficients[v], self.spared[v] = answer.coefficients, answer.drops
                is_determined = answer.deviance < -2 * limits.DETERMINED * self.entropies[v,]
                self.determined = self.determined | {v} if is_determined else self.determined - {v}
                additions |= {move: max(gained, additions.get(move, 0.0)) for move, gained in answer.additions.items()}
        wanted = [Step(move, change, self.space.parameters(move), exact=False) for move, change in additions.items()]
        wanted += self._agreed_drops()
        steps = self._within_reach(sorted(wanted, key=lambda step: (-round(step.gain(self.criterion), 4), step.move)))
        self.path.take_round(steps, after(self.path.model, steps))
        changed = {v for step in steps for scope in step.move.generators for v in scope}
        for v in changed:
            self.spared.pop(v, None)
        unheard = {v for v, answer in answers.items() if answer and answer.additions and steps}
        waiting = [v for v in self.queue if v not in answers]
        self.queue = list(dict.fromkeys([*waiting, *sorted(changed | unheard)]))

    def _agreed_drops(self) -> list[Step]:
        model, steps = self.path.model, []
        for move in sorted({move for drops in self.spared.values() for move in drops}):
            judges = [v for v in move.term if self._room(v, model) >= 0]
            statistics = [self.spared[v][move] for v in judges if move in self.spared.get(v, ())]
            if len(statistics) == len(judges) and not self.determined.issuperset(judges):
                steps.append(Step(move, max(statistics), self.space.parameters(move), exact=False))
        return steps

    def _compatible(self, wanted: Sequence[Step]) -> list[Step]:
        """Those that the earlier ones leave as they were scored. Two terms may each stand in for the other, so a
        variable loses one at most."""
        model, steps, reduced = self.path.model, list[Step](), set[int]()
        for step in wanted:
            move = step.move
            if len(steps) == self.stage.batch:
                break
            if move.term in self.refused or (move.action == "drop" and reduced.intersection(move.term)):
                continue
            if self.space.move(model, move.term) == move:
                model = move.apply(model)
                steps.append(step)
                reduced.update(move.term if move.action == "drop" else ())
        return steps

    def _within_reach(self, wanted: Sequence[Step]) -> list[Step]:
        """Leave out the moves after which the final fit would cost too much.

        Each cost needs a junction tree. If finding the culprits takes too many, all the remaining additions go too.
        """
        budget, costs = self.search.budget, dict[Model, float]()

        def cost_after(steps: Sequence[Step]) -> float:
            if (model := after(self.path.model, steps)) not in costs:
                costs[model] = fit_cost(self.problem, model)
            return costs[model]

        def obstacle(steps: Sequence[Step]) -> str | None:
            return self.search.obstacle(cost_after([]), cost_after(steps))

        while (steps := self._compatible(wanted)) and obstacle(steps):
            count = bisect_left(range(1, len(steps)), True, key=lambda taken: bool(obstacle(steps[:taken])))
            self.refused.add(steps[count].move.term)
            if (reason := obstacle(steps[: count + 1])) in (WORK_BUDGET, MAX_SECONDS):
                budget.stopped_by = reason
            spare = min(limits.ROUND_WORK, budget.time_left - cost_after(steps[:count]))
            if len(costs) * limits.TREE_COST * len(self.space.levels) ** 2 > spare:
                self.refused.update(
                    step.move.term for step in wanted if step.move.sign > 0 and step not in steps[:count]
                )
                steps = steps[:count]
                break
        budget.reserved, self.unscored = cost_after(steps), len(self.refused)
        return steps

    def doubts(self) -> list[Notice]:
        unasked = [v for v in self.space.variables if self._room(v, self.path.model) < 0]
        if len(unasked) < 2:
            return []
        return [notices.variables_unsearched(self.problem.table.domain.named(unasked))]

    def estimates(self) -> list[Factor] | None:
        """Each term's coefficients, averaged over its variables' logits."""
        shape, basis, by_term = self.problem.shape, self.problem.basis, dict[Scope, list[Array]]()
        for v, coefficients in self.coefficients.items():
            for context, values in coefficients.items():
                term, table = tuple(sorted((v, *context))), np.zeros([shape[u] for u in (v, *context)])
                cells = np.ix_(basis[v][1:], *(basis[u][1:] for u in context))
                table[cells] = (values[1:] - values[0] if len(values) > 1 else values).reshape(table[cells].shape)
                by_term.setdefault(term, []).append(np.moveaxis(table, 0, term.index(v)))
        return [Factor(term, np.mean(tables, axis=0)) for term, tables in by_term.items() if term in self.path.model]

    def state(self) -> dict[str, Json]:
        coefficients = [
            (v, scope, values.tolist()) for v, each in self.coefficients.items() for scope, values in each.items()
        ]
        return super().state() | {
            "queue": self.queue,
            "coefficients": coefficients,
            "spared": [(v, move, change) for v, drops in self.spared.items() for move, change in drops.items()],
            "determined": sorted(self.determined),
            "refused": sorted(self.refused),
        }

    def restore(self, state: dict[str, Json]) -> None:
        super().restore(state)
        self.queue, self.determined = state["queue"], set(state["determined"])
        self.refused = set(map(tuple, state["refused"]))
        for v, scope, values in state["coefficients"]:
            self.coefficients.setdefault(v, {})[tuple(scope)] = np.array(values)
        for v, move, change in state["spared"]:
            self.spared.setdefault(v, {})[Move.from_json(move)] = change
