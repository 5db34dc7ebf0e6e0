"""How well a fit foretells some rows: their mean log-likelihood and pseudo-log-likelihood."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.errors import InputError, some
from hugetab.fitting import draws
from hugetab.fitting.result import Fit, Fitted
from hugetab.incomplete.new_rows import submit_rows
from hugetab.incomplete.posterior import Posterior
from hugetab.kernels import Array
from hugetab.models.completions import Completer
from hugetab.models.conditionals import Conditionals
from hugetab.models.evidence import Evidence
from hugetab.models.factor import Sum
from hugetab.options import ScoreOptions
from hugetab.reading.records import NEW_LABEL, Rows
from hugetab.results import Result
from hugetab.tables.domain import with_gaps
from hugetab.tables.sampling import generator


class Tally(NamedTuple):
    rows: int
    impossible: int
    with_gaps: int
    new_labels: Array  # rows, by variable
    weight: float  # this and the sums are over the possible rows
    loglik: float
    pseudo_loglik: float


class _Scorer:
    def __init__(self, fitted: Fitted, log_total: float, seed: int, part: int) -> None:
        self.fitted, self.log_total, self.seed, self.rng = fitted, log_total, seed, generator(seed, part)
        self.domain, shape = with_gaps(fitted.domain), fitted.domain.shape
        self.eta, self.conditionals = Sum(shape, fitted.factors), Conditionals.full(shape, fitted.factors)

    @cached_property
    def evidence(self) -> Evidence | Completer:
        if draws.is_tangled(self.fitted):
            return Completer(draws.sampler_of(self.fitted, self.seed).sampler, self.domain)
        return Evidence(self.fitted.beliefs("scoring"), self.domain)

    def log_probability(self, codes: Array) -> Array:
        if isinstance(self.evidence, Completer):
            return self.evidence.log_mass(codes, self.rng) - self.log_total
        return self.evidence.log_probability(codes)

    def of_complete(self, codes: Array) -> tuple[Array, Array]:
        return self.eta(codes) - self.log_total, self.conditionals.log_density(codes)

    def of_gapped(self, codes: Array) -> tuple[Array, Array]:
        """log p(answers), and the sum over the answers of log p(answer | the other answers)."""
        logliks, pseudo = self.log_probability(codes), np.zeros(codes.shape[1])
        for v, width in enumerate(self.domain.widths):
            answered = np.flatnonzero((codes[v] != width - 1) & np.isfinite(logliks))
            others = codes[:, answered]
            others[v] = width - 1
            pseudo[answered] += logliks[answered] - self.log_probability(others)
        return logliks, pseudo

    def tally(self, rows: Rows) -> Tally:
        # A row that answers nothing is no test of the model, and is no part of a fit's total either.
        answers = (rows.codes != np.array(self.domain.widths)[:, None] - 1).any(axis=0)
        weights, is_new = rows.values[:, 0] * answers, rows.codes == NEW_LABEL
        is_known = (weights > 0) & ~is_new.any(axis=0)
        has_gap = (rows.codes >= np.array(self.domain.shape)[:, None]).any(axis=0)
        logliks, pseudo = np.full(len(weights), -np.inf), np.zeros(len(weights))
        for chosen, of_rows in ((is_known & ~has_gap, self.of_complete), (is_known & has_gap, self.of_gapped)):
            if chosen.any():
                logliks[chosen], pseudo[chosen] = of_rows(np.ascontiguousarray(rows.codes[:, chosen]))
        possible = np.isfinite(logliks)
        return Tally(
            len(weights),
            int(np.count_nonzero(~possible & (weights > 0))),
            int(np.count_nonzero(possible & has_gap)),
            np.count_nonzero(is_new[:, weights > 0], axis=1),
            float(weights[possible].sum()),
            float(weights[possible] @ logliks[possible]),
            float(weights[possible] @ pseudo[possible]),
        )


def _tally(fitted: Fitted, log_total: float, seed: int, part: int, batches: Iterator[Rows]) -> tuple[Any, ...]:
    scorer, total = _Scorer(fitted, log_total, seed, part), tuple(Tally(0, 0, 0, np.zeros(1, int), 0.0, 0.0, 0.0))
    for rows in batches:
        total = tasks.add(total, scorer.tally(rows))
    return total


def _doubts(fit: Fit, tally: Tally) -> list[str]:
    domain, warnings = fit.fitted.domain, []
    if tally.impossible:
        new = [name for name, rows in zip(domain.names, tally.new_labels, strict=True) if rows]
        cause = f" Some have a label of {some(new)} that the fit does not." if new else ""
        warnings.append(
            f"The fit gives {tally.impossible:,} row(s) no chance, and the means leave them out, which flatters it."
            f"{cause} Declaring all `levels`, with a `ridge` in the fit, rules out only the structural zeros."
        )
    if tally.with_gaps and (domain.complete or draws.is_tangled(fit.fitted)):
        drawn = " Where those allow many cells, their sum comes from draws." if draws.is_tangled(fit.fitted) else ""
        warnings.append(f"{tally.with_gaps:,} row(s) have gaps, and are scored on the answers that they give.{drawn}")
    if not fit.converged:
        warnings.append("The fit did not converge, so the model may be able to score better.")
    return warnings


def score(source: Fit | Posterior, options: ScoreOptions, frame: Any = None) -> Result:
    if isinstance(source, Posterior):
        raise InputError("score takes a fit's estimates, not a posterior's draws. Name the fit that it was drawn for.")
    fit, fitted, seed = source, source.fitted, options.seed or 0
    total, warnings = draws.total_of(fitted, seed), list[str]()
    data = options.data or None if frame is None else frame
    parts = submit_rows(fit, data, "score", partial(_tally, fitted, total.log, seed), warnings)
    tally = Tally(*tasks.total(parts)) if parts else None
    if tally is None or not tally.rows:
        raise InputError("score: `data` has no rows. Check the file.")
    summary = {
        "rows": tally.rows,
        "impossible": tally.impossible,
        "mean_loglik": tally.loglik / tally.weight if tally.weight else None,
        "mean_loglik_se": total.se,
        "mean_pseudo_loglik": tally.pseudo_loglik / tally.weight if tally.weight else None,
    }
    return Result(kind="score", summary=summary, warnings=(*warnings, *total.warnings, *_doubts(fit, tally)))
