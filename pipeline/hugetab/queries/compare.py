"""Likelihood-ratio tests between nested fits."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from hugetab.errors import InputError
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import answered, support
from hugetab.fitting.inference.freedom import free_parameters_of, information_criteria
from hugetab.fitting.inference.significance import test_of_change
from hugetab.fitting.notices import test_by_moments
from hugetab.fitting.problem import unused_levels
from hugetab.fitting.result import Fit
from hugetab.models.curvature import has_room
from hugetab.models.design import Design, basis_of
from hugetab.models.model import Model
from hugetab.models.structured_design import StructuredDesign, design_of
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.queries import notices
from hugetab.queries.results import Comparison
from hugetab.surveys.effects import Effect, pair_effects
from hugetab.surveys.rao_scott import pooled_rao_scott


def _is_lack_of_fit(small: Fitted, large: Fitted) -> bool:
    """A latent-class model lies within the saturated model of the variables that are seen."""
    seen = tuple(variable for variable in small.domain.variables if not variable.latent)
    return len(seen) < len(small.domain) and seen == large.domain.variables and len(large.model.generators) == 1


def _holds(model: Model, design: Design) -> bool:
    outer = design_of(design.shape, model, design.basis)
    return isinstance(outer, StructuredDesign) and outer.holds(design)


def _check(small: Fit, large: Fit, names: Sequence[str]) -> None:
    first, second, pair = small.fitted, large.fitted, f"{names[0]} and {names[1]}"
    is_tested = not (first.strengths or second.strengths)
    if any(fit.engine == "pseudo" and not fit.fitted.strengths for fit in (small, large)):
        raise InputError(f"{pair}: a pseudo-likelihood fit gives no likelihood-ratio test. Use another engine.")
    if _is_lack_of_fit(first, second) and small.deviance is not None:
        if math.isclose(small.loglik + small.deviance / 2, large.loglik, abs_tol=0.01):
            return
    elif first.domain.names != second.domain.names:
        raise InputError(
            f"{pair} are not fits to the same data: their variables differ. "
            "Give both every variable, if only as a main effect."
        )
    if first.domain != second.domain or first.digest != second.digest:
        raise InputError(f"{pair} are not fits to the same data. Fit both to one table.")
    same = len(first.known) == len(second.known) and all(
        a.scope == b.scope and np.array_equal(a.values, b.values)
        for a, b in zip(first.known, second.known, strict=False)
    )
    if is_tested and not same:
        raise InputError(f"{pair} are not nested: their offsets differ. Give both the same.")
    if is_tested and (extra := [scope for scope in first.model.generators if scope not in second.model]):
        cure = (
            "List the smaller first."
            if all(s in first.model for s in second.model.generators)
            else "Compare them by AIC or BIC."
        )
        raise InputError(f"{pair} are not nested: {names[1]} lacks {'*'.join(first.domain.named(extra[0]))}. {cure}")
    if is_tested and second.model.structure and not _holds(second.model, first.design):
        raise InputError(
            f"{pair} are not nested: {names[0]} has terms that the scores or the symmetry of {names[1]} rule out. "
            "List the smaller first, or compare them by AIC or BIC."
        )


def _identified_df(small: Fit, large: Fit) -> int | None:
    """Of the parameters that the records could determine. χ² fails if the small model hides some of the large one's."""
    if small.table is None:
        return None
    rank = partial(answered.identified_rank, small.data("compare"))
    first, second = small.fitted, large.fitted
    inner, outer, elsewhere = rank(first.design, first), rank(second.design, first), rank(second.design, second)
    if inner is None or outer is None or elsewhere is None or elsewhere > outer:
        return None
    return outer - inner


def _df(small: Fit, large: Fit, names: Sequence[str], doubts: list[Notice]) -> int | None:
    """What the large model adds on the cells that the small one leaves possible."""
    first, second = small.fitted, large.fitted
    if first.domain != second.domain:
        return small.df
    if False in (small.summary.get("identified"), large.summary.get("identified")):
        if not (df := _identified_df(small, large)):
            doubts.append(notices.change_not_identified(names))
        return df
    zeros = first.zeros
    if not first.domain.complete:
        vanished = answered.vanished_margins(first, small.data("compare")) if small.table else []
        zeros = unused_levels(first.one_way) + vanished
    basis = basis_of(first.one_way)
    df = support.added_rank(first.domain.shape, basis, first.model, second.model, first.known + zeros)
    if df is None:
        doubts.append(notices.nominal_df())
        df = support.added_rank(first.domain.shape, basis, first.model, second.model, [])
    return df


def _pooled_effect(small: Fit, large: Fit, change: float, df: int, design: Effect) -> Effect:
    """For the test of Chan and Meng (2022) for m imputed copies, with G² from their mean table and Ḡ² the copies' mean.

    r = (m + 1) / (df (m − 1)) × (Ḡ² − G²),      F = G² / (df (1 + r))
    """
    copies, within = small.copies, 2 * (large.loglik_copies - small.loglik_copies)
    increase = max((copies + 1) / (df * (copies - 1)) * (within - change) / design.mean, 1e-12)
    share = increase / (1 + increase)
    noise = share**2 / (copies - 1) + (1 - share) ** 2 / design.df
    return Effect(design.mean * (1 + increase), design.spread, 1 / noise)


def _test(small: Fit, large: Fit, names: Sequence[str], doubts: list[Notice]) -> dict[str, Json]:
    """G² = 2 (ℓ of the large model − ℓ of the small), against χ² on the parameters added (Gauraha, 2016)."""
    _check(small, large, names)
    if small.fitted.strengths or large.fitted.strengths:
        doubts.append(notices.no_test_when_smoothed(names))
        return {"fits": list(names), "change": 2 * (large.loglik - small.loglik), "df": None, "p_value": None}
    change, df = 2 * (large.loglik - small.loglik), _df(small, large, names, doubts)
    test: dict[str, Json] = {"fits": list(names), "change": max(change, 0.0), "df": df, "p_value": None}
    noise = sum(2 * fit.summary.get("loglik_se", 0) + fit.summary.get("sampling_deviance", 0) for fit in (small, large))
    if change < -1e-3 - 3 * noise or not (small.converged and large.converged):
        doubts.append(notices.short_of_maximum(names))
        return test
    if noise:
        doubts.append(notices.noisy_change(names, noise))
    if any(
        fit.fitted.options.ridge or fit.fitted.options.flatten or fit.fitted.options.nuggets for fit in (small, large)
    ):
        doubts.append(notices.test_under_prior(names))
    if False in (small.mle_exists, large.mle_exists):
        doubts.append(notices.test_on_boundary(names))
    if not df:
        return test
    return test | _significance(small, large, names, df, doubts)


def _significance(small: Fit, large: Fit, names: Sequence[str], df: int, doubts: list[Notice]) -> dict[str, Json]:
    change, own = max(2 * (large.loglik - small.loglik), 0.0), _rao_scott(small, large)
    effect = own or _typical_effect(small, large, names, doubts)
    keys: dict[str, Json] = {"design_effect": effect.mean} if "design_effect" in small.summary else {}
    if "copies" in small.summary:
        effect = _pooled_effect(small, large, change, df, effect)
    larger = large.fitted.model
    if small.fitted.domain != large.fitted.domain:  # the saturated model of the variables that are seen
        larger = Model.of(len(small.fitted.domain), [small.fitted.domain.scope(large.fitted.domain.names)])
    table = small.data("compare") if small.table else None
    test = test_of_change(small.fitted, larger, table, change, df, effect, is_rao_scott=own is not None)
    if test.p_value is None:
        doubts.append(notices.sparse_test(names, df))
    elif test.is_sparse and test.expected:
        doubts.append(test_by_moments(df, test.expected))
    return keys | ({"expected_change": test.expected} if test.expected else {}) | {"p_value": test.p_value}


def _rao_scott(small: Fit, large: Fit) -> Effect | None:
    """The design's effect on the terms that are tested, if that is in reach."""
    is_in_reach = small.fitted.domain.complete and has_room(large.parameters + 1)
    if "design_effect" in small.summary and small.table and is_in_reach:
        return pooled_rao_scott(small.data("compare"), small.fitted.model, large.fitted.model)
    return None


def _typical_effect(small: Fit, large: Fit, names: Sequence[str], doubts: list[Notice]) -> Effect:
    """That on the pairs that are added or, failing that, on the table's typical pair."""
    if "design_effect" not in small.summary:
        return Effect()
    table, models = small.data("compare") if small.table else None, (small.fitted.model, large.fitted.model)
    if table and (by_pair := pair_effects(table, sorted(set(models[1].edges) - set(models[0].edges)))):
        return Effect(*np.mean(list(by_pair.values()), axis=0).tolist())
    doubts.append(notices.mean_design_effect(names))
    return Effect(small.design_effect, df=small.design_df)


def _row(fit: Fit, name: str) -> dict[str, Json]:
    """The criteria are worked out afresh, since a fit stored by the first release charged its nominal parameters."""
    fitted = fit.fitted
    free_parameters: float = fit.free_parameters if fitted.strengths else 0
    if not fitted.strengths:
        free_parameters, _ = free_parameters_of(
            fitted.domain.shape, basis_of(fitted.one_way), fitted.known, fitted.model
        )
    criteria = information_criteria(fit.loglik, free_parameters, fitted.total, fit.summary.get("design_effect", 1.0))
    counts = {"parameters": fit.parameters, "free_parameters": free_parameters}
    return {"fit": name, **counts, "loglik": fit.loglik, "deviance": fit.deviance, **criteria}


def compare(fits: Sequence[Fit], names: Sequence[str]) -> Comparison:
    doubts: list[Notice] = []
    tests = [_test(*pair, labels, doubts) for pair, labels in zip(pairwise(fits), pairwise(names), strict=True)]
    rows = [_row(fit, name) for name, fit in zip(names, fits, strict=True)]
    for row, test in zip(rows[1:], tests, strict=True):
        row |= {key: test[key] for key in ("change", "df", "expected_change", "p_value") if key in test}
    return Comparison(
        summary={"tests": tests},
        frames={"analysis_of_deviance": pd.DataFrame(rows)},
        notices=tuple(doubts),
    )
