"""How well a fit foretells some rows: their mean log-likelihood and pseudo-log-likelihood."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting.inference import draws
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.conditionals import Conditionals
from hugetab.models.potentials import Potentials
from hugetab.notices import Notice
from hugetab.queries import notices
from hugetab.queries.results import Score
from hugetab.queries.suspects import Judge, ranked
from hugetab.tables.dataset import Dataset
from hugetab.tables.domain import with_gaps
from hugetab.tables.rows import NEW_LABEL, Rows, Submit
from hugetab.tables.sampling import generator
from hugetab.tables.template import Template


class Tally(NamedTuple):
    rows: int
    impossible: int
    with_gaps: int
    new_labels: Array  # rows, by variable
    weight: float  # this and the sums are over the possible rows
    loglik: float
    pseudo_loglik: float


@dataclass(frozen=True)
class _Scored:
    tally: Tally
    rows: pa.Table | None  # if they were asked for, and the part has any

    @property
    def nbytes(self) -> int:
        return 0 if self.rows is None else int(self.rows.nbytes)

    def __sizeof__(self) -> int:
        return self.nbytes


class _Scorer:
    def __init__(self, model: draws.GivenAnswers, part: int) -> None:
        self.model, self.domain, self.rng = model, model.domain, generator(model.seed, part)
        self.eta = Potentials.of(self.domain.shape, model.fitted.factors)
        self.conditionals = Conditionals.full(self.domain.shape, model.fitted.factors)

    def of_complete(self, codes: Array) -> tuple[Array, Array]:
        return self.eta(codes) - self.model.log_total, self.conditionals.log_density(codes)

    def of_gapped(self, codes: Array) -> tuple[Array, Array]:
        """log p(answers), and the sum over the answers of log p(answer | the other answers)."""
        logliks, pseudo = self.model.log_probability(codes, self.rng), np.zeros(codes.shape[1])
        possible = np.flatnonzero(np.isfinite(logliks))
        for _, answered, logs in Judge(self.model, self.rng).of_gapped(codes[:, possible], logliks[possible]):
            pseudo[possible[answered]] += logs
        return logliks, pseudo

    def tally(self, rows: Rows) -> tuple[Tally, Array]:
        """Also each row's log-likelihood, which is NaN if it answers nothing."""
        # A row that answers nothing is no test of the model, and is no part of a fit's total either.
        answers = (rows.codes != np.array(self.domain.widths)[:, None] - 1).any(axis=0)
        weights, is_new = rows.values[:, 0] * answers, rows.codes == NEW_LABEL
        is_known = answers & ~is_new.any(axis=0)
        has_gap = (rows.codes >= np.array(self.domain.shape)[:, None]).any(axis=0)
        logliks, pseudo = np.full(len(weights), -np.inf), np.zeros(len(weights))
        for chosen, of_rows in ((is_known & ~has_gap, self.of_complete), (is_known & has_gap, self.of_gapped)):
            if chosen.any():
                logliks[chosen], pseudo[chosen] = of_rows(np.ascontiguousarray(rows.codes[:, chosen]))
        possible = np.isfinite(logliks) & (weights > 0)
        tally = Tally(
            len(weights),
            int(np.count_nonzero(~possible & (weights > 0))),
            int(np.count_nonzero(possible & has_gap)),
            np.count_nonzero(is_new[:, weights > 0], axis=1),
            float(weights[possible].sum()),
            float(weights[possible] @ logliks[possible]),
            float(weights[possible] @ pseudo[possible]),
        )
        return tally, np.where(answers, logliks, np.nan)


def _score(model: draws.GivenAnswers, with_records: bool, part: int, batches: Iterator[Rows]) -> _Scored:
    scorer, total = _Scorer(model, part), Tally(0, 0, 0, np.zeros(1, int), 0.0, 0.0, 0.0)
    judge, judged = Judge(model, generator(model.seed, part, 1)), []
    for rows in batches:
        tally, logliks = scorer.tally(rows)
        total = Tally(*tasks.add(total, tally))
        if with_records:
            judged.append(judge.judged(rows, logliks))
    return _Scored(total, pa.concat_tables(judged, promote_options="permissive") if judged else None)


def _tally(part: _Scored) -> Tally:
    return part.tally


def _rows(part: _Scored) -> pa.Table:
    return part.rows


def _doubts(fit: Fit, tally: Tally) -> Iterator[Notice]:
    domain, is_tangled = fit.fitted.domain, fit.fitted.is_tangled
    if tally.impossible:
        with_new_labels = [name for name, rows in zip(domain.names, tally.new_labels, strict=True) if rows]
        yield notices.rows_impossible(tally.impossible, with_new_labels)
    if tally.with_gaps and (domain.complete or is_tangled):
        yield notices.rows_with_gaps(tally.with_gaps, is_tangled)
    if not fit.converged:
        yield notices.score_not_converged()


def score(fit: Fit, submit: Submit, seed: int, doubts: Sequence[Notice], records: Template | None = None) -> Score:
    """With `records`, the rows come back in that form, each with its most suspect answer."""
    total = draws.total_of(fit.fitted, seed)
    model = draws.GivenAnswers(fit.fitted, with_gaps(fit.fitted.domain), seed, total.log)
    parts = submit(partial(_score, model, records is not None))
    tallies = tasks.gather([tasks.submit(_tally, part) for part in parts])
    tally = Tally(*reduce(tasks.add, tallies)) if parts else None
    if tally is None or not tally.rows:
        raise InputError("score: `data` has no rows. Check the file.")
    summary = {
        "rows": tally.rows,
        "impossible": tally.impossible,
        "mean_loglik": tally.loglik / tally.weight if tally.weight else None,
        "mean_loglik_se": total.se,
        "mean_pseudo_loglik": tally.pseudo_loglik / tally.weight if tally.weight else None,
    }
    result = Score(summary=summary, notices=(*doubts, *total.notices, *_doubts(fit, tally)))
    if records is None:
        return result
    rows = [tasks.submit(_rows, part) for part, own in zip(parts, tallies, strict=True) if own.rows]
    return replace(result, frames=ranked(model.domain, rows), datasets={"records": Dataset(rows, records)})
