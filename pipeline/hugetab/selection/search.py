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
from hugetab.models import graph as graphs
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.notices import distinct
from hugetab.selection import limits, notices
from hugetab.selection.absent import Absent, absent_pairs
from hugetab.selection.criterion import Criterion
from hugetab.selection.entropies import Entropies
from hugetab.selection.final_fit import with_final_engine
from hugetab.selection.loop import NO_MOVE_LEFT
from hugetab.selection.options import SearchOptions
from hugetab.selection.path import Step, after
from hugetab.selection.plan import admits_absent_pairs
from hugetab.selection.result import Search
from hugetab.selection.scorers.gaps import observed_loglik
from hugetab.selection.scorers.refits import Likelihoods
from hugetab.selection.scorers.stepwise import Context
from hugetab.selection.select import criterion_of, follow, prepare, select, without_priors
from hugetab.selection.selected import Selected
from hugetab.selection.trace import Anchors, moves_of, path_frame, smoothed_path
from hugetab.tables.domain import Domain, Scope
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


def _independences(fit: Fit, doubted: Sequence[Scope]) -> pd.DataFrame:
    """As if the pairs in doubt were edges."""
    fitted = fit.fitted
    scopes = [*fitted.model.generators, *(factor.scope for factor in fitted.factors), *doubted]
    statements = graphs.independences(graphs.from_scopes(fitted.model.size, scopes), fitted.domain.names)
    return pd.DataFrame(statements, columns=list(graphs.STATEMENT))


@dataclass(frozen=True)
class _Ending:
    """The fits that follow the selection of a model."""

    table: Table
    options: SearchOptions
    known: list[Factor]
    criterion: Criterion
    selected: Selected
    search: Context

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

    def _with_pairs(self, selected: Selected, fit: Fit, paying: Sequence[Step]) -> Selected:
        """With as many as the final fit can hold. Two may each stand in for the other, so a variable gains one."""
        search, model, steps, joined = self.search, selected.model, list[Step](), set[int]()
        cost, number = search.fit_cost(model), max((step.round for step in selected.steps), default=0) + 1
        for step in paying:
            if joined.isdisjoint(step.move.term):
                joined.update(step.move.term)
                steps.append(step._replace(round=number))
        while steps and search.obstacle(cost, search.fit_cost(after(model, steps))):
            steps = steps[: len(steps) // 2]
        moves = selected.steps + steps
        return replace(selected, model=after(model, steps), steps=moves, taken=len(moves), warm=fit.fitted.effects)

    def test_absent_pairs(self, selected: Selected, fit: Fit) -> tuple[Selected, Fit, Absent]:
        """Those that clearly pay come in if they may, and if the next fit bears them out."""
        key, absent = self.criterion.key, absent_pairs(self.search, fit, selected.has_tried_pairs)
        may_come = admits_absent_pairs(self.options) and self.search.budget.stopped_by == NO_MOVE_LEFT
        for number in range(limits.MOST_LAST_FITS if may_come and self.table.domain.complete else 0):
            larger = self._with_pairs(selected, fit, absent.paying) if absent.paying else selected
            if larger.model == selected.model:
                break
            log.info("%d absent pair(s) would improve the fit, and come in", larger.taken - selected.taken)
            with journal.keeping(journal.section(f"pairs-{number}")):
                larger_fit = self.fit(larger)
            if fit.converged and not larger_fit.converged:
                break
            if larger_fit.summary[key] >= fit.summary[key] and not self.options.smooth:
                refuted = {step.move for step in larger.steps[selected.taken :]}
                absent = absent._replace(paying=[step for step in absent.paying if step.move not in refuted])
                continue
            selected, fit = larger, larger_fit
            absent = absent_pairs(self.search, fit, selected.has_tried_pairs)
        return selected, fit, absent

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
    context, plan = prepare(table, options, known, criterion)
    selected = follow(table, options, context, plan)
    log.info("The search chose %d edges", len(selected.model.edges))
    ending = _Ending(table, options, known, criterion, selected, context)
    selected, fit, absent = ending.test_absent_pairs(*ending.fit_or_fall_back())
    doubts, resamples = [*selected.notices, *fit.notices], []
    if paying := [step.move.term for step in absent.paying]:
        doubts.append(notices.pairs_left_out(notices.named(domain, paying), criterion.key))
    if absent.untested:
        doubts.append(notices.pairs_untested(notices.named(domain, absent.untested)))
    if paying or absent.untested:
        frames["independences"] = _independences(fit, [*paying, *absent.untested])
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
        stored_errors=fit.stored_errors,
        pooled_covariance=fit.pooled_covariance,
    )
