"""Tabulation: count each part under its own codes, agree on the levels, recode, and shuffle by cell."""

import hashlib
import json
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hugetab import files
from hugetab.cluster import tasks
from hugetab.errors import InputError, some
from hugetab.kernels import Array
from hugetab.options import TableOptions
from hugetab.reading import labels
from hugetab.reading.coder import rules_of
from hugetab.reading.labels import Matcher, Seen
from hugetab.reading.pieces import Account, Part, Piece, count_part
from hugetab.reading.records import Records, Rows
from hugetab.reading.source import Source
from hugetab.reading.stored import FileSource
from hugetab.tables import blocks
from hugetab.tables.cells import COUNT, SQUARES, UNITS, Cells
from hugetab.tables.domain import MISSING, Block, Domain, Variable
from hugetab.tables.partition import chunk_cells
from hugetab.tables.table import Survey, Table, cell_width
from hugetab.version import VERSION

log = logging.getLogger("hugetab")
VARIABLES_A_WORD = 16  # a guess, made before their levels are known
LEFT_OUT = ("where", "missing", "zero_count", "zero_weight")


def source_key(source: Source, options: TableOptions) -> str:
    """Changes with the file, and with every setting that affects how it is read."""
    assert isinstance(source, FileSource)
    settings = options.model_dump(mode="json", exclude={"input": {"path"}, "structural_zeros": True})
    stored = [file.identity for file in (source.stored, *source.companions)]
    partition = getattr(source, "partition", None)
    facts = [VERSION, stored, partition, settings]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]


def _plan(source: Source, folder: str | None) -> dict[str, Any]:
    if folder:
        try:
            saved = files.read_json(files.join(folder, "plan.json"))
            if saved["checksum"] == _checksum(saved["plan"]):
                return dict(saved["plan"])
        except (FileNotFoundError, InputError, KeyError):
            pass
    log.info("Reading %s", source.name)
    plan = source.plan()
    source.check_unchanged()
    if folder:
        files.write_json(files.join(folder, "plan.json"), {"plan": plan, "checksum": _checksum(plan)})
    return plan


def _checksum(plan: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(plan).encode()).hexdigest()


def split_files(sources: Sequence[Source], folders: Sequence[str | None] | None = None) -> list[Part]:
    plans = tasks.run(
        partial(_plan, s, folder) for s, folder in zip(sources, folders or [None] * len(sources), strict=True)
    )
    for source, plan in zip(sources, plans, strict=True):
        source.adopt(plan)
    return [Part(source, spec) for source, plan in zip(sources, plans, strict=True) for spec in plan["parts"]]


def tabulate_files(sources: Sequence[Source], options: TableOptions, progress: str | None = None) -> Table:
    """`progress` is a folder in which each file's counts are kept for the next run."""
    folders = {source: progress and files.join(progress, source_key(source, options)) for source in sources}
    for source in sources:
        source.width = len(options.variables or ()) // VARIABLES_A_WORD + len(options.input.replicates) + UNITS + 1
    parts = split_files(sources, list(folders.values()))
    numbers: Counter[Source] = Counter()
    saved = []
    for part in parts:
        numbers[part.source] += 1
        folder = folders[part.source]
        saved.append(folder and files.join(folder, f"part-{numbers[part.source]}.npz"))
    return tabulate(sources, parts, options, saved)


def tabulate(
    sources: Sequence[Source], parts: Sequence[Part], options: TableOptions, saved: Sequence[str | None] = ()
) -> Table:
    saved = saved or [None] * len(parts)
    pieces = [part.submit(partial(count_part, options, path)) for part, path in zip(parts, saved, strict=True)]
    accounts: list[Account] = tasks.gather([tasks.submit(_account, piece) for piece in pieces])
    notes, warnings = _account_for_rows(sources, parts, accounts, options)
    domain, codes = _agree_on_levels(accounts, options, warnings)
    sizes = sum((account.cluster_sizes for account in accounts), Counter[str]())
    clusters = sorted(sizes)
    sums = np.sum([account.sums for account in accounts], axis=0)
    scale = float(sums[UNITS] / sums[COUNT]) if len(sums) > 1 else 1.0
    wide = Domain((*domain.variables, Variable("(cluster)", tuple(clusters)))) if clusters else domain
    codes += [{label: code for code, label in enumerate(clusters)}] * bool(clusters)
    survey = _survey(options, sizes, warnings) if len(sums) > 1 else None
    step = chunk_cells(cell_width(wide, survey))  # the shuffle holds several pieces at once, so long ones are cut
    pieces = [
        tasks.submit(partial(_recode, maps, wide.layout, scale, slice(start, start + step)), piece)
        for account, piece in zip(accounts, pieces, strict=True)
        for maps in [_maps(wide, codes, account)]
        for start in range(0, account.cells, step)
    ]
    table = assemble(domain, wide, pieces, sum(account.cells for account in accounts), survey)
    records = Records(parts, options, clusters, scale)
    _refuse_impossible_records(table, records)
    return replace(table, records=records, notes=notes, warnings=tuple(warnings))


def assemble(domain: Domain, wide: Domain, pieces: Sequence[tasks.Handle], rows: int, survey: Survey | None) -> Table:
    """The table of pieces coded for `wide`, which is the domain and then, if there are any, the clusters."""
    if survey is None or len(wide) == len(domain):
        return Table.count(domain, pieces, rows, survey)
    split = Table.count(wide, pieces, rows)
    table = split.recode(domain, [(v, np.arange(width)) for v, width in enumerate(domain.widths)])
    return replace(table, survey=replace(survey, split=split))


def rescale(values: Array, scale: float) -> Array:
    if values.shape[1] == 1:
        return values
    factors = np.full(values.shape[1], scale)
    factors[[SQUARES, UNITS]] = scale**2, 1
    return values * factors


def _account(piece: Piece) -> Account:
    return piece.account


def _maps(domain: Domain, codes: Sequence[Mapping[str, int]], account: Account) -> list[tuple[int, Array]]:
    maps: list[tuple[int, Array]] = []
    local = iter(range(len(account.labels)))
    for variable in domain.variables:
        if variable.latent:
            maps.append((0, np.full(len(account.labels[0]), len(variable.levels))))
        else:
            v = next(local)
            maps.append((v, np.array([codes[v].get(label, 0) for label in account.labels[v]], np.int32)))
    return maps


def _recode(maps: Sequence[tuple[int, Array]], layout: Array, scale: float, rows: slice, piece: Piece) -> Cells:
    cells = piece.cells.take(rows)
    if not (occupied := cells.values[:, COUNT] > 0).all():
        cells = cells.take(occupied)
    return replace(cells, values=rescale(cells.values, scale)).recode(maps, layout)


def _agree_on_levels(
    accounts: Sequence[Account], options: TableOptions, warnings: list[str]
) -> tuple[Domain, list[Mapping[str, int]]]:
    rules = rules_of(options)
    variables, codes = [], []
    for name, declared in (options.variables or {}).items():
        if declared.latent:
            classes = tuple(str(k + 1) for k in range(declared.latent))
            unseen = ((MISSING, tuple(range(declared.latent))),)
            variables.append(Variable(name, classes, coarse=unseen, latent=True, group=declared.group))
            continue
        seen = Seen()
        for account in accounts:
            seen.add(account.seen[name])
            if len(seen.units) > 2 * labels.LEVEL_LIMIT:
                raise labels.too_many("The input", name)
        variable, code = labels.settle(rules[name], seen, options.missing, warnings)
        variables.append(variable)
        codes.append(code)
    domain = Domain(tuple(variables))
    zeros = tuple(find_block(domain, block, "structural_zeros") for block in options.structural_zeros)
    return replace(domain, zeros=zeros), list(codes)


def find_block(domain: Domain, block: Mapping[str, Sequence[str]], setting: str) -> Block:
    try:
        matchers = {name: Matcher(domain[domain.index(name)].levels, exact=False) for name in block}
        return domain.block({name: [matchers[name].find(x) or x for x in chosen] for name, chosen in block.items()})
    except InputError as error:
        raise InputError(f"{setting}: {error}") from None


def _account_for_rows(
    sources: Sequence[Source], parts: Sequence[Part], accounts: Sequence[Account], options: TableOptions
) -> tuple[dict[str, Any], list[str]]:
    tally = sum((account.tally for account in accounts), Counter[str]())
    warnings = [text for source in sources for text in source.warnings][:20]
    rows: Counter[Source] = Counter()
    for part, account in zip(parts, accounts, strict=True):
        rows[part.source] += account.tally["rows"]
        for column, mark in account.marks.items():
            if part.source.guesses.setdefault("decimal", {}).setdefault(column, mark) != mark:
                raise InputError(f"{part.source.name}: {column} has both decimal marks. Set input.decimal, or mend it.")
    names = some((source.name for source in sources), 3)
    left_out = {reason: tally[reason] for reason in LEFT_OUT}
    if not tally["rows"]:
        raise InputError(f"{names} has a header but no rows: it is empty. Check input.path and input.skip.")
    if sum(left_out.values()) == tally["rows"]:
        causes = {"where": f"input.where {options.input.where}", "missing": "missing: drop"}
        blamed = " and ".join(
            causes.get(reason, reason.replace("_", " ") + "s") for reason in LEFT_OUT if tally[reason]
        )
        raise InputError(f"{names}: none of the {tally['rows']:,} rows is left after {blamed}. Check those settings.")
    if empty := [source.name for source in sources if not rows[source]]:
        warnings.append(f"{some(empty)} has no rows. Check that it is complete.")
    for name, wanted in options.input.where.items():
        if absent := [label for label in wanted if not tally[f"where\0{name}\0{label}"]]:
            warnings.append(f"input.where: {name} is never {some(map(repr, absent))}. Check the spelling.")
    if tally["blank"] and not (options.input.count or options.input.weight or options.input.blank_rows):
        warnings.append(
            f"{tally['blank']:,} row(s) of empty fields were skipped. If they are records with no answer, "
            "set input.blank_rows: keep."
        )
    if tally["fractional"]:
        warnings.append(
            f"{tally['fractional']:,} counts are not whole numbers, and tests treat them as counts all the same. "
            "If they are survey weights, use input.weight; if the mark groups thousands, set input.decimal."
        )
    notes = {
        "rows": tally["rows"],
        "rows_used": tally["rows"] - sum(left_out.values()),
        "left_out": left_out,
        "not_rows": {"blank": tally["blank"], "other_record_types": tally["other"]},
        "files": [{"name": source.name, "rows": rows[source], "guesses": source.guesses} for source in sources],
    }
    return notes, warnings


def _survey(options: TableOptions, sizes: Mapping[str, float], warnings: list[str]) -> Survey:
    given = options.input
    if given.replicates:
        return Survey(len(given.replicates), given.replicate_scale or 4 / len(given.replicates))
    if not given.psu:
        return Survey(sizes=tuple(sizes[label] for label in sorted(sizes)))
    names, strata, psus = np.unique(
        [label.partition("\0")[0] for label in sorted(sizes)], return_inverse=True, return_counts=True
    )
    if len(strata) == len(names):
        raise InputError(f"Every stratum has one PSU in {given.psu}, so variances cannot be had. Check input.psu.")
    if (psus == 1).any():
        warnings.append(
            f"The strata {some(names[psus == 1])} have a single PSU. Its variance is taken about the overall mean, "
            "which is cautious; pair such strata with similar ones to avoid this."
        )
    return Survey(strata=tuple(strata.tolist()))


def _impossible(domain: Domain, codes: Array) -> Array:
    """Records that, whatever their gaps hold, lie in one block of structural zeros."""
    widened = [
        tuple(
            (v, tuple(k for k, means in enumerate(domain[v].meanings) if set(means) <= set(levels)))
            for v, levels in block
        )
        for block in domain.zeros
    ]
    return np.logical_or.reduce([blocks.inside(block, codes) for block in widened])


def _count_impossible(domain: Domain, cells: Cells) -> float:
    return float(sum(block.units[_impossible(domain, block.codes())].sum() for block in cells.blocks()))


def _show_impossible(domain: Domain, total: float, number: int, batches: Iterator[Rows]) -> None:
    for rows in batches:
        if len(found := np.flatnonzero(_impossible(domain, rows.codes) & (rows.values[:, COUNT] > 0))):
            scope = sorted({v for block in domain.zeros for v, _ in block})
            raise rows.fault(
                int(found[0]),
                f"the record {domain.describe(scope, rows.codes[scope, found[0]])} lies in a structural zero, as do "
                f"{total:,.0f} units in all. Correct the data, or narrow structural_zeros.",
            )


def _refuse_impossible_records(table: Table, records: Records) -> None:
    if table.domain.zeros and (total := table.reduce(partial(_count_impossible, table.domain))):
        tasks.gather(records.submit(table.domain, partial(_show_impossible, table.domain, total)))
