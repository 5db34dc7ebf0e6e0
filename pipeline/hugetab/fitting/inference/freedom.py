"""The free parameters of a model: the rank of its design on the cells that are possible, less the intercept.

Unused levels and structural zeros remove parameters. A cell that merely happens to be empty removes none.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from hugetab.fitting.inference import support
from hugetab.models.design import Basis
from hugetab.models.factor import Factor, forbid, zeros_of
from hugetab.models.model import Model
from hugetab.models.structured_design import count_parameters
from hugetab.models.terms import dimension, maximal
from hugetab.tables.domain import Scope

Generators = tuple[Scope, ...]
MOST_RANKED = 3000  # parameters among the variables of structural zeros: their rank then takes about a second


class Freedom:
    def __init__(self, basis: Basis, known: Sequence[Factor]) -> None:
        zeros = zeros_of(known)
        used = [list(levels) for levels in basis]
        for zero in (zero for zero in zeros if len(zero.scope) == 1):
            used[zero.scope[0]] = [level for level in used[zero.scope[0]] if zero.values[level] == 0]
        self.levels = tuple(map(len, used))
        self.zeros = zeros_of(Factor(zero.scope, zero.values[np.ix_(*(used[v] for v in zero.scope))]) for zero in zeros)
        self.constrained = frozenset(v for zero in self.zeros for v in zero.scope)
        self.is_exact = True  # until a rank is out of reach; counts are then upper bounds
        self._removed: dict[Generators, int] = {}

    def of(self, model: Model) -> int:
        return model.parameters(self.levels) - self.removed(model.generators)

    def removed(self, scopes: Iterable[Iterable[int]]) -> int:
        """The parameters that structural zeros take from the model with these generators."""
        if not self.constrained:
            return 0
        generators = tuple(scope for scope in maximal(scopes) if self.constrained.intersection(scope))
        if generators not in self._removed:
            self._removed[generators] = self._count_removed(generators)
        return self._removed[generators]

    def _count_removed(self, generators: Generators) -> int:
        """Each contrast of a variable that no zero involves repeats the model of the terms that hold it."""
        variables = {v for scope in generators for v in scope}
        if len(variables & self.constrained) < 2:
            return 0
        others = sorted(variables - self.constrained)
        if not others:
            return self._removed_among_constrained(generators)
        removed = self.removed(self.constrained.intersection(scope) for scope in generators)
        for other in others:
            beside = [
                [v for v in scope if v > other or v in self.constrained] for scope in generators if other in scope
            ]
            removed += (self.levels[other] - 1) * self.removed(beside)
        return removed

    def _removed_among_constrained(self, generators: Generators) -> int:
        if len(generators) == 1:
            return int(np.count_nonzero(~support.possible_in(self.levels, self.zeros, generators[0])))
        nominal = dimension(self.levels, generators)
        if nominal <= MOST_RANKED:
            rank = support.rank(self.levels, Model(len(self.levels), generators), self.zeros)
            if rank is not None:
                return nominal - rank
        # Generator by generator, less what each shares with those before it. That overlooks parameters which the
        # zeros make equal across generators, as they cannot if each zero lies in a clique of a decomposable model.
        model = Model.of(len(self.levels), generators)
        self.is_exact &= model.decomposable and all(zero.scope in model for zero in self.zeros)
        removed = 0
        for k, scope in enumerate(generators):
            removed += self.removed([scope]) - self.removed(set(scope) & set(earlier) for earlier in generators[:k])
        return removed


def free_parameters_of(shape: Sequence[int], basis: Basis, known: Sequence[Factor], model: Model) -> tuple[int, bool]:
    """And whether that is exact, and no upper bound."""
    if not model.structure:
        freedom = Freedom(basis, known)
        return freedom.of(model), freedom.is_exact
    unused = [forbid((v,), ~np.isin(np.arange(shape[v]), used)) for v, used in enumerate(basis)]
    rank = support.added_rank(shape, basis, Model(model.size, ((),)), model, [*known, *unused])
    return (count_parameters(shape, model, basis), False) if rank is None else (rank, True)


def information_criteria(loglik: float, free_parameters: float, total: float, effect: float) -> dict[str, float]:
    """AIC = −2ℓ + 2k (Akaike, 1974) and BIC = −2ℓ + k log N (Schwarz, 1978).

    A survey's ℓ and N are first divided by its design effect.
    """
    charged = float(free_parameters) if free_parameters < 1e300 else math.inf
    misfit = -2 * loglik / effect
    return {"aic": misfit + 2 * charged, "bic": misfit + charged * math.log(total / effect)}
