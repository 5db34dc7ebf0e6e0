"""Fit a model that the user names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from pydantic import Field

from hugetab.errors import InputError, position
from hugetab.fitting.options import EngineOptions
from hugetab.models import formula
from hugetab.models.terms import dimension
from hugetab.options import ModelText
from hugetab.steps import notices
from hugetab.steps.compare import worded_test
from hugetab.steps.given import Given
from hugetab.steps.step import Check, Outline, Sources, Step
from hugetab.steps.unused import unused_options
from hugetab.wording import brief, counted, magnitude, some

if TYPE_CHECKING:
    from hugetab.bayes.result import Posterior
    from hugetab.fitting.result import Fit
    from hugetab.models.model import Model
    from hugetab.notices import Notice
    from hugetab.tables.domain import Domain, Scope
    from hugetab.tables.table import Table


class FitOptions(EngineOptions):
    model: ModelText = Field(description="A formula or a list of generators. Other variables are summed out.")
    warm_start: str | None = Field(None, description="An earlier fit for EM to continue from.")


def arguments(table: Table, *, warm_start: Fit | Posterior | None = None) -> Given:
    """Fit a log-linear model by maximum likelihood.

    Parameters
    ----------
    table
        From `tabulate`, `collapse` or `impute`. Over imputed copies the fit is pooled.
    warm_start
        An earlier fit for EM to continue from.

    Returns
    -------
    Fit
        The estimates, their errors, the test of fit, and the graph.

    References
    ----------
    Vinciotti and Wit (2026), Loglinear modelling of huge contingency tables.
    Schafer, Log-linear modeling with missing and coarsened values using the cvam package.

    Examples
    --------
    {dayton}
    >>> fit = hugetab.fit(table, ".^2")
    >>> round(fit.deviance, 3), fit.df
    (0.374, 1)
    """
    return Given(table, {"warm_start": warm_start} if warm_start is not None else {})


def _formula(options: FitOptions, names: Sequence[str]) -> formula.Formula:
    parsed = formula.parse(options.model, names)
    if parsed.structure and (options.smooth or options.coding == "sum"):
        raise InputError("`linear` and `symmetric` go with neither `smooth` nor coding: sum. Leave that option out.")
    return parsed


def parse_model(table: Table, options: FitOptions) -> tuple[Scope, Model, list[int]]:
    """The variables that the formula names; and, renumbered for those, the model and what it is conditional on."""
    from hugetab.models.model import Model
    from hugetab.models.scores import structured_model

    generators, conditions, structure = _formula(options, table.domain.names)
    scope = tuple(sorted({v for term in generators for v in term}))
    if table.domain.suppressed and len(scope) < len(table.domain):
        raise InputError(
            "The model leaves out a variable, and sums over suppressed counts are unknown. "
            "Add `+ .` to it, or leave that variable out of `variables`."
        )
    model = Model(len(table.domain), tuple(generators)).restrict(scope)
    if structure:
        model = structured_model(structure, table.domain, scope)
    return scope, model, [scope.index(v) for v in conditions]


def _score_notices(model: Model, domain: Domain) -> list[Notice]:
    from hugetab.models.scores import numeric_labels

    scored = sorted({part.variables[0] for term in model.structure for part in term if part.kind == "linear"})
    ranked = [domain[v] for v in scored if not numeric_labels(domain[v]) and not domain[v].latent]
    return [
        (notices.scored_in_order if variable.ordinal else notices.scored_without_order)(variable.name, variable.levels)
        for variable in ranked
    ]


def run(given: Given, options: FitOptions) -> Fit:
    from hugetab.fitting.fit import fit_problem
    from hugetab.fitting.problem import Problem
    from hugetab.fitting.solvers.starts import off_boundary, starting_effects
    from hugetab.steps.known_terms import known_terms

    scope, model, conditions = parse_model(given.table, options)
    margin = given.table.project(scope)
    known = known_terms(margin, given.rows(options, "offset"), given.table)
    problem, warm = Problem(margin, model, options, known), None
    if given.earlier:
        earlier = given.fit.fitted
        if not problem.has_gaps:
            raise InputError("warm_start continues EM, and this table has no gaps. Leave it out.")
        if list(margin.levels.items()) != list(earlier.domain.levels.items()):
            raise InputError("warm_start: that fit has other variables or levels. Start from a fit over the same ones.")
        warm = starting_effects(problem, off_boundary(earlier.effects))
    fit = fit_problem(problem, conditions, warm)
    doubts = (*fit.notices, *_score_notices(model, margin.domain), *unused_options(options, fit))
    return replace(fit, notices=doubts, table=given.table, reading=given.reading)


def refuse_oversized(table: Table, options: FitOptions) -> None:
    """Raise now what `run` would raise of the model's size."""
    from hugetab.fitting.engines.bootstrap import check_bootstrap
    from hugetab.fitting.engines.choice import choose
    from hugetab.fitting.problem import Problem
    from hugetab.models.factor import structural_zeros

    scope, model, _ = parse_model(table, options)
    outline = table.outline(scope)
    problem = Problem(outline, model, options, structural_zeros(outline.domain))
    if not options.offset and not problem.has_gaps:
        choose(problem)
        check_bootstrap(problem)


def variables(options: FitOptions, outline: Outline) -> list[str]:
    named = {v for term in formula.parse(options.model, outline.names)[0] for v in term}
    return [outline.names[v] for v in sorted(named)]


def nugget_checks(options: EngineOptions, outline: Outline) -> Iterator[Check]:
    for nugget in options.nuggets:
        yield from (Check("nuggets", partial(position, name, outline.names)) for name in nugget.where)


def checks(options: FitOptions, outline: Outline) -> Iterator[Check]:
    yield Check("model", partial(_formula, options, outline.names))
    yield from nugget_checks(options, outline)


def plan(options: FitOptions, names: Sequence[str], shape: Sequence[int]) -> str:
    generators, _, structure = formula.parse(options.model, names)
    parameters = "under " * bool(structure) + magnitude(dimension(shape, generators) - (not structure))
    return f"{len(generators):,} generators, {parameters} parameters, engine {options.engine}"


def finding(fit: Fit) -> str:
    from hugetab.fitting.result import findings_of

    edges, lead = fit.dependences, "The search chose a" if fit.kind == "search" else "This is a"
    text = f"{lead} {fit.model_class} model with {counted(len(edges), 'edge')} and {brief(fit.parameters)} parameters"
    text += f", smoothed to {fit.free_parameters:,.0f} effective ones." if "smoothing" in fit.frames else "."
    if pairs := [f"{a} and {b}" for a, b in findings_of(fit)[["from", "to"]].head(3).itertuples(index=False)]:
        text += f" The strongest dependence is between {'; then '.join(pairs)}."
    if len(edges) and (alone := [x for x in fit.fitted.domain.names if not any(x in edge for edge in fit.edges)]):
        text += f" It links {some(alone, 4)} to nothing else."
    if len(ties := fit.frames.get("definitions", ())):
        text += f" Ties that seem to hold by definition are listed apart, for {counted(len(ties), 'pair')}."
    if fit.p_value is not None:
        verdict = "the data departs from it" if fit.p_value < 0.05 else "the data shows no clear departure from it"
        test = worded_test(fit.df, fit.summary.get("expected_deviance"), fit.p_value, "design_effect" in fit.summary)
        text += f" With a deviance of {brief(fit.deviance)} {test}, {verdict}."
    if "copies" in fit.summary:
        text += f" It is pooled over {fit.copies} imputed copies."
    return text + ("" if fit.converged else " It did not converge.")


STEP: Step[FitOptions, Fit] = Step(
    kind="fit",
    options=FitOptions,
    run=run,
    result="hugetab.fitting.result:Fit",
    finding=finding,
    allows_suppressed=True,
    arguments=arguments,
    positional=["model"],
    sources=lambda options: Sources([options.warm_start]),
    provides="fit",
    variables=variables,
    checks=checks,
    plan=plan,
    refuse_early=refuse_oversized,
)
