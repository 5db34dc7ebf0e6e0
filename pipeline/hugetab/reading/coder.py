"""Coding one batch of rows: filter, label, bin and weigh. Python loops here run over distinct texts only."""

import weakref
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.options import TableOptions
from hugetab.reading import labels, values
from hugetab.reading.amounts import Amounts
from hugetab.reading.codes import is_no_amount
from hugetab.reading.labels import Rules, Seen
from hugetab.reading.roles import named_columns
from hugetab.reading.source import Batch, Source
from hugetab.tables.cells import COUNT
from hugetab.tables.domain import MISSING
from hugetab.tables.matching import Matcher, canonical

MOST_SUPPRESSED = 100_000  # cells in one part, since the driver lists them


@dataclass(frozen=True)
class Answers:
    """Row i has the label labels[indices[i]]."""

    indices: Array
    labels: list[str]

    def take(self, rows: Array) -> "Answers":
        return Answers(self.indices[rows], self.labels)

    def first(self, test: Callable[[str], bool]) -> int | None:
        """The first row whose label passes the test."""
        passes = np.array([test(label) for label in self.labels], bool)
        rows = np.flatnonzero(passes[self.indices])
        return int(rows[0]) if len(rows) else None


@dataclass(frozen=True)
class Coded:
    table: pa.Table  # the rows that are kept
    answers: dict[str, Answers]
    values: Array | None  # see tables.cells; None when every row is one unit
    clusters: Answers | None
    place: Callable[[int], str]


class LastRow(NamedTuple):
    """Of those kept, if it may be the sum of the others."""

    amount: float  # its count times its weight
    labels: Mapping[str, str]


class Coder:
    """Codes the batches of one part, and keeps the account of them."""

    def __init__(self, source: Source, options: TableOptions) -> None:
        self.source, self.options, self.given = source, options, options.input
        self.rules = rules_of(options)
        self.seen = {name: Seen() for name in self.rules}
        self.tally: Counter[str] = Counter()
        self.cluster_sizes: Counter[str] = Counter()
        # A cycle would keep the last batch in memory until the collector next ran, and a worker would fill with them.
        self.amounts = Amounts(weakref.proxy(self), source, self.given, self.tally)
        self.suppressed: set[tuple[str, ...]] = set()  # the labels of cells whose count is not known
        self.last_row: LastRow | None = None

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(map(self.source.column, named_columns(self.options))))

    def _begin(self, batch: Batch) -> None:
        """Take up the batch, without the rows that are no part of the sample."""
        self.table, self.place = batch.table, batch.place
        self.tally.update({"rows": len(self.table), **batch.skipped})
        if self.given.exclude:
            self._keep(~np.logical_or.reduce(self._matches("exclude", self.given.exclude)), "exclude")
        weight = self.given.weight
        if weight and (is_absent := self.amounts.is_absent(weight, empty_too=True)) is not None:
            self._keep(~is_absent, "no_weight")

    def _filter(self) -> Array:
        return self._keep(np.logical_and.reduce(self._matches("where", self.given.where)), "where")

    def selected(self, batch: Batch) -> pa.Table:
        """The rows that the input's settings leave."""
        self._begin(batch)
        if self.given.where:
            self._filter()
        return self.table

    def code(self, batch: Batch) -> Coded:
        self._begin(batch)
        clusters = self._clusters()
        if self.given.where:
            rows = self._filter()
            clusters = clusters and clusters.take(rows)
        answers = {name: self._answers(name) for name in self.rules}
        self._refuse_repeated_header(answers)
        if self.options.missing == "drop":
            gaps = [np.array([x == MISSING for x in a.labels], bool)[a.indices] for a in answers.values()]
            rows = self._keep(~np.logical_or.reduce(gaps), "missing")
            answers = {name: column_answers.take(rows) for name, column_answers in answers.items()}
            clusters = clusters and clusters.take(rows)
        amounts = self.amounts.cell_values()
        if amounts is not None and len(amounts):
            self._note_suppressed(answers, amounts)
            last = {name: column.labels[column.indices[-1]] for name, column in answers.items()}
            self.last_row = LastRow(float(amounts[-1, COUNT]), last)
        return Coded(self.table, answers, amounts, clusters, self.place)

    def _note_suppressed(self, answers: dict[str, Answers], amounts: Array) -> None:
        """Their rows stay, with no units, so that their labels are levels."""
        if not len(rows := np.flatnonzero(np.isnan(amounts[:, COUNT]))):
            return
        amounts[rows] = 0
        self.tally["suppressed"] += len(rows)
        columns = [np.array(column.labels, object)[column.indices[rows]] for column in answers.values()]
        self.suppressed.update(zip(*columns, strict=True))
        if len(self.suppressed) > MOST_SUPPRESSED:
            raise self.fault(rows[-1], f"over {MOST_SUPPRESSED:,} cells are suppressed. Narrow them with input.where.")

    def fault(self, row: int, text: str) -> InputError:
        self.source.check_unchanged()
        return InputError(f"{self.source.name}, {self.place(row)}: {text}")

    def _keep(self, kept: Array, reason: str) -> Array:
        rows, place = np.flatnonzero(kept), self.place
        self.tally[reason] += len(kept) - len(rows)
        self.table, self.place = self.table.take(rows), lambda row: place(int(rows[row]))
        return rows

    def _encoded(self, name: str) -> values.Encoded:
        return values.encode(self.table[self.source.column(name)], self.source.about(name))

    def _namer(self, name: str) -> Callable[[str], tuple[str, ...]]:
        """What a text may be called: its value label if it has one, and itself."""
        known = self.source.value_labels.get(self.source.column(name), {}) if self.given.value_labels else {}
        uses = Counter(map(canonical, known.values()))
        # Two codes with one label are still two answers.
        unique = {code: x if uses[canonical(x)] == 1 else f"{x} ({code})" for code, x in known.items() if x.strip()}
        return lambda text: (unique[text], known[text], text) if text in unique else (text,)

    def called(self, name: str, text: str) -> str:
        return self._namer(name)(text)[0]

    def _matches(self, setting: str, wanted: Mapping[str, Sequence[str]]) -> list[Array]:
        """For each column, the rows that hold one of its labels."""
        matches = []
        for name, chosen in wanted.items():
            column, names, matcher = self._encoded(name), self._namer(name), Matcher(chosen, self.given.exact_labels)
            texts = column.distinct.to_pylist()
            matched = [matcher.find(*names(text if text.strip() else MISSING), text) for text in texts]
            matches.append(np.array([label is not None for label in matched], bool)[column.indices])
            self.tally.update({f"{setting}\0{name}\0{label}": 1 for label in matched if label is not None})
        return matches

    def _answers(self, name: str) -> Answers:
        rules, seen = self.rules[name], self.seen[name]
        if rules.bands:
            return self._banded(name)
        column, names = self._encoded(name), self._namer(name)
        indices, distinct = column.indices, column.distinct
        if len(distinct) > labels.LEVEL_LIMIT:  # perhaps only in rows that were filtered out
            used, indices = np.unique(indices, return_inverse=True)
            distinct = distinct.take(used)
            if len(used) > labels.LEVEL_LIMIT:
                raise labels.too_many(self.source.name, name)
        texts, levels = distinct.to_pylist(), []
        for position, text in enumerate(texts):
            called = names(text)
            label = rules.label(*called)
            if label is None and len(rows := np.flatnonzero(indices == position)):
                raise self.fault(rows[0], rules.complaint(called[0]))
            levels.append(label or MISSING)
            if label == called[0] and (column.ordered or len(called) > 1):
                seen.ranks.setdefault(label, position if column.ordered else _rank(text))
            elif label and label not in called and canonical(label) == canonical(text):
                seen.variants[text] = label
        return Answers(indices.astype(np.int32, copy=False), levels)

    def _banded(self, name: str) -> Answers:
        rules = self.rules[name]
        column, names = self._encoded(name), self._namer(name)
        numbers = self.amounts.parse(name, column, whole=False)
        codes = np.searchsorted(rules.options.bins or [], numbers, side="right").astype(np.int32)
        levels = [rules.label(band) for band in rules.bands]
        # Labels that the analysis mentions, and those that are not numbers, do not go into a band.
        mentioned = pa.array([x for x in [*rules.missing.labels, *rules.recode] if x not in rules.bands], pa.string())
        is_special = np.isnan(numbers) | np.isin(numbers, values.parse_numbers(mentioned, "."))
        spelt = self.source.column(name)
        meanings = {**self.source.special_codes.get(spelt, {}), **self.source.value_labels.get(spelt, {})}
        is_special |= pc.is_in(column.distinct, pa.array(meanings, pa.string())).to_numpy(zero_copy_only=False)
        for position in np.flatnonzero(is_special):
            text = column.distinct[position].as_py()
            called = names(text)
            called += () if np.isnan(numbers[position]) else (f"{numbers[position]:.15g}",)
            if any(matcher.find(*called) is not None for matcher in (rules.missing, rules.olds)) or (
                np.isnan(numbers[position]) and rules.declared.find(*called)
            ):
                codes[position] = len(levels)
                levels.append(rules.label(*called))
            elif np.isnan(numbers[position]) and len(rows := np.flatnonzero(column.indices == position)):
                cure = "List it under missing or input.exclude, or recode it."
                raise self.fault(rows[0], f"{name} is binned, but {called[0]!r} is not a number. {cure}")
            elif is_no_amount(text, meanings.get(text, "")) and text in meanings and position in column.indices:
                self.seen[name].no_amounts[text] = meanings[text]
        indices = codes[column.indices]
        for code, label in enumerate(levels):
            if label is None and len(rows := np.flatnonzero(indices == code)):
                raise self.fault(rows[0], rules.complaint(rules.bands[min(code, len(rules.bands) - 1)]))
        return Answers(indices, [label or MISSING for label in levels])

    def _refuse_repeated_header(self, answers: dict[str, Answers]) -> None:
        names = {name: self.source.column(name) for name in answers}
        if len(names) > 1 and all(names[name] in column_answers.labels for name, column_answers in answers.items()):
            same = [
                np.array(column_answers.labels)[column_answers.indices] == names[name]
                for name, column_answers in answers.items()
            ]
            if len(rows := np.flatnonzero(np.logical_and.reduce(same))):
                first = next(iter(names.values()))
                cure = f"Leave such rows out with input.exclude: {{{first}: {first}}}."
                raise self.fault(rows[0], "the header is repeated, as when files are joined. " + cure)

    def _clusters(self) -> Answers | None:
        """Each row's stratum and PSU. They are counted before any filter: a subgroup keeps the whole design."""
        if not self.given.is_survey:
            return None
        units = self.amounts.of(self.given.count, "count") if self.given.count else None
        if units is not None and len(rows := np.flatnonzero(np.isnan(units))):
            raise self.fault(rows[0], "a suppressed count cannot be used with a weight or design. Use input.exclude.")
        self.tally["units"] += len(self.table) if units is None else round(units.sum())
        if not self.given.has_clusters:
            return None
        combined, parts = np.zeros(len(self.table), np.int64), []
        for name in (self.given.strata, self.given.psu):
            if name is None:
                parts.append([""])
                continue
            column = self._encoded(name)
            coded = Answers(column.indices, [canonical(text) for text in column.distinct.to_pylist()])
            if (row := coded.first(lambda label: not label)) is not None:
                raise self.fault(row, f"{name} is empty. Every row needs its stratum and PSU; see input.exclude.")
            combined = combined * len(coded.labels) + coded.indices
            parts.append(coded.labels)
        used, indices = np.unique(combined, return_inverse=True)
        names = [f"{parts[0][k // len(parts[1])]}\0{parts[1][k % len(parts[1])]}" for k in used.tolist()]
        if self.given.fpc:
            for cluster, value in np.unique([indices, self.amounts.of(self.given.fpc, "fpc")], axis=1).T.tolist():
                self.tally["\0".join(["fpc", names[int(cluster)].partition("\0")[0], repr(value)])] = 1
        for name, size in zip(names, np.bincount(indices, units).tolist(), strict=True):
            self.cluster_sizes[name] += size
        return Answers(indices.astype(np.int32), names)


def rules_of(options: TableOptions) -> dict[str, Rules]:
    given = options.input
    observed = {name: variable for name, variable in (options.variables or {}).items() if not variable.latent}
    return {name: Rules(name, variable, given.missing, given.exact_labels) for name, variable in observed.items()}


def _rank(code: str) -> float:
    try:
        return float(code)
    except ValueError:
        return float(int.from_bytes(code.encode()[:6].ljust(6, b"\0")))
