"""Structure-preserving estimation: a fit carried to new margins, with its other interactions kept (Purcell and Kish,
1980). The new model is the old one times a factor for each margin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from hugetab.cluster import tasks
from hugetab.controls import diagnosis, notices, scaling
from hugetab.controls.known import EXACTLY, Controls, deviate
from hugetab.controls.reconciling import MOST_UNITS, reconcile, seed_of, support_of
from hugetab.errors import InputError
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference.strength import RECORDS, strengths
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.factor import Factor, ratio, uniform
from hugetab.models.model import Model
from hugetab.notices import Notice
from hugetab.results import Key
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Domain, Scope
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

SLIVER = 1e-6  # of a unit: a miss this small is no miss, however small the control


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Update(Fit):
    """A fit carried to new margins. It has no data, and so no standard errors, coefficients or tests."""

    kind = "update"
    met = Key[bool]()
    """True only if every control is."""
    controls = Key[int]()
    controls_missed = Key[int]()
    largest_miss = Key[float]()
    margins = Key[pd.DataFrame]()
    """Each control's `target`, and its total `before` and `after`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "table", None)  # a run gives every fit its table, and this is a fit to none

    def data(self, task: str) -> Table:
        raise InputError(
            f"{task} needs the data that a model was fitted to, and an updated fit has none. Name the fit."
        )


@dataclass(frozen=True)
class _Places:
    """Between the vector of controls and margins of the fit, which lack any label that the fit does."""

    controls: Controls
    domain: Domain

    def _order(self, number: int) -> list[int]:
        return [self.domain.index(name) for name in self.controls.domain.named(self.controls.margins[number].scope)]

    @property
    def scopes(self) -> list[Scope]:
        return [tuple(sorted(self._order(number))) for number in range(len(self.controls.margins))]

    def margins(self, values: Array) -> list[Array]:
        """Views of the vector."""
        margins = []
        for number, table in enumerate(self.controls.stack.split(values)):
            order = self._order(number)
            levels: Any = (..., *(slice(self.domain.shape[v]) for v in order))  # the dots keep a bare total a view
            margins.append(table[levels].transpose(np.argsort(order)))
        return margins

    def vector(self, margins: Sequence[Array]) -> Array:
        values = np.zeros(len(self.controls.targets))
        for view, margin in zip(self.margins(values), margins, strict=True):
            view[...] = margin
        return values


def _with_areas(fitted: Fitted, controls: Controls) -> Fitted:
    """With the variables that it lacks, uniform and independent of its own."""
    new = [variable for variable in controls.domain.variables if variable.name not in fitted.domain.names]
    domain, first = replace(fitted.domain, variables=(*fitted.domain.variables, *new)), len(fitted.domain)
    one_way = [np.full(len(variable.levels), fitted.total / len(variable.levels)) for variable in new]
    effects = [Factor((first + k,), factor.values) for k, factor in enumerate(uniform(one_way))]
    annealing = fitted.annealing and replace(
        fitted.annealing, reference=[*fitted.annealing.reference, *effects], margins=None
    )
    return replace(
        fitted,
        domain=domain,
        model=Model(len(domain), (*fitted.model.generators, *(factor.scope for factor in effects))),
        effects=[*fitted.effects, *effects],
        one_way=[*fitted.one_way, *one_way],
        annealing=annealing,
        strengths=None,
        digest=0,
    )


def _dependences(fitted: Fitted, seed: int) -> pd.DataFrame:
    domain, edges = fitted.domain, fitted.model.edges
    codes = fitted.inference(seed).simulate(RECORDS, generator(seed))
    cells = Cells.from_codes(codes, np.ones(RECORDS), domain.layout)
    strength = strengths(domain.shape, fitted.factors, edges, tasks.submit(cells.distinct))
    order = np.argsort(-np.round(strength, 12), kind="stable")
    return pd.DataFrame([(*domain.named(edges[k]), strength[k]) for k in order], columns=["from", "to", "strength"])


class _Attempt(NamedTuple):
    fitted: Fitted
    outcome: diagnosis.Outcome
    causes: Sequence[Notice] = ()
    remarks: Sequence[Notice] = ()


def _refuse_unsuitable(controls: Controls) -> None:
    for margin in controls.margins:
        if margin.of or margin.per_household:
            raise InputError(
                f"The margin {margin.name} needs records, and a fit has none. Use calibrate for `of` and `per`."
            )
    if not np.nansum(controls.targets) > 0:
        raise InputError("The margins count nobody. Check their `count`.")


def _crossed(fit: Fit, controls: Controls) -> list[Notice]:
    """New variables that no chain of margins joins, which may be levels of one geography."""
    new = [name for name in controls.domain.names if name not in fit.fitted.domain.names]
    groups = DisjointSet(new)
    for margin in controls.margins:
        for pair in pairwise(name for name in controls.domain.named(margin.scope) if name in new):
            groups.merge(*pair)
    apart = [name for name in new if not groups.connected(name, new[0])]
    return [notices.areas_not_nested(new[0], apart[0])] if apart else []


def _outcome(controls: Controls, before: Array, after: Array, allowance: Array | float = 0.0) -> diagnosis.Outcome:
    tolerance = EXACTLY * np.abs(np.nan_to_num(controls.targets)) + SLIVER + allowance
    return diagnosis.Outcome(controls, before, after, before + after > 0, tolerance)


def _on_draws(start: Fitted, places: _Places, before: Array, targets: Array, seed: int) -> _Attempt:
    """`targets` can all be met. Monte Carlo error excuses no miss of theirs, and none at all if the rounds failed."""
    controls, scaled = places.controls, scaling.on_draws(start, places.scopes, places.margins(targets), seed)
    after = places.vector(scaled.margins)
    if scaled.se is None:
        return _Attempt(scaled.fitted, _outcome(controls, before, after))
    se = places.vector(scaled.se)
    allowance = deviate(len(se)) * se * scaled.has_converged
    is_reached = np.abs(after - targets) <= allowance + EXACTLY * targets
    causes = [] if is_reached.all() else [notices.draws_miss_margins()]
    aimed = _outcome(controls, before, targets)
    if not aimed.met:  # the nearest totals are then the cure, which noise would blur
        outcome = _outcome(controls, before, np.where(is_reached, targets, after))
    else:
        outcome = _outcome(controls, before, after, allowance)
    shares = ratio(se, targets)[targets > 0]
    return _Attempt(scaled.fitted, outcome, causes, [notices.margins_met_on_draws(shares.min(), shares.max())])


def _directly(start: Fitted, places: _Places, total: float, seed: int) -> _Attempt | None:
    """None unless the margins are complete and exact, and show no conflict."""
    controls, margins = places.controls, places.margins(places.controls.targets)
    if np.isnan(controls.targets).any() or controls.se.any() or diagnosis.disagreements(controls, {}):
        return None
    if (places.vector(margins) != controls.targets).any():  # some label is not the fit's
        return None
    if not scaling.has_tree(start, places.scopes):
        if not scaling.may_be_reached(start, places.scopes, margins):
            return None
        before = total / start.total * places.vector(scaling.drawn_margins(start, places.scopes, seed))
        return _on_draws(start, places, before, controls.targets, seed)
    beliefs = start.beliefs("update", extra=places.scopes)
    before = total * places.vector([beliefs.margin(scope) for scope in places.scopes])
    if controls.targets[before == 0].any():
        return None
    scaled = scaling.on_tree(start, places.scopes, margins, None)
    outcome = _outcome(controls, before, places.vector(scaled.margins))
    return _Attempt(scaled.fitted, outcome, [notices.margins_not_converged()])


def _reconciled(fit: Fit, start: Fitted, places: _Places, total: float, seed: int) -> _Attempt | None:
    """None if the table of the margins' variables is too large."""
    controls, support = places.controls, support_of(fit.fitted, places.controls, seed)
    units = seed_of(fit.fitted, controls, support, total, fit.summary.get("effective_total") or fit.total)
    if units is None:
        return None
    targets, multipliers, is_settled = reconcile(units.sized)
    before, causes = units.before, [] if is_settled else [notices.margins_not_converged()]
    if scaling.has_tree(start, places.scopes):
        scaled = scaling.on_tree(start, places.scopes, places.margins(targets), places.margins(multipliers))
        return _Attempt(scaled.fitted, _outcome(controls, before, places.vector(scaled.margins)), causes)
    attempt = _on_draws(start, places, before, targets, seed)
    return attempt._replace(causes=[*causes, *attempt.causes])


def update(fit: Fit, controls: Controls, seed: int) -> Update:
    """Margins that look consistent are scaled to at once. If they do not, or that fails on a tree, they are reconciled
    first."""
    _refuse_unsuitable(controls)
    start = _with_areas(fit.fitted, controls)
    places, total = _Places(controls, start.domain), fit.summary.get("population") or fit.total
    best = _directly(start, places, total, seed)
    if best is None or not (best.outcome.met or best.fitted.is_tangled):
        best = _reconciled(fit, start, places, total, seed) or best
    if best is None:
        faults = [*controls.notices, *diagnosis.disagreements(controls, {})]
        raise InputError(
            f"The table of these margins' variables has over {MOST_UNITS:,} cells. That is too many for "
            "margins that have errors, empty counts or conflicts. Update fewer areas at a time. "
            + " ".join(fault.message for fault in faults)
        )
    fitted, outcome, causes, remarks = best
    domain = fitted.domain
    summary = {
        **outcome.summary,
        "model": fitted.model.named(domain.names),
        "edges": [domain.named(edge) for edge in fitted.model.edges],
        "model_class": fitted.model.kind,
        "engine": "sampled" if fitted.is_tangled else "exact",
        "algorithm": "scaling on draws" if remarks else "proportional scaling",
        "converged": outcome.met or not causes,
        "total": fitted.total,
        "parameters": fitted.model.parameters(domain.shape),
    }
    return Update(
        summary=summary,
        frames={"margins": outcome.frame, "dependences": _dependences(fitted, seed)},
        notices=(
            *diagnosis.explain(outcome, causes),
            *remarks,
            *_crossed(fit, controls),
            notices.updated_without_errors(),
        ),
        fitted=fitted,
        reading=fit.reading,
    )
