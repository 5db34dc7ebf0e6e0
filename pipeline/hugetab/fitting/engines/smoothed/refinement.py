"""From the pseudo-likelihood's mode to that of the blend, in rounds that each draw from the fit so far."""

import logging
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.fitting import notices
from hugetab.fitting.engines.sampled.batches import draw_batch
from hugetab.fitting.engines.sampled.boost import Boost, plan_boost
from hugetab.fitting.engines.sampled.reference import Reference, is_drawable
from hugetab.fitting.likelihoods.blend import Blend
from hugetab.fitting.likelihoods.tabular import Conditional
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers.smoothing import Mode
from hugetab.models.drawing import annealing
from hugetab.models.factor import Factor
from hugetab.models.model import summed_margins
from hugetab.notices import Notice
from hugetab.tables.cells import Cells
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")
DRAWS_A_UNIT, FEWEST_DRAWS, MOST_DRAWS = 16, 1e5, 4e5  # in the last round
PILOT_SHARE = 0.25  # of those, in an earlier one
MOST_ROUNDS, PILOT_STEPS, LAST_STEPS = 10, 20, 500
ANNEALING_STEPS = 32  # at most: uneven weights mostly mark cells with too much mass, which the round takes away
NEAR = 0.5  # of the draws' worth, which a round must leave for them still to stand for the fit
HELD_BACK = 0.005  # of the units, which may still be rising as fast as they are allowed to
TOLERANCE = 1e-3  # in deviance, for each effective parameter
MISSED_SHARE = 0.02  # of the units, beyond chance, by which a two-way margin may differ from the data's
REFINEMENT = 6  # a stream of random numbers


class Refined(NamedTuple):
    mode: Mode
    blend: Blend
    log_total: float  # of the mode's tables and the fixed factors


def _unboosted(boost: Boost, worth: float, cells: Cells) -> Cells:
    return replace(cells, values=cells.values / (worth * boost(cells.codes())[:, None]))


def _blend(
    problem: Problem, conditional: Conditional, mode: Mode, reference: Reference, draws: float, number: int
) -> tuple[Blend, float]:
    """On new draws from the mode; and the log of the unit in which they are weighted."""
    shape, domain, seeds = problem.shape, problem.table.domain, (problem.options.seed or 0, REFINEMENT, number)
    target = mode.spectrum.factors(mode.beta) + problem.fixed
    if is_drawable(problem):
        tuned = annealing.exact(shape, target)
    else:
        tuned = annealing.tune(shape, reference.factors, target, generator(*seeds), most_steps=ANNEALING_STEPS)
    one_way = [Factor((v,), counts) for v, counts in enumerate(problem.one_way)]
    boost = plan_boost(shape, one_way, [], draws, tuned.sampler.draws_a_chain)
    batch = draw_batch(domain, target, tuned, boost, problem.one_way, seeds)
    drawn = Table(domain, (*batch.pieces, *batch.scouted), round(batch.draws), 0.0)
    weighted = drawn.map(partial(_unboosted, boost, batch.worth))
    return Blend(conditional, weighted, len(batch.pieces), mode.tables), batch.log_scale


def _is_near(anchored: Blend, mode: Mode) -> bool:
    return anchored.worth(mode.tables) >= NEAR and anchored.held_back(mode.tables) <= HELD_BACK


def refine(problem: Problem, conditional: Conditional, mode: Mode, reference: Reference) -> Refined:
    wanted, is_near = float(np.clip(DRAWS_A_UNIT * problem.table.total, FEWEST_DRAWS, MOST_DRAWS)), False
    for number in range(MOST_ROUNDS):
        is_last = is_near or number == MOST_ROUNDS - 1
        blend, log_unit = _blend(
            problem, conditional, mode, reference, wanted * (1 if is_last else PILOT_SHARE), number
        )
        anchored = blend.anchored()
        mode = mode.under(anchored, TOLERANCE, PILOT_STEPS)
        is_near = _is_near(anchored, mode)
        if is_last and is_near and not mode.converged:
            mode = mode.under(anchored, TOLERANCE, LAST_STEPS)
            is_near = _is_near(anchored, mode)
        log.info("Round %d on draws from the fit ended %s them", number + 1, "near" if is_near else "far from")
        if is_last and is_near:
            break
    return Refined(replace(mode, converged=mode.converged and is_near), blend, log_unit + blend.log_total(mode.tables))


def margin_doubts(problem: Problem, refined: Refined) -> list[Notice]:
    """Of the two-way margin that is furthest from the data's, if the prior and chance cannot account for it."""
    model, total, stack = problem.model, problem.table.total, refined.blend.stack
    fitted = summed_margins(model, stack.split(refined.blend.shares(refined.mode.tables)), model.edges)
    misses = []
    for edge, counts, shares in zip(
        model.edges, summed_margins(model, problem.margins, model.edges), fitted, strict=True
    ):
        distance = float(np.abs(counts / total - shares).sum()) / 2
        chance = float(np.sqrt(shares * refined.mode.design_effect / min(total, FEWEST_DRAWS)).sum()) / 2
        misses.append((distance - chance, distance, problem.table.domain.named(edge)))
    excess, distance, pair = max(misses, default=(0.0, 0.0, []))
    return [notices.margin_missed(pair, distance)] if excess > MISSED_SHARE else []
