"""Which scorers a search runs, and with what budget: a pure function of the table's shape and the options."""

import math
from typing import NamedTuple

from hugetab.errors import InputError
from hugetab.fitting.engines.incomplete import IMPUTE_INSTEAD
from hugetab.selection import limits
from hugetab.selection.options import SearchOptions

ENTROPIES, REFITS, SCREENED_REFITS = "entropies", "refits", "screened-refits"
CONDITIONALS, WHOLE_TABLE, SAMPLED = "conditionals", "score-tests", "sampled"
SMOOTHING = "smoothing"
EM_REFITS, STRUCTURAL_EM = "EM-refits", "structural-EM"


class Shape(NamedTuple):
    variables: int  # with two levels or more in use, as are those of `cells`
    cells: int
    occupied: int
    has_gaps: bool = False
    has_known_terms: bool = False  # structural zeros or an offset

    @property
    def is_textbook(self) -> bool:
        return self.variables <= limits.TEXTBOOK_VARIABLES and self.cells <= limits.TEXTBOOK_CELLS


class Stage(NamedTuple):
    scorer: str
    models: str
    batch: int | None = None  # the most moves a round
    share: float = 0.0  # of a round's best gain, that its other moves must reach
    least_gain: float = 0.0  # in the criterion, that a move must reach
    is_start: bool = False  # it only finds where the next stage starts

    def __str__(self) -> str:
        return f"{'absent pairs' if self.models == 'edges' else f'{self.models} models'} by {self.scorer}"


class Plan(NamedTuple):
    stages: tuple[Stage, ...]
    reason: str
    operations: float  # the work budget
    fit_operations: float  # the most that the final fit may be expected to take
    smoothing_obstacle: str | None = None  # if `smooth` was asked for, what keeps it out of the choice of terms

    @property
    def models(self) -> str:
        """The class that is searched. An absent pair that clearly pays may take the answer outside it."""
        return next(stage.models for stage in reversed(self.stages) if stage.models != "edges")


def plan_search(shape: Shape, options: SearchOptions) -> Plan:
    usual = limits.BASE_WORK + limits.WORK_A_CODE * shape.occupied * shape.variables
    obstacle = _smoothing_obstacle(shape, options) if options.smooth else None
    if options.method != "stepwise":
        if shape.has_gaps:
            raise _gaps_refused()
        models = options.models or ("graphical" if options.method == "stochastic" else "pairwise")
        reason = "it was asked for, and has an end of its own"
        return Plan((Stage(options.method, models),), reason, math.inf, usual, obstacle)
    if options.smooth and not obstacle:
        stages: tuple[Stage, ...] = (Stage(SMOOTHING, options.models or "hierarchical", options.batch),)
        reason = "smoothing was asked for"
    else:
        stages, reason = _with_gaps(shape, options) if shape.has_gaps else _complete(shape, options)
        if stages[-1].scorer in (REFITS, EM_REFITS) and shape.is_textbook and admits_absent_pairs(options):
            stages += (Stage(stages[-1].scorer, "edges", 1, least_gain=limits.CLEAR_GAIN),)
    is_thinned = shape.occupied > 2 * limits.THINNED_CELLS and {CONDITIONALS, SMOOTHING} & {s.scorer for s in stages}
    if is_thinned and stages[-1].models in ("pairwise", "hierarchical") and options.direction != "backward":
        stages += (Stage(WHOLE_TABLE, "edges", options.batch),)
    if options.max_seconds is not None:
        return Plan(stages, reason, math.inf, math.inf, obstacle)
    is_default = options.criterion in ("aic", "bic") and not options.asks_for_sampling and not options.batch
    is_slow = not is_default or stages[-1].scorer in (REFITS, EM_REFITS) or stages[0].scorer == SMOOTHING
    operations = limits.SLOWER_WAY * usual if is_slow else usual
    return Plan(stages, reason, operations, operations, obstacle)


def _smoothing_obstacle(shape: Shape, options: SearchOptions) -> str | None:
    obstacles = {
        f"method: {options.method}": options.method != "stepwise",
        f"criterion: {options.criterion}": options.criterion not in ("aic", "bic"),
        f"models: {options.models}": options.models in ("graphical", "decomposable"),
        "missing: model": shape.has_gaps,
        f"over {limits.MANY_VARIABLES} variables": shape.variables > limits.MANY_VARIABLES,
    }
    return next((obstacle for obstacle, holds in obstacles.items() if holds), None)


def _gaps_refused() -> InputError:
    return InputError(
        f"With missing: model, the search is stepwise, by AIC or BIC, over decomposable models. {IMPUTE_INSTEAD}"
    )


def admits_absent_pairs(options: SearchOptions) -> bool:
    """Whether a pair may come in by its own term alone, whatever that makes of the model's class."""
    is_open = options.models is None and options.direction != "backward" and not options.asks_for_recipe
    return is_open and options.method == "stepwise" and options.criterion in ("aic", "bic")


def _with_gaps(shape: Shape, options: SearchOptions) -> tuple[tuple[Stage, ...], str]:
    models = options.models or "decomposable"
    suits_structural = models == "decomposable" and options.criterion in ("aic", "bic")
    if shape.is_textbook or (shape.variables <= limits.TEXTBOOK_VARIABLES and not suits_structural):
        return (Stage(EM_REFITS, models, options.batch or 1),), "the table has gaps, and few variables"
    if not suits_structural:
        raise _gaps_refused()
    stage = Stage(STRUCTURAL_EM, models, options.batch, limits.COMPLETED_SHARE)
    return (stage,), "the table has gaps, and is too large to fit every move by EM"


def _by_entropies(shape: Shape, options: SearchOptions, models: str) -> Stage:
    """A decomposable graph cannot undo a poor early choice, so moves come singly while passes are cheap."""
    if options.batch or options.criterion not in ("aic", "bic"):
        return Stage(ENTROPIES, models, options.batch or 1)
    if shape.occupied <= limits.CHEAP_PASS and shape.variables <= limits.MANY_VARIABLES:
        return Stage(ENTROPIES, models, 1)
    return Stage(ENTROPIES, models, None, limits.BATCH_SHARE)


def _start(shape: Shape, options: SearchOptions, models: str) -> tuple[Stage, ...]:
    """The best decomposable model, or forest, from which other classes are searched."""
    is_published = options.zeros.proposal == "uniform" or options.likelihood == "poisson"
    if options.start != "auto" or options.direction == "backward" or is_published:
        return ()
    simpler = "decomposable" if models in ("graphical", "decomposable") else "forest"
    if shape.has_known_terms:  # entropies would take structural zeros and offsets for dependence
        return (Stage(REFITS, simpler, options.batch or 1, is_start=True),) if shape.is_textbook else ()
    return (_by_entropies(shape, options, simpler)._replace(is_start=True),)


def _default_class(shape: Shape, options: SearchOptions) -> str:
    """In a large table a clique has so many terms that an edge which completes one can seldom pay for them all."""
    grows = options.start in ("auto", "independence") and not options.asks_for_sampling
    return "hierarchical" if grows and admits_absent_pairs(options) and not shape.is_textbook else "graphical"


def _complete(shape: Shape, options: SearchOptions) -> tuple[tuple[Stage, ...], str]:
    models = options.models or _default_class(shape, options)
    singly = Stage(REFITS, models, options.batch or 1)
    if models == "decomposable" and not shape.has_known_terms:
        return (_by_entropies(shape, options, models),), "decomposable moves have a closed form"
    if options.criterion not in ("aic", "bic"):
        return (singly,), f"criterion {options.criterion} needs exact statistics"
    start = _start(shape, options, models)
    if options.asks_for_sampling and models != "decomposable":
        batch = options.batch or (1 if shape.variables <= limits.TEXTBOOK_VARIABLES else None)
        return (*start, Stage(SAMPLED, models, batch)), "sampling was asked for"
    if shape.is_textbook:
        stages = (singly,) if models == "decomposable" else (*start, singly)
        return stages, "the table is small enough to refit every move"
    is_saturated = options.start == "saturated" or (options.start == "auto" and options.direction == "backward")
    if is_saturated and models != "pairwise":
        if shape.has_known_terms or options.forbid:
            return (Stage(REFITS, models, options.batch),), "the saturated model is too large for any variable's logit"
        start = (_by_entropies(shape, options, "decomposable")._replace(is_start=True),)
    stages = (*start, Stage(CONDITIONALS, models, options.batch))
    if shape.variables <= limits.MANY_VARIABLES:
        stages += (Stage(SCREENED_REFITS, models, options.batch),)
    size = f"{shape.variables:,} variables and 10^{math.log10(shape.cells):.1f} cells"
    return stages, f"with {size}, refitting every move would cost too much"
