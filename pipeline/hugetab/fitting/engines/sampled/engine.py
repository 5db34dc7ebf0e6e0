"""The way in to a sampled fit, and what is handed over when one fails its check."""

from collections.abc import Sequence
from dataclasses import replace

from hugetab.fitting import notices
from hugetab.fitting.engines import exact
from hugetab.fitting.engines.sampled import recipe
from hugetab.fitting.engines.sampled.errors import errors_of
from hugetab.fitting.engines.sampled.progress import needless_draws
from hugetab.fitting.engines.sampled.rounds import Outcome, Rounds
from hugetab.fitting.engines.sampled.stopping import PROMISED, WORST_MARGIN
from hugetab.fitting.engines.sampled.trial import Setting
from hugetab.fitting.inference.facial import find_face
from hugetab.fitting.problem import Problem, Solution
from hugetab.kernels import SparseMatrix
from hugetab.models.factor import Factor
from hugetab.notices import Notice


def _doubts(outcome: Outcome, starts: Sequence[str]) -> list[Notice]:
    checked = outcome.checked
    trial, excess, parameters = checked.trial, checked.found.excess, checked.trial.problem.parameters
    doubts = []
    if not outcome.has_converged:
        fallback = starts[trial.number] if trial.number < len(starts) else "round"
        doubts.append(notices.no_round_passed(fallback, trial.number, bool(trial.problem.options.zeros.ratio)))
    elif outcome.is_rationed:
        doubts += [notices.draws_rationed(excess / parameters)] if excess > PROMISED * parameters else []
    elif checked.worst > WORST_MARGIN and trial.problem.options.zeros.ratio is None:
        doubts.append(notices.draws_ran_out(checked.worst))
    doubts += notices.of_monte_carlo_error(excess, parameters)
    doubts += notices.of_normaliser(trial.annealing.se if trial.annealing else 0.0)
    return doubts + list(checked.information.notices if checked.information else ())


def climb(
    setting: Setting, warm: Sequence[Factor] | None, first: Sequence[Factor] | None = None
) -> tuple[Outcome, Solution]:
    """From the better of a first start, by default the reference, and any warm one. The solution has no errors yet."""
    starts = {"conditionals" if first else "reference": first or setting.reference.effects, "warm start": warm}
    outcome = Rounds(setting).climb([start for start in starts.values() if start])
    trial = outcome.checked.trial
    facts = {
        "loglik_se": trial.reported_se,
        "sampled_zeros": trial.drawn.draws,
        "sampling_deviance": outcome.checked.found.excess,
    }
    return outcome, Solution(
        trial.effects,
        setting.zeros,
        outcome.has_converged,
        outcome.steps,
        facts=tuple(facts.items()),
        notices=tuple(_doubts(outcome, [name for name, start in starts.items() if start])),
        annealing=trial.annealing,
    )


def _by_rounds(
    setting: Setting, open_directions: SparseMatrix, with_errors: bool, warm: Sequence[Factor] | None
) -> Solution:
    problem = setting.problem
    outcome, solution = climb(setting, warm)
    is_sound = outcome.has_converged and (outcome.is_rationed or outcome.checked.worst <= WORST_MARGIN)
    if not (is_sound or problem.options.zeros.ratio or problem.is_tangled):
        return _exact_instead(problem, with_errors, notices.exact_in_place_of_sampled())
    if solution.annealing and outcome.has_converged and problem.is_scalable:
        solution = replace(solution, annealing=replace(solution.annealing, margins=problem.margins))
    return errors_of(solution, outcome.checked, open_directions) if with_errors else solution


def _exact_instead(problem: Problem, with_errors: bool, note: Notice) -> Solution:
    solution = exact.junction_tree(problem, with_errors)
    facts = (*solution.facts, ("sampled_zeros", 0), ("sampling_deviance", 0.0))
    return replace(solution, facts=facts, notices=(note, *solution.notices))


def sampled(problem: Problem, with_errors: bool, warm: Sequence[Factor] | None = None) -> Solution:
    problem.refuse_flatten("sampled")
    if draws := needless_draws(problem):
        return _exact_instead(problem, with_errors, notices.exact_is_cheaper(draws))
    face = find_face(problem, is_bounded=True)
    setting = Setting(problem, problem.empty_margins + face.zeros)
    solution = recipe.follow(setting, with_errors, warm) if problem.options.asks_for_recipe else None
    if solution is None:
        solution = _by_rounds(setting, face.open_directions, with_errors, warm)
        if problem.options.asks_for_recipe:
            solution = replace(solution, notices=(notices.recipe_ran_away(), *solution.notices))
    return replace(solution, mle_exists=face.settled or None, rank=face.rank)
