"""Scaling a tangled model to known margins: the fit on draws, with the model as its offset and no records."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.engines.sampled.engine import climb
from hugetab.fitting.engines.sampled.reference import SPARE_CELLS, SWEEPS, Reference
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
from hugetab.tables.domain import Domain, Scope
from hugetab.tables.margins import size
from hugetab.tables.table import Table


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
    errors: list[Array]  # of those


def scale_on_draws(
    seed: Fitted, domain: Domain, scopes: Sequence[Scope], margins: Sequence[Array], random_seed: int
) -> Scaled:
    """The domain begins with the seed's variables. The margins are counts that agree, and none lies within another."""
    model = Model(len(domain), tuple(scopes))
    controlled = [(v,) for v in sorted({v for scope in scopes for v in scope})]
    one_way = dict(enumerate(seed.one_way))
    one_way |= {v: counts for (v,), counts in zip(controlled, summed_margins(model, margins, controlled), strict=True)}
    targets = Margins(list(margins), [one_way[v] for v in range(len(domain))])
    table = Table(domain, (), 0, float(margins[0].sum()))
    problem = Problem(
        table, model, EngineOptions(seed=random_seed), seed.factors, largest_tree=seed.largest_tree, targets=targets
    )
    near_seed = (
        seed.annealing.reference
        if seed.annealing
        else seed.factors
        if not seed.is_tangled
        else independence(seed.one_way)
    )
    outcome, solution = climb(_Scaling(problem, problem.empty_margins, near_seed=near_seed), None)
    groups, stack = table.total * outcome.checked.trial.normaliser.margins, outcome.checked.trial.setting.generators
    errors = groups.std(axis=0) / np.sqrt(max(len(groups) - 1, 1))
    return Scaled(
        replace(solution, zeros=problem.unused + solution.zeros), stack.split(groups.mean(axis=0)), stack.split(errors)
    )
