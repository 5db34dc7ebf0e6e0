"""The errors of a sampled fit's coefficients, and which of them exist."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse

from hugetab.fitting.engines.sampled.rounds import Checked, Rounds
from hugetab.fitting.engines.sampled.trial import Setting
from hugetab.fitting.inference import solves
from hugetab.fitting.inference.facial import moved_by
from hugetab.fitting.likelihoods.local import Local
from hugetab.fitting.likelihoods.objective import Penalised
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.solvers.coordinates import TermCells
from hugetab.fitting.solvers.newton import maximise
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.curvature import Curvature, has_room
from hugetab.models.design import Design, Features, add_rows_gram, total_gram
from hugetab.models.potentials import Potentials
from hugetab.models.standard_errors import Covariance
from hugetab.surveys.effects import cell_effects, design_effect
from hugetab.tables.cells import Cells
from hugetab.tables.margins import join
from hugetab.tables.table import Table

SLIGHT_RIDGE = 1e-6  # on the distances, so that they have a maximum; a cell that recedes then ends near exp(−11)
RECEDED = -7.0


def _sums(along: Features, distances: Array, cells: Cells) -> tuple[float, Array, Array]:
    """Σ exp(η) over the cells, with its gradient and its Hessian, when η is so far along each direction."""
    value = 0.0
    gradient = np.zeros(along.size)
    upper = np.zeros((along.size, along.size))
    for block in cells.blocks():
        rows = along.rows(block.codes())
        means = np.exp(np.minimum(rows @ distances, 300.0))
        value = value + means.sum()
        gradient = gradient + means @ rows
        add_rows_gram(rows, means, upper)
    return value, gradient, upper


@dataclass
class _Receding:
    """Minus the sum of exp(η) over some cells. The information comes with each evaluation."""

    cells: Table
    along: Features
    upper: Array | None = None
    information_cost = 1.0

    def evaluate(self, distances: Array) -> tuple[float, Array]:
        value, gradient, self.upper = self.cells.reduce(
            partial(_sums, self.along, distances), nbytes=8 * self.along.size**2
        )
        return -value, -gradient

    def information(self, distances: Array) -> Array:
        assert self.upper is not None
        return self.upper


def _stayed(eta: Potentials, cells: Cells) -> Cells:
    return cells.take(join([eta(block.codes()) for block in cells.blocks()]) > RECEDED)


def receding(sample: Table, design: Design, directions: SparseMatrix) -> Array:
    """Random combinations of those of the directions along which the estimate is infinite.

    The directions leave every occupied cell unchanged. One is infinite if it lowers some empty cells and raises none
    (Fienberg and Rinaldo, 2012). Minimising Σ exp(η) over the sampled cells sends just those cells towards zero, and
    what the others leave undetermined is then wanted.
    """
    rng = np.random.default_rng(0)
    count = directions.shape[1]
    moved = sample.map(
        partial(moved_by, Potentials.of(design.shape, design.factors(directions @ rng.normal(size=count))))
    )
    along = Features(
        design.stack, design.slots, loadings=directions if design.loadings is None else design.loadings @ directions
    )
    objective = Penalised(_Receding(moved, along), SLIGHT_RIDGE * scipy.sparse.eye_array(count))
    distances = maximise(objective, np.zeros(count), tolerance=1e-4).beta
    stayed = moved.map(partial(_stayed, Potentials.of(design.shape, design.factors(directions @ distances))))
    # Rounding must not pass for information in a direction that moves none of these cells.
    gram = total_gram(stayed, along.gram, count)
    gram[np.abs(gram) < 1e-6] = 0.0
    held = Curvature(gram, 1e-9)
    return directions @ held.null(rng.normal(size=(len(held.aliased), 2)))


def _covariance(checked: Checked, local: Local, open_directions: SparseMatrix) -> Covariance:
    """The inverse information, or a survey's sandwich round it, and the variance that the draws add."""
    trial, information, problem = checked.trial, checked.information, checked.trial.problem
    if information:
        curvature = Curvature(information.matrix, is_proper=problem.options.has_proper_prior)
    else:
        curvature = problem.curvature(local.gram(problem.design.features))
    inverse = curvature.covariance
    added = checked.found.excess / curvature.rank
    null = inverse.null + (0.0 if information is None or information.unresolved is None else information.unresolved)
    if open_directions is not None:
        null = null + receding(local.sample, problem.design, open_directions)
    if problem.table.survey is None:
        return replace(inverse, matrix=np.multiply(inverse.matrix, 1 + added, out=inverse.matrix), null=null)
    usual = curvature.sandwich(problem.meat(trial.setting.score_rows(trial)))
    return replace(usual, matrix=usual.matrix + added * inverse.matrix, null=null)


def errors_by_solves(problem: Problem, solution: Solution) -> Solution:
    """For an exact fit that is too large for a covariance. Its information comes from a sample of cells."""
    setting = Setting(problem, solution.zeros)
    rounds = Rounds(setting, draws=2 * setting.kept)
    rounds.try_out(setting.coordinates.of(solution.effects), noise=0.0)
    checked = rounds.check()
    return errors_of(solution, checked._replace(found=checked.found._replace(excess=0.0)))


def errors_of(solution: Solution, checked: Checked, open_directions: SparseMatrix = None) -> Solution:
    """A covariance if there is room for it and no prior; else errors from solves."""
    setting, problem, local = checked.trial.setting, checked.trial.problem, checked.step.local
    coordinates = setting.coordinates
    if not isinstance(coordinates, TermCells) or (setting.prior is None and has_room(problem.parameters)):
        return replace(solution, errors=_covariance(checked, replace(local, damping=0.0), open_directions))
    effect = design_effect(problem.table)
    shares = checked.trial.normaliser.margins.mean(axis=0)
    return solves.with_drawn_errors(
        solution,
        coordinates,
        checked.equations,
        noise=partial(solves.of_sample, problem, local, shares, cell_effects(problem.table, local.generators)),
        products=local.products,
        shares=shares,
        product_cost=local.sample.occupied * len(problem.model.generators) / 8,
        inflation=1 + checked.found.excess / setting.parameters / effect,
    )
