"""From a formula's `linear` and `symmetric` to a model, once the levels are known."""

import math
from collections.abc import Sequence

from hugetab.errors import InputError
from hugetab.models.model import Model
from hugetab.models.structure import Part, Term
from hugetab.tables.domain import MISSING, Domain, Scope, Variable
from hugetab.wording import some


def numeric_labels(variable: Variable) -> tuple[float, ...] | None:
    try:
        numbers = tuple(map(float, variable.levels))
    except ValueError:
        return None
    return numbers if all(map(math.isfinite, numbers)) else None


def _scores(variable: Variable) -> tuple[float, ...]:
    if MISSING in variable.levels:
        raise InputError(
            f"linear({variable.name}): the level {MISSING} has no score. Set `missing` to drop or model, or recode it."
        )
    return numeric_labels(variable) or tuple(float(k + 1) for k in range(len(variable.levels)))


def _pairing(first: Variable, second: Variable) -> tuple[float, ...]:
    for one, other in ((first, second), (second, first)):
        if extra := [label for label in one.levels if label not in other.levels]:
            raise InputError(
                f"symmetric({first.name}, {second.name}) needs the same levels in both, and only {one.name} has "
                f"{some(map(repr, extra))}. Recode them, or declare the same `levels` for both."
            )
    return tuple(second.codes[label] for label in first.levels)


def _bound(part: Part, domain: Domain, scope: Scope) -> Part:
    variables, values = [domain[v] for v in part.variables], tuple[float, ...]()
    if part.kind == "linear":
        values = _scores(*variables)
    elif part.kind == "symmetric":
        values = _pairing(*variables)
    return Part(part.kind, tuple(map(scope.index, part.variables)), values)


def structured_model(generators: Sequence[Term], domain: Domain, scope: Scope) -> Model:
    """Over the variables of the scope, renumbered from 0."""
    return Model.structured(len(scope), [tuple(_bound(part, domain, scope) for part in term) for term in generators])
