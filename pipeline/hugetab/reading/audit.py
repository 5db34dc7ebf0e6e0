"""The account of the rows that were read, and signs that they are not laid out as the analysis takes them to be."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.notices import Notice
from hugetab.options import TableOptions
from hugetab.plain import Json
from hugetab.reading import head, notices
from hugetab.reading.labels import Seen
from hugetab.reading.pieces import Account, Part
from hugetab.reading.source import Source, fold
from hugetab.reading.sums import totals
from hugetab.reading.sums.names import hints_total
from hugetab.tables.cells import COUNT
from hugetab.tables.domain import MISSING
from hugetab.wording import some

LEFT_OUT = ("where", "missing", "zero_count", "zero_weight")
SELDOM_LEFT_OUT = ("exclude", "no_weight", "suppressed")  # listed only if there are any
CAUSES = {"missing": "missing: drop", "exclude": "input.exclude", "no_weight": "empty weights"}
TABLE_ROWS, TABLE_COLUMNS = 20_000, 12  # up to which a file with weights may be a published table
BLANK_SHARE = 1 / 3  # of the units, from which gaps may be outer labels left blank
CHANCE = 1 / 400  # that a last row with an ordinary label comes as close to the sum of the others
LEAST_SUMMED = 3  # rows above one that is taken for their sum


def account_for_rows(
    sources: Sequence[Source], parts: Sequence[Part], accounts: Sequence[Account], options: TableOptions
) -> tuple[dict[str, Json], list[Notice]]:
    tally = sum((account.tally for account in accounts), Counter[str]())
    doubts = [text for source in sources for text in source.notices][:20]
    rows: Counter[Source] = Counter()
    for part, account in zip(parts, accounts, strict=True):
        rows[part.source] += account.tally["rows"]
        for column, mark in account.marks.items():
            if part.source.guesses.setdefault("decimal", {}).setdefault(column, mark) != mark:
                raise InputError(f"{part.source.name}: {column} has both decimal marks. Set input.decimal, or mend it.")
    names = some((source.name for source in sources), 3)
    left_out = {reason: tally[reason] for reason in LEFT_OUT}
    left_out |= {reason: tally[reason] for reason in SELDOM_LEFT_OUT if tally[reason]}
    if not tally["rows"]:
        raise InputError(f"{names} has a header but no rows: it is empty. Check input.path and input.skip.")
    if sum(left_out.values()) == tally["rows"]:
        causes = CAUSES | {"where": f"input.where {options.input.where}", "suppressed": "suppressed counts"}
        blamed = " and ".join(causes.get(key, key.replace("_", " ") + "s") for key, rows in left_out.items() if rows)
        raise InputError(f"{names}: none of the {tally['rows']:,} rows is left after {blamed}. Check those settings.")
    if empty := [source.name for source in sources if not rows[source]]:
        doubts.append(notices.empty_files(empty))
    for name, wanted in options.input.where.items():
        if absent := [label for label in wanted if not tally[f"where\0{name}\0{label}"]]:
            doubts.append(notices.filter_never_met(name, absent))
    for name, wanted in options.input.exclude.items():
        if absent := [label for label in wanted if not tally[f"exclude\0{name}\0{label}"]]:
            doubts.append(notices.nothing_excluded(name, absent))
    if tally["no_weight"]:
        doubts.append(notices.rows_without_weight(options.input.weight or "", tally["no_weight"], tally["rows"]))
    if tally["blank"] and not (options.input.count or options.input.weight or options.input.blank_rows):
        doubts.append(notices.blank_rows_skipped(tally["blank"]))
    if tally["flagged"]:
        doubts.append(notices.counts_flagged(tally["flagged"]))
    if tally["fractional"]:
        doubts.append(notices.fractional_counts(tally["fractional"]))
    notes = {
        "rows": tally["rows"],
        "rows_used": tally["rows"] - sum(left_out.values()),
        "left_out": left_out,
        "not_rows": {"blank": tally["blank"], "other_record_types": tally["other"]},
        "files": [{"name": source.name, "rows": rows[source], "guesses": source.guesses} for source in sources],
    }
    return notes, doubts


def _first_part(parts: Sequence[Part], accounts: Sequence[Account]) -> Part:
    return next(part for part, account in zip(parts, accounts, strict=True) if account.cells)


def stub_doubts(
    parts: Sequence[Part], accounts: Sequence[Account], seen: dict[str, Seen], options: TableOptions
) -> list[Notice]:
    part, given = _first_part(parts, accounts), options.input
    leftmost = set(map(fold, part.source.columns[: head.STUB_COLUMNS]))
    shares = [
        labels.units.get(MISSING, 0) / sum(labels.units.values())
        for name, labels in seen.items()
        if fold(name) in leftmost and any(labels.units.values())
    ]
    tally = sum((account.tally for account in accounts), Counter[str]())
    filtered = tally["where"] if set(map(fold, given.where)) & leftmost else 0
    if not given.count and max([*shares, (tally["missing"] + filtered) / tally["rows"]]) < BLANK_SHARE:
        return []
    (columns,) = tasks.gather([part.submit(head.find_stubs)])
    is_used = set(map(fold, columns)) & set(map(fold, [*seen, *given.where, *given.exclude]))
    return [notices.labels_printed_once(part.source.name, [*given.fill_down, *columns])] if is_used else []


def _summing_rows(parts: Sequence[Part], accounts: Sequence[Account], seen: dict[str, Seen]) -> dict[str, list[str]]:
    """For each file whose last row holds the sum of the rows above it: a label by which that row is known."""
    by_source: dict[Source, list[Account]] = {}
    for part, account in zip(parts, accounts, strict=True):
        by_source.setdefault(part.source, []).append(account)
    found: dict[str, list[str]] = {}
    for counted in by_source.values():
        last = next((account.last_row for account in reversed(counted) if account.last_row), None)
        tally = sum((account.tally for account in counted), Counter[str]())
        dropped = tally["where"] + tally["missing"]
        if not last or (rows := tally["rows"] - dropped - tally["exclude"] - tally["no_weight"]) <= LEAST_SUMMED:
            continue
        others = sum(account.sums[COUNT] for account in counted) - last.amount
        rounding = min(math.sqrt(rows) / 2, others / 1000)
        # The sum may also cover rows that were dropped, but among few rows a large one is no surprise.
        if abs(last.amount - others) <= rounding or (dropped and rows > 50 and last.amount > others):
            name = min(
                last.labels, key=lambda name: (seen[name].units[last.labels[name]], last.labels[name] == MISSING)
            )
            label = last.labels[name]
            is_own = seen[name].units[label] <= max(last.amount, len(by_source)) and label not in found.get(name, ())
            is_close = abs(last.amount - others) + 1 < last.amount * CHANCE
            if is_own and (label == MISSING or hints_total(label) or is_close):
                found.setdefault(name, []).append(label)
    return found


def total_doubts(
    parts: Sequence[Part], accounts: Sequence[Account], seen: dict[str, Seen], options: TableOptions
) -> list[Notice]:
    """The first rows are looked at closely, in every column. Of the rest there are only the one-way margins."""
    given, part = options.input, _first_part(parts, accounts)
    if not (given.count or given.weight):
        return []
    rows, found = sum(account.tally["rows"] for account in accounts), totals.Totals()
    if given.count or (rows <= TABLE_ROWS and len(part.source.columns) <= TABLE_COLUMNS):
        own = sum(one.tally["rows"] for other, one in zip(parts, accounts, strict=True) if other.source is part.source)
        (found,) = tasks.gather([part.submit(partial(head.find_totals, options, own))])
    for name, labels in seen.items() if given.count and (len(parts) > 1 or rows > head.ROWS) else ():
        declared = (options.variables or {})[name]
        halves = totals.totals_of_margin(labels.units, rows)
        if halves and not (declared.bins or set(declared.recode) & set(halves)):
            found.proved.setdefault(part.source.column(name), halves)
    proved = found.proved or _summing_rows(parts, accounts, seen)
    doubts = [notices.level_of_totals(name, labels[0], proved) for name, labels in proved.items()][:1]
    likely = {name: labels for name, labels in found.likely.items() if given.count and name not in proved}
    return doubts + [notices.total_not_proved(name, labels) for name, labels in likely.items()]
