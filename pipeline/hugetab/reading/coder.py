"""Coding one batch of rows: filter, label, bin and weigh. Python loops here run over distinct texts only."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.options import TableOptions
from hugetab.reading import labels, values
from hugetab.reading.labels import Rules, Seen
from hugetab.reading.roles import named_columns
from hugetab.reading.source import Batch, Source
from hugetab.tables.domain import MISSING
from hugetab.tables.matching import Matcher, canonical

REPLICATE_SAMPLE = 2000  # rows of a batch whose replicate weights are set against their weight
MILLION = 10**6  # the tally holds whole numbers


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


class Coder:
    """Codes the batches of one part, and keeps the account of them."""

    def __init__(self, source: Source, options: TableOptions) -> None:
        self.source, self.options, self.given = source, options, options.input
        self.rules = rules_of(options)
        self.seen = {name: Seen() for name in self.rules}
        self.tally: Counter[str] = Counter()
        self.cluster_sizes: Counter[str] = Counter()
        self.marks: dict[str, str] = {}  # the decimal mark taken for each column where it mattered

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(map(self.source.column, named_columns(self.options))))

    def code(self, batch: Batch) -> Coded:
        self.table, self.place = batch.table, batch.place
        self.tally.update({"rows": len(self.table), **batch.skipped})
        try:
            clusters = self._clusters()
            if self.given.where:
                rows = self._keep(self._matches(), "where")
                clusters = clusters and clusters.take(rows)
            answers = {name: self._answers(name) for name in self.rules}
            self._refuse_repeated_header(answers)
            if self.options.missing == "drop":
                gaps = [np.array([x == MISSING for x in a.labels], bool)[a.indices] for a in answers.values()]
                rows = self._keep(~np.logical_or.reduce(gaps), "missing")
                answers = {name: column_answers.take(rows) for name, column_answers in answers.items()}
                clusters = clusters and clusters.take(rows)
            return Coded(self.table, answers, self._values(), clusters, self.place)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid) as error:
            raise InputError(f"{self.source.name}: a column holds neither labels nor numbers ({error}).") from None

    def fault(self, row: int, text: str) -> InputError:
        self.source.check_unchanged()
        return InputError(f"{self.source.name}, {self.place(row)}: {text}")

    def _keep(self, kept: Array, reason: str) -> Array:
        rows, place = np.flatnonzero(kept), self.place
        self.tally[reason] += len(kept) - len(rows)
        self.table, self.place = self.table.take(rows), lambda row: place(int(rows[row]))
        return rows

    def _encoded(self, name: str) -> values.Encoded:
        return values.encode(self.table[self.source.column(name)])

    def _namer(self, name: str) -> Callable[[str], tuple[str, ...]]:
        """What a text may be called: its value label if it has one, and itself."""
        known = self.source.value_labels.get(self.source.column(name), {}) if self.given.value_labels else {}
        uses = Counter(map(canonical, known.values()))
        # Two codes with one label are still two answers.
        unique = {code: x if uses[canonical(x)] == 1 else f"{x} ({code})" for code, x in known.items() if x.strip()}
        return lambda text: (unique[text], known[text], text) if text in unique else (text,)

    def _matches(self) -> Array:
        kept = np.ones(len(self.table), bool)
        for name, wanted in self.given.where.items():
            column, names, matcher = self._encoded(name), self._namer(name), Matcher(wanted, self.given.exact_labels)
            matched = [matcher.find(*names(text or MISSING)) for text in column.distinct.to_pylist()]
            kept &= np.array([label is not None for label in matched], bool)[column.indices]
            self.tally.update({f"where\0{name}\0{label}": 1 for label in matched if label is not None})
        return kept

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
        numbers = self._parse(name, column, whole=False)
        codes = np.searchsorted(rules.options.bins or [], numbers, side="right").astype(np.int32)
        levels = [rules.label(band) for band in rules.bands]
        # Labels that the analysis mentions, and those that are not numbers, do not go into a band.
        mentioned = pa.array([x for x in [*rules.missing.labels, *rules.recode] if x not in rules.bands], pa.string())
        special = np.isnan(numbers) | np.isin(numbers, values.parse_numbers(mentioned, "."))
        coded = list(self.source.value_labels.get(self.source.column(name), ()))
        special |= pc.is_in(column.distinct, pa.array(coded, pa.string())).to_numpy(zero_copy_only=False)
        for position in np.flatnonzero(special):
            called = names(column.distinct[position].as_py())
            called += () if np.isnan(numbers[position]) else (f"{numbers[position]:.15g}",)
            if any(matcher.find(*called) is not None for matcher in (rules.missing, rules.olds)) or (
                np.isnan(numbers[position]) and rules.declared.find(*called)
            ):
                codes[position] = len(levels)
                levels.append(rules.label(*called))
            elif np.isnan(numbers[position]) and len(rows := np.flatnonzero(column.indices == position)):
                text = f"{name} is binned, but {called[0]!r} is not a number. List it under missing, or recode it."
                raise self.fault(rows[0], text)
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
                raise self.fault(rows[0], "the header is repeated, as when files are joined. Remove this row.")

    def _parse(self, name: str, column: values.Encoded, whole: bool) -> Array:
        kind = self.table[self.source.column(name)].type
        if values.is_numeric(kind.value_type if pa.types.is_dictionary(kind) else kind):
            return values.parse_numbers(column.distinct, ".")
        if self.given.decimal:
            return values.parse_numbers(column.distinct, self.given.decimal)
        mark, at = values.decimal_mark(column.distinct, self.source.delimiter, whole)
        if mark is None or (mark and self.marks.setdefault(name, mark) != mark):
            raise self.fault(
                int(np.argmax(column.indices == at)),
                f"in {name}, {column.distinct[at].as_py()!r} may have a decimal mark or a thousands separator. "
                'Say which with input.decimal: "." or ",".',
            )
        return values.parse_numbers(column.distinct, mark or ".")

    def _amounts(self, name: str, role: str) -> Array:
        column = self.table[self.source.column(name)]
        if values.is_numeric(column.type):
            amounts = column.cast(pa.float64(), safe=False).to_numpy()
        else:
            encoded = values.encode(column)
            amounts = self._parse(name, encoded, whole=role == "count")[encoded.indices]
        # The Census Bureau's replicate weights can be negative.
        bad = ~np.isfinite(amounts) | ((amounts < 0) & (role != "replicate weight"))
        if bad.any():
            row = int(np.argmax(bad))
            shown = "" if column[row].as_py() is None else str(column[row].as_py())
            what = "negative" if amounts[row] < 0 else "not a number" if shown.strip() else "empty"
            raise self.fault(row, f"the {role} in {name}, {shown!r}, is {what}. Correct it, or remove the row.")
        return amounts

    def _values(self) -> Array | None:
        given = self.given
        if not (given.count or given.is_survey):
            return None
        units = self._amounts(given.count, "count") if given.count else np.ones(len(self.table))
        self.tally["fractional"] += int(np.count_nonzero(units % 1))
        self.tally["zero_count"] += int(np.count_nonzero(units == 0))
        if not given.is_survey:
            return units[:, None]
        weights = self._amounts(given.weight, "weight") if given.weight else np.ones(len(units))
        self.tally["zero_weight"] += int(np.count_nonzero((weights == 0) & (units > 0)))
        replicates = [units * self._amounts(name, "replicate weight") for name in given.replicates]
        if replicates:
            rows = np.flatnonzero(units * weights)[:REPLICATE_SAMPLE]
            factors = np.array([column[rows] for column in replicates]) / (units * weights)[rows]
            self.tally.update(
                {
                    "replicate_squares": round(((factors - 1) ** 2).sum() * MILLION),
                    "replicate_records": factors.size * MILLION,
                }
            )
        return np.column_stack([units * weights, units * weights**2, units * (weights > 0), *replicates])

    def _clusters(self) -> Answers | None:
        """Each row's stratum and PSU. They are counted before any filter: a subgroup keeps the whole design."""
        if not self.given.is_survey:
            return None
        units = self._amounts(self.given.count, "count") if self.given.count else None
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
                raise self.fault(row, f"{name} is empty. Every row needs its stratum and PSU.")
            combined = combined * len(coded.labels) + coded.indices
            parts.append(coded.labels)
        used, indices = np.unique(combined, return_inverse=True)
        names = [f"{parts[0][k // len(parts[1])]}\0{parts[1][k % len(parts[1])]}" for k in used.tolist()]
        if self.given.fpc:
            for cluster, value in np.unique([indices, self._amounts(self.given.fpc, "fpc")], axis=1).T.tolist():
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
