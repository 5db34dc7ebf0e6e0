"""Scaling a tangled model to known margins: the fit on draws, with the model as its offset and no records."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.engines.sampled.engine import climb
from hugetab.fitting.engines.sampled.reference import SPARE_CELLS, SWEEPS, Reference
from hugetab.fitting.engines.sampled.stopping import PROMISED
from hugetab.fitting.engines.sampled.trial import Setting
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.options import EngineOptions
from hugetab.fitting.problem import Margins, Problem, Solution
from hugetab.fitting.solvers import ipf
from hugetab.kernels import Array
from hugetab.models.factor import Factor, independence
from hugetab.models.junction.tree import triangulate
from hugetab.models.model import Model, summed_margins
from hugetab.models.terms import maximal
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.margins import size
from hugetab.tables.table import Table

# The sample whose precision the scaling is to match has so many units in its smallest control, within limits.
UNITS_A_CONTROL, FEWEST_UNITS, MOST_UNITS = 25, 1 << 16, 1 << 20


@dataclass(frozen=True, kw_only=True)
class _Scaling(Setting):
    near_seed: list[Factor]  # the seed's own reference

    @cached_property
    def reference(self) -> Reference:
        """That, scaled to the margins which leave its tree small, and to the one-way margins of the others."""
        problem, held = self.problem, [factor.scope for factor in self.near_seed]
        most_cells = triangulate(problem.shape, held).cells + SPARE_CELLS
        scopes: list[Scope] = []
        for scope in problem.model.generators:
            most_cells += size(problem.shape, scope)
            fits = triangulate(problem.shape, [*held, *scopes, scope]).cells <= most_cells
            scopes += [scope] if fits else [(v,) for v in scope]
        scopes = maximal(scopes)
        tree, margins = (
            triangulate(problem.shape, held + scopes),
            summed_margins(problem.model, problem.margins, scopes),
        )
        return Reference(
            ipf.fit(tree, scopes, margins, self.near_seed, tolerance=1.0, sweeps=SWEEPS).factors, self.near_seed
        )

    def own_cells(self, table: Table) -> tasks.Handle[Cells]:
        return tasks.submit(
            partial(Cells.from_codes, np.zeros((len(table.domain), 0)), np.zeros(0), table.domain.layout)
        )


class Scaled(NamedTuple):
    solution: Solution  # its effects are the factors to add: with the seed's they sum to log p
    reached: list[Array]  # the margins, by fresh draws
    se: list[Array]  # of the difference between those and the targets


def _near(seed: Fitted) -> list[Factor]:
    if not seed.is_tangled:
        return seed.factors
    return seed.annealing.reference if seed.annealing else independence(seed.one_way)


def scale_on_draws(seed: Fitted, scopes: Sequence[Scope], margins: Sequence[Array], random_seed: int) -> Scaled:
    """The margins are counts that agree, and none lies within another.

    The rounds go on until their error is small beside that of a sample of the table's size. Known margins have no such
    size, so they are given one that depends on their shares alone.
    """
    total = float(margins[0].sum())
    least_share = min(counts[counts > 0].min() for counts in margins) / total
    units = float(np.clip(UNITS_A_CONTROL / least_share, FEWEST_UNITS, MOST_UNITS))
    by_scope = {scope: counts * units / total for scope, counts in zip(scopes, margins, strict=True)}
    model = Model(len(seed.domain), tuple(maximal(scopes)))
    counts = [by_scope[scope] for scope in model.generators]
    one_way = [
        summed_margins(model, counts, [(v,)])[0] if any(v in scope for scope in scopes) else own * units / own.sum()
        for v, own in enumerate(seed.one_way)
    ]
    problem = Problem(
        Table(seed.domain, (), 0, units),
        model,
        EngineOptions(seed=random_seed),
        seed.factors,
        largest_tree=seed.largest_tree,
        targets=Margins(counts, one_way),
    )
    setting = _Scaling(problem, problem.empty_margins, near_seed=_near(seed))
    outcome, solution = climb(setting, None)
    groups = outcome.checked.trial.normaliser.margins
    # The factors' error is what the rounds promise, and the check adds its own.
    variances = PROMISED * setting.margins / units**2 + groups.var(axis=0) / max(len(groups) - 1, 1)
    order = [model.generators.index(scope) for scope in scopes]
    reached, se = (setting.generators.split(total * shares) for shares in (groups.mean(axis=0), np.sqrt(variances)))
    solution = replace(solution, zeros=problem.unused + solution.zeros)
    return Scaled(solution, [reached[g] for g in order], [se[g] for g in order])
