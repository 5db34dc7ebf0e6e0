"""Running one search on one table, by the method and the scorer that suit it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hugetab.errors import InputError
from hugetab.fitting.problem import Problem, known_terms, level_counts
from hugetab.fitting.sampled.recipe import published_condition
from hugetab.incomplete.fit import IMPUTE_INSTEAD, without_blanks
from hugetab.models import formula
from hugetab.models.beliefs import require_exact
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.options import SearchOptions
from hugetab.results import brief
from hugetab.selection import penalty, stochastic
from hugetab.selection.atoms import ATOM_WORK, Atoms
from hugetab.selection.entropy import Entropies
from hugetab.selection.sampled import SampledSearch
from hugetab.selection.space import Space, edges_named
from hugetab.selection.stepwise import Criterion, Path, Step, climb
from hugetab.selection.structural import Observed, structural_em
from hugetab.tables.margins import size
from hugetab.tables.table import MARGIN_CELLS, Table

TEXTBOOK_VARIABLES = 10  # up to here a round takes one move, and gaps are handled by fitting every move
EXACT_VARIABLES = 40
CHEAP_PASS = 200_000  # occupied cells
EVERY_MOVE = 1 << 30
FITS_A_ROUND = 600  # sweeps, over all the candidates of an exact round
CHEAP_SAMPLING = 3e8
MATERIAL = 0.05  # of the exact rounds' gain: forgoing less than this is not worth the loss of an exact fit


@dataclass
class Found:
    model: Model
    scoring: str
    steps: list[Step] = field(default_factory=list)
    taken: int = 0  # the steps that lead to the model; a gradient path goes on beyond it
    warm: list[Factor] | None = None
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def space_of(table: Table, options: SearchOptions) -> Space:
    domain, levels = table.domain, tuple(int(np.count_nonzero(counts)) for counts in level_counts(table))
    default = "pairwise" if "lasso" in options.method else "graphical" if domain.complete else "decomposable"
    kind, direction = options.models or default, options.direction
    if any(variable.latent for variable in domain.variables):
        raise InputError("A search cannot place latent variables. Use `fit`, or search after `impute`.")
    few = len(domain) <= TEXTBOOK_VARIABLES
    if not domain.complete and (
        options.method != "stepwise" or not (few or (kind == "decomposable" and options.criterion in ("aic", "bic")))
    ):
        raise InputError(
            f"With missing: model, the search is stepwise, by AIC or BIC, over decomposable models. {IMPUTE_INSTEAD}"
        )
    if options.criterion == "gradient" and direction == "both":
        direction = "forward" if options.start == "independence" else "backward"
    return Space(
        kind,
        levels,
        edges_named(domain, levels, options.keep, "keep"),
        edges_named(domain, levels, options.forbid, "forbid"),
        direction,
    )


def _start(table: Table, space: Space, options: SearchOptions) -> Model:
    if options.start == "saturated" or (options.start == "auto" and space.direction == "backward"):
        model = space.of_graph(space.pairs())
    elif options.start in ("auto", "independence"):
        model = (
            Model.of(len(table.domain), space.keep)
            if space.kind == "hierarchical"
            else space.of_graph(sorted(space.keep))
        )
    else:
        generators = formula.parse(options.start, table.domain.names)[0]
        model = Model.of(len(table.domain), ([v for v in scope if space.levels[v] > 1] for scope in generators))
        if clash := space.forbid & set(model.edges):
            raise InputError(
                f"start has the forbidden edge {table.domain.named(min(clash))}. Remove it from one of them."
            )
        if space.keep - set(model.edges):
            model = (
                model.add(space.keep) if space.kind == "hierarchical" else space.of_graph([*model.edges, *space.keep])
            )
    if (cells := max(size(table.domain.shape, scope) for scope in model.generators)) > MARGIN_CELLS:
        raise InputError(
            f"The search would start from a term of {brief(cells)} cells, past the limit of {MARGIN_CELLS:,}. "
            "Search forward, or give a smaller `start`."
        )
    if not space.holds(model):
        raise InputError(
            f"The start, with `keep` and `forbid`, is not a {space.kind} model. "
            "Give another `start`, or other `models`."
        )
    return model


def _best_prefix(path: Path, criterion: Criterion) -> int:
    gains = [
        (step.change - criterion.penalty * step.df) * (1 if step.move.action == "add" else -1) for step in path.steps
    ]
    return int(np.argmax(np.cumsum([0.0, *gains])))


def _stepwise(problem: Problem, space: Space, criterion: Criterion, options: SearchOptions) -> Found:
    table, path, variables = problem.table, Path(problem.model), len(space.variables)
    ranked = criterion.kind in ("aic", "bic")
    batch = options.batch or (EVERY_MOVE if ranked and variables > TEXTBOOK_VARIABLES else 1)
    found = Found(path.model, "exact")
    atoms = Atoms(problem, Entropies(table), screening=ranked and variables > TEXTBOOK_VARIABLES)
    if not table.domain.complete:
        require_exact(problem.tree, "missing values", IMPUTE_INSTEAD)
        if len(table.domain) <= TEXTBOOK_VARIABLES:
            climb(path, space, Observed(problem), criterion, batch, "observed")
        else:
            found.scoring, found.warm = "structural EM", structural_em(problem, path, space, criterion, batch)
    elif space.kind == "decomposable":
        _decomposable(path, space, criterion, options, batch, atoms)
    else:
        _general(problem, path, space, criterion, options, batch, atoms, found)
    if path.unscored:
        if not path.steps and not ranked:
            raise InputError(
                f"The start is too tangled for criterion {criterion.kind}, which needs exact fits. "
                "Use bic, or fewer variables."
            )
        found.warnings.append(
            f"{path.unscored:,} candidate move(s) were too large to score, so a slightly better model may exist. "
            "Set engine: sampled to go on without exact fits, or merge levels with `collapse`."
        )
    found.steps, found.taken = (
        path.steps,
        _best_prefix(path, criterion) if criterion.kind == "gradient" else len(path.steps),
    )
    found.model = path.after(found.taken)
    return found


def _decomposable(
    path: Path, space: Space, criterion: Criterion, options: SearchOptions, batch: int, atoms: Atoms
) -> None:
    # Such a graph cannot undo a poor early choice, so unless it is only a start, or passes are dear, moves come singly.
    single = options.models == "decomposable" and atoms.problem.table.occupied <= CHEAP_PASS
    batch = options.batch or (1 if single else batch)
    # Known terms spoil the closed form. With many variables it still serves as the start of another search.
    by_atoms = atoms.problem.known and (len(space.variables) <= EXACT_VARIABLES or options.models == "decomposable")
    climb(
        path,
        space,
        atoms if by_atoms else atoms.entropies,
        criterion,
        batch,
        "decomposable",
        0.0 if options.batch else 0.6,
    )


def _general(
    problem: Problem,
    path: Path,
    space: Space,
    criterion: Criterion,
    options: SearchOptions,
    batch: int,
    atoms: Atoms,
    found: Found,
) -> None:
    """From the best decomposable model: exact fits while they are cheaper than a sampled round, then sampled rounds."""
    if criterion.kind not in ("aic", "bic"):
        return climb(path, space, atoms, criterion, batch, "exact")
    published = options.zeros.proposal == "uniform" or options.likelihood == "poisson"
    if options.start == "auto" and space.direction != "backward" and not published and path.model.decomposable:
        _decomposable(
            path,
            replace(space, kind="decomposable" if space.kind == "graphical" else "forest"),
            criterion,
            options,
            batch,
            atoms,
        )
    if options.engine in ("exact", "irwls"):
        return climb(path, space, atoms, criterion, batch, "exact")
    variables, first = len(space.variables), len(path.steps)
    if options.asks_for_sampling or variables > EXACT_VARIABLES:
        return _go_on_sampled(problem, path, space, criterion, batch, found, None)
    sampled_work = 3 * problem.table.occupied * variables**2 + path.model.parameters(space.levels) ** 3 / 10
    if atoms.screening:
        atoms.limit = min(max(sampled_work / FITS_A_ROUND, 2e5), atoms.limit)
    climb(path, space, atoms, criterion, batch, "exact")
    gained = sum(abs(step.change - criterion.penalty * step.df) for step in path.steps[first:])
    if path.unscored and (sampled_work < CHEAP_SAMPLING or sum(atoms.forgone.values()) >= MATERIAL * gained):
        atoms.limit = ATOM_WORK
        _go_on_sampled(problem, path, space, criterion, batch, found, atoms)


def _go_on_sampled(
    problem: Problem, path: Path, space: Space, criterion: Criterion, batch: int, found: Found, atoms: Atoms | None
) -> None:
    before, steps = path.model, len(path.steps)
    search = SampledSearch(replace(problem, model=before), path, space, criterion)
    found.scoring, found.warm = "sampled", search.run(batch)
    found.warnings += published_condition(search.sample, search.objective.eta(search.beta), problem.options)
    old, new = (atoms.loglik(before), atoms.loglik(path.model)) if atoms else (None, None)
    if old is not None and new is not None:
        added = path.model.parameters(space.levels) - before.parameters(space.levels)
        if 2 * (new - old) <= criterion.penalty * added:  # the sample's noise misled it
            found.scoring, found.warm, path.steps, path.model = "exact", None, path.steps[:steps], before


def select(table: Table, options: SearchOptions, effect: float) -> Found:
    space, table = space_of(table, options), without_blanks(table)
    criterion = Criterion(options.criterion, max(table.total / effect, math.e), effect, options.alpha)
    # Priors shape the final fit; the search itself compares likelihoods.
    plain = options.model_copy(update={"ridge": 0.0, "flatten": 0.0, "nuggets": []})
    problem = Problem(table, _start(table, space, options), plain, known_terms(table, options))
    if options.method == "stepwise":
        return _stepwise(problem, space, criterion, options)
    if options.method == "stochastic":
        return _stochastic(problem, space, criterion, options)
    warnings: list[str] = []
    point, frames = penalty.choose(problem, space, criterion, options.method == "pseudo-lasso", warnings)
    model, scoring = (
        space.of_graph([*point.norms, *space.keep]),
        "sampled" if options.method == "lasso" else "pseudo-likelihood",
    )
    return Found(model, scoring, warm=point.factors, frames=frames, facts={"penalty": point.penalty}, warnings=warnings)


def _stochastic(problem: Problem, space: Space, criterion: Criterion, options: SearchOptions) -> Found:
    plan = stochastic.Plan(space, criterion.effect, options.iterations, options.seed or 0)
    pairs, chains = stochastic.edge_probabilities(problem.table, plan, options.chains)
    shares = dict(zip(pairs, chains.mean(axis=0).tolist(), strict=True)) | dict.fromkeys(sorted(space.keep), 1.0)
    rows = [
        (*problem.table.domain.named(pair), share) for pair, share in sorted(shares.items(), key=lambda item: -item[1])
    ]
    found = Found(space.of_graph([pair for pair, share in shares.items() if share > 0.5]), "marginal pseudo-likelihood")
    found.frames["edge_probabilities"] = pd.DataFrame(rows, columns=["from", "to", "probability"])
    if apart := int(np.sum(np.ptp(chains, axis=0) > 0.5)):
        found.warnings.append(
            f"The chains disagree on {apart:,} edge(s): they sit in different modes, so the edge probabilities are "
            "rough. Raise `chains`, or use `bootstrap` to see which edges are stable."
        )
    if problem.known:
        found.warnings.append(
            "The stochastic search scores graphs without structural zeros and offsets; only the final fit has them."
        )
    return found
