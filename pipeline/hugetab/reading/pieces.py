"""Counting one part of the input under its own codes, and saving that so that it need not be read again."""

import dataclasses
import io
import json
import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab import files
from hugetab.cluster import tasks
from hugetab.cluster.tasks import Made
from hugetab.kernels import Array
from hugetab.options import TableOptions
from hugetab.reading import labels
from hugetab.reading.coder import Answers, Coder, LastRow
from hugetab.reading.labels import Seen
from hugetab.reading.source import Source, Spec
from hugetab.tables import keys
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.counting import Counts
from hugetab.tables.domain import key_layout
from hugetab.version import FORMAT

UNCOUNTED_BYTES = 1 << 25  # of rows held before they are counted


@dataclass(frozen=True)
class Part:
    """What one task reads: one of the source's parts or, if that must be read in order, all of them."""

    source: Source
    specs: Sequence[Spec]
    data: Sequence[tasks.Handle[object]] = ()  # for a frame, the rows themselves of each

    def submit(self, job: Callable[[Source, Sequence[Spec]], Made]) -> tasks.Handle[Made]:
        return tasks.submit(partial(_with_part, job, self.source, self.specs), *self.data)


def _with_part(
    job: Callable[[Source, Sequence[Spec]], Made], source: Source, specs: Sequence[Spec], *data: object
) -> Made:
    return job(source, list(zip(specs, data, strict=True)) if data else specs)


@dataclass(frozen=True)
class Account:
    """All that the driver needs to know of a part."""

    labels: list[list[str]]  # of each local code of each observed variable, and then of the clusters
    seen: dict[str, Seen]
    tally: Counter[str]
    cluster_sizes: Counter[str]
    marks: dict[str, str]
    cells: int
    sums: list[float]  # of the columns of values
    suppressed: Sequence[Sequence[str]]
    last_row: LastRow | None


@dataclass(frozen=True)
class Piece:
    account: Account
    cells: Cells

    @property
    def nbytes(self) -> int:
        return self.cells.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes


def count_part(options: TableOptions, saved: str | None, source: Source, specs: Sequence[Spec]) -> Piece:
    if saved and (piece := _load(saved)):
        return piece
    piece = _count(options, source, specs)
    source.check_unchanged()
    if saved:
        _save(saved, piece)
    return piece


class _Adder:
    """Adds up a part's rows as they come. Equal cells that it leaves apart meet in the shuffle."""

    def __init__(self, books: list[dict[str, int]], width: int) -> None:
        self.books, self.width = books, width
        self.counted: list[Cells] = []
        self.rows: list[Cells] = []  # wide ones, which wait
        self.counts: Counts | None = None  # of narrow ones, all packed by `layout`
        self.layout = np.zeros(0, np.uint64)

    def add(self, packed: Array, values: Array | None, layout: Array) -> None:
        if sum(piece.nbytes for piece in self.rows) > UNCOUNTED_BYTES or (
            self.counts and not np.array_equal(layout, self.layout)
        ):
            self._set_aside()
        if packed.shape[1] == self.width == 1:
            self.counts, self.layout = self.counts or Counts(len(packed) // 2), layout
            self.counts.add(packed.ravel(), None if values is None else values.ravel())
        else:
            units = np.ones((len(packed), 1)) if values is None else np.ascontiguousarray(values)
            self.rows.append(Cells(packed, units, layout))

    def _set_aside(self) -> None:
        if self.counts:
            self.counted.append(Cells.counted(self.counts, self.layout))
        if self.rows:
            self.counted.append(_joined(self.rows, self.books, self.width).distinct())
        self.rows, self.counts = [], None

    def cells(self) -> Cells:
        self._set_aside()
        return _joined(self.counted, self.books, self.width)


def _count(options: TableOptions, source: Source, specs: Sequence[Spec]) -> Piece:
    coder, given = Coder(source, options), options.input
    books: list[dict[str, int]] = [{} for _ in range(len(coder.rules) + given.has_clusters)]
    adder = _Adder(books, 3 + len(given.replicates) if given.is_survey else 1)
    for batch in source.batches(specs, coder.columns):
        coded = coder.code(batch)
        packed, layout = _pack([*coded.answers.values(), *([coded.clusters] if coded.clusters else [])], books)
        adder.add(packed, coded.values, layout)
        for name, book in zip(coder.rules, books, strict=False):
            if len(book) > 2 * labels.LEVEL_LIMIT:
                raise labels.too_many(source.name, name)
    cells = adder.cells()
    for v, (seen, book) in enumerate(zip(coder.seen.values(), books, strict=False)):
        codes = cells.codes([v])[0]
        present, units = np.bincount(codes, minlength=len(book)), np.bincount(codes, cells.units, len(book))
        seen.units = {label: float(units[code]) for label, code in book.items() if present[code]}
    sums = cells.values.sum(0).tolist()
    listed = [list(book) for book in books]
    marks, suppressed = coder.amounts.marks, sorted(coder.suppressed)
    account = Account(
        listed, coder.seen, coder.tally, coder.cluster_sizes, marks, len(cells), sums, suppressed, coder.last_row
    )
    return Piece(account, cells)


def _joined(pieces: list[Cells], books: list[dict[str, int]], width: int) -> Cells:
    """Earlier pieces were packed for fewer labels."""
    layout = key_layout([len(book) for book in books])
    unchanged = [(v, np.arange(len(book))) for v, book in enumerate(books)]
    pieces = [piece if np.array_equal(piece.layout, layout) else piece.recode(unchanged, layout) for piece in pieces]
    return concatenate(*pieces or [Cells.from_codes(np.zeros((len(books), 0)), np.zeros((0, width)), layout)])


def _pack(columns: list[Answers], books: list[dict[str, int]]) -> tuple[Array, Array]:
    """The rows' keys, straight from their dictionary indices, and the layout. New labels get the next codes."""
    maps = [[book.setdefault(x, len(book)) for x in column.labels] for column, book in zip(columns, books, strict=True)]
    layout, rows = key_layout([len(book) for book in books]), len(columns[0].indices)
    packed = np.zeros((rows, int(layout[-1, 0]) + 1), np.uint64)
    for column, codes, (word, shift, _) in zip(columns, maps, layout.astype(np.int64), strict=True):
        keys.pack_column(packed, column.indices, np.array(codes, np.int32), word, shift)
    return packed, layout


def _save(path: str, piece: Piece) -> None:
    fields = vars(piece.account) | {"seen": {name: dataclasses.asdict(x) for name, x in piece.account.seen.items()}}
    account = np.frombuffer(json.dumps({"format": FORMAT, **fields}).encode(), np.uint8)
    with files.replacing(path) as file:
        np.savez(file, account=account, keys=piece.cells.keys, values=piece.cells.values, layout=piece.cells.layout)


def _load(path: str) -> Piece | None:
    """None if the piece was never saved or fails its checksum."""
    try:
        with np.load(io.BytesIO(files.read(path))) as stored:
            fields = json.loads(stored["account"].tobytes())
            cells = Cells(stored["keys"], stored["values"], stored["layout"])
        if fields.pop("format") != FORMAT:
            return None
        fields["seen"] = {name: Seen(**seen) for name, seen in fields["seen"].items()}
        fields["last_row"] = fields["last_row"] and LastRow(*fields["last_row"])
        return Piece(Account(**fields | {key: Counter(fields[key]) for key in ("tally", "cluster_sizes")}), cells)
    except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile):
        return None
