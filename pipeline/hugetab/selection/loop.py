"""The one loop of every search: propose candidates, pay for them, score them, take the best, and save."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from hugetab import journal
from hugetab.plain import Json
from hugetab.selection import limits
from hugetab.wording import duration

log = logging.getLogger("hugetab")
NO_MOVE_LEFT, WORK_BUDGET, MAX_SECONDS = "no move left", "work budget", "max_seconds"
Job = TypeVar("Job")
Candidate = TypeVar("Candidate")
Scores = TypeVar("Scores")


class Scorer(Protocol[Candidate, Scores]):
    name: str
    activity: str  # what it does, for a line of progress

    def propose(self) -> Sequence[Candidate]:
        """The next round's candidates; none once the search is over. It must leave `state` as it is."""

    def cost(self, candidates: Sequence[Candidate], /) -> float:
        """The operations that scoring them is expected to take. It depends on neither the cluster nor the clock."""

    def score(self, candidates: Sequence[Candidate], /) -> Scores:
        """The work, which is done on the cluster."""

    def take(self, scores: Scores, /) -> None: ...

    def standing(self) -> str:
        """The criterion and the edges so far, in words."""

    def state(self) -> Json:
        """All that later rounds depend on, as JSON can hold it."""

    def restore(self, state: Json) -> None: ...


@dataclass
class Budget:
    """An operation is about a nanosecond of one core. With `seconds`, the clock is the only bound."""

    operations: float = math.inf
    seconds: float | None = None
    spent: float = 0.0
    reserved: float = 0.0  # for the final fit of the model so far
    stopped_by: str = NO_MOVE_LEFT
    began: float = field(default_factory=time.monotonic)
    inherited: float = 0.0  # of what is spent: by an earlier run that this one goes on from

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    @property
    def time_left(self) -> float:
        """In operations. Compiling can make the first rounds slow, so a rate below the usual one is not believed."""
        if self.seconds is None:
            return math.inf
        rate = max((self.spent - self.inherited) / max(self.elapsed, 1.0), limits.OPERATIONS_A_SECOND)
        return max(self.seconds - self.elapsed, 0.0) * rate

    def pay(self, operations: float) -> bool:
        """False, with nothing spent, if the search must stop instead."""
        if self.spent + operations > self.operations:
            self.stopped_by = WORK_BUDGET
        elif operations + self.reserved > self.time_left:
            self.stopped_by = MAX_SECONDS
        else:
            self.spent += operations
            return True
        return False

    def seconds_left(self, last_round: float, next_round: float) -> float:
        """As if later rounds shrank in cost as the last did, and then came the final fit."""
        rate = max((self.spent - next_round - self.inherited) / max(self.elapsed, 1e-3), limits.OPERATIONS_A_SECOND)
        shrinkage = min(next_round / max(last_round, 1.0), 0.8)
        return (next_round / (1 - shrinkage) + self.reserved) / rate


def run(scorer: Scorer[Candidate, Scores], budget: Budget, is_quiet: bool = False) -> None:
    """A round is saved once the next one is paid for, so that a rerun is charged the same as an unbroken one."""
    entry, told, rounds = f"search-{scorer.name}", time.monotonic(), 0

    def paid_for(candidates: Sequence[Candidate]) -> Sequence[Candidate]:
        return candidates if candidates and budget.pay(scorer.cost(candidates)) else ()

    if saved := journal.recall(entry):
        scorer.restore(saved["state"])
        rounds, budget.stopped_by, budget.reserved = saved["rounds"], saved["stopped_by"], saved["reserved"]
        budget.spent = budget.inherited = saved["spent"]
        candidates = () if saved["is_over"] else scorer.propose()
    else:
        candidates = paid_for(scorer.propose())
    while candidates:
        last_round, spent = scorer.cost(candidates), budget.spent
        scorer.take(scorer.score(candidates))
        rounds += 1
        candidates = paid_for(scorer.propose())
        if journal.current() is not None:
            account = {"spent": budget.spent, "reserved": budget.reserved, "stopped_by": budget.stopped_by}
            journal.record(entry, {"rounds": rounds, "is_over": not candidates, **account, "state": scorer.state()})
        if not is_quiet and (not candidates or time.monotonic() - told > limits.QUIET_SECONDS):
            left = budget.seconds_left(last_round, budget.spent - spent)
            ahead = f"; about {duration(left)} to go" if candidates else ""
            log.info("Search, %s, round %d: %s%s", scorer.activity, rounds, scorer.standing(), ahead)
            told = time.monotonic()


def task_groups(costs: Mapping[Job, float]) -> list[list[Job]]:
    """A round's jobs, dealt into tasks of about equal cost."""
    order = sorted(costs, key=costs.__getitem__, reverse=True)
    count = min(limits.TASKS, len(order), 1 + int(sum(costs.values()) / limits.TASK_WORK))
    return [order[k::count] for k in range(count)]
