"""The search step: select a model, refit it by the best engine, and report the path and how stable the edges are."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hugetab.fitting import engines
from hugetab.fitting.problem import Problem
from hugetab.fitting.result import Fit
from hugetab.fitting.survey import design_effect
from hugetab.incomplete.dispatch import fit_model, has_gaps
from hugetab.models.model import Model
from hugetab.options import SearchOptions
from hugetab.selection.select import Found, select, space_of
from hugetab.tables.domain import Domain
from hugetab.tables.sampling import resample
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")
SAMPLED_VARIABLES = 100  # beyond this, a pseudo-likelihood search ends in a pseudo-likelihood fit if it cannot be exact


def _on_resample(options: SearchOptions, effect: float, table: Table, number: int) -> Model:
    return select(resample(table, options.seed or 0, number), options, effect).model


def _on_copy(options: SearchOptions, effect: float, copy: Table) -> Found:
    return select(copy, options, effect)


def _edge_shares(domain: Domain, models: Sequence[Model], chosen: Model) -> pd.DataFrame:
    counts = Counter(dict.fromkeys(chosen.edges, 0))
    counts.update(edge for model in models for edge in model.edges)
    rows = [(*domain.named(edge), count / len(models), edge in chosen) for edge, count in counts.most_common()]
    return pd.DataFrame(rows, columns=["from", "to", "share", "chosen"])


def _most_typical(found: Sequence[Found]) -> Found:
    """The copy's model that differs from the others' in the fewest edges."""
    edges = [set(own.model.edges) for own in found]
    return found[int(np.argmin([sum(len(own ^ other) for other in edges) for own in edges]))]


def _path(found: Found, fit: Fit, table: Table, options: SearchOptions, effect: float) -> pd.DataFrame:
    """A row for the start and one for each move. Levels are anchored at the final fit."""
    steps, domain = found.steps, table.domain
    signs = np.array([1 if step.move.action == "add" else -1 for step in steps])
    gained = np.cumsum([0.0, *(signs * [step.change for step in steps])])
    added = np.cumsum([0.0, *(signs * [float(step.df) for step in steps])])
    gained, added = gained - gained[found.taken], added - added[found.taken]
    key, cost = ("aic", 2.0) if options.criterion == "aic" else ("bic", np.log(fit.fitted.total / effect))
    frame = pd.DataFrame({
        "round": [0, *(step.round for step in steps)],
        "action": ["start", *(step.move.action for step in steps)],
        "term": ["", *("*".join(domain.named(step.move.term)) for step in steps)],
        "change": [np.nan, *(step.change for step in steps)],
        "df": [np.nan, *(float(step.df) for step in steps)],
        "deviance": np.maximum((np.nan if fit.deviance is None else fit.deviance) - gained, 0),
        key: (fit.summary[key] or np.nan) - gained / effect + cost * added,
        "chosen": np.arange(len(gained)) == found.taken,
    })  # fmt: skip
    if options.criterion == "gradient" and domain.complete:
        used = [int(np.count_nonzero(counts)) for counts in table.one_way]
        cells, parameters = np.prod(used, dtype=float), found.model.parameters(used) + added
        independence = sum(float(n[n > 0] @ np.log(n[n > 0] / table.total)) for n in table.one_way)
        noise = 2 * (table.saturated_loglik - independence) / max(cells - 1 - sum(n - 1 for n in used), 1)
        left = cells - 1 - parameters
        frame = frame.assign(
            parameters=parameters,
            df_residual=left,
            adjusted_r2=1 - frame["deviance"] / np.maximum(left, 1) / (noise or 1),
        )
    return frame


def search(table: Table, options: SearchOptions) -> Fit:
    effect, domain, frames = design_effect(table), table.domain, {}
    models = space_of(table, options).kind
    if table.copies:
        each = table.each_copy(partial(_on_copy, options, effect), "copy")
        found = _most_typical(each)
        frames["edge_shares"] = _edge_shares(domain, [own.model for own in each], found.model)
    else:
        found = select(table, options, effect)
    log.info("The search chose %d edges", len(found.model.edges))
    final = options.model_copy(update={"bootstrap": 0})
    wide = len(domain) > SAMPLED_VARIABLES and "pseudo" in found.scoring and options.engine == "auto"
    if wide and engines.choose(Problem(table, found.model, final, [])).engine == "sampled":
        final = final.model_copy(update={"engine": "pseudo"})
    usable = found.scoring == "structural EM" or not has_gaps(table, options)
    fit = fit_model(table, found.model, final, warm=found.warm if usable else None)
    if options.bootstrap:
        log.info("Searching %d bootstrap samples", options.bootstrap)
        source = table.copies[0] if table.copies else table
        frames["edge_stability"] = _edge_shares(
            domain,
            source.each(partial(_on_resample, options, effect), range(options.bootstrap), "bootstrap"),
            found.model,
        )
    moves = [
        {
            "action": step.move.action,
            "term": domain.named(step.move.term),
            "change": step.change,
            "df": step.df,
            "round": step.round,
            "exact": step.exact,
        }
        for step in found.steps
    ]
    if options.method == "stepwise":
        frames["path"] = _path(found, fit, table, options, effect)
        if "adjusted_r2" in frames["path"]:
            moves = [
                move | {"adjusted_r2": value}
                for move, value in zip(moves, frames["path"]["adjusted_r2"][1:], strict=True)
            ]
    facts = {
        "method": options.method,
        "models": models,
        "criterion": options.criterion,
        "scoring": found.scoring,
        "moves": moves,
    }
    warnings = tuple(dict.fromkeys([*found.warnings, *fit.warnings]))
    frames = {**fit.frames, **found.frames, **frames}
    return replace(
        fit,
        kind="search",
        summary={**fit.summary, **facts, **found.facts},
        frames=frames,
        warnings=warnings,
        table=table,
    )
