"""Drawing cells from a fit: exactly along its junction tree or, if that is too large, by Gibbs sampling."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting.result import Fit, Fitted
from hugetab.kernels import Array
from hugetab.models.beliefs import calibrate
from hugetab.models.conditionals import Conditionals
from hugetab.models.factor import Factor, Sum
from hugetab.models.junction import TREE_CELLS
from hugetab.tables.cells import Cells
from hugetab.tables.sampling import generator, thin

CHAINS = 1024
BURN_IN = 200
THIN = 10


def is_tangled(fitted: Fitted) -> bool:
    return fitted.tree.cells > TREE_CELLS


def starting_cells(fit: Fit, seed: int) -> tasks.Handle:
    """Gibbs chains start at records if there are any: those already weigh the model's modes rightly."""
    if fit.table is None or not is_tangled(fit.fitted):
        return tasks.submit(partial(_independent_cells, fit.fitted, seed))
    return thin(fit.data("Gibbs sampling"), 16 * CHAINS, seed)


def _independent_cells(fitted: Fitted, seed: int) -> Cells:
    rng, size = generator(seed), CHAINS * is_tangled(fitted)
    codes = np.array([rng.choice(len(counts), size, p=counts / counts.sum()) for counts in fitted.one_way], np.int32)
    if size:  # soften the zeros, so that impossible starts can find their way out
        soft = [Factor(factor.scope, np.maximum(factor.values, factor.finite.min() - 20)) for factor in fitted.factors]
        Conditionals.full(fitted.domain.shape, soft).sweep(codes, rng, times=BURN_IN)
    possible = np.isfinite(Sum(fitted.domain.shape, fitted.factors)(codes))
    return Cells.from_codes(codes, np.ones(size), fitted.domain.layout).take(possible)


@dataclass
class Simulator:
    """Successive calls continue the same chains. Gibbs draws come a round at a time, one from each chain."""

    fitted: Fitted
    starts: Cells
    rng: np.random.Generator

    def __post_init__(self) -> None:
        fitted = self.fitted
        self.states: Array | None = None
        if not is_tangled(fitted):
            self.conditionals = Conditionals.chain(calibrate(fitted.tree, fitted.factors))
            return
        if not len(self.starts):
            raise InputError("Gibbs sampling found no possible cell to start from. Load the fit with its table.")
        self.conditionals = Conditionals.full(fitted.domain.shape, fitted.factors)
        chosen = self.rng.choice(len(self.starts), CHAINS, p=self.starts.counts / self.starts.counts.sum())
        self.states = self.starts.take(chosen).codes()
        self.conditionals.sweep(self.states, self.rng, times=BURN_IN)

    def draw(self, cells: int) -> Array:
        if self.states is None:
            return self.conditionals.draw(cells, self.rng)[0]
        rounds = []
        for _ in range(-(-cells // CHAINS)):
            self.conditionals.sweep(self.states, self.rng, times=THIN)
            rounds.append(self.states.copy())
        return np.ascontiguousarray(np.concatenate(rounds, axis=1)[:, :cells])


def gibbs_doubts(fitted: Fitted, drawn: list[Array]) -> list[str]:
    """Compare the one-way margins of the draws with those of the data, which a likelihood fit matches."""
    gaps = [
        np.abs(mine / mine.sum() - seen / seen.sum()).max() for mine, seen in zip(drawn, fitted.one_way, strict=True)
    ]
    worst, allowed = int(np.argmax(gaps)), 0.02 + 2 / np.sqrt(min(drawn[0].sum(), 16 * CHAINS))
    found = [
        f"The model is too tangled for exact draws, so these come from Gibbs sampling (every {THIN}th "
        "sweep) and are approximate."
    ]
    if gaps[worst] > allowed:
        found.append(
            f"The draws miss the data's margin of {fitted.domain.names[worst]} by {gaps[worst]:.3f}: the chains mix "
            "poorly or the fit is rough. Do not rely on them; use a decomposable model."
        )
    return found
