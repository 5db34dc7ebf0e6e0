"""The way in to a sampled fit, and what is handed over when one fails its check."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hugetab.fitting import exact
from hugetab.fitting.facial import Face, find_face
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.sampled import check, errors, recipe
from hugetab.fitting.sampled.progress import PROMISED, WORST_COEFFICIENT
from hugetab.fitting.sampled.rounds import Rounds, Verdict
from hugetab.fitting.sampled.trial import Setting
from hugetab.models.factor import Factor


def _failure(verdict: Verdict, starts: int) -> str:
    number, problem = verdict.trial.number, verdict.trial.setting.problem
    if number >= starts:
        handed = f"the best of its rounds, number {number}"
    elif number:
        handed = "the estimates that it was started from"
    else:
        handed = "its start, the exact fit of as much of the model as a small junction tree holds"
    cure = "Raise zeros.ratio or leave it out" if problem.options.zeros.ratio else "Use a smaller model, or `ridge`"
    return f"No round of sampling passed its check, so the fit falls back to {handed}. {cure}."


def solution_of(verdict: Verdict, starts: int, open_directions: Any, with_errors: bool) -> Solution:
    trial, excess, problem = verdict.trial, verdict.shortfall.excess, verdict.trial.setting.problem
    warnings = [_failure(verdict, starts)] if not verdict.passed else []
    if verdict.worst > WORST_COEFFICIENT:
        warnings.append(
            f"The draws ran out with a coefficient still about {verdict.worst:.1f} standard errors from its maximum. "
            "Set a high zeros.ratio if single coefficients matter."
        )
    if verdict.passed and problem.options.zeros.ratio is None and excess > PROMISED * problem.parameters:
        warnings.append(
            f"The search's budget rationed the draws, so sampling adds about {excess / problem.parameters:.0%} to the "
            "variance of the estimates; their errors allow for that. `fit` the same model for more precision."
        )
    warnings += check.error_doubts(excess, problem.parameters)
    warnings += [*check.doubts(trial.normaliser.se), *(verdict.information.warnings if verdict.information else ())]
    facts = {"loglik_se": trial.loglik_se or None, "sampled_zeros": verdict.sampled_zeros, "sampling_deviance": excess}
    return Solution(
        trial.effects,
        trial.setting.zeros,
        verdict.passed,
        verdict.steps,
        errors.covariance(verdict, open_directions) if with_errors else None,
        facts=tuple(facts.items()),
        warnings=tuple(warnings),
        annealing=trial.annealing,
    )


def _by_rounds(setting: Setting, face: Face, with_errors: bool, warm: Sequence[Factor] | None) -> Solution:
    problem = setting.problem
    starts = [problem.design.beta(factors) for factors in (setting.reference.effects, warm) if factors]
    verdict = Rounds(setting).climb(starts)
    is_sound = verdict.passed and verdict.worst <= WORST_COEFFICIENT
    if is_sound or problem.options.zeros.ratio or not check.is_exact(problem):
        solution = solution_of(verdict, len(starts), face.open_directions, with_errors)
        if solution.annealing and verdict.passed and not problem.options.ridge:
            return replace(solution, annealing=replace(solution.annealing, margins=problem.margins))
        return solution
    solution = exact.junction_tree(problem, with_errors)
    note = "Sampling could not reach the maximum with the draws allowed, so this is the junction tree's exact fit."
    facts = (("sampled_zeros", 0), ("sampling_deviance", 0.0))
    return replace(solution, facts=facts, warnings=(note, *solution.warnings))


def sampled(problem: Problem, with_errors: bool, warm: Sequence[Factor] | None = None) -> Solution:
    problem.refuse_flatten("sampled")
    face = find_face(problem, is_bounded=True)
    setting = Setting(problem, problem.empty_margins + face.zeros)
    solution = recipe.follow(setting, with_errors, warm) if problem.options.asks_for_recipe else None
    if solution is None:
        solution = _by_rounds(setting, face, with_errors, warm)
        if problem.options.asks_for_recipe:
            note = (
                "The recipe that was asked for ran away, to a fit worse than its own start. This is the default "
                "sampled fit, with adapted zeros, in its place."
            )
            solution = replace(solution, warnings=(note, *solution.warnings))
    return replace(solution, mle_exists=face.settled or None, rank=face.rank)
