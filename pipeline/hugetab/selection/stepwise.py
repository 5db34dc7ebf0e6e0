"""The stepwise search, for any scorer that gives exact likelihood-ratio statistics."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

from scipy import special

from hugetab import journal
from hugetab.models.model import Model
from hugetab.selection.space import Move, Space

log = logging.getLogger("hugetab")


class Scorer(Protocol):
    def changes(self, model: Model, moves: Sequence[Move], needed: Sequence[float]) -> list[float | None]:
        """Each move's statistic, or None if it is out of reach. One on the losing side of `needed` may be rough."""

    def df(self, model: Model, move: Move) -> int | None:
        """The move's degrees of freedom, corrected for zeros, if that can be had."""


@runtime_checkable
class Learner(Protocol):
    """A scorer whose earlier rounds affect which moves it troubles to score."""

    def state(self) -> Any: ...

    def restore(self, state: Any) -> None: ...


class Step(NamedTuple):
    move: Move
    change: float
    df: int
    round: int
    exact: bool = True


@dataclass
class Path:
    start: Model
    steps: list[Step] = field(default_factory=list)
    unscored: int = 0  # candidates of the last round that were too tangled to fit

    def __post_init__(self) -> None:
        self.model = self.after(len(self.steps))

    def after(self, steps: int) -> Model:
        model = self.start
        for step in self.steps[:steps]:
            model = step.move.apply(model)
        return model

    @property
    def rounds(self) -> int:
        return self.steps[-1].round if self.steps else 0

    def take(self, step: Step) -> None:
        self.steps.append(step)
        self.model = step.move.apply(self.model)

    def resume(self, stage: str) -> dict[str, Any]:
        """Go on from the last round that this stage saved, and return whatever else it saved."""
        saved = journal.recall(stage) or {"steps": []}
        for move, *facts in saved["steps"][len(self.steps) :]:
            self.take(Step(Move.from_json(move), *facts))
        return dict(saved)

    def save(self, stage: str, **more: Any) -> None:
        journal.record(stage, {"steps": self.steps, **more})


@dataclass(frozen=True)
class Criterion:
    kind: str
    total: float  # the effective sample size
    effect: float
    alpha: float

    @property
    def penalty(self) -> float:
        """For each parameter, on the scale of the likelihood-ratio statistic."""
        return self.effect * (2.0 if self.kind == "aic" else math.log(self.total))

    def needed(self, move: Move, df: int) -> float:
        """The statistic above which a term belongs in the model."""
        if self.kind == "gradient":
            return -math.inf if move.action == "add" else math.inf
        if self.kind == "test":
            return self.effect * float(special.chdtri(df, self.alpha)) if df else math.inf
        return self.penalty * df

    def merit(self, move: Move, change: float, df: int) -> tuple[float, ...] | None:
        """Larger is better; None if the move is not to be made."""
        sign = 1 if move.action == "add" else -1
        if self.kind == "gradient":
            return (sign * change / max(df, 1),)
        if (gain := sign * (change - self.needed(move, df))) <= 1e-9:
            return None
        if self.kind == "test":  # drops first, the largest p-value first; then additions, the smallest first
            return -sign, -sign * (float(special.chdtrc(df, change / self.effect)) if df else 1.0), gain
        return (round(gain, 8),)


def _rank(
    path: Path, moves: Sequence[Move], space: Space, scorer: Scorer, criterion: Criterion
) -> list[tuple[tuple[float, ...], Step]]:
    dfs = [space.parameters(move) for move in moves]
    if criterion.kind == "test":
        dfs = [
            df if (found := scorer.df(path.model, move)) is None else found for move, df in zip(moves, dfs, strict=True)
        ]
    changes = scorer.changes(
        path.model, moves, [criterion.needed(move, df) for move, df in zip(moves, dfs, strict=True)]
    )
    path.unscored += changes.count(None)
    ranked = [
        (merit, Step(move, change, df, 0))
        for move, change, df in zip(moves, changes, dfs, strict=True)
        if change is not None and (merit := criterion.merit(move, change, df)) is not None
    ]
    return sorted(ranked, key=lambda entry: entry[0], reverse=True)


def climb(
    path: Path, space: Space, scorer: Scorer, criterion: Criterion, batch: int, stage: str, share: float = 0.0
) -> None:
    """Take up to `batch` moves a round, each of at least `share` of the best merit and checked again when its turn
    comes."""
    learnt = path.resume(stage).get("learnt")
    if learnt and isinstance(scorer, Learner):
        scorer.restore(learnt)
    visited = {path.after(steps) for steps in range(len(path.steps) + 1)} if criterion.kind == "test" else set()
    while True:
        path.unscored, taken, number = 0, 0, path.rounds + 1
        ranked = _rank(path, space.moves(path.model), space, scorer, criterion)
        unscored = path.unscored
        for merit, step in ranked:
            if taken == batch or (taken and share and merit[-1] < share * ranked[0][0][-1]):
                break
            if taken:
                still = space.move(path.model, step.move.action, step.move.term) == step.move
                if not (again := _rank(path, [step.move], space, scorer, criterion) if still else []):
                    continue
                step = again[0][1]
            if criterion.kind == "test":  # tests in both directions can go round in a circle
                if step.move.apply(path.model) in visited:
                    continue
                visited.add(step.move.apply(path.model))
            path.take(step._replace(round=number))
            taken += 1
        path.unscored = unscored
        if not taken:
            return
        path.save(
            stage, learnt=scorer.state() if isinstance(scorer, Learner) and journal.current() is not None else None
        )
        if taken > 1 or number % 25 == 0:
            log.info("Search round %d: %d edges", number, len(path.model.edges))
