"""The test that ends every search: of each absent pair, by its own two-way term.

A graphical model pays for a whole clique, and a quick scorer can overlook a term. So that an edge is absent does not
yet show that the pair's own term would not pay.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hugetab.fitting.result import Fit
from hugetab.selection import limits, plan
from hugetab.selection.margins import margin_deviances
from hugetab.selection.path import Path, Step
from hugetab.selection.plan import Stage
from hugetab.selection.scorers.conditionals import ByConditionals
from hugetab.selection.scorers.gaps import ByEMRefits, completed
from hugetab.selection.scorers.screened import ByScreenedRefits, is_small, stays_small
from hugetab.selection.scorers.stepwise import Context
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope
from hugetab.tables.margins import size


class Absent(NamedTuple):
    paying: list[Step]  # the best first
    untested: list[Scope]


def _by_refits(search: Context, pairs: Sequence[Scope]) -> dict[Scope, Step | None]:
    """The pairs that could be refitted, with the step of each that pays."""
    model, stage = search.path.model, Stage(plan.REFITS, "edges")
    if not pairs or not is_small(search.problem, model):
        return {}
    moves = [Move("add", pair) for pair in pairs if stays_small(search.problem, model, Move("add", pair))]
    scorer = (ByScreenedRefits if search.problem.table.domain.complete else ByEMRefits)(search, stage)
    return dict.fromkeys(move.term for move in moves) | {s.move.term: s for _, s in scorer.rank(model, moves)[0]}


def _by_margins(search: Context, fit: Fit, pairs: Sequence[Scope]) -> list[Step]:
    """The most promising are refitted if that is cheap. The others have their lower bounds."""
    criterion, space, table = search.criterion, search.space, search.problem.table
    seed = search.problem.options.seed or 0
    if not table.domain.complete:
        table = completed(search.problem, fit.fitted.beliefs("a search with gaps"), 0)
    deviances, noises = margin_deviances(fit.fitted, pairs, table.margins(pairs), seed)
    dfs = np.prod(np.array(space.levels)[np.array(pairs)] - 1, axis=1)
    bounds = deviances - noises * dfs
    hopes = limits.UNDERSTATEMENT * bounds - criterion.penalty * dfs
    hopeful = [k for k in np.argsort(-hopes.round(6), kind="stable") if hopes[k] > 0]
    shortlist = hopeful[: limits.SCREENED_MOVES] if search.problem.table.domain.complete else []
    refitted = _by_refits(search, [pairs[k] for k in shortlist])
    steps = [step for step in refitted.values() if step]
    for k in (k for k in hopeful if pairs[k] not in refitted):
        move = Move("add", pairs[k])
        df = space.parameters(move)
        margin = noises[k] * _clear_gain(len(pairs))
        if deviances[k] > criterion.threshold(move, df, noises[k]) + margin:
            steps.append(Step(move, float(bounds[k]), df, exact=False))
    return steps


def _by_conditionals(search: Context) -> tuple[list[Step], list[Scope]]:
    """And the pairs that no logit could try."""
    scorer = ByConditionals(search, Stage(plan.CONDITIONALS, "edges"))
    unasked = [v for v in search.space.variables if v not in scorer.queue]
    return scorer.additions(scorer.score(scorer.queue)), list(combinations(unasked, 2))


def _clear_gain(pairs: int) -> float:
    """Beyond the price: more than the best of so many pairs would gain by chance."""
    return max(limits.CLEAR_GAIN, 2 * math.log(max(pairs, 1)))


def _is_too_large(search: Context, pair: Scope) -> bool:
    """With many more cells than records, an unsmoothed term could not pay however strong the dependence."""
    problem = search.problem
    most = limits.DENSE_CELLS if problem.options.smooth else min(problem.table.total, limits.DENSE_CELLS)
    return size(problem.shape, pair) > max(most, limits.SCREENED_CELLS)


def absent_pairs(search: Context, fit: Fit) -> Absent:
    """A criterion that puts no price on a term is stood in for by BIC."""
    model = fit.fitted.model
    criterion = search.criterion if search.criterion.is_penalised else replace(search.criterion, kind="bic")
    search = replace(search, criterion=criterion, path=Path(model))
    absent = [(u, v) for u, v in search.space.pairs() if not model.graph[u] >> v & 1 and (u, v) not in search.nested]
    untested = [pair for pair in absent if _is_too_large(search, pair)]
    pairs = sorted(set(absent).difference(untested))
    refitted = _by_refits(search, pairs) if search.is_textbook else {}
    steps = [step for step in refitted.values() if step]
    options = fit.fitted.options
    has_likelihood = fit.engine != "pseudo" and not options.asks_for_recipe
    matches_margins = options.smooth or (has_likelihood and not (options.ridge or options.flatten or options.nuggets))
    if rest := [pair for pair in pairs if pair not in refitted]:
        if matches_margins or not search.problem.table.domain.complete:
            steps += _by_margins(search, fit, rest)
        else:
            found, unasked = _by_conditionals(search)
            steps += [step for step in found if step.move.term not in refitted]
            untested += set(unasked).intersection(rest)
    gains = {step: (step.change - criterion.threshold(step.move, int(step.df))) / criterion.effect for step in steps}
    paying = [step for step in steps if gains[step] > _clear_gain(len(pairs))]
    return Absent(sorted(paying, key=lambda step: (-round(gains[step], 4), step.move)), sorted(untested))
