"""Partitioning cells by hash, so that equal cells meet in one chunk. The chunks depend on the data alone."""

from collections.abc import Callable, Sequence
from functools import partial

from hugetab.cluster import tasks
from hugetab.cluster.shuffle import shuffle
from hugetab.cluster.tasks import Handle
from hugetab.sizes import narrowed
from hugetab.tables import keys
from hugetab.tables.cells import Cells, added, concatenate

CHUNK_CELLS = 1 << 20
SMALL_CHUNK_CELLS = 1 << 14  # tables past this size are split up to four ways, to use the cores


def chunk_cells(width: int) -> int:
    """The most that a chunk holds of cells of this many words, keys and values together."""
    return narrowed(CHUNK_CELLS, width)


def chunk_bits(cells: int, width: int) -> int:
    chunks = max(min(4, -(-cells // SMALL_CHUNK_CELLS)), -(-cells // chunk_cells(width)), 1)
    return (chunks - 1).bit_length()


def select(depth: int, prefix: int, cells: Cells, without: int | None = None) -> Cells:
    """The cells whose hash, over every variable but one, begins with the prefix of `depth` bits."""
    return cells.take(keys.with_prefix(cells.keys, cells.mask(without), depth, prefix)) if depth else cells


def _merge(without: int | None, depth: int, prefix: int, *pieces: Cells) -> Cells:
    return (added if without is None else concatenate)(*(select(depth, prefix, piece, without) for piece in pieces))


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


def _meet(join: Callable[[Cells, Cells], Cells], bits: int, prefix: int, chunk: Cells, *pieces: Cells) -> Cells:
    return join(select(bits, prefix, chunk), concatenate(*(select(bits, prefix, piece) for piece in pieces)))


def unite(
    chunks: Sequence[Handle], pieces: Sequence[Handle], rows: int, width: int, join: Callable[[Cells, Cells], Cells]
) -> tuple[list[Handle], int]:
    """Bring pieces to a table's chunks, which are partitioned already and so need not be shuffled.

    `join(chunk, others)` makes a new chunk; `rows` counts both kinds. Returns the new chunks and their cells.
    """
    held_bits = (len(chunks) - 1).bit_length()
    bits = max(chunk_bits(rows, width), held_bits)

    def finish(prefix: int, *near: Handle) -> Handle:
        return tasks.submit(partial(_meet, join, bits, prefix), chunks[prefix >> (bits - held_bits)], *near)

    united = shuffle(pieces, bits, partial(_merge, None), finish)
    return united, tasks.total(tasks.submit(len, chunk) for chunk in united)


def regroup(pieces: Sequence[Handle], rows: int, width: int, without: int) -> list[Handle]:
    """Bring together the cells that differ only in one variable."""
    return shuffle(pieces, (max(-(-int(rows) // chunk_cells(width)), 1) - 1).bit_length(), partial(_merge, without))
