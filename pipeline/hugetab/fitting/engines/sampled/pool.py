"""The sample that a round fits: every occupied cell, and the empty cells of all the batches so far.

An occupied cell stands for itself, as does one that was sure to be drawn. Any other stands for e(x) = copies / a(x)
cells, where a(x) = Σ over batches of worth × p(x) b(x) is the rate at which it was drawn (Veach and Guibas, 1995).
So Σ n η − Σ e μ estimates the whole table's log-likelihood without bias, whether or not the model is true.

That estimate holds only near the models that were drawn from, so a step from the anchor β₀ is charged

    damping × Σ (n + e μ₀) φ(η − η₀),        φ(d) = exp(d) − 1 − d.

The charge is itself a Poisson likelihood, and goes into the cells' counts and exposures. It is zero at the anchor, so
it slows the rounds without moving their limit. With no draw at all under a margin cell, a round can raise that
cell's log mean by log(1 + 1 / damping) at most.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hugetab.fitting.engines.sampled.batches import Batch
from hugetab.fitting.likelihoods import cellwise
from hugetab.fitting.likelihoods.sample import Sample
from hugetab.kernels import Array
from hugetab.models.factor import Sum, log
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.partition import unite
from hugetab.tables.sampling import in_order
from hugetab.tables.table import Table


def with_occupied(occupied: Cells, drawn: Cells) -> Cells:
    """Each cell once: its count, then the drawn cells' columns."""
    values = np.zeros((len(occupied) + len(drawn), 1 + drawn.values.shape[1]))
    values[: len(occupied), 0], values[len(occupied) :, 1:] = occupied.counts, drawn.values
    return Cells(np.concatenate([occupied.keys, drawn.keys]), values, occupied.layout).distinct()


def _log_exposures(batches: Sequence[Batch], codes: Array, counts: Array, copies: Array) -> Array:
    is_sure, log_rates = counts > 0, np.full(len(counts), -np.inf)
    for batch in batches:
        log_p = batch.log_p(codes)
        is_sure |= log_p > batch.log_sure
        log_rates = np.logaddexp(log_rates, log_p + np.log(batch.worth * batch.boost(codes)))
    return np.where(is_sure, 0.0, log(copies) - log_rates)


def _expand(batches: Sequence[Batch], log_anchor: Sum, damping: float, occupied: Cells, drawn: Cells) -> Cells:
    cells = in_order(with_occupied(occupied, drawn))[0]  # so that the order of the input's rows changes nothing
    blocks = [cells.take(slice(0))]
    for block in cells.blocks():
        codes, (counts, copies) = block.codes(), block.values.T
        log_exposures = _log_exposures(batches, codes, counts, copies)
        log_means = log_anchor(codes)
        charged = damping * (counts + np.exp(log_exposures + log_means))
        values = [counts + charged, np.logaddexp(log_exposures, log(charged) - log_means)]
        blocks.append(replace(block, values=np.column_stack(values)))
    return concatenate(*blocks)


def pool(table: Table, batches: Sequence[Batch], log_anchor: Sum, damping: float) -> Sample:
    """`log_anchor` gives the log expected counts at the anchor."""
    pieces = [piece for batch in batches for piece in (*batch.pieces, *batch.scouted)]
    expand = partial(_expand, [batch.without_cells() for batch in batches], log_anchor, damping)
    rows = table.occupied + round(sum(batch.draws for batch in batches))
    chunks, size = unite(table.light, pieces, rows, table.domain.words + 2, expand)
    return Sample(Table(table.domain, tuple(chunks), size, table.total), cellwise.EXPANDED, even=False)
