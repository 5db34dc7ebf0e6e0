"""Reading columns as numbers, for their moments."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.options import TableOptions, VariableOptions
from hugetab.reading import notices, values
from hugetab.reading.coder import Coder
from hugetab.reading.codes import is_no_amount
from hugetab.reading.parts import open_rows
from hugetab.reading.pieces import Part
from hugetab.reading.roles import named_columns, resolve
from hugetab.reading.source import Source, Spec, fold
from hugetab.tables.domain import MISSING
from hugetab.tables.matching import Matcher
from hugetab.tables.moments import Moments, OfRows, pooled

MOST_COLUMNS = 1000


class Numbers(NamedTuple):
    columns: list[str]
    moments: Moments
    rows: int  # that were used
    notices: list[Notice]
    total: Callable[[OfRows], Array]  # reads the rows again, and adds up a function of each batch


def _missing_labels(options: TableOptions, name: str) -> list[str]:
    declared = {fold(key): variable for key, variable in (options.variables or {}).items()}
    variable = declared.get(fold(name), VariableOptions())
    recode = {} if variable.bins else variable.recode  # bands are for the table
    if set(recode) - {MISSING}:
        raise InputError(
            f"`gaussian` takes the numbers of {name} as they are, so it takes no `recode`. Leave that out."
        )
    return [*options.input.missing, *variable.missing, *recode.get(MISSING, ())]


def _numbers(coder: Coder, name: str, missing: Sequence[str], may_be_missing: bool) -> Array:
    """NaN for a gap. A code that the file's codebook says is no amount is one too."""
    spelt, source = coder.source.column(name), coder.source
    meanings = {**source.special_codes.get(spelt, {}), **source.value_labels.get(spelt, {})}
    listed = [*missing, *(code for code, text in meanings.items() if text in missing or is_no_amount(code, text))]
    texts = pa.array(listed, pa.string())
    codes = np.concatenate([values.parse_numbers(texts, "."), values.parse_numbers(texts, coder.given.decimal or ".")])
    if values.is_numeric((column := coder.table[spelt]).type):
        numbers = column.cast(pa.float64(), safe=False).to_numpy()
        is_gap = np.isnan(numbers)
        codes = codes.astype(column.type.to_pandas_dtype()) if pa.types.is_floating(column.type) else codes
    else:
        encoded, matcher = values.encode(column, source.about(name)), Matcher(listed, coder.given.exact_labels)
        parsed, is_blank = coder.amounts.parse(name, encoded, whole=False), values.is_blank(encoded.distinct).copy()
        is_blank |= pc.is_in(pc.utf8_trim_whitespace(encoded.distinct), texts).to_numpy(zero_copy_only=False)
        for k in np.flatnonzero(np.isnan(parsed) & ~is_blank):
            is_blank[k] = matcher.find(encoded.distinct[k].as_py()) is not None
            if not is_blank[k] and k in encoded.indices:  # it is an error, and there may be very many
                break
        numbers, is_gap = parsed[encoded.indices], is_blank[encoded.indices]
    is_gap = is_gap | np.isin(numbers, codes)
    if (is_bad := ~np.isfinite(numbers) & ~is_gap).any():
        text = str(column[row := int(np.argmax(is_bad))].as_py())
        cure = "If it means missing, list it under input.missing; or leave the column out of `of`."
        raise coder.fault(row, f"in {name}, {text!r} is not a finite number. {cure}")
    if is_gap.any() and not may_be_missing:
        cure = "Set missing: drop to use only the complete rows, or leave the column out of `of`."
        raise coder.fault(int(np.argmax(is_gap)), f"{name} is missing, and `gaussian` needs every value. {cure}")
    return np.where(is_gap, np.nan, numbers)


def _batches(
    coder: Coder, options: TableOptions, missing: dict[str, list[str]], specs: Sequence[Spec]
) -> Iterator[tuple[Array, Array, Array]]:
    source = coder.source
    for batch in source.batches(specs, coder.columns):
        rows = len(coder.selected(batch))
        numbers = np.column_stack([_numbers(coder, *entry, options.missing == "drop") for entry in missing.items()])
        amounts = coder.amounts.cell_values()
        amounts = np.ones((rows, 1)) if amounts is None else amounts
        if np.isnan(amounts).any():
            raise coder.fault(int(np.argmax(np.isnan(amounts[:, 0]))), "`gaussian` takes no suppressed count.")
        is_complete = ~np.isnan(numbers).any(axis=1)
        if (kept := is_complete & (amounts[:, 0] > 0)).any():
            squares = amounts[kept, min(amounts.shape[1] - 1, 1)]
            yield numbers[kept], amounts[kept, 0], squares
        coder.tally.update(used=int(kept.sum()), missing=int(np.sum(~is_complete)))
    source.check_unchanged()


def _of_part(
    options: TableOptions, missing: dict[str, list[str]], source: Source, specs: Sequence[Spec]
) -> tuple[Moments | None, Counter[str]]:
    coder, moments = Coder(source, options), None
    for batch in _batches(coder, options, missing, specs):
        moments = pooled(moments, Moments.of(*batch))
    return moments, coder.tally


def _sum_of_part(
    options: TableOptions, missing: dict[str, list[str]], function: OfRows, source: Source, specs: Sequence[Spec]
) -> Array:
    return sum((function(*batch) for batch in _batches(Coder(source, options), options, missing, specs)), np.zeros(()))


def _total(parts: Sequence[Part], options: TableOptions, missing: dict[str, list[str]], function: OfRows) -> Array:
    return tasks.total(part.submit(partial(_sum_of_part, options, missing, function)) for part in parts)


def _added(*parts: tuple[Moments | None, Counter[str]]) -> tuple[Moments | None, Counter[str]]:
    return pooled(parts[0][0], parts[1][0]), parts[0][1] + parts[1][1]


def _textual(names: Sequence[str], source: Source, specs: Sequence[Spec]) -> list[str]:
    """The columns whose first rows hold text and no number."""
    textual = []
    for batch in islice(source.batches(specs, [source.column(name) for name in names]), 1):
        for name in (name for name in names if not values.is_numeric(batch.table[source.column(name)].type)):
            texts = values.encode(batch.table[source.column(name)], source.about(name)).distinct
            numbers = np.fmax(*(values.parse_numbers(texts, mark) for mark in ".,"))
            textual += [name] if np.isnan(numbers).all() and not values.is_blank(texts).all() else []
    return textual


def _numeric_columns(parts: Sequence[Part], options: TableOptions, doubts: list[Notice]) -> list[str]:
    """Those with no other role."""
    roles = set(map(fold, named_columns(options.model_copy(update={"variables": {}}))))
    names = [name for name in options.variables or () if fold(name) not in roles]
    (textual,) = tasks.gather([parts[0].submit(partial(_textual, names))]) if parts else [[]]
    doubts += [notices.text_columns_left_out(textual)] if textual else []
    return [name for name in names if name not in textual]


def read_moments(data: object, options: TableOptions, names: Sequence[str]) -> Numbers:
    """Of a list of files or a frame. Without `names`, of the numeric ones among the variables or all columns."""
    declared = [name for name, variable in (options.variables or {}).items() if not variable.latent]
    wanted = options.model_copy(update={"variables": dict.fromkeys(names or declared, VariableOptions()) or None})
    sources, parts = open_rows(data, options.input, named_columns(wanted))
    wanted, doubts = resolve(wanted, sources), list[Notice]()
    columns = list(wanted.variables or ()) if names else _numeric_columns(parts, wanted, doubts)
    if not 2 <= len(columns) <= MOST_COLUMNS:
        raise InputError(
            f"`gaussian` takes 2 to {MOST_COLUMNS:,} numeric columns, and has {len(columns):,}. List them in `of`."
        )
    wanted = wanted.model_copy(update={"variables": dict.fromkeys(columns, VariableOptions())})
    missing = {name: _missing_labels(options, name) for name in columns}
    job = partial(_of_part, wanted, missing)
    moments, tally = tasks.total((part.submit(job) for part in parts), _added) if parts else (None, Counter[str]())
    if moments is None:
        raise InputError(f"{sources[0].name} has no complete row with a weight. Check `of` and input.where.")
    doubts += [notices.incomplete_rows_dropped(tally["missing"], tally["rows"])] if tally["missing"] else []
    if tally["no_weight"]:
        doubts.append(notices.rows_without_weight(options.input.weight or "", tally["no_weight"], tally["rows"]))
    doubts = [*(one for source in sources[:20] for one in source.notices), *doubts]
    return Numbers(columns, moments, tally["used"], doubts, partial(_total, parts, wanted, missing))
