"""Draws from a model, reduced to margins where they are made. Only a sample of bounded size is kept.

The table is counted in three parts. Some occupied cells, the rare ones above all, *stand for themselves* and are
summed exactly. *Scouts*, longer chains from starts that know nothing of the dependences, count the cells that the model
favours over the reference more than it does the drawn ones: a fit that runs away hides its mass there. The draws count
the rest.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from hugetab.cluster import tasks
from hugetab.fitting.engines.sampled.strata import DRAWS_A_HELD_CHAIN, Held, Strata
from hugetab.kernels import Array
from hugetab.models.drawing.completions import Completer
from hugetab.models.factor import Factor
from hugetab.models.inference import DRAWS_A_CHAIN, GROUPS, ByChains, Draws, Inference
from hugetab.models.potentials import Potentials
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.domain import Domain, with_gaps
from hugetab.tables.margins import Stack, join
from hugetab.tables.packing import Packing
from hugetab.tables.sampling import CellSet, Reservoir, generator

DRAWS_A_TASK, BLOCK_CODES = 1 << 21, 1 << 19
PIECES_CELLS = 1 << 25  # of all the pieces' margins; beyond, the tasks grow longer and no more in number
HELD_A_TASK = 4096
HELD_STEPS = 16  # at least, since the reference is at its worst under rare cells
SCOUT_CHAINS, SCOUT_STEPS = 64, 300
BEYOND_A_PART, SURPRISE = 4, 1e-3  # chains that the least reach leaves out; and a chance too small to be one
OFFERED_A_KEPT = 16  # plain draws; more would hardly improve the sample
DRAWS, SCOUTS, HELD = 1, 2, 5  # streams of random numbers


class Piece(NamedTuple):
    """An estimate of the model's mass outside the cells that stand for themselves, as shares of its rough total."""

    margins: Array
    kept: Cells  # their values are such shares too
    draws: int
    reach: float  # the highest log ratio to the reference, of the plain draws


@dataclass(frozen=True)
class Stream:
    """All that a task needs to draw."""

    domain: Domain
    inference: Inference
    log_total: float  # roughly
    generators: Stack
    rarity: Array  # of each of their cells
    strata: Strata
    kept: int  # cells in all

    @property
    def draws(self) -> float:
        return self.strata.plain_chains * self.inference.draws_a_chain + self.strata.chains.sum() * DRAWS_A_HELD_CHAIN

    @property
    def parts(self) -> int:
        """It depends on the number of draws alone, and each part has its own seed."""
        return GROUPS * math.ceil(min(self.draws / DRAWS_A_TASK, PIECES_CELLS / self.generators.size) / GROUPS)

    @property
    def block(self) -> int:
        """Draws at a time."""
        return max(BLOCK_CODES // len(self.domain), 4096)


def _plain(stream: Stream, rng: np.random.Generator) -> Iterator[Draws]:
    inference = stream.inference
    chains = max(round(stream.strata.plain_chains / stream.parts), 1)
    step = stream.block // inference.draws_a_chain
    for first in range(0, chains, step):
        codes, log_weights = inference.draw(min(step, chains - first), rng)
        yield Draws(codes, log_weights - math.log(chains * inference.draws_a_chain))


class _Started(NamedTuple):
    held: Held
    starts: Draws


def _start_held(stream: Stream, part: slice, seeds: Sequence[int]) -> _Started:
    """For all the groups at once, since the chains of one margin cell share the reference's messages."""
    rng = generator(*seeds)
    completer = Completer(stream.inference, with_gaps(stream.domain))
    held = stream.strata.held(part, DRAWS_A_HELD_CHAIN if stream.inference.is_exact else 1, rng)
    return _Started(held, completer.started(held.codes, rng))


def _held(stream: Stream, group: int, started: Sequence[_Started], rng: np.random.Generator) -> Iterator[Draws]:
    """One piece of each group has all the group's held chains."""
    inference = stream.inference
    step = stream.block // DRAWS_A_HELD_CHAIN
    if isinstance(inference, ByChains):
        inference = replace(inference, steps=max(inference.steps, HELD_STEPS))
    completer = Completer(inference, with_gaps(stream.domain))
    told = np.hstack([held.codes[:, held.groups == group] for held, _ in started])
    codes = np.hstack([starts.codes[:, held.groups == group] for held, starts in started])
    log_weights = join([(starts.log_weights + held.log_factors)[held.groups == group] for held, starts in started])
    log_weights += math.log(stream.parts / GROUPS)
    for run in (slice(first, first + step) for first in range(0, len(log_weights), step)):
        yield completer.annealed(
            told[:, run], Draws(np.ascontiguousarray(codes[:, run]), log_weights[run]), DRAWS_A_HELD_CHAIN, rng
        )


class _Tally:
    def __init__(self, stream: Stream, own: Cells, kept: int, rng: np.random.Generator) -> None:
        self.stream = stream
        self.own = CellSet(own)
        cells = stream.draws / stream.parts
        self.packing = Packing(stream.generators, cells)
        self.rarity = Potentials(self.packing.outer, self.packing.spread(stream.rarity))
        self.reservoir = Reservoir(kept, stream.domain.layout, rng)
        self.margins = np.zeros(self.packing.outer.size)
        self.draws = 0
        self.reach = -math.inf

    def add(self, draws: Draws, stride: int = 1) -> None:
        """Every `stride`-th draw is offered to the sample."""
        codes = draws.codes
        shares = np.exp(np.minimum(draws.log_weights - self.stream.log_total, 300.0))  # a runaway must not overflow
        shares[self.own.holds(codes)] = 0.0
        self.packing.outer.scatter(codes, shares, self.margins)
        self.draws += int(np.count_nonzero(shares))
        offered = np.ascontiguousarray(codes[:, ::stride])
        shares = stride * shares[::stride]
        self.reservoir.offer(offered, shares, self.rarity(offered))

    def piece(self) -> Piece:
        return Piece(self.packing.gather(self.margins), self.reservoir.cells(), self.draws, self.reach)


def _drawn(stream: Stream, seeds: Sequence[int], number: int, own: Cells, *started: _Started) -> Piece:
    rng = generator(*seeds, number)
    kept = max(stream.kept // stream.parts, stream.kept // (2 * GROUPS) * bool(started))
    tally = _Tally(stream, own, kept, rng)
    oversampling = stream.strata.oversampling(stream.draws / stream.parts)
    # An odd stride visits every chain in turn.
    stride = int(stream.draws / (OFFERED_A_KEPT * stream.kept)) | 1
    for codes, log_weights in _plain(stream, rng):
        tally.add(Draws(codes, log_weights - np.log1p(oversampling(codes))), stride)
        if isinstance(stream.inference, ByChains):
            annealed = np.ascontiguousarray(codes[:, : len(log_weights) // DRAWS_A_CHAIN])
            tally.reach = max(tally.reach, float(stream.inference.path.log_ratio(annealed).max()))
    for codes, log_weights in _held(stream, number, started, rng) if started else ():
        tally.add(Draws(codes, log_weights - np.log1p(oversampling(codes))))
    return tally.piece()


def _scout(inference: ByChains, start: list[Factor], seeds: Sequence[int]) -> Draws:
    rng = generator(*seeds)
    codes, log_weights = inference.annealed_from(start, SCOUT_STEPS).start(SCOUT_CHAINS, rng)
    return Draws(codes, log_weights - math.log(SCOUT_CHAINS))


def _beyond(stream: Stream, scouts: int, own: Cells, found: Draws, reach: float) -> Piece:
    """Those scouts count only if they are too many for chance, since the draws then surely hold too little there."""
    assert isinstance(stream.inference, ByChains)
    is_beyond = (stream.inference.path.log_ratio(found.codes) > reach + 1e-9) & np.isfinite(found.log_weights)
    by_chance = SCOUT_CHAINS * BEYOND_A_PART * stream.parts / stream.strata.plain_chains
    is_beyond &= pdtrc(np.count_nonzero(is_beyond) - 1, by_chance) < SURPRISE
    tally = _Tally(stream, own, SCOUT_CHAINS, generator(0))
    tally.add(Draws(found.codes, np.where(is_beyond, found.log_weights - math.log(scouts), -np.inf)))
    return tally.piece()


def _reach(*pieces: Piece) -> float:
    """That of every piece, since one stray chain says nothing of how much lies where it went."""
    return min(piece.reach for piece in pieces)


def _exact(stream: Stream, own: Cells) -> Piece:
    eta = Potentials.of(stream.domain.shape, stream.inference.factors, len(own))
    logs = np.concatenate([np.zeros(0), *(eta(block.codes()) for block in own.blocks())])
    cells = replace(own, values=np.exp(np.minimum(logs - stream.log_total, 300.0))[:, None])
    return Piece(Packing(stream.generators, len(own)).count(cells), cells, 0, -math.inf)


def _summed(*pieces: Piece) -> tuple[Array, int]:
    return sum(piece.margins for piece in pieces), sum(piece.draws for piece in pieces)  # type: ignore[return-value]


def _kept(share: float, *pieces: Piece) -> Cells:
    cells = concatenate(*(piece.kept for piece in pieces))
    return replace(cells, values=share * cells.values)


class Normaliser(NamedTuple):
    log_total: float
    se: float  # of log_total; 0 if it is exact
    margins: Array  # independent estimates of the generators' probabilities, a row each; one row if they are exact


class Drawn(NamedTuple):
    normaliser: Normaliser
    draws: int  # that fell outside the cells which stand for themselves
    kept: list[tasks.Handle[Cells]]  # a sample of those, whose values are their shares of the model's total
    own: tasks.Handle[Cells]  # the same for the cells that stand for themselves


def draw(stream: Stream, own: tasks.Handle[Cells], scout_starts: Sequence[list[Factor]], seeds: Sequence[int]) -> Drawn:
    starters = range(min(GROUPS, math.ceil(stream.strata.chains.sum() / HELD_A_TASK)))
    started = [
        tasks.submit(partial(_start_held, stream, slice(k, None, len(starters)), (*seeds, HELD, k))) for k in starters
    ]
    job = partial(_drawn, stream, (*seeds, DRAWS))
    pieces = [tasks.submit(partial(job, k), own, *(started if k < GROUPS else ())) for k in range(stream.parts)]
    shared = [tasks.submit(partial(_exact, stream), own)]
    if isinstance(stream.inference, ByChains):
        reach = tasks.submit(_reach, *pieces)
        for k, start in enumerate(scout_starts):
            found = tasks.submit(partial(_scout, stream.inference, start, (*seeds, SCOUTS, k)))
            shared.append(tasks.submit(partial(_beyond, stream, len(scout_starts)), own, found, reach))
    groups = [pieces[k::GROUPS] for k in range(GROUPS)]
    (common, _), *sums = tasks.gather([tasks.submit(_summed, *group) for group in [shared, *groups]])
    masses = common + np.array([margins for margins, _ in sums]) / len(groups[0])
    totals = masses[:, : stream.generators.offsets[1]].sum(axis=1)
    total = totals.mean()
    margins = masses.mean(axis=0) / total
    # A ratio's pseudo-values: they average to the ratio of the sums, and vary as it does.
    deviations = (masses - np.outer(totals, margins)) / total
    se = float(np.std(totals / total, ddof=1)) / math.sqrt(GROUPS)
    kept = [tasks.submit(partial(_kept, 1 / (total * stream.parts)), *group) for group in groups]
    kept += [tasks.submit(partial(_kept, 1 / total), scouted) for scouted in shared[1:]]
    return Drawn(
        Normaliser(stream.log_total + math.log(total), se, margins + deviations),
        sum(draws for _, draws in sums),
        kept,
        tasks.submit(partial(_kept, 1 / total), shared[0]),
    )
