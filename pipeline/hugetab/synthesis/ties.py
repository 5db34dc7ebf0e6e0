"""The combinations of two answers that the fitted data rules out, and that synthetic rows must not hold."""

import json
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from hugetab.fitting.inference.definitions import find_tie
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.factor import Factor, forbid
from hugetab.models.potentials import Potentials
from hugetab.surveys.effects import design_effect
from hugetab.tables.cells import COUNT, UNITS
from hugetab.tables.domain import Domain, Scope
from hugetab.tables.margins import size
from hugetab.tables.table import PASS_CELLS, Table

PAIR_CELLS = 1 << 22  # in the largest two-way table that is looked at
TRIES = 30  # of a row that breaks a tie


def pairs_of(domain: Domain) -> Iterator[list[Scope]]:
    """Of observed variables, in batches whose tables fit in memory together."""
    batch, cells = list[Scope](), 0
    for pair in combinations((v for v in range(len(domain)) if not domain[v].latent), 2):
        if size(domain.shape, pair) <= PAIR_CELLS:
            batch.append(pair)
            cells += size(domain.widths, pair)
        if cells > PASS_CELLS:
            yield batch
            batch, cells = [], 0
    if batch:
        yield batch


def _across_groups(counts: Array) -> Array:
    """The cells between levels that no chain of occupied cells joins."""
    cells = scipy.sparse.csr_array(counts > 0)
    _, groups = connected_components(scipy.sparse.block_array([[None, cells], [cells.T, None]]), directed=False)
    is_used = np.outer(counts.any(axis=1), counts.any(axis=0))
    return (groups[: len(counts), None] != groups[len(counts) :]) & is_used


def _ties_in(table: Table) -> Iterator[tuple[Scope, Array]]:
    domain, effect = table.domain, design_effect(table)
    for pairs in pairs_of(domain):
        for (u, v), records in zip(pairs, table.margins(pairs, UNITS if table.survey else COUNT), strict=True):
            records = records[: domain.shape[u], : domain.shape[v]]
            if records.all() or not (across := _across_groups(records)).any():
                continue
            if find_tie(records / effect, domain[u], domain[v]):
                yield (u, v), across


def ruled_out(fit: Fit, table: Table | None) -> list[Factor]:
    """One factor for each pair: its ties in the table, and the large empty blocks that the fit lists."""
    domain = fit.fitted.domain
    masks = dict(_ties_in(table)) if table else {}
    for text in fit.empty_blocks["structural_zero"] if "empty_blocks" in fit.frames else ():
        pair, levels = zip(*domain.block(json.loads(text)), strict=True)
        masks.setdefault(pair, np.zeros([domain.shape[v] for v in pair], bool))[np.ix_(*levels)] = True
    return [forbid(pair, mask) for pair, mask in sorted(masks.items(), key=lambda item: item[0])]


def breaks(shape: Sequence[int], ties: Sequence[Factor], codes: Array) -> Array:
    return np.isinf(Potentials.of(shape, ties)(np.ascontiguousarray(codes))) if ties else np.zeros(codes.shape[1], bool)


def mend(shape: Sequence[int], ties: Sequence[Factor], codes: Array, redraw: Callable[[Array], Array]) -> None:
    """Draw the rows that break a tie again, in place, which conditions the model on the ties.

    `redraw` makes new codes for the rows of some numbers.
    """
    broken = np.flatnonzero(breaks(shape, ties, codes))
    for _ in range(TRIES):
        if not len(broken):
            return
        codes[:, broken] = redraw(broken)
        broken = broken[breaks(shape, ties, codes[:, broken])]
