"""Which sums of unknowns a set of linear equations determines, by exact sparse Gauss-Jordan elimination."""

from collections import defaultdict
from collections.abc import Mapping, Set

PRIME = 2**31 - 1  # arithmetic is modulo this, so that no rounding decides what is zero
Sum = dict[int, int]  # a coefficient for each of some unknowns


class Equations:
    """Homogeneous, and kept in reduced row echelon form. Each is solved for its lowest unknown."""

    def __init__(self) -> None:
        self.solved: dict[int, Sum] = {}  # in terms of the free unknowns
        self.users: defaultdict[int, set[int]] = defaultdict(set)  # of each free unknown, among the solved

    def reduced(self, terms: Mapping[int, int]) -> Sum:
        """The same sum in terms of the free unknowns. It is empty if the equations determine the sum."""
        total: defaultdict[int, int] = defaultdict(int)
        for unknown, factor in terms.items():
            for free, coefficient in self.solved.get(unknown, {unknown: 1}).items():
                total[free] += factor * coefficient
        return {free: rest for free, coefficient in total.items() if (rest := coefficient % PRIME)}

    def add(self, terms: Mapping[int, int]) -> None:
        """Set the sum to zero."""
        row = self.reduced(terms)
        if not row:
            return
        pivot = min(row)
        scale = pow(-row.pop(pivot), -1, PRIME)
        solution = {free: coefficient * scale % PRIME for free, coefficient in row.items()}
        for user in self.users.pop(pivot, ()):
            self._substitute(user, pivot, solution)
        self.solved[pivot] = solution
        for free in solution:
            self.users[free].add(pivot)

    def _substitute(self, user: int, pivot: int, solution: Sum) -> None:
        row = self.solved[user]
        factor = row.pop(pivot)
        for free, coefficient in solution.items():
            if updated := (row.get(free, 0) + factor * coefficient) % PRIME:
                row[free] = updated
                self.users[free].add(user)
            else:
                del row[free]
                self.users[free].discard(user)

    def would_determine(self, unknown: int, others: Set[int]) -> bool:
        """Whether fixing this unknown would fix one of the others, which it does if the two are proportional."""
        row = self.reduced({unknown: 1})
        if not row:
            return False
        first = next(iter(row))
        if len(row) == 1 and first in others:
            return True
        rivals = (self.solved[user] for user in self.users[first] if user in others)
        return any(
            rival.keys() == row.keys()
            and all((rival[k] * row[first] - row[k] * rival[first]) % PRIME == 0 for k in row)
            for rival in rivals
        )
