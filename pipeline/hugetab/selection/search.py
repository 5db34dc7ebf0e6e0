"""A whole search: select a model, fit it, and report the path and how stable the edges are."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pandas as pd

from hugetab import journal
from hugetab.fitting.fit import fit_problem
from hugetab.fitting.inference.freedom import Freedom
from hugetab.fitting.problem import Problem
from hugetab.fitting.result import Fit
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.notices import distinct
from hugetab.selection import notices
from hugetab.selection.criterion import Criterion
from hugetab.selection.entropies import Entropies
from hugetab.selection.final_fit import with_final_engine
from hugetab.selection.loop import NO_MOVE_LEFT
from hugetab.selection.options import SearchOptions
from hugetab.selection.result import Search
from hugetab.selection.scorers.gaps import observed_loglik
from hugetab.selection.scorers.refits import Likelihoods
from hugetab.selection.select import criterion_of, select, without_priors
from hugetab.selection.selected import Selected
from hugetab.selection.trace import Anchors, moves_of, path_frame, smoothed_path
from hugetab.tables.domain import Domain
from hugetab.tables.gaps import without_blanks
from hugetab.tables.sampling import resample
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")


def _on_resample(
    options: SearchOptions, known: list[Factor], criterion: Criterion, table: Table, number: int
) -> Selected:
    selected = select(resample(table, options.seed or 0, number), options, known, criterion)
    return Selected(selected.model, selected.scoring, facts=selected.facts)


def _edge_shares(domain: Domain, searches: Sequence[Selected], chosen: Model) -> pd.DataFrame:
    counts = Counter(dict.fromkeys(chosen.edges, 0))
    counts.update(edge for selected in searches for edge in selected.model.edges)
    rows = [(*domain.named(edge), count / len(searches), edge in chosen) for edge, count in counts.most_common()]
    return pd.DataFrame(rows, columns=["from", "to", "share", "chosen"])


@dataclass(frozen=True)
class _Ending:
    """The fits that follow the selection of a model."""

    table: Table
    options: SearchOptions
    known: list[Factor]
    criterion: Criterion
    selected: Selected

    def fit(self, selected: Selected) -> Fit:
        problem = Problem(self.table, selected.model, self.options.model_copy(update={"bootstrap": 0}), self.known)
        is_warm_usable = selected.scoring == "structural EM" or not problem.has_gaps
        problem = replace(with_final_engine(problem), operations=selected.fit_operations, strengths=selected.strengths)
        return fit_problem(problem, warm=selected.warm if is_warm_usable else None)

    def greatest_loglik(self, model: Model) -> float | None:
        """With no prior; None if the model is too tangled."""
        problem = Problem(self.table, model, without_priors(self.options), self.known)
        if self.table.domain.complete:
            return Likelihoods(problem, Entropies(self.table)).of(model)
        return observed_loglik(problem, without_blanks(self.table), model)

    @cached_property
    def held_loglik(self) -> float | None:
        """Of the start, if an approximate scorer went on from it; exact moves cannot have lost anything."""
        held = self.selected.held
        return None if held is None or self.selected.scoring == "exact" else self.greatest_loglik(held.model)

    def fit_or_fall_back(self) -> tuple[Selected, Fit]:
        """The model that was selected, unless its fit fails or shows it to be worse than the start."""
        selected, held, key = self.selected, self.selected.held, self.criterion.key
        fit = self.fit(selected)
        is_comparable = self.criterion.is_penalised and not (self.options.asks_for_recipe or self.options.smooth)
        if held is None or held.model == selected.model or not is_comparable:
            return selected, fit
        if fit.converged:
            problem = fit.problem("search")
            parameters = Freedom(problem.basis, problem.known).of(held.model)
            if self.held_loglik is None or fit.summary[key] <= self.criterion.value(self.held_loglik, parameters):
                return selected, fit
        with journal.keeping(journal.section("start")):
            held_fit = self.fit(held)
        is_no_better = fit.converged and fit.summary[key] <= held_fit.summary[key]
        if is_no_better or not held_fit.converged:
            return selected, fit
        gave_way = notices.back_to_start(len(selected.model.edges), key, fit.converged)
        return replace(held, facts=selected.facts, notices=[*selected.notices, gave_way]), held_fit

    def path(self, selected: Selected, fit: Fit) -> pd.DataFrame:
        if selected.strengths.variances:
            return smoothed_path(selected, fit, self.table, self.criterion)
        has_priors = self.options != without_priors(self.options)
        anchors = Anchors(self.held_loglik, self.greatest_loglik(selected.model) if has_priors else fit.loglik)
        return path_frame(selected, anchors, fit, self.table, self.criterion)


def search(table: Table, options: SearchOptions, known: list[Factor]) -> Search:
    """`known` are the structural zeros and the offset."""
    criterion, domain, frames = criterion_of(table, options), table.domain, {}
    of_one_copy = criterion_of(table.copies[0], options) if table.copies else criterion
    copies = table.each_copy(partial(select, options=options, known=known, criterion=of_one_copy), "copy")
    selected = select(table, options, known, criterion)
    log.info("The search chose %d edges", len(selected.model.edges))
    ending = _Ending(table, options, known, criterion, selected)
    selected, fit = ending.fit_or_fall_back()
    doubts, resamples = [*selected.notices, *fit.notices], []
    if copies:
        frames["edge_shares"] = _edge_shares(domain, copies, selected.model)
    if options.bootstrap:
        log.info("Searching %d bootstrap samples", options.bootstrap)
        source = table.copies[0] if table.copies else table
        resamples = source.each(partial(_on_resample, options, known, criterion), range(options.bootstrap), "bootstrap")
        frames["edge_stability"] = _edge_shares(domain, resamples, selected.model)
    if stopped := sum(other.facts["stopped_by"] != NO_MOVE_LEFT for other in [*copies, *resamples]):
        doubts.append(notices.repeats_stopped(stopped))
    if options.method == "stepwise":
        frames["path"] = ending.path(selected, fit)
    facts = {"method": options.method, "criterion": options.criterion, "scoring": selected.scoring}
    return Search(
        summary={**fit.summary, **facts, **selected.facts, "moves": moves_of(selected, domain, frames.get("path"))},
        frames={**fit.frames, **selected.frames, **frames},
        notices=distinct(doubts),
        table=table,
        fitted=fit.fitted,
        stored_covariance=fit.stored_covariance,
        pooled_covariance=fit.pooled_covariance,
        drawn_errors=fit.drawn_errors,
    )
