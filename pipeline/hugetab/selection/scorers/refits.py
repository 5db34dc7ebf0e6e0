"""Any move, scored exactly by a refit.

A prime component is a part of a model that no generator separates. The log-likelihood is the sum over those, less that
of the separators between them, so a move refits only the component that it changes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.inference import support
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers import ipf
from hugetab.kernels import Array
from hugetab.models.factor import Factor, forbid
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import Model
from hugetab.selection import limits
from hugetab.selection.entropies import Entropies
from hugetab.selection.final_fit import fit_cost
from hugetab.selection.loop import NO_MOVE_LEFT, task_groups
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.stepwise import Context, EveryMove, Ranked
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope


class Component(NamedTuple):
    scope: Scope
    model: Model  # its terms, renumbered for its variables

    @property
    def generators(self) -> list[Scope]:
        return [tuple(self.scope[k] for k in term) for term in self.model.generators]


class Split(NamedTuple):
    saturated: list[Scope]  # the prime components that are generators, and so have a closed form
    separators: list[Scope]
    components: list[Component]  # the others


class Reached(NamedTuple):
    loglik: float
    limit: float  # a generous guess at where scaling would end; `loglik` itself if it did end

    @property
    def is_final(self) -> bool:
        return self.loglik == self.limit


@dataclass(frozen=True)
class _Job:
    shape: tuple[int, ...]
    generators: tuple[Scope, ...]
    margins: list[Array]
    known: list[Factor]
    constant: float  # Σ n × offset
    target: float  # scaling stops once its limit is surely below this


def _fit(job: _Job) -> Reached:
    tree = triangulate(job.shape, [*job.generators, *(factor.scope for factor in job.known)])
    logliks, work = list[float](), tree.work(job.generators)
    for sweep in ipf.iterate(tree, job.generators, job.margins, job.known):
        loglik = job.constant + sweep.loglik
        logliks.append(loglik)
        if len(logliks) < 3:
            continue
        earlier_gain, gain = np.diff(logliks[-3:])
        left = gain * (1 + 3 * gain / (earlier_gain - gain)) if gain < earlier_gain else math.inf
        # Near the boundary scaling crawls, so the precision asked for falls as the work mounts.
        tolerance = max(1e-6, (len(logliks) * work / limits.REFIT_WORK) ** 2)
        if gain < 1e-14 * abs(loglik) or left < tolerance or len(logliks) == limits.MOST_SWEEPS:
            break
        if loglik + left < job.target:
            return Reached(loglik, loglik + left)
    return Reached(loglik, loglik)


def _fit_all(jobs: Sequence[_Job]) -> list[Reached]:
    return [_fit(job) for job in jobs]


class Likelihoods:
    """The maximum log-likelihoods of models of one table. No prime component is fitted twice."""

    def __init__(self, problem: Problem, entropies: Entropies) -> None:
        self.problem, self.entropies = problem, entropies
        self.margins: dict[Scope, Array] = {}
        self.fits: dict[Component, Reached] = {}

    def of(self, model: Model) -> float | None:
        return self.of_each([model], [-math.inf])[0]

    def of_each(self, models: Sequence[Model], targets: Sequence[float]) -> list[float | None]:
        """Exact where it reaches the model's target; else some value below that. None if the model is too tangled."""
        splits = {k: split for k, split in enumerate(map(self._split, models)) if self._is_in_reach(split)}
        entropies = self.entropies
        entropies.count(scope for split in splits.values() for scope in split.saturated + split.separators)

        def total(split: Split, without: Sequence[Component] = ()) -> float:
            closed = sum(entropies[s] for s in split.saturated) - sum(entropies[s] for s in split.separators)
            return closed + sum(self.fits[part].loglik for part in split.components if part not in without)

        wanted: dict[Component, float] = {}
        for k, split in splits.items():
            unfinished = [part for part in split.components if not (part in self.fits and self.fits[part].is_final)]
            target = targets[k] - total(split, unfinished) if len(unfinished) == 1 else -math.inf
            for part in unfinished:
                if part not in self.fits or self.fits[part].limit >= target:
                    wanted[part] = min(target, wanted.get(part, target))
        self._fit_components(wanted)
        return [total(splits[k]) if k in splits else None for k in range(len(models))]

    def counts(self, scopes: Sequence[Scope]) -> list[Array]:
        new = [scope for scope in dict.fromkeys(scopes) if scope not in self.margins]
        self.margins |= zip(new, self.problem.table.margins(new), strict=True)
        return [self.margins[scope] for scope in scopes]

    def _split(self, model: Model) -> Split:
        tree = triangulate(self.problem.shape, [*model.generators, *(factor.scope for factor in self.problem.known)])
        pieces, homes, separators = list[set[int]](), list[int](), list[Scope]()
        for clique, parent, separator in zip(tree.cliques, tree.parents, tree.separators, strict=True):
            if separator in model:
                separators.append(separator)
                homes.append(len(pieces))
                pieces.append(set(clique))
            else:
                homes.append(homes[parent])
                pieces[homes[parent]].update(clique)
        scopes = [tuple(sorted(piece)) for piece in pieces]
        saturated = [scope for scope in scopes if scope in model]
        return Split(saturated, separators, [Component(s, model.restrict(s)) for s in scopes if s not in model])

    def _known(self, scope: Scope) -> list[Factor]:
        return [factor for factor in self.problem.known if set(factor.scope) <= set(scope)]

    def _work(self, part: Component) -> int:
        known = [tuple(map(part.scope.index, factor.scope)) for factor in self._known(part.scope)]
        tree = triangulate([self.problem.shape[v] for v in part.scope], [*part.model.generators, *known])
        return tree.work(part.model.generators)

    def _is_in_reach(self, split: Split) -> bool:
        return all(part in self.fits or self._work(part) <= limits.COMPONENT_WORK for part in split.components)

    def _job(self, part: Component, target: float) -> _Job:
        known = self._known(part.scope)
        constant = sum(float((self.margins[factor.scope] * factor.finite).sum()) for factor in known)
        renumbered = [Factor(tuple(map(part.scope.index, factor.scope)), factor.values) for factor in known]
        shape = tuple(self.problem.shape[v] for v in part.scope)
        return _Job(shape, part.model.generators, self.counts(part.generators), renumbered, constant, target)

    def _fit_components(self, targets: dict[Component, float]) -> None:
        self.counts([*(scope for part in targets for scope in part.generators), *(f.scope for f in self.problem.known)])
        groups = task_groups({part: limits.USUAL_SWEEPS * self._work(part) for part in targets})
        jobs = ([self._job(part, targets[part]) for part in group] for group in groups)
        for group, reached in zip(groups, tasks.run(partial(_fit_all, group) for group in jobs), strict=True):
            self.fits |= zip(group, reached, strict=True)


class ByRefits(EveryMove):
    activity = "refitting every move"

    def __init__(self, search: Context, stage: Stage) -> None:
        super().__init__(search, stage)
        self.likelihoods = Likelihoods(self.problem, search.entropies)

    def cost(self, moves: Sequence[Move]) -> float:
        """As if each move refitted the whole of the present model."""
        generators = self.path.model.generators
        sweep = min(triangulate(self.problem.shape, generators).work(generators), limits.COMPONENT_WORK)
        refit = limits.USUAL_SWEEPS * (limits.SWEPT_COST * sweep + limits.SCALING_COST * len(generators))
        parameters, occupied = self.path.model.parameters(self.problem.shape), self.problem.table.occupied
        if parameters > occupied:  # the fits are on the boundary, and take all the sweeps that they may
            refit += limits.SWEPT_COST * min(limits.MOST_SWEEPS * sweep, limits.REFIT_WORK)
        if self.criterion.kind == "test":  # the df are a rank
            refit += min(parameters, limits.RANKED_PARAMETERS) ** 3
        return len(moves) * (refit + limits.COUNT_COST * occupied)

    def is_allowed(self, model: Model, move: Move) -> bool:
        if not super().is_allowed(model, move):
            return False
        obstacle = self.search.obstacle(fit_cost(self.problem, model), fit_cost(self.problem, move.apply(model)))
        if obstacle == NO_MOVE_LEFT:
            self.unscored += 1
        elif obstacle:
            self.search.budget.stopped_by = obstacle
        return not obstacle

    def take(self, ranked: Ranked) -> None:
        super().take(ranked)
        self.search.budget.reserved = fit_cost(self.problem, self.path.model)

    def statistics(self, model: Model, moves: Sequence[Move], thresholds: Sequence[float]) -> list[float | None]:
        if (current := self.likelihoods.of(model)) is None:
            return [None] * len(moves)
        may_reach = self.likelihoods.entropies.may_reach
        hopeful = {move: least for move, least in zip(moves, thresholds, strict=True) if may_reach(move, least)}
        targets = [current + move.sign * least / 2 for move, least in hopeful.items()]
        logliks = self.likelihoods.of_each([move.apply(model) for move in hopeful], targets)
        statistics = {
            move: None if loglik is None else max(2 * move.sign * (loglik - current), 0.0)
            for move, loglik in zip(hopeful, logliks, strict=True)
        }
        return [statistics.get(move, 0.0) for move in moves]

    def test_df(self, model: Model, move: Move) -> int | None:
        problem = self.problem
        small, large = (model, move.apply(model)) if move.action == "add" else (move.apply(model), model)
        if large.parameters(problem.shape) > limits.RANKED_PARAMETERS:
            return None
        margins = zip(small.generators, self.likelihoods.counts(small.generators), strict=True)
        empty = [forbid(scope, counts == 0) for scope, counts in margins if not counts.all()]
        return support.added_rank(problem.shape, problem.basis, small, large, problem.fixed + empty)
