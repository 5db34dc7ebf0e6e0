"""Error localisation: whether a record can meet the edit rules, and the fewest answers that must go if it cannot.

This is the problem of Fellegi and Holt (1976). Implied edits are not generated beforehand. A search for a way to fill
the record's gaps either succeeds or names the variables that it failed on, and one of those must be blanked.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from hugetab.kernels import Array, kernel
from hugetab.tables.domain import Block

OPEN, BLANKED, KEPT = 0, 1, 2


class Rules(NamedTuple):
    """Rules that are linked by their variables. Levels that no rule tells apart are one class."""

    starts: Array  # of each rule's terms
    variable: Array  # of each term
    inside: Array  # terms x classes
    classes: Array  # variables x classes: those that the variable has
    meanings: Array  # variables x kinds of answer x classes: those that the answer allows


@kernel
def _tightest(allowed: Array, rules: Rules) -> int:
    """Of the rules that the record may yet break, the one with fewest ways out; -1 if there is none."""
    tightest, fewest = -1, len(allowed) + 1
    for rule in range(len(rules.starts) - 1):
        ways_out, may_break = 0, True
        for term in range(rules.starts[rule], rules.starts[rule + 1]):
            may_be_in, may_be_out = False, False
            for k in range(allowed.shape[1]):
                if allowed[rules.variable[term], k]:
                    may_be_in |= rules.inside[term, k]
                    may_be_out |= not rules.inside[term, k]
            may_break &= may_be_in
            ways_out += may_be_out
            if not may_break:
                break
        if may_break and ways_out < fewest:
            tightest, fewest = rule, ways_out
    return tightest


@kernel
def _conflict(kinds: Array, choice: Array, rules: Rules) -> Array:
    """The variables whose answers cannot all stand. None, if the gaps and blanks can be filled within the rules."""
    allowed = rules.classes.copy()
    for v in range(len(kinds)):
        for k in range(allowed.shape[1]):
            allowed[v, k] &= choice[v] == BLANKED or rules.meanings[v, kinds[v], k]
    involved, waiting = np.zeros(len(kinds), np.bool_), [allowed]
    while waiting:
        allowed = waiting.pop()
        rule = _tightest(allowed, rules)
        if rule < 0:
            return np.zeros(len(kinds), np.bool_)
        for term in range(rules.starts[rule], rules.starts[rule + 1]):
            v, way_out, is_way = rules.variable[term], allowed.copy(), False
            involved[v] = True
            for k in range(allowed.shape[1]):
                way_out[v, k] &= not rules.inside[term, k]
                allowed[v, k] &= rules.inside[term, k]  # so that later branches do not repeat this one
                is_way |= way_out[v, k]
            if is_way:
                waiting.append(way_out)
    return involved


@kernel
def _conflicts(kinds: Array, rules: Rules) -> Array:
    involved = np.zeros(kinds.shape, np.bool_)
    for record in range(len(kinds)):
        found = _conflict(kinds[record], np.zeros(kinds.shape[1], np.int8), rules)
        for v in range(len(found)):
            involved[record, v] = found[v]
    return involved


@kernel
def _cheapest(kinds: Array, costs: Array, rules: Rules) -> Array:
    """By branch and bound. An answer of infinite cost is never blanked."""
    blanked = np.zeros(kinds.shape, np.bool_)
    for record in range(len(kinds)):
        least, waiting = np.inf, [(0.0, np.zeros(kinds.shape[1], np.int8))]
        while waiting:
            cost, choice = waiting.pop()
            if cost >= least:
                continue
            involved = _conflict(kinds[record], choice, rules)
            if not involved.any():
                least = cost
                for v in range(len(choice)):
                    blanked[record, v] = choice[v] == BLANKED
            for v in range(len(choice)):
                if involved[v] and choice[v] == OPEN:
                    branch = choice.copy()
                    branch[v], choice[v] = BLANKED, KEPT
                    waiting.append((cost + costs[record, v], branch))
    return blanked


class Linked:
    """Some rules that share variables with one another, and with no other rule."""

    def __init__(self, blocks: Sequence[Block], meanings: Sequence[Sequence[Sequence[int]]]) -> None:
        """`meanings` has, for each variable of the table and each of its codes, the levels that it allows."""
        self.scope = sorted({v for block in blocks for v, _ in block})
        terms = [(v, levels) for block in blocks for v, levels in block]
        class_of = {v: _classes([levels for u, levels in terms if u == v], meanings[v]) for v in self.scope}
        width = 1 + max(int(classes.max()) for classes in class_of.values())

        def mask(v: int, levels: Sequence[int]) -> Array:
            return np.bincount(class_of[v][list(levels)], minlength=width) > 0

        answers = [np.unique([mask(v, x) for x in meanings[v]], axis=0, return_inverse=True) for v in self.scope]
        allowed = np.zeros((len(self.scope), max(len(masks) for masks, _ in answers), width), bool)
        for k, (masks, _) in enumerate(answers):
            allowed[k, : len(masks)] = masks
        self.kind_of = [kinds.ravel() for _, kinds in answers]
        self.rules = Rules(
            starts=np.cumsum([0, *map(len, blocks)]),
            variable=np.array([self.scope.index(v) for v, _ in terms]),
            inside=np.array([mask(v, levels) for v, levels in terms]),
            classes=allowed.max(axis=1),
            meanings=allowed,
        )

    def _kinds(self, codes: Array) -> Array:
        return np.column_stack([kinds[codes[v]] for v, kinds in zip(self.scope, self.kind_of, strict=True)])

    def fails(self, codes: Array) -> Array:
        """Which records (variables x records) break a rule however their gaps are filled."""
        distinct, inverse = np.unique(self._kinds(codes), axis=0, return_inverse=True)
        return _conflicts(np.ascontiguousarray(distinct), self.rules).any(axis=1)[inverse.ravel()]

    def cheapest(self, codes: Array, costs: Array) -> Array:
        """The answers to blank. They and their costs are the variables of the scope x records."""
        return _cheapest(self._kinds(codes), np.ascontiguousarray(costs.T), self.rules).T


def _classes(terms: Sequence[Sequence[int]], meanings: Sequence[Sequence[int]]) -> Array:
    """For each level of a variable, a number that levels share if they lie in the same terms."""
    membership = np.zeros((1 + max(max(levels) for levels in [*terms, *meanings]), len(terms)), bool)
    for term, levels in enumerate(terms):
        membership[list(levels), term] = True
    return np.unique(membership, axis=0, return_inverse=True)[1].ravel()


def linked_rules(blocks: Sequence[Block], meanings: Sequence[Sequence[Sequence[int]]]) -> list[Linked]:
    firsts, others = np.array([(block[0][0], v) for block in blocks for v, _ in block]).T
    links = scipy.sparse.coo_array((np.ones(len(firsts)), (firsts, others)), (len(meanings),) * 2)
    _, group = connected_components(links, directed=False)
    return [
        Linked([block for block in blocks if group[block[0][0]] == number], meanings)
        for number in np.unique(group[firsts])
    ]
