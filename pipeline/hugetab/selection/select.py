"""One search of one table: make the plan, and run its stages."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting.engines.incomplete import IMPUTE_INSTEAD
from hugetab.fitting.inference.freedom import Freedom
from hugetab.fitting.problem import Problem, level_counts
from hugetab.models.design import basis_of
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import require_exact
from hugetab.notices import Notice
from hugetab.selection import limits, loop, notices, plan
from hugetab.selection.criterion import Criterion
from hugetab.selection.entropies import Entropies
from hugetab.selection.options import SearchOptions
from hugetab.selection.path import Path, after
from hugetab.selection.plan import Plan, Shape, Stage, plan_search
from hugetab.selection.scorers.conditionals import ByConditionals
from hugetab.selection.scorers.entropies import ByEntropies
from hugetab.selection.scorers.gaps import ByEMRefits, ByStructuralEM
from hugetab.selection.scorers.penalty import ByLasso
from hugetab.selection.scorers.refits import ByRefits
from hugetab.selection.scorers.sampled import BySample
from hugetab.selection.scorers.screened import ByScreenedRefits
from hugetab.selection.scorers.smoothed import BySmoothing
from hugetab.selection.scorers.stepwise import Context, Stepwise
from hugetab.selection.scorers.stochastic import ByBirthAndDeath
from hugetab.selection.scorers.whole_table import ByWholeTable
from hugetab.selection.selected import Selected
from hugetab.selection.start import space_of, start_of
from hugetab.selection.ties import nested_pairs, ties_to_keep
from hugetab.surveys.effects import design_effect, pair_effects
from hugetab.tables.gaps import without_blanks
from hugetab.tables.table import Table

STEPWISE: dict[str, Callable[[Context, Stage], Stepwise]] = {
    plan.ENTROPIES: ByEntropies,
    plan.REFITS: ByRefits,
    plan.CONDITIONALS: ByConditionals,
    plan.SCREENED_REFITS: ByScreenedRefits,
    plan.WHOLE_TABLE: ByWholeTable,
    plan.SAMPLED: BySample,
    plan.SMOOTHING: BySmoothing,
    plan.EM_REFITS: ByEMRefits,
    plan.STRUCTURAL_EM: ByStructuralEM,
}
APPROXIMATE = {
    plan.SMOOTHING: "smoothed pseudo-likelihood",
    plan.CONDITIONALS: "pseudo-likelihood",
    plan.SAMPLED: "sampled",
    plan.STRUCTURAL_EM: "structural EM",
}


def criterion_of(table: Table, options: SearchOptions) -> Criterion:
    effect = design_effect(table)
    return Criterion(options.criterion, max(table.total / effect, math.e), effect, options.alpha, pair_effects(table))


def without_priors(options: SearchOptions) -> SearchOptions:
    """Priors shape the final fit; the search itself compares likelihoods."""
    return options.model_copy(update={"ridge": 0.0, "flatten": 0.0, "nuggets": [], "smooth": None})


def prepare(table: Table, options: SearchOptions, known: list[Factor], criterion: Criterion) -> tuple[Context, Plan]:
    budget, table = loop.Budget(seconds=options.max_seconds), without_blanks(table)
    domain = table.domain
    freedom = Freedom(basis_of(level_counts(table)), known)
    variables = sum(levels > 1 for levels in freedom.levels)
    shape = Shape(variables, math.prod(freedom.levels), table.occupied, not domain.complete, bool(known))
    chosen = plan_search(shape, options)
    budget.operations = chosen.operations
    space = space_of(domain, freedom, chosen.models, options)
    if options.models is None and chosen.models == "hierarchical" and criterion.kind == "bic" and not options.smooth:
        criterion = criterion.wary_of_chance(space.levels)
    entropies = Entropies(table)
    nested = nested_pairs(space, entropies, criterion)
    # Ties form a forest, but with a user's edges they might not make a decomposable graph.
    if chosen.models != "decomposable" or (not options.keep and options.start in ("auto", "independence", "saturated")):
        space = replace(space, keep=space.keep | ties_to_keep(nested, space, criterion))
    start = start_of(domain, space, options)
    is_smoothed = chosen.stages[0].scorer == plan.SMOOTHING
    problem = Problem(table, start, options if is_smoothed else without_priors(options), known)
    if shape.has_gaps:
        require_exact(problem.tree, "missing values", IMPUTE_INSTEAD)
    has_closed_form = problem.has_closed_form and not shape.has_gaps and not is_smoothed
    origin = criterion.value(entropies.loglik(start), freedom.of(start)) if has_closed_form else None
    search = Context(problem, space, criterion, Path(start), budget, entropies, chosen.fit_operations, origin)
    return replace(search, is_textbook=shape.is_textbook, nested=set(nested)), chosen


def _stepwise(search: Context, stages: tuple[Stage, ...]) -> Selected:
    path, criterion, unscored = search.path, search.criterion, 0
    selected = Selected(path.model, "exact", held=Selected(path.model, "exact"))
    for stage in stages:
        if search.budget.stopped_by != loop.NO_MOVE_LEFT or (stage.is_start and not path.model.decomposable):
            continue
        scorer = STEPWISE[stage.scorer](search, stage)
        loop.run(scorer, search.budget)
        if stage.is_start:
            selected.held = Selected(path.model, "exact", list(path.steps), len(path.steps))
        selected.scoring = APPROXIMATE.get(stage.scorer, selected.scoring)
        selected.warm = scorer.estimates() or selected.warm
        selected.strengths = scorer.strengths if isinstance(scorer, BySmoothing) else selected.strengths
        selected.notices += scorer.doubts()
        if stage.scorer in (plan.CONDITIONALS, plan.WHOLE_TABLE, plan.SMOOTHING):
            has_tried = scorer.has_tried_pairs() and search.budget.stopped_by == loop.NO_MOVE_LEFT
            selected.has_tried_pairs = has_tried and (selected.has_tried_pairs or stage.scorer != plan.WHOLE_TABLE)
        unscored = max(unscored, scorer.unscored)
    if unscored and not path.steps and not criterion.is_penalised:
        raise InputError(
            f"The start is too tangled for criterion {criterion.kind}, which needs exact fits. "
            "Use bic, or fewer variables."
        )
    if unscored:
        selected.notices.append(notices.moves_unscored(unscored))
    is_by_criterion = criterion.is_penalised and not search.problem.options.smooth
    chance = criterion.chance_edges(search.space.levels) if is_by_criterion else 0.0
    if chance > limits.NOTABLE_CHANCE * max(len(path.model.edges), 100):
        selected.notices.append(notices.edges_by_chance(criterion.key, chance))
    if criterion.surcharge:
        selected.notices.append(notices.picked_from_many(criterion.surcharge))
    selected.steps, selected.taken, selected.model = path.steps, len(path.steps), path.model
    if criterion.kind == "gradient":
        selected.taken = int(np.argmax(np.cumsum([0.0, *(step.gain(criterion) for step in path.steps)])))
        selected.model = after(path.start, path.steps[: selected.taken])
    return selected


def _design_doubts(table: Table, options: SearchOptions, criterion: Criterion, selected: Selected) -> list[Notice]:
    """Only stepwise moves are weighed by their own effects."""
    if not criterion.by_pair:
        return [notices.one_design_effect([])] if selected.model.edges else []
    edges = selected.model.edges if options.method != "stepwise" else []
    noisy = [edge for edge in edges if criterion.effect_on(edge).mean > limits.NOTABLE_EFFECT * criterion.effect]
    return [notices.one_design_effect(notices.named(table.domain, noisy))] if noisy else []


def select(table: Table, options: SearchOptions, known: list[Factor], criterion: Criterion) -> Selected:
    return follow(table, options, *prepare(table, options, known, criterion))


def follow(table: Table, options: SearchOptions, search: Context, chosen: Plan) -> Selected:
    if options.method == "stepwise":
        selected = _stepwise(search, chosen.stages)
    elif options.method == "stochastic":
        chains = ByBirthAndDeath(search, chosen.stages[0])
        loop.run(chains, search.budget)
        selected = chains.selected()
    else:
        lasso = ByLasso(search, chosen.stages[0])
        loop.run(lasso, search.budget)
        selected = lasso.selected()
    budget = search.budget
    if table.survey or table.copies:
        selected.notices += _design_doubts(table, options, search.criterion, selected)
    if tied := search.space.keep - {table.domain.scope(edge) for edge in options.keep}:
        selected.notices.append(notices.nested_variables(notices.named(table.domain, sorted(tied))))
    if chosen.smoothing_obstacle:
        selected.notices.append(notices.chosen_unsmoothed(chosen.smoothing_obstacle))
    if options.method == "stepwise" and not options.asks_for_sampling:
        selected.fit_operations = min(chosen.fit_operations, budget.time_left)
    selected.facts |= {
        "models": chosen.models,
        "plan": ", then ".join(map(str, chosen.stages)),
        "plan_reason": chosen.reason,
        "stopped_by": budget.stopped_by,
    }
    if budget.stopped_by != loop.NO_MOVE_LEFT:
        selected.notices.append(
            notices.out_of_budget() if budget.stopped_by == loop.WORK_BUDGET else notices.out_of_time()
        )
    return selected
