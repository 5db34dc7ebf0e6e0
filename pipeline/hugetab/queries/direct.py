"""Direct estimates, from the records that answer every variable of a query, and whether a model's agree with them."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference.sparseness import cumulants, sparse_test
from hugetab.kernels import Array
from hugetab.models.factor import log, ratio
from hugetab.models.formula import Query
from hugetab.notices import Notice
from hugetab.queries import notices
from hugetab.queries.intervals import CONTRASTS, Estimates, WithErrors, by_condition, interval
from hugetab.surveys.effects import Effect
from hugetab.surveys.totals import Totals, totals_of
from hugetab.surveys.variance import design_df
from hugetab.tables.cells import COUNT, SQUARES, UNITS
from hugetab.tables.domain import Domain
from hugetab.tables.table import Table

FEWEST_IN_CONDITION, FEWEST_IN_CELL = 30, 5  # records
FALSE_ALARMS = 0.005  # of each of the two tests for disagreement


def _in_order(domain: Domain, query: Query, margin: Array) -> Array:
    """A margin's last axes, without gaps, as conditions x outcomes."""
    order, leading = query.given + query.asked, margin.shape[: margin.ndim - len(query.scope)]
    answered = margin[tuple(map(slice, [*leading, *(domain.shape[v] for v in query.scope)]))]
    axes = [len(leading) + query.scope.index(v) for v in order]
    sizes = [math.prod(domain.shape[v] for v in side) for side in (query.given, query.asked)]
    return answered.transpose([*range(len(leading)), *axes]).reshape(*leading, *sizes)


def _shares(totals: Totals) -> WithErrors:
    """A share p of n has the linearised values (1 − p) / n in its own cell, and −p / n in the others."""
    counts, squares, deviations, _ = totals
    sizes = counts.sum(axis=1, keepdims=True)
    shares = np.where(sizes > 0, ratio(counts, sizes), np.nan)
    variances = totals.variances(
        (1 - shares) ** 2 * squares + shares**2 * (squares.sum(axis=1, keepdims=True) - squares),
        deviations - shares * deviations.sum(axis=2, keepdims=True),
    )
    se = np.where((shares > 0) & (shares < 1), ratio(np.sqrt(variances), sizes), np.nan)
    return WithErrors(shares.ravel(), se.ravel())


def _log_odds_ratios(totals: Totals, shape: list[int]) -> Iterator[tuple[str, WithErrors]]:
    counts, squares = (x.reshape(-1, *shape) for x in totals[:2])
    relative = ratio(
        np.moveaxis(totals.deviations, 0, -1).reshape(*counts.shape, len(totals.deviations)), counts[..., None]
    )
    for name, contrast in CONTRASTS.items():
        with np.errstate(invalid="ignore"):
            logs = contrast(log(counts))
        variances = totals.variances(contrast(ratio(squares, counts**2), 1), np.moveaxis(contrast(relative), -1, 0))
        yield name, WithErrors(*(np.where(np.isfinite(logs), x, np.nan).ravel() for x in (logs, np.sqrt(variances))))


def _estimates(query: Query, table: Table) -> Estimates:
    listed, shape = totals_of(table, query.scope), [table.domain.shape[v] for v in query.asked]
    counts, squares, deviations = (_in_order(table.domain, query, x) for x in listed[:3])
    totals, in_population = Totals(counts, squares, deviations, listed.sign), None
    if table.survey and (unit := table.survey.unit):
        errors = np.where(counts > 0, np.sqrt(totals.variances(squares, deviations)), np.nan)
        in_population = WithErrors(unit * counts.ravel(), unit * errors.ravel())
    ratios = dict(_log_odds_ratios(totals, shape)) if len(shape) == 2 else {}
    return Estimates(_shares(totals), ratios, counts.ravel(), in_population)


@dataclass(frozen=True)
class Direct:
    table: Table
    query: Query

    @property
    def outcomes(self) -> int:
        return math.prod(self.table.domain.shape[v] for v in self.query.asked)

    @property
    def has_gaps(self) -> bool:
        return any(self.table.domain[v].coarse for v in self.query.scope)

    @property
    def df(self) -> float | None:
        return design_df(self.table)

    @cached_property
    def copies(self) -> list[Estimates]:
        return self.table.each_copy(partial(_estimates, self.query)) or [_estimates(self.query, self.table)]

    @cached_property
    def probabilities(self) -> WithErrors:
        return WithErrors(*interval([copy.probabilities for copy in self.copies], self.df, 0.95)[:2])

    def _margin(self, column: int) -> Array:
        (margin,) = self.table.margins([self.query.scope], column if self.table.survey else COUNT)
        return _in_order(self.table.domain, self.query, margin).ravel()

    @cached_property
    def records(self) -> Array:
        """Unweighted."""
        return self._margin(UNITS)

    @property
    def has_few_records(self) -> Array:
        return (self.records < FEWEST_IN_CELL) | (by_condition(self.records, self.outcomes) < FEWEST_IN_CONDITION)

    def effective_sizes(self) -> Array:
        """Of each cell's condition: Kish's, over the further effect of clusters and imputation.

        A small condition tells little of its own effect, so it has at least that of all conditions together.
        """
        (shares, se), counts = self.probabilities, np.mean([copy.counts for copy in self.copies], axis=0)
        sizes = ratio(by_condition(counts, self.outcomes) ** 2, by_condition(self._margin(SQUARES), self.outcomes))
        if not (self.table.survey or self.table.copies):
            return sizes
        actual = by_condition(np.nan_to_num(sizes**2 * se**2), self.outcomes)
        simple = by_condition(np.nan_to_num(sizes * shares * (1 - shares)), self.outcomes)
        return sizes / np.maximum(ratio(actual, simple), max(actual.sum() / (simple.sum() or 1.0), 1.0))


def _overall_p_value(direct: Direct, fitted: Fitted, counts: Array, means: Array) -> float:
    """Of the deviance between the two tables, given those of their margins that the fit matches."""
    order, table = direct.query.given + direct.query.asked, direct.table
    matched = [tuple(range(len(direct.query.given)))]
    if table.domain.complete and not fitted.options.has_proper_prior:
        matched += [tuple(k for k, v in enumerate(order) if v in scope) for scope in fitted.model.matched]
    null = cumulants(means.reshape([table.domain.shape[v] for v in order]), matched)
    if null is None or null.df < 0.5:
        return 1.0
    deviance = 2 * float(special.kl_div(counts, means)[means > 0].sum())
    test = sparse_test(deviance, null, Effect(df=direct.df or np.inf), bool(table.survey or table.copies))
    return 1.0 if test.p_value is None else test.p_value


def disagreements(direct: Direct, fitted: Fitted, columns: Mapping[str, Array]) -> Iterator[Notice]:
    """A model can miss a little in many cells or much in one, so there is a test for each."""
    query, domain = direct.query, fitted.domain
    if any(set(query.scope) <= set(scope) for scope in fitted.model.matched) and not fitted.options.ridge:
        return
    shares, seen, sizes = np.nan_to_num(columns["probability"]), direct.probabilities.values, direct.effective_sizes()
    if "monte_carlo_se" in columns:
        noise, spread = (
            by_condition(x, direct.outcomes) for x in (columns["monte_carlo_se"] ** 2, shares * (1 - shares))
        )
        sizes = sizes / (1 + sizes * ratio(noise, spread))
    counts = sizes * np.nan_to_num(seen)
    if not (is_tested := (sizes > 0) & (shares > 0) & (shares < 1)).any():
        return
    # The binomial's two tails, which the beta function gives for counts that are not whole.
    others = np.maximum(sizes - counts, 0)
    above = np.where(counts > 0, special.betainc(counts, others + 1, shares), 1.0)
    below = np.where(others > 0, special.betainc(others, counts + 1, 1 - shares), 1.0)
    tails = np.where(is_tested, np.minimum(above, below), 1.0)
    worst = int(np.argmin(tails))
    tail = special.stdtr(direct.df or np.inf, special.ndtri(max(tails[worst], 1e-300)))
    if min(2 * is_tested.sum() * tail, _overall_p_value(direct, fitted, counts, sizes * shares)) < FALSE_ALARMS:
        order = query.given + query.asked
        cell = domain.describe(order, np.array(np.unravel_index(worst, [domain.shape[v] for v in order])))
        example = f"{cell}, where the model gives {shares[worst]:.1%} and the data {seen[worst]:.1%}"
        yield notices.data_contradicts_estimates(domain.named(query.scope), example, direct.has_gaps)
