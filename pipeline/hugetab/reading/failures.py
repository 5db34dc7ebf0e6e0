"""Applying the edit rules to a table as read, and listing the rows that break them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.reading import edit_notices
from hugetab.reading import edits as editing
from hugetab.reading.edits import Edits
from hugetab.reading.records import Records
from hugetab.reading.source import Source
from hugetab.tables.cells import COUNT
from hugetab.tables.columns import free_name
from hugetab.tables.dataset import Dataset
from hugetab.tables.rows import Rows
from hugetab.tables.table import Table
from hugetab.wording import counted

NAMED = 5  # failures in an error message
TOGETHER = 0  # in place of a rule's number: the record breaks no one rule, but its gaps cannot meet them all


def _failures(edits: Edits, rows: Rows) -> tuple[Array, Array]:
    """The row and the rule of each failure, in the order of the rows."""
    failing = np.flatnonzero(edits.fails(rows.codes) & (rows.values[:, COUNT] > 0))
    broken = edits.broken(rows.codes[:, failing])
    broken[TOGETHER] = ~np.logical_or.reduce(list(broken.values()))
    row, rule = np.nonzero(np.column_stack(list(broken.values())))
    return failing[row], np.array(list(broken))[rule]


def _scope(edits: Edits, rule: int) -> list[int]:
    chosen = edits.rules.values() if rule == TOGETHER else [edits.rules[rule]]
    return sorted({v for block in chosen for v, _ in block})


def _first_faults(edits: Edits, number: int, batches: Iterator[Rows]) -> list[str]:
    faults: list[str] = []
    for rows in batches:
        for row, rule in np.transpose(_failures(edits, rows))[: NAMED - len(faults)].tolist():
            scope = _scope(edits, rule)
            which = "however its gaps are filled" if rule == TOGETHER else f"that of rule {rule}"
            record = edits.domain.describe(scope, rows.codes[scope, row])
            faults.append(str(rows.fault(row, f"the record {record} lies in a structural zero, {which}.")))
        if len(faults) == NAMED:
            break
    return faults


def _refusal(edits: Edits, records: Records, failing: float) -> InputError:
    faults = [
        text for part in tasks.gather(records.submit(edits.domain, partial(_first_faults, edits))) for text in part
    ]
    cure = (
        f"The rules are broken by {counted(failing, 'record')} in all. Correct the data, narrow structural_zeros, "
        "or set `impossible` to drop or blank, which list them all."
    )
    return InputError("\n".join([*faults[:NAMED], cure]))


def _joined(texts: Sequence[pa.Array], separator: str) -> pa.Array:
    """Row by row, without the nulls."""
    first = pa.array(np.full(len(texts[0]), ""), pa.string())  # Arrow would lose a row that has only nulls
    joined = pc.binary_join_element_wise(first, *texts, separator, null_handling="skip")
    return pc.utf8_slice_codeunits(joined, len(separator))


def _listing(edits: Edits, name: str, first: int, rows: Rows) -> pa.Table:
    domain, (row, rule) = edits.domain, _failures(edits, rows)
    codes, scopes = rows.codes[:, row], {number: _scope(edits, number) for number in (TOGETHER, *edits.rules)}
    answers = [
        pa.array(
            np.array([f"{domain.names[v]}={label}" for label in domain[v].labels], object)[codes[v]],
            pa.string(),
            mask=~np.isin(rule, [number for number, scope in scopes.items() if v in scope]),
        )
        for v in scopes[TOGETHER]
    ]
    assert rows.positions is not None
    columns = {
        "file": pa.array(np.full(len(row), name, object), pa.string()),
        "row": pa.array(first + rows.positions[row] + 1),
        "rule": pa.array(rule, mask=rule == TOGETHER),
        "answers": _joined(answers, ", "),
    }
    if edits.action == "blank":
        blanks = edits.blanks(codes)
        names = [pa.array(np.full(len(row), domain.names[v]), pa.string(), mask=~blanks[v]) for v in scopes[TOGETHER]]
        columns["blanked"] = _joined(names, ", ")
    listing = rows.table.take(row)
    for place, (heading, column) in enumerate(columns.items()):
        listing = listing.add_column(place, free_name(heading, listing.column_names), column)
    return listing


def _list(edits: Edits, places: Sequence[tuple[str, int]], number: int, batches: Iterator[Rows]) -> pa.Table | None:
    listed = [_listing(edits, *places[number], rows) for rows in batches]
    return pa.concat_tables(listed, promote_options="permissive") if listed else None


def _rows_listed(listing: pa.Table | None) -> int:
    """A row that breaks several rules is listed for each."""
    return 0 if listing is None else len(pc.unique(listing.column(1)))


def _listed(edits: Edits, records: Records, sizes: Sequence[int]) -> tuple[Dataset, int]:
    """The failures, and the number of rows that have one. `sizes` are the rows of each part."""
    places, before = [], Counter[Source]()
    for part, size in zip(records.parts, sizes, strict=True):
        places.append((part.source.name, before[part.source]))
        before[part.source] += size
    parts = records.submit(edits.domain, partial(_list, edits, places))
    rows = tasks.gather([tasks.submit(_rows_listed, part) for part in parts])
    return Dataset([part for part, number in zip(parts, rows, strict=True) if number], records.template), sum(rows)


def edited(table: Table, edits: Edits, sizes: Sequence[int]) -> Table:
    """The table once no record breaks a rule. It has the account of what was done, and its rows are edited alike."""
    records, notes = table.records, dict(table.notes)
    assert isinstance(records, Records)
    editing.refuse_conflicts(edits, records.options)
    failing = table.reduce(partial(editing.count_failing, edits)) if edits.rules else 0
    notes["impossible"] = round(failing) if failing % 1 == 0 else failing
    if not failing:
        return replace(table, notes=notes)
    if edits.action == "error":
        raise _refusal(edits, records, failing)
    doubt: Notice
    if edits.action == "drop":
        result, doubt = editing.dropped(table, edits), edit_notices.records_dropped(notes["impossible"])
    else:
        edits = edits.trained(table)
        answers = table.reduce(partial(editing.count_blanks, edits))
        notes["blanked"] = {name: float(n) for name, n in zip(table.domain.names, answers, strict=True) if n}
        result = editing.blanked(table, edits, answers, records.options.missing)
        doubt = edit_notices.answers_blanked(notes["blanked"])
    failures, rows = _listed(edits, records, sizes)
    if edits.action == "drop":
        notes |= {"rows_used": notes["rows_used"] - rows, "left_out": notes["left_out"] | {"impossible": rows}}
    records = replace(records, edits=edits)
    return replace(result, records=records, notes=notes, notices=(*table.notices, doubt), failures=failures)
