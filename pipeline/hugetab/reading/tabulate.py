"""Tabulation: count each part under its own codes, agree on the levels, recode, and shuffle by cell."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hugetab import files
from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.options import InputOptions, TableOptions
from hugetab.reading import audit, labels
from hugetab.reading.coder import rules_of
from hugetab.reading.design import survey_of
from hugetab.reading.edits import Edits
from hugetab.reading.failures import edited
from hugetab.reading.labels import Seen
from hugetab.reading.parts import split_files
from hugetab.reading.pieces import Account, Part, Piece, count_part
from hugetab.reading.ranges import rule_blocks
from hugetab.reading.records import Records
from hugetab.reading.source import Source
from hugetab.reading.stored import FileSource
from hugetab.reading.suppression import without_cells
from hugetab.reading.templates import template_of
from hugetab.saved import key_of
from hugetab.tables.cells import COUNT, UNITS, Cells, rescale
from hugetab.tables.domain import MISSING, Domain, Variable
from hugetab.tables.partition import chunk_cells
from hugetab.tables.table import Table, assemble, cell_width

VARIABLES_A_WORD = 16  # a guess, made before their levels are known


def source_key(source: Source, options: TableOptions) -> str:
    """Changes with the file, and with every setting that affects how it is read."""
    assert isinstance(source, FileSource)
    settings = options.model_dump(
        mode="json", exclude={"input": {"path"}, "structural_zeros": True, "impossible": True}
    )
    for variable in (settings["variables"] or {}).values():
        del variable["label"], variable["labels"]
    stored = [file.identity for file in (source.stored, *source.companions)]
    return key_of(stored, source.partition, settings)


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
    sources: Sequence[Source],
    parts: Sequence[Part],
    options: TableOptions,
    saved: Sequence[str | None] = (),
    are_cells: bool = False,
    frame: object = None,
) -> Table:
    """Rows that `are_cells` of an array cannot have a layout to be misread. `frame` is the one that holds the rows."""
    saved = saved or [None] * len(parts)
    pieces = [part.submit(partial(count_part, options, path)) for part, path in zip(parts, saved, strict=True)]
    accounts: list[Account] = tasks.gather([tasks.submit(_account, piece) for piece in pieces])
    notes, doubts = audit.account_for_rows(sources, parts, accounts, options)
    seen = _labels_seen(accounts)
    domain, codes = _agree_on_levels(seen, options, doubts)
    rules = rule_blocks(domain, options, doubts)
    domain = replace(domain, zeros=tuple(rules.values()))
    if not are_cells:
        doubts += audit.stub_doubts(parts, accounts, seen, options) or audit.total_doubts(
            parts, accounts, seen, options
        )
    sizes = sum((account.cluster_sizes for account in accounts), Counter[str]())
    clusters = sorted(sizes)
    sums = np.sum([account.sums for account in accounts], axis=0)
    scale = float(sums[UNITS] / sums[COUNT]) if len(sums) > 1 else 1.0
    wide = Domain((*domain.variables, Variable("(cluster)", tuple(clusters)))) if clusters else domain
    codes += [{label: code for code, label in enumerate(clusters)}] * bool(clusters)
    tally = sum((account.tally for account in accounts), Counter[str]())
    survey = survey_of(options.input, sizes, tally, 1 / scale, doubts) if len(sums) > 1 else None
    step = chunk_cells(cell_width(wide, survey))  # the shuffle holds several pieces at once, so long ones are cut
    recoded = [
        tasks.submit(partial(_recode, maps, wide.layout, scale, slice(start, start + step)), piece)
        for account, piece in zip(accounts, pieces, strict=True)
        for maps in [_maps(wide, codes, account)]
        for start in range(0, account.cells, step)
    ]
    table = assemble(domain, wide, recoded, sum(account.cells for account in accounts), survey)
    records = Records(parts, options, clusters, scale, template=template_of(sources, options, frame))
    _refuse_single_psu(table, options.input)
    table = replace(table, records=records, notes=notes, notices=tuple(doubts))
    if options.impossible != "error" and not options.structural_zeros:
        raise InputError(f"impossible: {options.impossible} needs edit rules. Declare them under structural_zeros.")
    if options.structural_zeros:
        table = edited(table, Edits(domain, rules, options.impossible), [account.tally["rows"] for account in accounts])
    if cells := {tuple(cell) for account in accounts for cell in account.suppressed}:
        table = _without_suppressed(table, [[book[x] for book, x in zip(codes, cell, strict=True)] for cell in cells])
    return table


def _without_suppressed(table: Table, cells: Sequence[Sequence[int]]) -> Table:
    if "blanked" in table.notes:
        raise InputError("impossible: blank cannot be used with suppressed counts. Use impossible: drop.")
    doubts = list(table.notices)
    known = without_cells(table, cells, doubts)
    return replace(known, records=table.records, notes=table.notes, notices=tuple(doubts), failures=table.failures)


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


def _labels_seen(accounts: Sequence[Account]) -> dict[str, Seen]:
    seen = {name: Seen() for name in accounts[0].seen}
    for name, labels_seen in seen.items():
        for account in accounts:
            labels_seen.add(account.seen[name])
            if len(labels_seen.units) > 2 * labels.LEVEL_LIMIT:
                raise labels.too_many("The input", name)
    return seen


def _agree_on_levels(
    seen: Mapping[str, Seen], options: TableOptions, doubts: list[Notice]
) -> tuple[Domain, list[Mapping[str, int]]]:
    rules = rules_of(options)
    variables, codes = [], []
    for name, declared in (options.variables or {}).items():
        if declared.latent:
            classes = tuple(str(k + 1) for k in range(declared.latent))
            unseen = ((MISSING, tuple(range(declared.latent))),)
            variables.append(Variable(name, classes, coarse=unseen, latent=True, group=declared.group))
            continue
        variable, code = labels.settle(rules[name], seen[name], options.missing, doubts)
        variables.append(variable)
        codes.append(code)
    return Domain(tuple(variables)), list(codes)


def _refuse_single_psu(table: Table, given: InputOptions) -> None:
    split = table.survey.split if table.survey else None
    if split and given.psu and np.count_nonzero(split.one_way[-1]) == 1:
        raise InputError(
            f"All the rows that are left lie in one PSU of {given.psu}, so no variance can be had. "
            "Widen input.where, or leave out `psu` to describe that unit alone."
        )
