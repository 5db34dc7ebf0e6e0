"""When a term belongs in the model, and which of two moves is the better."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, count
from statistics import fmean

from scipy import special

from hugetab.selection import limits
from hugetab.selection.space import Move
from hugetab.surveys.effects import Effect
from hugetab.surveys.rao_scott import critical_value, p_value
from hugetab.tables.domain import Scope

Merit = tuple[float, ...]  # larger is better


@dataclass(frozen=True)
class Criterion:
    kind: str
    total: float  # the effective sample size
    effect: float  # the design effect
    alpha: float
    by_pair: Mapping[Scope, Effect] = field(default_factory=dict)  # of a survey, or of imputed copies
    surcharge: float = 0.0  # on each term's price, in the criterion, for its being picked from very many

    def effect_on(self, term: Scope) -> Effect:
        """A term of three or more variables takes the mean of its pairs'."""
        if len(term) == 2 or not self.by_pair:
            return self.by_pair.get(term) or Effect(self.effect)
        means, spreads, dfs = zip(*map(self.effect_on, combinations(term, 2)), strict=True)
        return Effect(fmean(means), fmean(spreads), min(dfs))

    def _price(self, df: float) -> float:
        return self.penalty / self.effect * df + self.surcharge

    def charge(self, term: Scope, df: float) -> float:
        """What a term's statistic must exceed: by chance it does so as rarely as it would in a simple sample."""
        simple = float(special.chdtri(df, self.alpha)) if self.kind == "test" else self._price(df)
        return critical_value(simple, df, self.effect_on(term)) if self.by_pair and df else self.effect * simple

    @property
    def is_penalised(self) -> bool:
        """Whether it is one number for each model, which every move lowers."""
        return self.kind in ("aic", "bic")

    @property
    def key(self) -> str:
        """Of the fit's summary: the number that is shown along the path."""
        return "aic" if self.kind == "aic" else "bic"

    @property
    def penalty(self) -> float:
        """For each parameter, on the scale of the likelihood-ratio statistic."""
        return self.effect * (2.0 if self.kind == "aic" else math.log(self.total))

    def value(self, loglik: float, parameters: int) -> float:
        return (-2 * loglik + self.penalty * parameters) / self.effect

    def threshold(self, move: Move, df: int, noise: float = 0.0) -> float:
        """The statistic above which a term belongs in the model.

        Thinning or draws multiply its variance by 1 + `noise`. It must then pay for what they add on average, and be
        passed by chance as seldom as the price of one parameter is.
        """
        if self.kind == "gradient":
            return -move.sign * math.inf
        if not df:  # the model is the same, so any statistic is the error of a fit on the boundary
            return math.inf if move.sign > 0 or self.kind == "test" else 0.0
        if not noise:
            return self.charge(move.term, df)
        by_chance = float(special.chdtri(df, special.chdtrc(1, self._price(1))))
        return max(self.charge(move.term, df) + noise * df, (self.effect + noise) * by_chance)

    def chance_edges(self, levels: Sequence[int]) -> float:
        """The edges that would pay for their two-way terms if variables with these levels were all independent."""
        kinds = Counter(used - 1 for used in levels if used > 1)
        return sum(
            many * (more - (df == other)) / 2 * float(special.chdtrc(df * other, self._price(df * other)))
            for df, many in kinds.items()
            for other, more in kinds.items()
        )

    def wary_of_chance(self, levels: Sequence[int]) -> "Criterion":
        """With the least surcharge at which chance gives few edges for each variable (Chen and Chen, 2008)."""
        most = limits.NOTABLE_CHANCE * max(len(levels), 100)
        criteria = (replace(self, surcharge=halves / 2) for halves in count())
        return next(criterion for criterion in criteria if criterion.chance_edges(levels) <= most)

    def merit(self, move: Move, statistic: float, df: int) -> Merit | None:
        """None if the move is not to be made."""
        if self.kind == "gradient":
            return (move.sign * statistic / max(df, 1) * self.effect / self.effect_on(move.term).mean,)
        gain = move.sign * (statistic - self.threshold(move, df))
        if gain <= 1e-9:
            return None
        if self.kind == "test":  # drops first, the largest p-value first; then additions, the smallest first
            tail = p_value(statistic, df, self.effect_on(move.term)) if df else 1.0
            return -move.sign, -move.sign * tail, gain
        return (round(gain * self.effect / self.effect_on(move.term).mean, 8),)
