"""Partitioning cells by hash, so that equal cells meet in one chunk. The chunks depend on the data alone."""

from collections.abc import Sequence
from functools import partial

from hugetab.cluster import tasks
from hugetab.cluster.shuffle import shuffle
from hugetab.cluster.tasks import Handle
from hugetab.sizes import narrowed
from hugetab.tables import keys
from hugetab.tables.cells import Cells, concatenate

CHUNK_CELLS = 1 << 20
SMALL_CHUNK_CELLS = 1 << 14  # tables past this size are split up to four ways, to use the cores


def chunk_cells(width: int) -> int:
    """The most that a chunk holds of cells of this many words, keys and values together."""
    return narrowed(CHUNK_CELLS, width)


def chunk_bits(cells: int, width: int) -> int:
    chunks = max(min(4, -(-cells // SMALL_CHUNK_CELLS)), -(-cells // chunk_cells(width)), 1)
    return (chunks - 1).bit_length()


def _merge(without: int | None, depth: int, prefix: int, *pieces: Cells) -> Cells:
    if depth:
        pieces = tuple(p.take(keys.with_prefix(p.keys, p.mask(without), depth, prefix)) for p in pieces)
    joined = concatenate(*pieces)
    return joined.distinct() if without is None else joined


def count_cells(pieces: Sequence[Handle], rows: int, width: int) -> tuple[list[Handle], int, float]:
    """Add up equal cells across pieces that hold at most `rows` rows. Returns the chunks and their extent."""
    bits = chunk_bits(rows, width)
    chunks = shuffle(pieces, bits, partial(_merge, None))
    cells, total = tasks.total(tasks.submit(Cells.extent, chunk) for chunk in chunks)
    # Neighbouring chunks share a shorter prefix, so joining them gives the partition for the true size.
    run = 1 << max(bits - chunk_bits(cells, width), 0)
    if run > 1:
        chunks = [tasks.submit(concatenate, *chunks[i : i + run]) for i in range(0, len(chunks), run)]
    return chunks, cells, total


def regroup(pieces: Sequence[Handle], rows: int, width: int, without: int) -> list[Handle]:
    """Bring together the cells that differ only in one variable."""
    return shuffle(pieces, (max(-(-int(rows) // chunk_cells(width)), 1) - 1).bit_length(), partial(_merge, without))
