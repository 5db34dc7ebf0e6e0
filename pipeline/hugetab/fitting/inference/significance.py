"""The p-values of a deviance and of a change in deviance, allowing for sparseness, gaps and the design."""

from collections.abc import Callable, Sequence

import numpy as np

from hugetab.fitting import notices
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import answered, sparseness
from hugetab.fitting.inference.goodness import Goodness
from hugetab.fitting.inference.sparseness import (
    Cumulants,
    Test,
    counting_numbers,
    cumulants,
    missed_weight,
    sparse_test,
)
from hugetab.kernels import Array
from hugetab.models.factor import Factor, independence
from hugetab.models.junction.beliefs import any_margin
from hugetab.models.junction.tree import TREE_CELLS
from hugetab.models.model import Model
from hugetab.models.potentials import Potentials
from hugetab.notices import Notice
from hugetab.surveys.effects import Effect, design_effect
from hugetab.surveys.rao_scott import rao_scott
from hugetab.surveys.variance import design_df
from hugetab.tables.cells import SQUARES
from hugetab.tables.domain import Scope
from hugetab.tables.frames import grid
from hugetab.tables.margins import size
from hugetab.tables.table import Table

RAO_SCOTT_CELLS = 2000
MOST_FITTED_MARGINS = 100  # of one test, since each takes a pass through the junction tree


def _is_rough(fitted: Fitted, effect: Effect) -> bool:
    """The cumulants are derived for whole counts of complete, independent records, under matched margins."""
    is_whole = all(np.allclose(counts, counts.round(), rtol=0, atol=1e-6) for counts in fitted.one_way)
    return effect != Effect() or not (is_whole and fitted.domain.complete) or bool(fitted.model.structure)


def _fitted_shares(fitted: Fitted, scope: Scope) -> Array | None:
    shape = fitted.domain.shape
    if len(scope) == len(shape):
        return (
            np.exp(Potentials.of(shape, fitted.factors)(grid(shape))).reshape([n for n in shape if n > 1])
            / fitted.total
        )
    return None if fitted.is_tangled else any_margin(shape, fitted.factors, TREE_CELLS, scope)


def _independent_shares(fitted: Fitted, scope: Scope) -> Array:
    singles = independence([fitted.one_way[v] for v in scope])
    return np.exp(sum(Factor((v,), single.values).spread(scope) for v, single in zip(scope, singles, strict=True)))


def _matched_axes(fitted: Fitted, scope: Scope) -> tuple[list[int], list[Scope]]:
    """The shape of a margin without its variables of one level, and its own margins that the fit matches."""
    axes = [v for v in scope if fitted.domain.shape[v] > 1]
    matched = [tuple(k for k, v in enumerate(axes) if v in generator) for generator in fitted.model.matched]
    return [fitted.domain.shape[v] for v in axes] or [1], matched


def _missed_weight(fitted: Fitted, table: Table | None, added: dict[Scope, int]) -> float:
    """What Rao and Scott's effect misses, as a mean over the margins that are tested."""
    scopes = [scope for scope, number in added.items() if number > 0]
    if table is None or len(added) > MOST_FITTED_MARGINS:
        return 1.0
    scopes = [scope for scope in scopes if size(fitted.domain.shape, scope) <= sparseness.MOST_CELLS]
    factors = []
    for scope, counts, squares in zip(scopes, table.margins(scopes), table.margins(scopes, SQUARES), strict=True):
        if (shares := _fitted_shares(fitted, scope)) is not None:
            shape, matched = _matched_axes(fitted, scope)
            means = fitted.total * shares.reshape(shape)
            factors.append(missed_weight(means, counts.reshape(shape), squares.reshape(shape), matched))
    return float(np.mean(factors)) if factors else 1.0


def _null(
    fitted: Fitted, df: int, added: dict[Scope, int], shares: Callable[[Scope], Array | None], units: Sequence[float]
) -> Cumulants | None:
    """Of the deviance between a fit and a larger model. None if it is out of reach.

    That deviance is a sum of those of the `added` margins, by their counting numbers: exactly so if the larger model is
    decomposable. `units` are the effective records behind each.
    """
    shape, null = fitted.domain.shape, Cumulants(df, np.zeros(3), 0.0)
    for (scope, number), total in zip(added.items(), units, strict=True):
        if size(shape, scope) > sparseness.MOST_CELLS or (listed := shares(scope)) is None:
            return None
        lengths, matched = _matched_axes(fitted, scope)
        found = cumulants(total * listed.reshape(lengths), matched)
        if found is None:
            return None
        null = null.plus(number, found)
    return null


def _added(fitted: Fitted, generators: Sequence[Scope]) -> dict[Scope, int]:
    """The margins of a larger model that the fit does not match. A latent variable has no counts to be sparse."""
    seen = [tuple(v for v in scope if not fitted.domain[v].latent) for scope in generators]
    matched = Model(len(fitted.domain), tuple(fitted.model.matched))
    return {scope: number for scope, number in counting_numbers(seen).items() if scope not in matched}


def _units(fitted: Fitted, table: Table | None, scopes: Sequence[Scope], effect: float) -> list[float]:
    if table is None or table.domain.complete:
        return [fitted.total / effect] * len(scopes)
    return [float(counts.sum()) / effect for counts in answered.answered_margins(table, scopes)]


def _answered_parts(table: Table | None, generators: Sequence[Scope]) -> Sequence[Scope]:
    """A margin that no record answers in full is tested through those of its own margins that some do."""
    if table is None or table.domain.complete or table.domain.cells > answered.SATURATED_CELLS:
        return generators
    forms = _saturated_generators(table)
    return [tuple(v for v in scope if v in form) for scope in generators for form in forms]


def test_of_change(
    small: Fitted, large: Model, table: Table | None, change: float, df: int, effect: Effect, is_rao_scott: bool
) -> Test:
    added = _added(small, _answered_parts(table, large.matched))
    missed = _missed_weight(small, table, added) if is_rao_scott else 1.0
    units, is_rough = _units(small, table, list(added), missed * effect.mean), _is_rough(small, effect)
    null = None
    if len(added) <= MOST_FITTED_MARGINS:
        null = _null(small, df, added, lambda scope: _fitted_shares(small, scope), units)
    if null is None:
        null = _null(small, df, added, lambda scope: _independent_shares(small, scope), units)
        is_rough |= bool(small.model.edges or small.known)
    return Test(is_sparse=True) if null is None else sparse_test(change, null.times(missed), effect, is_rough)


def _effect_on_fit(table: Table, model: Model) -> tuple[Effect, bool]:
    """And whether it is Rao and Scott's."""
    if table.survey is None:
        return Effect(), False
    if table.domain.cells <= RAO_SCOTT_CELLS and table.domain.complete:
        saturated = Model.of(len(table.domain), [range(len(table.domain))])
        if correction := rao_scott(table, model, saturated):
            return correction, True
    return Effect(design_effect(table), df=design_df(table) or np.inf), False


def _saturated_generators(table: Table) -> list[Scope]:
    seen = tuple(v for v, variable in enumerate(table.domain.variables) if not variable.latent)
    if not any(table.domain[v].coarse for v in seen):
        return [seen]
    return [tuple(seen[k] for k in scope) for scope in answered.answered_scopes(table.project(seen))]


def test_of_fit(table: Table, fitted: Fitted, goodness: Goodness, doubts: list[Notice], is_at_maximum: bool) -> Test:
    """Copies get none, since it would count the imputations as observed."""
    df = goodness.df
    if not df or df < 0 or goodness.cells is None or goodness.deviance is None or table.copies:
        return Test()
    if goodness.cells > sparseness.MOST_CELLS:
        doubts.append(notices.too_sparse_to_test(table.total, goodness.cells))
        return Test()
    if fitted.options.has_proper_prior or fitted.options.nuggets:
        doubts.append(notices.no_test_under_prior())
        return Test()
    if not is_at_maximum:
        return Test()
    added = _added(fitted, _saturated_generators(table))
    effect, is_rao_scott = _effect_on_fit(table, fitted.model)
    missed = _missed_weight(fitted, table, added) if is_rao_scott else 1.0
    units = _units(fitted, table, list(added), missed * effect.mean)
    null = _null(fitted, df, added, lambda scope: _fitted_shares(fitted, scope), units)
    is_rough = _is_rough(fitted, effect)
    test = Test() if null is None else sparse_test(goodness.deviance, null.times(missed), effect, is_rough)
    if test.p_value is None:
        doubts.append(notices.too_sparse_to_test(table.total, goodness.cells))
    elif test.is_sparse and test.expected:
        doubts.append(notices.test_by_moments(df, test.expected))
    return test
