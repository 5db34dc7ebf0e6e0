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
from hugetab.selection.scorers.gaps import ByEMRefits, completed
from hugetab.selection.scorers.neighbourhood import room_of
from hugetab.selection.scorers.screened import ByScreenedRefits, is_small, stays_small
from hugetab.selection.scorers.stepwise import Context
from hugetab.selection.scorers.whole_table import ByWholeTable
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


def _by_margins(search: Context, fit: Fit, pairs: Sequence[Scope]) -> tuple[list[Step], list[Scope]]:
    """Lower bounds that stand out from the noise of the draws; and the pairs that show most promise."""
    criterion, space, table = search.criterion, search.space, search.problem.table
    if not table.domain.complete:
        table = completed(search.problem, fit.fitted.beliefs("a search with gaps"), 0)
    deviances, surplus = margin_deviances(fit.fitted, pairs, table.margins(pairs), search.problem.options.seed or 0)
    dfs = np.prod(np.array(space.levels)[np.array(pairs)] - 1, axis=1)
    bounds, noises = deviances - surplus, surplus / dfs
    hopes = limits.UNDERSTATEMENT * bounds - criterion.penalty * dfs
    hopeful, steps = np.argsort(-hopes.round(6), kind="stable")[: np.count_nonzero(hopes > 0)], []
    for k in hopeful:
        move = Move("add", pairs[k])
        df = space.parameters(move)
        if deviances[k] > criterion.threshold(move, df, noises[k]) + noises[k] * _clear_gain(len(pairs)):
            steps.append(Step(move, float(bounds[k]), df, exact=False))
    return steps, [pairs[k] for k in hopeful[: limits.SCREENED_MOVES]]


def _by_score_tests(search: Context, pairs: Sequence[Scope]) -> list[Step]:
    statistics, wanted = dict[Move, float](), set(pairs)
    for quadratic, columns in ByWholeTable(search, Stage(plan.WHOLE_TABLE, "edges")).quadratics([search.path.model]):
        for move in (move for move in columns if move.term in wanted):
            statistics[move] = max(quadratic.statistic(columns[move], limits.RARE_VARIANCE), statistics.get(move, 0.0))
    return [Step(move, statistic, search.space.parameters(move), exact=False) for move, statistic in statistics.items()]


def _clear_gain(pairs: int) -> float:
    """Beyond the price: more than the best of so many pairs would gain by chance."""
    return max(limits.CLEAR_GAIN, 2 * math.log(max(pairs, 1)))


def _is_too_large(search: Context, pair: Scope) -> bool:
    """With many more cells than records, an unsmoothed term could not pay however strong the dependence."""
    problem = search.problem
    most = limits.DENSE_CELLS if problem.options.smooth else min(problem.table.total, limits.DENSE_CELLS)
    return size(problem.shape, pair) > max(most, limits.SCREENED_CELLS)


def _matches_margins(fit: Fit) -> bool:
    """Whether the fit is near enough to maximum likelihood for its other margins to mean anything."""
    options = fit.fitted.options
    has_likelihood = fit.engine != "pseudo" and not options.asks_for_recipe
    return bool(options.smooth) or (has_likelihood and not (options.ridge or options.flatten or options.nuggets))


def _statistics(search: Context, fit: Fit, pairs: Sequence[Scope], has_tried_pairs: bool) -> list[Step]:
    """Exact where a refit is cheap. Otherwise both margins and logits give lower bounds, and each sees what the other
    cannot: margins understate a term that others can stand in for, and logits one between determined variables."""
    is_complete, bounds = search.problem.table.domain.complete, list[Step]()
    refitted = _by_refits(search, pairs) if search.is_textbook else {}
    rest = [pair for pair in pairs if pair not in refitted]
    if rest and (_matches_margins(fit) or not is_complete):
        bounds, hopeful = _by_margins(search, fit, rest)
        refitted |= _by_refits(search, hopeful) if is_complete else {}
    if rest and is_complete and not has_tried_pairs:
        bounds += _by_score_tests(search, rest)
    largest = {step.move.term: step for step in sorted(bounds, key=lambda step: step.change)}
    return [step for step in (largest | refitted).values() if step]


def absent_pairs(search: Context, fit: Fit, has_tried_pairs: bool) -> Absent:
    """`has_tried_pairs` if the search's own logits did so to the end. BIC stands in for a criterion without a price."""
    model = fit.fitted.model
    criterion = search.criterion if search.criterion.is_penalised else replace(search.criterion, kind="bic")
    criterion = replace(criterion, surcharge=0.0)
    search = replace(search, criterion=criterion, path=Path(model))
    absent = [(u, v) for u, v in search.space.pairs() if not model.graph[u] >> v & 1 and (u, v) not in search.nested]
    untested = {pair for pair in absent if _is_too_large(search, pair)}
    if not (_matches_margins(fit) or search.is_textbook):
        without_logits = [v for v in search.space.variables if room_of(search.space, model, v) < 0]
        untested |= set(combinations(without_logits, 2)).intersection(absent)
    pairs = [pair for pair in absent if pair not in untested]
    steps = _statistics(search, fit, pairs, has_tried_pairs)
    gains = {step: (step.change - criterion.threshold(step.move, int(step.df))) / criterion.effect for step in steps}
    paying = [step for step in steps if gains[step] > _clear_gain(len(pairs))]
    return Absent(sorted(paying, key=lambda step: (-round(gains[step], 4), step.move)), sorted(untested))
