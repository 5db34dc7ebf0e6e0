"""A stepwise search's moves, as the result shows them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.factor import independence_loglik
from hugetab.plain import Json
from hugetab.selection.criterion import Criterion
from hugetab.selection.selected import Selected
from hugetab.tables.domain import Domain
from hugetab.tables.table import Table


class Anchors(NamedTuple):
    """Greatest log-likelihoods, with no prior, where they are known."""

    held: float | None
    chosen: float | None


def _falls_in_deviance(selected: Selected, anchors: Anchors) -> Array:
    """By each move. What approximate statistics missed between the start and the final fit is shared among them."""
    steps = selected.steps
    falls = np.array([step.move.sign * step.change for step in steps])
    approximate = np.array([0.0 if step.exact else step.change for step in steps])
    if selected.held is None or anchors.held is None or anchors.chosen is None or not approximate.any():
        return falls
    missed = 2 * (anchors.chosen - anchors.held) - falls[selected.held.taken :].sum()
    return falls + missed * approximate / approximate.sum()


def _shrinkage(selected: Selected, anchors: Anchors, falls: Array, fit: Fit) -> float:
    """What priors add to the deviance of the final fit."""
    if anchors.chosen is not None:
        return 2 * (anchors.chosen - fit.loglik)
    if selected.held is None or anchors.held is None:
        return 0.0
    return 2 * (anchors.held - fit.loglik) + float(falls[selected.held.taken :].sum())


def path_frame(selected: Selected, anchors: Anchors, fit: Fit, table: Table, criterion: Criterion) -> pd.DataFrame:
    """A row for the start and one for each move. Levels are those of maximum-likelihood fits."""
    steps, domain = selected.steps, table.domain
    falls = _falls_in_deviance(selected, anchors)
    fallen = np.cumsum([0.0, *falls])
    fallen += _shrinkage(selected, anchors, falls, fit) - fallen[selected.taken]  # below the final fit's deviance
    added = np.cumsum([0.0, *(step.move.sign * float(step.df) for step in steps)])
    added -= added[selected.taken]
    frame = pd.DataFrame({
        "round": [0, *(step.round for step in steps)],
        "action": ["start", *(step.move.action for step in steps)],
        "term": ["", *("*".join(domain.named(step.move.term)) for step in steps)],
        "change": [np.nan, *(step.change for step in steps)],
        "df": [np.nan, *(float(step.df) for step in steps)],
        "deviance": np.maximum((np.nan if fit.deviance is None else fit.deviance) - fallen, 0),
        criterion.key: (fit.summary[criterion.key] or np.nan) + (criterion.penalty * added - fallen) / criterion.effect,
        "chosen": np.arange(len(fallen)) == selected.taken,
    })  # fmt: skip
    if criterion.kind == "gradient" and domain.complete:
        return _with_adjusted_r2(frame, table, fit.free_parameters + added)
    return frame


def smoothed_path(selected: Selected, fit: Fit, table: Table, criterion: Criterion) -> pd.DataFrame:
    """The same for moves that were chosen by their evidence. Only the final fit has a deviance."""
    frame = path_frame(selected, Anchors(None, None), fit, table, criterion)
    frame.loc[~frame["chosen"], ["deviance", criterion.key]] = np.nan
    return frame.assign(
        log_evidence=np.cumsum([0.0, *(step.move.sign * step.change / 2 / criterion.effect for step in selected.steps)])
    )


def _with_adjusted_r2(frame: pd.DataFrame, table: Table, parameters: Array) -> pd.DataFrame:
    """That of Jackson et al.: one less the deviance for each residual df, as a share of independence's."""
    used = [int(np.count_nonzero(counts)) for counts in table.one_way]
    cells = np.prod(used, dtype=float)
    baseline = (
        2 * (table.saturated_loglik - independence_loglik(table.one_way)) / max(cells - 1 - sum(n - 1 for n in used), 1)
    )
    df_residual = cells - 1 - parameters
    adjusted_r2 = 1 - frame["deviance"] / np.maximum(df_residual, 1) / (baseline or 1)
    return frame.assign(parameters=parameters, df_residual=df_residual, adjusted_r2=adjusted_r2)


def moves_of(selected: Selected, domain: Domain, path: pd.DataFrame | None) -> list[dict[str, Json]]:
    moves = [
        {
            "action": step.move.action,
            "term": domain.named(step.move.term),
            "change": step.change,
            "df": step.df,
            "round": step.round,
            "exact": step.exact,
        }
        for step in selected.steps
    ]
    if path is not None and "adjusted_r2" in path:
        return [move | {"adjusted_r2": value} for move, value in zip(moves, path["adjusted_r2"][1:], strict=True)]
    return moves
