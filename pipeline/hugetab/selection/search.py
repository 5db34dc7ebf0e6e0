"""The search step: select a model, fit it, and report the path and how stable the edges are."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hugetab import journal
from hugetab.fitting.freedom import Freedom
from hugetab.fitting.problem import Problem, known_terms
from hugetab.fitting.result import Fit
from hugetab.fitting.survey import design_effect
from hugetab.incomplete.dispatch import fit_problem, has_gaps
from hugetab.incomplete.fit import without_blanks
from hugetab.models.model import Model
from hugetab.options import SearchOptions
from hugetab.selection.entropies import Entropies
from hugetab.selection.final_fit import with_final_engine
from hugetab.selection.loop import NO_MOVE_LEFT
from hugetab.selection.scorers.gaps import observed_loglik
from hugetab.selection.scorers.refits import Likelihoods
from hugetab.selection.select import criterion_of, select, without_priors
from hugetab.selection.selected import Selected
from hugetab.selection.trace import Anchors, moves_of, path_frame
from hugetab.tables.domain import Domain
from hugetab.tables.sampling import resample
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")


def _on_resample(options: SearchOptions, effect: float, table: Table, number: int) -> Selected:
    selected = select(resample(table, options.seed or 0, number), options, effect)
    return Selected(selected.model, selected.scoring, facts=selected.facts)


def _on_copy(options: SearchOptions, effect: float, copy: Table) -> Selected:
    return select(copy, options, effect)


def _edge_shares(domain: Domain, searches: Sequence[Selected], chosen: Model) -> pd.DataFrame:
    counts = Counter(dict.fromkeys(chosen.edges, 0))
    counts.update(edge for selected in searches for edge in selected.model.edges)
    rows = [(*domain.named(edge), count / len(searches), edge in chosen) for edge, count in counts.most_common()]
    return pd.DataFrame(rows, columns=["from", "to", "share", "chosen"])


def _most_typical(searches: Sequence[Selected]) -> Selected:
    """The copy's model that differs from the others' in the fewest edges."""
    graphs = [set(selected.model.edges) for selected in searches]
    return searches[int(np.argmin([sum(len(graph ^ other) for other in graphs) for graph in graphs]))]


def _fit(table: Table, selected: Selected, options: SearchOptions) -> Fit:
    problem = Problem(table, selected.model, options.model_copy(update={"bootstrap": 0}), known_terms(table, options))
    is_usable = selected.scoring == "structural EM" or not has_gaps(table, options)
    problem = replace(with_final_engine(problem), operations=selected.fit_operations)
    return fit_problem(problem, warm=selected.warm if is_usable else None)


def _greatest_loglik(table: Table, model: Model, options: SearchOptions) -> float | None:
    """With no prior; None if the model is too tangled."""
    problem = Problem(table, model, without_priors(options), known_terms(table, options))
    if table.domain.complete:
        return Likelihoods(problem, Entropies(table)).of(model)
    return observed_loglik(problem, without_blanks(table), model)


def _held_loglik(table: Table, selected: Selected, options: SearchOptions) -> float | None:
    """Of the start, if an approximate scorer went on from it; exact moves cannot have lost anything."""
    if selected.held is None or selected.scoring == "exact":
        return None
    return _greatest_loglik(table, selected.held.model, options)


def _anchors(table: Table, selected: Selected, held_loglik: float | None, fit: Fit, options: SearchOptions) -> Anchors:
    has_priors = options != without_priors(options)
    return Anchors(held_loglik, _greatest_loglik(table, selected.model, options) if has_priors else fit.loglik)


def _fit_or_fall_back(
    table: Table, selected: Selected, held_loglik: float | None, options: SearchOptions, effect: float
) -> tuple[Selected, Fit]:
    """The model that was selected, unless its fit fails or shows it to be worse than the start."""
    fit, held, criterion = _fit(table, selected, options), selected.held, criterion_of(table, options, effect)
    if held is None or held.model == selected.model or options.asks_for_recipe or not criterion.is_penalised:
        return selected, fit
    if fit.converged:
        problem = fit.problem("search")
        parameters = Freedom(problem.shape, problem.basis, problem.known).of(held.model)
        if held_loglik is None or fit.summary[criterion.key] <= criterion.value(held_loglik, parameters):
            return selected, fit
    with journal.keeping(journal.section("start")):
        held_fit = _fit(table, held, options)
    is_no_better = fit.converged and fit.summary[criterion.key] <= held_fit.summary[criterion.key]
    if is_no_better or not held_fit.converged:
        return selected, fit
    fault = f"has a higher {criterion.key.upper()}" if fit.converged else "could not be fitted to convergence"
    warning = (
        f"The search went on to a model of {len(selected.model.edges):,} edges, but that {fault}, so this is the "
        "model that it started from."
    )
    return replace(held, facts=selected.facts, warnings=[*selected.warnings, warning]), held_fit


def search(table: Table, options: SearchOptions) -> Fit:
    effect, domain, frames = design_effect(table), table.domain, {}
    copies = table.each_copy(partial(_on_copy, options, effect), "copy")
    selected = _most_typical(copies) if copies else select(table, options, effect)
    log.info("The search chose %d edges", len(selected.model.edges))
    held_loglik = _held_loglik(table, selected, options)
    selected, fit = _fit_or_fall_back(table, selected, held_loglik, options, effect)
    warnings, resamples = [*selected.warnings, *fit.warnings], []
    if copies:
        frames["edge_shares"] = _edge_shares(domain, copies, selected.model)
    if options.bootstrap:
        log.info("Searching %d bootstrap samples", options.bootstrap)
        source = table.copies[0] if table.copies else table
        resamples = source.each(partial(_on_resample, options, effect), range(options.bootstrap), "bootstrap")
        frames["edge_stability"] = _edge_shares(domain, resamples, selected.model)
    if stopped := sum(other.facts["stopped_by"] != NO_MOVE_LEFT for other in [*copies, *resamples]):
        warnings.append(
            f"{stopped:,} of the searches of copies or resamples were stopped early, so the edges' shares may be too "
            "low. Raise max_seconds, which each of them has in full."
        )
    if options.method == "stepwise":
        anchors = _anchors(table, selected, held_loglik, fit, options)
        frames["path"] = path_frame(selected, anchors, fit, table, criterion_of(table, options, effect))
    facts = {"method": options.method, "criterion": options.criterion, "scoring": selected.scoring}
    return replace(
        fit,
        kind="search",
        summary={**fit.summary, **facts, **selected.facts, "moves": moves_of(selected, domain, frames.get("path"))},
        frames={**fit.frames, **selected.frames, **frames},
        warnings=tuple(dict.fromkeys(warnings)),
        table=table,
    )
