"""Editing: finding the records that break a rule, and dropping them or blanking some of their answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.options import TableOptions
from hugetab.tables import blocks
from hugetab.tables.cells import Cells
from hugetab.tables.domain import MISSING, Block, Domain, Variable
from hugetab.tables.localisation import Linked, linked_rules
from hugetab.tables.margins import size
from hugetab.tables.table import Table, assemble

PAIR_CELLS = 1 << 16  # a larger two-way table is too sparse to say how likely an answer is


@dataclass(frozen=True)
class Edits:
    """What is done to a record depends on its answers alone, so its cell and its row fare alike."""

    domain: Domain  # as read
    rules: Mapping[int, Block]  # by their numbers in the analysis
    action: str
    # For each variable of a rule: log p(x), and against each other variable log p(x, y) / p(x) p(y).
    log_shares: Mapping[int, Array] = field(default_factory=dict)
    log_lifts: Mapping[tuple[int, int], Array] = field(default_factory=dict)

    @cached_property
    def _meanings(self) -> list[list[tuple[int, ...]]]:
        """What is blanked is to be imputed, so then the level `(missing)` must have a possible value too."""
        if self.action != "blank":
            return [variable.meanings for variable in self.domain.variables]
        return [_with_open_gap(variable) for variable in self.domain.variables]

    @cached_property
    def _linked(self) -> list[Linked]:
        return linked_rules(list(self.rules.values()), self._meanings)

    def broken(self, codes: Array) -> dict[int, Array]:
        """For each rule, the records that break it whatever their gaps hold."""
        return {number: blocks.inside(block, codes) for number, block in self._widened.items()}

    @cached_property
    def _widened(self) -> dict[int, Block]:
        def codes_within(v: int, levels: set[int]) -> tuple[int, ...]:
            return tuple(code for code, meaning in enumerate(self._meanings[v]) if levels.issuperset(meaning))

        return {n: tuple((v, codes_within(v, set(levels))) for v, levels in block) for n, block in self.rules.items()}

    @cached_property
    def _is_vague(self) -> list[Array]:
        return [np.array([len(meaning) > 1 for meaning in meanings]) for meanings in self._meanings]

    def fails(self, codes: Array) -> Array:
        """With gaps, a record may break no one rule and yet be unable to meet them all."""
        fails = np.logical_or.reduce(list(self.broken(codes).values()))
        for linked in self._linked:
            has_gap = np.any([self._is_vague[v][codes[v]] for v in linked.scope], axis=0)
            if len(linked.rules.starts) > 2 and len(doubtful := np.flatnonzero(has_gap & ~fails)):
                fails[doubtful] = linked.fails(codes[:, doubtful])
        return fails

    def _costs(self, scope: list[int], codes: Array) -> Array:
        """One for an answer, less a little the less likely it is beside the others, as naive Bayes has that.

        What is left of the record is then the likeliest of those that keep as many answers.
        """
        logs = np.array([self.log_shares[v][codes[v]] for v in scope])
        for (v, other), lifts in self.log_lifts.items():
            if v in scope:
                logs[scope.index(v)] += lifts[codes[v], codes[other]]
        costs = 1 + logs / (2 + 2 * np.abs(logs).sum(axis=0))
        is_gap = [np.array(self.domain[v].labels)[codes[v]] == MISSING for v in scope]
        return np.where(is_gap, np.inf, costs.round(9))

    def blanks(self, codes: Array) -> Array:
        """Variables x records: the answers to blank."""
        blanks = np.zeros(codes.shape, bool)
        if len(failing := np.flatnonzero(self.fails(codes))):
            records = codes[:, failing]
            for linked in self._linked:
                blanks[np.ix_(np.array(linked.scope), failing)] = linked.cheapest(
                    records, self._costs(linked.scope, records)
                )
            if not blanks[:, failing].any(axis=0).all():
                raise InputError("structural_zeros leave no possible record at all. Narrow them.")
        return blanks

    def trained(self, table: Table) -> Self:
        """With the shares by which answers are judged. Half a record is added to each cell."""
        ruled = sorted({v for block in self.rules.values() for v, _ in block})
        widths = self.domain.widths
        pairs = [(v, u) for v in ruled for u in range(len(widths)) if u != v and size(widths, (u, v)) <= PAIR_CELLS]
        scopes = sorted({tuple(sorted(pair)) for pair in pairs})
        margins, lifts = dict(zip(scopes, table.margins(scopes), strict=True)), {}
        for v, u in pairs:
            counts = margins[v, u] if v < u else margins[u, v].T
            lifts[v, u] = np.log((counts + 0.5) / (np.outer(table.one_way[v], table.one_way[u]) / table.total + 0.5))
        shares = {v: np.log((table.one_way[v] + 0.5) / table.total) for v in ruled}
        return replace(self, log_shares=shares, log_lifts=lifts)


def _with_open_gap(variable: Variable) -> list[tuple[int, ...]]:
    answers = tuple(code for code, level in enumerate(variable.levels) if level != MISSING)
    meanings = zip(variable.labels, variable.meanings, strict=True)
    return [answers if label == MISSING and answers else meaning for label, meaning in meanings]


def refuse_conflicts(edits: Edits, options: TableOptions) -> None:
    if edits.action != "blank":
        return
    for number, block in edits.rules.items():
        if any(edits.domain[v].levels[level] == MISSING for v, levels in block for level in levels):
            raise InputError(
                f"Rule {number} of structural_zeros forbids {MISSING}, which impossible: blank would put there. "
                "Take that level out of the rule, or use impossible: drop."
            )
    if options.missing == "drop":
        raise InputError(
            "missing: drop would drop what impossible: blank keeps. Use impossible: drop, or missing: model."
        )


def count_failing(edits: Edits, cells: Cells) -> float:
    return float(sum(block.units[edits.fails(block.codes())].sum() for block in cells.blocks()))


def _passing(edits: Edits, cells: Cells) -> Cells:
    return cells.take(~np.concatenate([np.zeros(0, bool), *(edits.fails(block.codes()) for block in cells.blocks())]))


def dropped(table: Table, edits: Edits) -> Table:
    kept = table.map(partial(_passing, edits))
    if not kept.occupied:
        raise InputError("Every record breaks a rule of structural_zeros. Each entry lists what cannot occur.")
    return kept


def count_blanks(edits: Edits, cells: Cells) -> Array:
    """For each variable, its answers that are to be blanked."""
    counts = np.zeros(len(edits.domain))
    for block in cells.blocks():
        counts += edits.blanks(block.codes()[: len(counts)]) @ block.units
    return counts


def _with_gap(variable: Variable, missing: str) -> Variable:
    if MISSING in variable.labels:
        return variable
    if missing == "level":
        return replace(variable, levels=(*variable.levels, MISSING))
    return replace(variable, coarse=(*variable.coarse, (MISSING, tuple(range(len(variable.levels))))))


def _blank(edits: Edits, after: Domain, cells: Cells) -> Cells:
    """`after` may end with the clusters, as the cells then do."""
    before = edits.domain.variables
    new_codes = [np.array([after[v].codes[label] for label in variable.labels]) for v, variable in enumerate(before)]
    pieces = [np.zeros((0, after.words), np.uint64)]
    for block in cells.blocks():
        codes = block.codes()
        for v, is_blanked in enumerate(edits.blanks(codes[: len(before)])):
            codes[v] = np.where(is_blanked, after[v].codes.get(MISSING, 0), new_codes[v][codes[v]])
        pieces.append(Cells.from_codes(codes, block.values, after.layout).keys)
    return Cells(np.concatenate(pieces), cells.values, after.layout)


def blanked(table: Table, edits: Edits, answers: Array, missing: str) -> Table:
    """`answers` is what `count_blanks` found."""
    variables = [
        _with_gap(v, missing) if number else v for v, number in zip(table.domain.variables, answers, strict=True)
    ]
    domain = replace(table.domain, variables=tuple(variables))
    split = table.survey.split if table.survey else None
    wide = Domain((*variables, split.domain.variables[-1])) if split else domain
    pieces = [tasks.submit(partial(_blank, edits, wide), chunk) for chunk in (split or table).chunks]
    return assemble(domain, wide, pieces, (split or table).occupied, table.survey)
