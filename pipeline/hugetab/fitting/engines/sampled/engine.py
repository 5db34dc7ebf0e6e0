"""The way in to a sampled fit, and what is handed over when one fails its check."""

from collections.abc import Sequence
from dataclasses import replace

from hugetab.fitting import notices
from hugetab.fitting.engines import exact
from hugetab.fitting.engines.sampled import check, errors, recipe
from hugetab.fitting.engines.sampled.progress import PROMISED, WORST_COEFFICIENT, needless_draws
from hugetab.fitting.engines.sampled.rounds import Rounds, Verdict
from hugetab.fitting.engines.sampled.trial import Setting
from hugetab.fitting.inference.facial import Face, find_face
from hugetab.fitting.problem import Problem, Solution
from hugetab.kernels import SparseMatrix
from hugetab.models.factor import Factor
from hugetab.notices import Notice


def _failure(verdict: Verdict, starts: int) -> Notice:
    number = verdict.trial.number
    fallback = ("reference", "warm start")[number] if number < starts else "round"
    return notices.no_round_passed(fallback, number, bool(verdict.trial.setting.problem.options.zeros.ratio))


def solution_of(verdict: Verdict, starts: int, open_directions: SparseMatrix, with_errors: bool) -> Solution:
    trial, excess, problem = verdict.trial, verdict.shortfall.excess, verdict.trial.setting.problem
    doubts = [_failure(verdict, starts)] if not verdict.passed else []
    if verdict.worst > WORST_COEFFICIENT:
        doubts.append(notices.draws_ran_out(verdict.worst))
    if verdict.passed and problem.options.zeros.ratio is None and excess > PROMISED * problem.parameters:
        doubts.append(notices.draws_rationed(excess / problem.parameters))
    doubts += check.error_doubts(excess, problem.parameters)
    doubts += [
        *notices.of_normaliser(trial.normaliser.se),
        *(verdict.information.notices if verdict.information else ()),
    ]
    facts = {"loglik_se": trial.loglik_se or None, "sampled_zeros": verdict.sampled_zeros, "sampling_deviance": excess}
    return Solution(
        trial.effects,
        trial.setting.zeros,
        verdict.passed,
        verdict.steps,
        errors.covariance(verdict, open_directions) if with_errors else None,
        facts=tuple(facts.items()),
        notices=tuple(doubts),
        annealing=trial.annealing,
    )


def _by_rounds(setting: Setting, face: Face, with_errors: bool, warm: Sequence[Factor] | None) -> Solution:
    problem = setting.problem
    starts = setting.starts(warm)
    verdict = Rounds(setting).climb(starts)
    is_sound = verdict.passed and verdict.worst <= WORST_COEFFICIENT
    if is_sound or problem.options.zeros.ratio or not check.is_exact(problem):
        solution = solution_of(verdict, len(starts), face.open_directions, with_errors)
        if solution.annealing and verdict.passed and problem.is_scalable:
            return replace(solution, annealing=replace(solution.annealing, margins=problem.margins))
        return solution
    return _exact_instead(problem, with_errors, notices.exact_in_place_of_sampled())


def _exact_instead(problem: Problem, with_errors: bool, note: Notice) -> Solution:
    solution = exact.junction_tree(problem, with_errors)
    facts = (("sampled_zeros", 0), ("sampling_deviance", 0.0))
    return replace(solution, facts=facts, notices=(note, *solution.notices))


def sampled(problem: Problem, with_errors: bool, warm: Sequence[Factor] | None = None) -> Solution:
    problem.refuse_flatten("sampled")
    if draws := needless_draws(problem):
        return _exact_instead(problem, with_errors, notices.exact_is_cheaper(draws))
    face = find_face(problem, is_bounded=True)
    setting = Setting(problem, problem.empty_margins + face.zeros)
    solution = recipe.follow(setting, with_errors, warm) if problem.options.asks_for_recipe else None
    if solution is None:
        solution = _by_rounds(setting, face, with_errors, warm)
        if problem.options.asks_for_recipe:
            note = notices.recipe_ran_away()
            solution = replace(solution, notices=(note, *solution.notices))
    return replace(solution, mle_exists=face.settled or None, rank=face.rank)
