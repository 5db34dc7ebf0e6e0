"""The moves that a stepwise search has taken."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from itertools import groupby
from typing import NamedTuple

from hugetab.models.model import Model
from hugetab.plain import Json
from hugetab.selection.criterion import Criterion
from hugetab.selection.space import Move


class Step(NamedTuple):
    move: Move
    change: float  # the likelihood-ratio statistic
    df: float  # whole, unless it is a smoothed term's effective parameters
    round: int = 0
    exact: bool = True

    def gain(self, criterion: Criterion) -> float:
        """The fall in AIC or BIC."""
        return self.move.sign * (self.change - criterion.penalty * self.df) / criterion.effect


def after(model: Model, steps: Iterable[Step]) -> Model:
    for action, run in groupby((step.move for step in steps), key=lambda move: move.action):
        if action == "add":  # at once, since each new model sorts all its generators
            model = model.add(scope for move in run for scope in move.generators)
        else:
            model = reduce(Model.drop, (move.term for move in run), model)
    return model


@dataclass
class Path:
    start: Model
    steps: list[Step] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.model = after(self.start, self.steps)

    @property
    def rounds(self) -> int:
        return self.steps[-1].round if self.steps else 0

    def take_round(self, steps: Iterable[Step], reached: Model) -> None:
        number = self.rounds + 1
        self.steps += [step._replace(round=number) for step in steps]
        self.model = reached

    def restore(self, saved: list[Json]) -> None:
        self.steps = [Step(Move.from_json(move), *facts) for move, *facts in saved]
        self.model = after(self.start, self.steps)
