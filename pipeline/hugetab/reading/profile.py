"""What the columns of a file seem to be: categories, amounts, identifiers, counts or weights."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.reading import values
from hugetab.reading.labels import ordered
from hugetab.reading.parts import split_files
from hugetab.reading.repeats import Sample, functions_of
from hugetab.reading.source import Source, Spec

MOST_PARTS = 4
MOST_DISTINCT = 50_000
MOST_NUMBERS, MOST_LEVELS = 25, 200  # of a column that is taken as it is
BANDS = 5
NAMES = {
    "count": r"n|counts?|freq(uency)?|anzahl",
    "weight": r".*(weight|wgt|wt)[a-z]?\d*|(wt|weight).*|gewicht",
    "strata": r".?strat(a|um)?",
    "psu": r".?psu|cluster",
    "identifier": r"(.*[_ ])?id_?|(cb)?serial(no)?|cpsidp?|asecidp?|respondent|case(id)?|record|row|index",
}


@dataclass(frozen=True)
class Column:
    name: str
    role: str  # category, amount, constant, text, repeat, or a key of NAMES
    distinct: int
    bins: list[float] = field(default_factory=list)
    odd: list[str] = field(default_factory=list)  # an amount's labels that are not numbers
    is_misordered: bool = False  # sorted as text, its labels would put 10 before 2
    total: float = 0.0  # of a count
    twin: str = ""  # for a repeat: the column that is kept in its place

    @property
    def levels(self) -> int:
        return len(self.bins) + 1 if self.bins else self.distinct


def _count_texts(columns: Sequence[str], source: Source, spec: Spec) -> tuple[int, list[Counter[str]], Array]:
    rows, seen, sample = 0, [Counter[str]() for _ in columns], Sample(len(columns))
    for batch in source.batches(spec, [source.column(name) for name in columns]):
        rows += len(batch.table)
        hashes = [np.arange(rows - len(batch.table), rows, dtype=np.uint64)] * len(columns)  # unless counted below
        for k, (counter, column) in enumerate(zip(seen, batch.table.columns, strict=True)):
            if not pa.types.is_nested(column.type) and len(counter) < MOST_DISTINCT:
                encoded = values.encode(column)
                counts = np.bincount(encoded.indices, minlength=len(encoded.distinct))[:MOST_DISTINCT]
                for text, count in zip(encoded.distinct[:MOST_DISTINCT].to_pylist(), counts.tolist(), strict=True):
                    counter[text.strip()] += count
                hashes[k] = pd.util.hash_array(encoded.distinct.to_numpy(zero_copy_only=False))[encoded.indices]
        sample.add(hashes)
    return rows, seen, sample.values


def _cuts(numbers: np.ndarray, counts: np.ndarray) -> list[float]:
    """Round numbers near the quantiles."""
    order = np.argsort(numbers)
    shares, numbers = np.cumsum(counts[order]) / counts.sum(), numbers[order]
    quantiles = numbers[np.searchsorted(shares, np.arange(1, BANDS) / BANDS)]
    if not (quantiles > numbers[0]).any():
        quantiles = numbers[[1, len(numbers) // 2]]
    digits = 1 - math.floor(math.log10(np.ptp(quantiles) or abs(quantiles[0]) or 1))
    cuts = np.unique(np.round(quantiles, min(digits, 0) if not (numbers % 1).any() else digits))
    return [int(cut) if cut == int(cut) else float(cut) for cut in cuts[cuts > numbers[0]]] or [float(numbers[1])]


def _judge(name: str, texts: Counter[str], source: Source, rows: int) -> Column:
    gaps, labels = texts.pop("", 0), pa.array(list(texts), pa.string())
    counts = np.array(list(texts.values()))
    numbers = values.parse_numbers(labels, values.decimal_mark(labels, source.delimiter, False)[0] or ".")
    numeric = ~np.isnan(numbers)
    named = next((role for role, pattern in NAMES.items() if re.fullmatch(pattern, name, re.IGNORECASE)), None)
    amounts = len(texts) > 0 and numeric.all() and (numbers >= 0).all()
    suits = {
        "count": amounts and not gaps and not (numbers % 1).any(),
        "weight": amounts,
        "identifier": len(texts) > MOST_NUMBERS or len(texts) == rows,
    }
    if named and suits.get(named, True):
        return Column(name, named, len(texts), total=float(numbers @ counts) if named == "count" else 0.0)
    if len(texts) + bool(gaps) < 2:
        return Column(name, "constant", len(texts))
    labelled = source.value_labels.get(source.column(name), {})
    worded = sum(not labelled.get(text, "0")[0].isdigit() for text in texts)
    if numeric.sum() > MOST_NUMBERS and (~numeric).sum() <= 5 and worded < len(texts) / 2:
        if len(texts) == rows > 100 and not (numbers[numeric] % 1).any():
            return Column(name, "identifier", len(texts))
        odd = [text for text, is_number in zip(texts, numeric, strict=True) if not is_number]
        return Column(name, "amount", len(texts), _cuts(numbers[numeric], counts[numeric]), odd)
    if len(texts) > MOST_NUMBERS and len(texts) > 0.9 * (rows - gaps):
        return Column(name, "identifier", len(texts))
    if len(texts) > MOST_LEVELS:
        return Column(name, "text", len(texts))
    is_misordered = not labelled and ordered(texts, {}) != ordered(texts, {}, is_natural=True)
    return Column(name, "category", len(texts), is_misordered=is_misordered)


def _without_repeats(columns: list[Column], sample: Array) -> list[Column]:
    """Of two categories the finer is kept, or the first. An amount gives way to the file's own bands of it."""
    places = [k for k, column in enumerate(columns) if column.role in ("category", "amount")]
    determines = dict(zip(places, functions_of(sample[places]), strict=True))
    columns = list(columns)
    for k in sorted(places, key=lambda k: (columns[k].role != "amount", -columns[k].distinct, k)):
        for j in sorted(places[place] for place in determines[k]):
            fine, coarse = columns[k], columns[j]
            if "repeat" in (fine.role, coarse.role):
                continue
            if (fine.role, coarse.role) == ("amount", "category") and coarse.distinct >= BANDS:
                columns[k] = replace(fine, role="repeat", twin=coarse.name)
            elif fine.role == coarse.role and (fine.role == "category" or fine.distinct == coarse.distinct):
                columns[j] = replace(coarse, role="repeat", twin=fine.name)
    return columns


def profile(sources: Sequence[Source]) -> tuple[list[Column], int, bool]:
    """The columns that every source has, the rows looked at, and whether those were all."""
    parts = split_files(sources[:MOST_PARTS])
    columns = [name for name in sources[0].columns if all(source.find(name) for source in sources)]
    counted = tasks.gather([part.submit(partial(_count_texts, columns)) for part in parts[:MOST_PARTS]])
    rows = sum(count for count, _, _ in counted)
    if not rows:
        raise InputError(f"{sources[0].name} has a header but no rows: it is empty. Check the file.")
    texts = [sum((seen[k] for _, seen, _ in counted), Counter[str]()) for k in range(len(columns))]
    whole = len(parts) <= MOST_PARTS >= len(sources)
    judged = [_judge(name, column_texts, sources[0], rows) for name, column_texts in zip(columns, texts, strict=True)]
    return _without_repeats(judged, np.hstack([sample for _, _, sample in counted])), rows, whole
