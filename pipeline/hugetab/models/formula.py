"""Model formulas. Each part of one stands for a list of generators, so `A*B*...*Z` is never expanded."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import lark

from hugetab.errors import InputError, position
from hugetab.models import structure
from hugetab.models.structure import Part
from hugetab.models.terms import Scope, maximal

MOST_GENERATORS = 200_000
GRAMMAR = r"""
    formula: "~"? sum ("|" sum)?
    ?sum: product | sum "+" product -> plus | sum "-" product -> minus
    ?product: power | product ("*" | ":") power -> times
    ?power: atom | atom "^" NAME -> power
    ?atom: NAME -> name | QUOTED -> quoted | "(" sum ")" | CALL argument ("," argument)* ")" -> call
    argument: ARGUMENT | QUOTED
    CALL.2: /(linear|symmetric)\s*\(/
    ARGUMENT: /[^\s,()`]+/
    NAME: /[^\s+\-*:^()|`~]+/
    QUOTED: /`[^`]+`/
    %ignore /\s+/
"""
Term = frozenset[int]  # numbers of parts; those of the variables themselves come first


class Formula(NamedTuple):
    generators: list[Scope]
    given: Scope  # the variables after `|`, whose joint margin is fixed and so is a generator too
    structure: list[structure.Term]  # the generators in their parts, if any has `linear` or `symmetric`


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
        self.parts = [Part("levels", (v,)) for v in range(len(names))]

    def argument(self, parts: list[str]) -> int:
        return position(str(parts[0]).strip("`"), self.names)

    def call(self, parts: list[Any]) -> list[Term]:
        kind, variables = parts[0].rstrip("( \t\n"), tuple(sorted(parts[1:]))
        if not len(variables) == len(set(variables)) == (1 if kind == "linear" else 2):
            raise InputError("Write linear(A) with one variable, and symmetric(A, B) with two different ones.")
        if (part := Part(kind, variables)) not in self.parts:
            self.parts.append(part)
        return [frozenset([self.parts.index(part)])]

    def scope(self, term: Term) -> set[int]:
        return {v for number in term for v in self.parts[number].variables}

    def in_parts(self, term: Term) -> structure.Term:
        """A variable's levels hold its scores."""
        parts = [
            self.parts[k] for k in term if self.parts[k].kind != "linear" or self.parts[k].variables[0] not in term
        ]
        if sum(len(part.variables) for part in parts) > len(self.scope(term)):
            text = ":".join(part.text(self.names) for part in parts)
            raise InputError(f"{text} cannot be built, as it has one variable twice. Join those parts with +.")
        return structure.term_of(parts)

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
            if any(self.scope(gone) <= self.scope(term) and not gone <= term for term in terms):
                raise InputError("`-` cannot take scores or symmetry out of a term. List the terms that you want.")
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

    def formula(self, parts: list[list[Term]]) -> tuple[list[structure.Term], Term]:
        given = frozenset().union(*parts[1]) if parts[1:] else frozenset()
        if max(given, default=0) >= len(self.names):
            raise InputError("Name only variables after |, without `linear` or `symmetric`.")
        return [self.in_parts(term) for term in parts[0]], given


def _evaluate(text: str, names: Sequence[str]) -> tuple[list[structure.Term], Term]:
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


def _listed(term: Sequence[str], names: Sequence[str]) -> structure.Term:
    """A generator as a result lists it."""
    if all(name in names or not name.startswith(("linear(", "symmetric(")) for name in term):
        return structure.term_of({Part("levels", (position(name, names),)) for name in term})
    quoted = [f"`{name}`" if name in names else name for name in term]
    return _evaluate(":".join(quoted), names)[0][0]


def parse(model: str | Sequence[Sequence[str]], names: Sequence[str]) -> Formula:
    if isinstance(model, str):
        terms, given = _evaluate(model, names)
    else:
        terms, given = [_listed(term, names) for term in model], frozenset()
    generators = maximal([*map(structure.scope_of, terms), given])
    if not generators:
        raise InputError("The model names no variable. Write `.` for independence.")
    ordinary = maximal([*map(structure.by_levels, terms), given])
    special = {
        term
        for term in terms
        if not structure.is_ordinary(term) and not any(set(structure.scope_of(term)) <= set(o) for o in ordinary)
    }
    special = {term for term in special if not any(set(term) < set(other) for other in special)}
    left = [scope for scope in ordinary if not any(scope == structure.by_levels(term) for term in special)]
    in_parts = [tuple(Part("levels", (v,)) for v in scope) for scope in left] + sorted(special) if special else []
    return Formula(generators, tuple(sorted(given)), in_parts)


def parse_ordinary(model: str | Sequence[Sequence[str]], names: Sequence[str]) -> list[Scope]:
    """The generators of a model that a search is to start from."""
    if (formula := parse(model, names)).structure:
        raise InputError("A search takes no `linear` or `symmetric` term. Search without, and then `fit` with them.")
    return formula.generators


class Query(NamedTuple):
    """The variables of `A + B | C` before and after the bar."""

    asked: tuple[int, ...]  # in the order written
    given: tuple[int, ...]

    @property
    def scope(self) -> tuple[int, ...]:
        return tuple(sorted(self.asked + self.given))


def parse_query(text: str, names: Sequence[str]) -> Query:
    terms, given = _evaluate(text, names)
    if not all(map(structure.is_ordinary, terms)):
        raise InputError(f"In {text!r}, name only variables, without `linear` or `symmetric`.")
    asked = tuple(dict.fromkeys(v for term in terms for v in structure.scope_of(term)))
    if not asked or given & set(asked):
        raise InputError(f"In {text!r}, name at least one variable before |, and none on both sides of it.")
    return Query(asked, tuple(sorted(given)))
