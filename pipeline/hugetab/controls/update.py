"""Structure-preserving estimation: a fit carried to new margins, with its other interactions kept (Purcell and Kish,
1980). The new model is the old one times a factor for each margin."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hugetab.cluster import tasks
from hugetab.controls import diagnosis, notices
from hugetab.controls.known import EXACTLY, Controls
from hugetab.controls.reconciling import reconcile, seed_of, support_of
from hugetab.controls.scaling import Scaled, fitted_shares, scale
from hugetab.errors import InputError
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference.strength import RECORDS, strengths
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.factor import Factor, uniform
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
            margins.append(table[(..., *(slice(self.domain.shape[v]) for v in order))].transpose(np.argsort(order)))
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
    scaled: Scaled
    outcome: diagnosis.Outcome
    causes: Sequence[Notice] = ()


def _refuse_unsuitable(controls: Controls) -> None:
    for margin in controls.margins:
        if margin.of or margin.per_household:
            raise InputError(
                f"The margin {margin.name} needs records, and a fit has none. Use calibrate for `of` and `per`."
            )
    if not np.nansum(controls.targets) > 0:
        raise InputError("The margins count nobody. Check their `count`.")


def update(fit: Fit, controls: Controls, seed: int) -> Update:
    """Margins that look consistent are scaled to at once. If they do not, or that fails, they are reconciled first."""
    _refuse_unsuitable(controls)
    start = _with_areas(fit.fitted, controls)
    places, total = _Places(controls, start.domain), fit.summary.get("population") or fit.total
    before = total * places.vector(fitted_shares(start, places.scopes, seed))
    has_records = places.vector([np.ones(margin.shape) for margin in places.margins(before)]) > 0
    has_records &= (before > 0) | start.is_tangled

    def attempt(targets: Array, multipliers: Array | None = None) -> _Attempt:
        warm = None if multipliers is None else places.margins(multipliers)
        scaled = scale(start, places.scopes, places.margins(targets), warm, seed)
        tolerance = EXACTLY * np.abs(np.nan_to_num(controls.targets)) + SLIVER + places.vector(scaled.allowances)
        return _Attempt(
            scaled, diagnosis.Outcome(controls, before, places.vector(scaled.margins), has_records, tolerance)
        )

    is_exact = np.isfinite(controls.targets).all() and not controls.se.any()
    is_sound = is_exact and not controls.targets[~has_records].any() and not diagnosis.disagreements(controls, {})
    best = attempt(controls.targets) if is_sound else None
    if best is None or not best.outcome.met:
        support = support_of(fit.fitted, controls, seed)
        units = seed_of(fit.fitted, controls, support, total, fit.summary.get("effective_total") or fit.total)
        if units:
            targets, multipliers, is_settled = reconcile(units)
            causes = [] if is_settled else [notices.margins_not_converged()]
            best = attempt(targets, multipliers)._replace(causes=causes)
        elif best:
            best = best._replace(causes=[notices.margins_not_converged()])
        else:
            faults = [*controls.notices, *diagnosis.disagreements(controls, {})]
            raise InputError(
                "These margins are too large to be reconciled, so they must be complete and exact, agree with one "
                "another, and count nobody where the fit has nobody. Update fewer areas at a time. "
                + " ".join(fault.message for fault in faults)
            )

    scaled, outcome, causes = best
    fitted, domain = scaled.fitted, start.domain
    summary = {
        **outcome.summary,
        "model": fitted.model.named(domain.names),
        "edges": [domain.named(edge) for edge in fitted.model.edges],
        "model_class": fitted.model.kind,
        "engine": "sampled" if fitted.is_tangled else "exact",
        "algorithm": "proportional scaling",
        "converged": scaled.converged or outcome.met,
        "total": fitted.total,
        "parameters": fitted.model.parameters(domain.shape),
    }
    return Update(
        summary=summary,
        frames={"margins": outcome.frame, "dependences": _dependences(fitted, seed)},
        notices=(*diagnosis.explain(outcome, causes), *scaled.notices, notices.updated_without_errors()),
        fitted=fitted,
        reading=fit.reading,
    )
