"""Monte Carlo maximum likelihood (Geyer and Thompson, 1992), in rounds.

A round draws from the model on trial. Those draws are fresh, so they first serve to check it. If it falls short, they
join the sample, and a damped Newton fit to that gives the next model to try. A trial that is clearly worse than an
earlier one is not stepped from, but its draws are kept: they show the next step where not to put its mass.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from hugetab.fitting.engines.sampled import check
from hugetab.fitting.engines.sampled.check import Shortfall
from hugetab.fitting.engines.sampled.pool import pool
from hugetab.fitting.engines.sampled.progress import (
    GAIN_A_ROUND,
    LEASH,
    LEAST_DAMPING,
    WORST_COEFFICIENT,
    Progress,
    Round,
    affordable_draws,
)
from hugetab.fitting.engines.sampled.reference import is_drawable
from hugetab.fitting.engines.sampled.trial import Information, Setting, Trial
from hugetab.fitting.likelihoods.objective import Added, Penalised, penalise
from hugetab.fitting.likelihoods.sample import SampleLikelihood
from hugetab.fitting.solvers.newton import maximise
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.curvature import Curvature

log = logging.getLogger("hugetab")


@dataclass(frozen=True)
class Verdict:
    trial: Trial
    passed: bool
    shortfall: Shortfall
    worst: float  # standard errors by which a coefficient is off, if that was asked
    likelihood: SampleLikelihood  # of the sample that gave the information
    leash: SparseMatrix
    curvature: Curvature  # of the complete-data likelihood, leashed
    information: Information | None  # only of a trial that is near the maximum, or is the last resort
    steps: int  # Newton's, in all the rounds

    @property
    def sampled_zeros(self) -> int:
        return max(self.likelihood.sample.cells.occupied - self.trial.observed.table.occupied, 0)


class Rounds:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.problem = setting, setting.problem
        self.progress = Progress.begin(self.problem)
        self.trials: dict[int, Trial] = {}

    def climb(self, starts: Sequence[Array]) -> Verdict:
        """The first trial that passes its check; failing that, the one that is surest to be good."""
        progress = self.progress
        for beta in starts[len(progress.rounds) :]:
            self.try_out(beta, None)
        while not progress.is_spent:
            if verdict := self.exact_round() if is_drawable(self.problem) else self.annealed_round():
                return verdict
            progress.save()
        progress.anchor = int(np.argmax([kept.loglik - 2 * kept.loglik_se for kept in progress.rounds]))
        progress.damping = LEAST_DAMPING  # so that the information is the model's own, and fit for standard errors
        return self.judge(self.trial(progress.anchor), self.likelihood(), is_last=True)

    def annealed_round(self) -> Verdict | None:
        progress, likelihood = self.progress, self.likelihood()
        anchor = self.judge(self.trial(progress.anchor), likelihood)
        self.tell(anchor)
        if anchor.passed:
            return anchor
        trial, shortfall = anchor.trial, anchor.shortfall
        if check.is_exact(self.problem):  # messages gave the excess, and say nothing of the draws
            drawn = check.shortfall(trial.scores(trial.drawn_normaliser), anchor.curvature)
            shortfall = shortfall._replace(noise=drawn.noise)
        progress.note(shortfall.excess)
        progress.draw_more(
            shortfall.noise * trial.draws / progress.draws, shortfall.excess / GAIN_A_ROUND, anchor.worst
        )
        progress.ration(affordable_draws(self.problem, trial.tuned.sampler.steps))
        self.try_out(self.step(anchor), progress.damping, shortfall.noise)
        progress.adjust_damping(shortfall)
        return None

    def exact_round(self) -> Verdict | None:
        """Messages check the trial, so nothing need be drawn from one that passes. What it misses by is noise."""
        progress, likelihood = self.progress, self.likelihood()
        anchor = self.judge(self.trial(progress.anchor), likelihood, is_trial=False)
        progress.note(anchor.shortfall.excess)
        latest = self.judge(self.try_out(self.step(anchor), progress.damping), likelihood)
        self.tell(latest)
        if latest.passed:
            return latest
        progress.draw_more(latest.shortfall.excess, 0.0, latest.worst)
        progress.rounds[-1] = replace(progress.rounds[-1], draws=progress.draws)
        del self.trials[latest.trial.number]
        return None

    def trial(self, number: int) -> Trial:
        if number not in self.trials:
            kept = self.progress.rounds[number]
            self.trials[number] = Trial(self.setting, number, np.array(kept.beta), kept.draws, kept.ceiling)
        return self.trials[number]

    def try_out(self, beta: Array, damping: float | None, noise: float = 0.0) -> Trial:
        progress, number = self.progress, len(self.progress.rounds)
        ceiling = self.setting.ceiling(beta, progress.rounds[progress.anchor].loglik) if number else None
        trial = self.trials[number] = Trial(self.setting, number, beta, progress.draws, ceiling)
        log_total, loglik = trial.normaliser.log_total, trial.loglik
        progress.keep(Round(beta.tolist(), trial.draws, ceiling, damping, log_total, loglik, trial.loglik_se), noise)
        return trial

    def scaled_beta(self, number: int) -> Array:
        """With the intercept that gives the table's total."""
        kept = self.progress.rounds[number]
        beta = np.array(kept.beta)
        beta[0] += math.log(self.problem.table.total) - kept.log_total
        return beta

    def likelihood(self) -> SampleLikelihood:
        problem, progress = self.problem, self.progress
        self.trials = {number: self.trial(number) for number in progress.pooled()}
        table, batches = self.trials[progress.anchor].observed.table, [trial.batch for trial in self.trials.values()]
        sample = pool(table, batches, problem.eta(self.scaled_beta(progress.anchor)), progress.damping)
        return SampleLikelihood(sample, problem.design, problem.offsets)

    def judge(
        self, trial: Trial, likelihood: SampleLikelihood, is_trial: bool = True, is_last: bool = False
    ) -> Verdict:
        problem, progress, beta = self.problem, self.progress, self.scaled_beta(trial.number)
        complete = likelihood.information(beta) / progress.stiffness
        if not progress.is_ranked:
            progress.parameters, progress.is_ranked = max(problem.curvature(complete).rank - 1, 1), True
        # A slight ridge towards the anchor. Where the sample says little, as on the boundary or between terms that
        # its cells cannot tell apart, the coefficients then stay as they are, and open no distant mode.
        leash = scipy.sparse.diags_array(LEASH * progress.damping * (complete.diagonal() > 0))
        curvature = problem.curvature(np.asarray(complete + leash / progress.stiffness))
        scores = trial.scores(trial.normaliser)
        shortfall = check.shortfall(scores, curvature)
        verdict = Verdict(trial, False, shortfall, 0.0, likelihood, leash, curvature, None, progress.steps)
        is_eligible = is_trial and trial.number == progress.anchor and progress.is_whole_step
        if not is_last and not (is_eligible and shortfall.excess <= progress.allowed_excess):
            return verdict
        information = self.setting.information(trial, likelihood, progress.stiffness, complete, curvature)
        shortfall = check.shortfall(scores, information.checking)
        passed = is_eligible and progress.passes(shortfall) and progress.damping == LEAST_DAMPING
        worst = check.worst_coefficient(scores, information.checking) if passed and not progress.ratio else 0.0
        passed &= is_last or progress.is_rationed or worst <= WORST_COEFFICIENT
        return replace(verdict, passed=passed, shortfall=shortfall, worst=worst, information=information)

    def step(self, anchor: Verdict) -> Array:
        progress, hidden, start = self.progress, anchor.trial.observed.hidden, self.scaled_beta(anchor.trial.number)
        objective = anchor.likelihood if hidden is None else Added(anchor.likelihood, hidden)
        optimum = maximise(
            Penalised(penalise(objective, self.problem.penalty), anchor.leash, start),
            start,
            anchor.curvature.times(progress.stiffness),
            progress.tolerance(anchor.shortfall.excess),
            saved_as=f"newton-{len(progress.rounds)}",
        )
        progress.steps += optimum.steps
        # The damping shortens a small step by its stiffness, which the last steps make good.
        stretch = progress.stiffness if progress.damping == LEAST_DAMPING else 1.0
        return start + stretch * (optimum.beta - start)

    def tell(self, verdict: Verdict) -> None:
        progress = self.progress
        excess, se, noise = (value / progress.parameters for value in verdict.shortfall)
        cells, number = f"{verdict.sampled_zeros:,}", len(progress.rounds) - 1
        log.info("Round %d, on %s empty cells: %.2g in deviance a parameter above the maximum", number, cells, excess)
        log.debug("That is trial %d, ± %.2g; its draws alone would cost %.2g", verdict.trial.number, se, noise)
