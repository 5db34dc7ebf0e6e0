"""Model formulas. Each part of one stands for a list of generators, so `A*B*...*Z` is never expanded."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import lark

from hugetab.errors import InputError, position
from hugetab.models.terms import maximal

MOST_GENERATORS = 200_000
GRAMMAR = r"""
    formula: "~"? sum ("|" sum)?
    ?sum: product | sum "+" product -> plus | sum "-" product -> minus
    ?product: power | product ("*" | ":") power -> times
    ?power: atom | atom "^" NAME -> power
    ?atom: NAME -> name | QUOTED -> quoted | "(" sum ")"
    NAME: /[^\s+\-*:^()|`~]+/
    QUOTED: /`[^`]+`/
    %ignore /\s+/
"""
Term = frozenset[int]


@cache
def _parser() -> lark.Lark:
    return lark.Lark(GRAMMAR, start="formula", parser="lalr")


def _guard(count: int) -> None:
    if count > MOST_GENERATORS:
        raise InputError(f"The formula has {count:,} terms, past the limit of {MOST_GENERATORS:,}. Lower its order.")


class _Generators(lark.visitors.Transformer_NonRecursive[Any, Any]):
    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        self.names = names

    def name(self, parts: list[str]) -> list[Term]:
        if parts[0] == ".":
            return [frozenset([v]) for v in range(len(self.names))]
        return [frozenset([position(str(parts[0]), self.names)])]

    def quoted(self, parts: list[str]) -> list[Term]:
        return [frozenset([position(parts[0][1:-1], self.names)])]

    def plus(self, parts: list[list[Term]]) -> list[Term]:
        return parts[0] + parts[1]

    def minus(self, parts: list[list[Term]]) -> list[Term]:
        terms = parts[0]
        for gone in parts[1]:
            terms = [rest for term in terms for rest in ([term - {v} for v in gone] if gone <= term else [term])]
        return terms

    def times(self, parts: list[list[Term]]) -> list[Term]:
        _guard(len(parts[0]) * len(parts[1]))
        return [left | right for left in parts[0] for right in parts[1]]

    def power(self, parts: list[Any]) -> list[Term]:
        if not parts[1].isdecimal() or len(parts[1]) > 9 or int(parts[1]) < 1:
            raise InputError(f"^ needs a whole number above 0, not {str(parts[1])[:20]!r}.")
        terms = maximal(parts[0])
        order = min(int(parts[1]), len(terms))
        _guard(math.comb(len(terms), order))
        return [frozenset().union(*chosen) for chosen in combinations(terms, order)]

    def formula(self, parts: list[list[Term]]) -> tuple[list[Term], Term]:
        return parts[0], frozenset().union(*parts[1]) if parts[1:] else frozenset()


def _evaluate(text: str, names: Sequence[str]) -> tuple[list[Term], Term]:
    try:
        terms, given = _Generators(names).transform(_parser().parse(text))
    except lark.exceptions.VisitError as error:
        problem = error.orig_exc
    except lark.exceptions.UnexpectedInput as error:
        problem = InputError(
            f"The formula {text[:80]!r} cannot be read at character {error.column}. Write it as A*B + C."
        )
    else:
        return terms, given
    odd = [name for name in names if name in text and f"`{name}`" not in text and set(name) & set(" +-*:^()|~")]
    raise InputError(f"{problem} Put backticks round `{odd[0]}`.") if odd else problem


def parse(model: str | Sequence[Sequence[str]], names: Sequence[str]) -> tuple[list[tuple[int, ...]], tuple[int, ...]]:
    """The generators, and the variables after `|`, whose joint margin is fixed and so is a generator too."""
    if isinstance(model, str):
        terms, given = _evaluate(model, names)
    else:
        terms, given = [frozenset(position(name, names) for name in term) for term in model], frozenset()
    generators = maximal([*terms, given])
    if not generators:
        raise InputError("The model names no variable. Write `.` for independence.")
    return generators, tuple(sorted(given))


class Query(NamedTuple):
    """The variables of `A + B | C` before and after the bar."""

    asked: tuple[int, ...]  # in the order written
    given: tuple[int, ...]

    @property
    def scope(self) -> tuple[int, ...]:
        return tuple(sorted(self.asked + self.given))


def parse_query(text: str, names: Sequence[str]) -> Query:
    terms, given = _evaluate(text, names)
    asked = tuple(dict.fromkeys(v for term in terms for v in sorted(term)))
    if not asked or given & set(asked):
        raise InputError(f"In {text!r}, name at least one variable before |, and none on both sides of it.")
    return Query(asked, tuple(sorted(given)))
