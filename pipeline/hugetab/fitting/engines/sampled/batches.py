"""A batch of draws from a model, kept on the workers, with the cells that scouts found beyond their reach.

Chains annealed from the reference can overlook a distant mode, which is where a sampled fit hides its mass when it
runs away. Scouts are longer chains from starts that know nothing of the dependences. Cells that the target favours
over the reference more than it does any drawn cell are counted from the scouts, and all others from the draws.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.engines.sampled.boost import DRAWS_A_HELD_CHAIN, Boost
from hugetab.fitting.likelihoods.empty_cells import DRAW_BLOCK, DRAWS_A_TASK
from hugetab.kernels import Array
from hugetab.models.drawing.annealing import GROUPS, SCOUT_CHAINS, SCOUT_STEPS, Draws, Sampler, Tuned
from hugetab.models.drawing.completions import Completer
from hugetab.models.factor import Factor, Sum, independence, uniform
from hugetab.sizes import narrowed
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.domain import Domain, with_gaps
from hugetab.tables.sampling import generator

HELD_STEPS = 32  # at least: the reference is at its worst under rare cells, and 8 steps left ACS fits twice as noisy
SURE_VISITS = 15  # expected chains in a cell, which then is missed once in three million times
DRAWS, SCOUTS = 1, 2  # streams of random numbers


@dataclass(frozen=True)
class Batch:
    """Summed over the pieces and the scouted cells, a cell's value is an unbiased estimate of worth × p(x) b(x)."""

    pieces: list[tasks.Handle]
    scouted: list[tasks.Handle]
    log_p: Sum  # η less `log_scale`
    log_scale: float  # roughly the log of the model's total
    boost: Boost
    draws: float
    worth: float  # the plain chains, as so many of equal weight

    @property
    def log_sure(self) -> float:
        """A cell with a higher `log_p` is all but certain to be drawn, and so can stand for itself."""
        return math.log(SURE_VISITS / self.worth)

    def without_cells(self) -> "Batch":
        return replace(self, pieces=[], scouted=[])


def _as_cells(draws: Draws, log_divisor: float, layout: Array) -> Cells:
    values = np.exp(np.minimum(draws.log_weights - log_divisor, 300.0))  # a runaway must show, not overflow
    return Cells.from_codes(draws.codes, values, layout).take(values > 0)


def _piece(
    sampler: Sampler, boost: Boost, domain: Domain, log_unit: float, parts: int, chains: int, seeds: Sequence[int]
) -> Cells:
    """One of `parts` independent pieces, with `chains` plain chains and its share of the held ones."""
    rng, blocks = generator(*seeds), []
    log_divisor, step = log_unit + math.log(parts), DRAW_BLOCK // sampler.draws_a_chain
    for first in range(0, chains, step):
        draws = sampler.draw(min(step, chains - first), rng)
        blocks.append(_as_cells(draws, log_divisor + math.log(chains * sampler.draws_a_chain), domain.layout))
    held, step = boost.held(1 / parts, rng), DRAW_BLOCK // DRAWS_A_HELD_CHAIN
    slower = sampler if sampler.is_exact else replace(sampler, steps=max(sampler.steps, HELD_STEPS))
    completer = Completer(slower, with_gaps(domain))
    for first in range(0, len(held.log_factors), step):
        codes, log_factors = held.codes[:, first : first + step], held.log_factors[first : first + step]
        cells, log_weights = completer.drawn(codes, np.ones(len(log_factors), int), DRAWS_A_HELD_CHAIN, rng)
        draws = Draws(cells, log_weights + np.repeat(log_factors, DRAWS_A_HELD_CHAIN))
        blocks.append(_as_cells(draws, log_divisor, domain.layout))
    return concatenate(*blocks).distinct()


def _favour(sampler: Sampler, codes: Array) -> Array:
    """The log ratio of the target to the reference."""
    return sampler.path.stack.lookup(codes, sampler.path.slope)


def _reach(sampler: Sampler, piece: Cells) -> float:
    return max((float(_favour(sampler, block.codes()).max()) for block in piece.blocks()), default=-math.inf)


def _scout(sampler: Sampler, target: list[Factor], start: list[Factor], seeds: Sequence[int]) -> Draws:
    scout = Sampler.between(sampler.chain.shape, start, target, SCOUT_STEPS)
    scout = replace(scout, blocks=sampler.blocks, has_walls=bool(scout.path.walls.any()))
    rng = generator(*seeds)
    chains, log_weights = scout.start(SCOUT_CHAINS, rng)
    return Draws(sampler.wander(chains, sampler.draws_a_chain, rng), np.tile(log_weights, sampler.draws_a_chain))


def _beyond(sampler: Sampler, boost: Boost, log_divisor: float, layout: Array, draws: Draws, *reaches: float) -> Cells:
    is_beyond = _favour(sampler, draws.codes) > max(reaches) + 1e-9
    log_weights = np.where(is_beyond, draws.log_weights + np.log(boost(draws.codes)), -np.inf)
    return _as_cells(Draws(draws.codes, log_weights), log_divisor + math.log(len(log_weights)), layout)


def draw_batch(
    domain: Domain, target: list[Factor], tuned: Tuned, boost: Boost, one_way: Sequence[Array], seeds: Sequence[int]
) -> Batch:
    """How the draws are divided among tasks depends on their number alone, and each task has its own seed."""
    sampler, layout = tuned.sampler, domain.layout
    draws = boost.plain_chains * sampler.draws_a_chain + boost.chains.sum() * DRAWS_A_HELD_CHAIN
    parts = GROUPS * math.ceil(draws / GROUPS / narrowed(DRAWS_A_TASK, domain.words + 3))
    chains = max(round(boost.plain_chains / parts), 1)
    worth = parts * chains * tuned.effective_share
    log_unit = tuned.log_total - math.log(worth)
    piece = partial(_piece, sampler, boost, domain, log_unit, parts, chains)
    pieces = [tasks.submit(partial(piece, (*seeds, DRAWS, k))) for k in range(parts)]
    scouted = []
    if not sampler.is_exact:
        starts = [independence(one_way), uniform(one_way)]
        scouts = [tasks.submit(partial(_scout, sampler, target, s, (*seeds, SCOUTS, k))) for k, s in enumerate(starts)]
        reaches = [tasks.submit(partial(_reach, sampler), piece) for piece in pieces]
        beyond = partial(_beyond, sampler, boost, log_unit + math.log(len(starts)), layout)
        scouted = [tasks.submit(beyond, scout, *reaches) for scout in scouts]
    log_p = Sum(domain.shape, [*target, Factor((), np.array(-tuned.log_total))], draws / parts)
    return Batch(pieces, scouted, log_p, tuned.log_total, boost, draws, worth)
