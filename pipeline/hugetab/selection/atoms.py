"""Scoring any move exactly. A model's likelihood is the sum over its atoms, the parts that no generator separates,
less that of the separators; so a move refits only the atom that it changes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import kl_div

from hugetab.cluster import tasks
from hugetab.fitting import ipf, support
from hugetab.fitting.probabilities import query_codes
from hugetab.fitting.problem import Problem
from hugetab.fitting.strength import strengths
from hugetab.kernels import Array
from hugetab.models.beliefs import calibrate
from hugetab.models.design import Features
from hugetab.models.evidence import Evidence, TreeFeatures
from hugetab.models.factor import Factor, forbid
from hugetab.models.junction import triangulate
from hugetab.models.model import Model
from hugetab.selection.entropy import Entropies
from hugetab.selection.space import Move
from hugetab.tables.domain import Scope, with_gaps
from hugetab.tables.sampling import thin

ATOM_WORK = 3e7  # cells a sweep
FIT_WORK = 5e7  # cells swept, after which a fit within 1 of its limit is good enough
MOST_SWEEPS = 500
CHEAP_WORK = 5e4
SCREEN_WORK = 1e9
UNDERSTATEMENT = 4.0  # how far a screen is taken to fall short of the statistic, at most
TASKS = 16
Atom = tuple[Scope, Model]  # its variables, and its terms renumbered for them


@dataclass(frozen=True)
class _Job:
    shape: tuple[int, ...]
    generators: tuple[Scope, ...]
    margins: list[Array]
    known: list[Factor]
    constant: float  # Σ n × offset
    target: float


def _fit(job: _Job) -> tuple[float, float]:
    """The log-likelihood reached, and a generous guess at its limit. It stops once that is below the target."""
    tree = triangulate(job.shape, [*job.generators, *(factor.scope for factor in job.known)])
    values, work = list[float](), tree.work(job.generators)
    for factors, _ in ipf.iterate(tree, job.generators, job.margins, job.known):
        values.append(
            job.constant + sum(float((n * f.finite).sum()) for n, f in zip(job.margins, factors, strict=True))
        )
        if len(values) >= 3:
            earlier, last = values[-2] - values[-3], values[-1] - values[-2]
            left = last * (1 + 3 * last / (earlier - last)) if last < earlier else math.inf
            # Near the boundary scaling crawls, so the precision asked for falls as the work mounts.
            spent = len(values) * work
            if (
                last < 1e-14 * abs(values[-1])
                or left < max(1e-6, (spent / FIT_WORK) ** 2)
                or len(values) == MOST_SWEEPS
            ):
                break
            if values[-1] + left < job.target:
                return values[-1], values[-1] + left
    return values[-1], values[-1]


def _fit_all(jobs: Sequence[_Job]) -> list[tuple[float, float]]:
    return [_fit(job) for job in jobs]


class Atoms:
    def __init__(self, problem: Problem, entropies: Entropies, screening: bool = False) -> None:
        """With `screening`, an edge that is costly to fit is fitted only if its two-way residuals show promise."""
        self.problem, self.entropies, self.screening = problem, entropies, screening

        self.limit = ATOM_WORK
        self.forgone: dict[Move, float] = {}  # the least gain of each move that was last too tangled to fit
        self.ratios: dict[Move, float] = {}  # of each fitted statistic to its screen, generously
        self.margins: dict[Scope, Array] = {}
        self.fits: dict[Atom, tuple[float, float]] = {}

    def state(self) -> dict[str, Any] | None:
        if not self.screening:
            return None
        fits = [(scope, model.generators, values) for (scope, model), values in self.fits.items()]
        return {"ratios": list(self.ratios.items()), "fits": fits}

    def restore(self, state: dict[str, Any]) -> None:
        self.ratios = {Move.from_json(move): ratio for move, ratio in state["ratios"]}
        self.fits = {
            (tuple(scope), Model(len(scope), tuple(map(tuple, generators)))): (reached, limit)
            for scope, generators, (reached, limit) in state["fits"]
        }

    def _split(self, model: Model) -> tuple[list[Scope], list[Scope], list[Atom]]:
        """The atoms that are generators, the separators between atoms, and the other atoms."""
        tree = triangulate(self.problem.shape, [*model.generators, *(factor.scope for factor in self.problem.known)])
        pieces, home, separators = list[set[int]](), list[int](), []
        for clique, parent, separator in zip(tree.cliques, tree.parents, tree.separators, strict=True):
            if separator in model:
                separators.append(separator)
                home.append(len(pieces))
                pieces.append(set(clique))
            else:
                home.append(home[parent])
                pieces[home[parent]].update(clique)
        scopes = [tuple(sorted(piece)) for piece in pieces]
        return [s for s in scopes if s in model], separators, [(s, model.restrict(s)) for s in scopes if s not in model]

    def _known(self, scope: Scope) -> list[Factor]:
        return [factor for factor in self.problem.known if set(factor.scope) <= set(scope)]

    def _scopes(self, atom: Atom) -> list[Scope]:
        return [tuple(atom[0][k] for k in term) for term in atom[1].generators]

    def _work(self, atom: Atom) -> int:
        scope, model = atom
        known = [tuple(map(scope.index, factor.scope)) for factor in self._known(scope)]
        return triangulate([self.problem.shape[v] for v in scope], [*model.generators, *known]).work(model.generators)

    def _count(self, scopes: Sequence[Scope]) -> None:
        new = [scope for scope in dict.fromkeys(scopes) if scope not in self.margins]
        self.margins |= zip(new, self.problem.table.margins(new), strict=True)

    def _job(self, atom: Atom, target: float) -> _Job:
        scope, known = atom[0], self._known(atom[0])
        constant = sum(float((self.margins[factor.scope] * factor.finite).sum()) for factor in known)
        local = [Factor(tuple(map(scope.index, factor.scope)), factor.values) for factor in known]
        margins = [self.margins[term] for term in self._scopes(atom)]
        return _Job(tuple(self.problem.shape[v] for v in scope), atom[1].generators, margins, local, constant, target)

    def logliks(self, models: Sequence[Model], targets: Sequence[float]) -> list[float | None]:
        """Exact where it reaches the model's target; else some value below that. None if the model is too tangled."""
        splits = [self._split(model) for model in models]
        work = {atom: self._work(atom) for *_, atoms in splits for atom in atoms if atom not in self.fits}
        feasible = [all(work.get(atom, 0) <= self.limit for atom in atoms) for *_, atoms in splits]
        self.entropies.count(
            s for (whole, between, _), ok in zip(splits, feasible, strict=True) if ok for s in whole + between
        )
        known = self.entropies.known
        bases = [
            sum(known[s] for s in whole) - sum(known[s] for s in between) if ok else 0.0
            for (whole, between, _), ok in zip(splits, feasible, strict=True)
        ]
        wanted: dict[Atom, float] = {}
        for (*_, atoms), ok, base, target in zip(splits, feasible, bases, targets, strict=True):
            open_ = [atom for atom in atoms if ok and self.fits.get(atom, (0, 1))[0] != self.fits.get(atom, (0, 1))[1]]
            own = (
                target - base - sum(self.fits[atom][0] for atom in atoms if atom not in open_)
                if len(open_) == 1
                else -math.inf
            )
            for atom in open_:
                if self.fits.get(atom, (0, math.inf))[1] >= own:
                    wanted[atom] = min(own, wanted.get(atom, own))
        order = sorted(wanted, key=self._work, reverse=True)
        self._count(
            [*(scope for atom in order for scope in self._scopes(atom)), *(f.scope for f in self.problem.known)]
        )
        groups = (
            [order[k::TASKS] for k in range(min(TASKS, len(order)))] if sum(map(self._work, order)) > 1e5 else [order]
        )
        found = tasks.run(
            partial(_fit_all, [self._job(atom, wanted[atom]) for atom in group]) for group in groups if group
        )
        for group, values in zip(groups, found, strict=False):
            self.fits |= zip(group, values, strict=True)
        return [
            base + sum(self.fits[a][0] for a in atoms) if ok else None
            for (*_, atoms), ok, base in zip(splits, feasible, bases, strict=True)
        ]

    def loglik(self, model: Model) -> float | None:
        return self.logliks([model], [-math.inf])[0]

    def changes(self, model: Model, moves: Sequence[Move], needed: Sequence[float]) -> list[float | None]:
        current, least = self.loglik(model), dict(zip(moves, needed, strict=True))
        if current is None:
            return [None] * len(moves)
        found: dict[Move, float | None] = {m: 0.0 for m in moves if not self.entropies.may_reach(m, least[m])}
        screens = self._screen(model, least.keys() - found) if self.screening and len(moves) > 1 else {}
        for move, screen in screens.items():
            if move.action == "drop" and 0.8 * screen > least[move]:
                found[move] = screen
            elif move.action == "add" and screen * self.ratios.get(move, UNDERSTATEMENT) < least[move]:
                found[move] = 0.0
        signs = {move: 1 if move.action == "add" else -1 for move in moves if move not in found}
        targets = [current + sign * least[move] / 2 for move, sign in signs.items()]
        for move, value in zip(signs, self.logliks([move.apply(model) for move in signs], targets), strict=True):
            if value is not None:
                found[move] = max(2 * signs[move] * (value - current), 0.0)
                if screens.get(move):
                    self.ratios[move] = 1.2 * 2 * max(value - current, 0.0) / screens[move]
            else:  # too tangled to fit, which matters only if the screen all but promises a gain
                found[move] = 0.0 if move.action == "add" and 1.5 * screens.get(move, math.inf) < least[move] else None
        if len(moves) > 1:
            self.forgone = {
                move: max(screens.get(move, 0.0) - least[move], 0.0) for move in moves if found[move] is None
            }
        return [found[move] for move in moves]

    def _screen(self, model: Model, moves: Iterable[Move]) -> dict[Move, float]:
        """Lower bounds on the statistics of edges that are costly to fit: to add one, the deviance of its fitted
        two-way table; to drop one, that of its ends' independence given all the rest."""
        problem, edges = replace(self.problem, model=model), sorted(move for move in moves if len(move.term) == 2)
        new = {move: [atom for atom in self._split(move.apply(model))[2] if atom not in self.fits] for move in edges}
        costly = [move for move in edges if sum(map(self._work, new[move])) > CHEAP_WORK]
        if not costly or problem.tree.cells * sum(problem.shape) > SCREEN_WORK:
            return {}
        adds, drops = ([move for move in costly if move.action == action] for action in ("add", "drop"))
        self._count([*model.generators, *(move.term for move in adds)])
        margins, table = [self.margins[scope] for scope in model.generators], problem.table
        fitted = ipf.fit(problem.tree, model.generators, margins, problem.known, tolerance=1.0, sweeps=20).factors
        information = strengths(
            problem.shape, fitted + problem.known, [move.term for move in drops], thin(table, 10_000)
        )
        screens = {move: 2 * table.total * nats for move, nats in zip(drops, information, strict=True)}
        singles = Features.of_cells(problem.shape, [(v,) for v in range(len(table.domain))])
        evidence = Evidence(calibrate(problem.tree, fitted + problem.known), with_gaps(table.domain))
        means = partial(evidence.means, features=TreeFeatures(problem.tree, singles))
        firsts = sorted({move.term[0] for move in adds})
        given = dict(
            zip(firsts, tasks.run(partial(means, query_codes(table.domain, [u])) for u in firsts), strict=True)
        )
        for move in adds:
            (u, v), counts = move.term, self.margins[move.term]
            shares = given[u][0][:, singles.stack.offsets[v] : singles.stack.offsets[v + 1]]
            screens[move] = 2 * float(kl_div(counts, shares * counts.sum(axis=1, keepdims=True)).sum())
        return screens

    def df(self, model: Model, move: Move) -> int | None:
        problem = self.problem
        small, large = (model, move.apply(model)) if move.action == "add" else (move.apply(model), model)
        if large.parameters(problem.shape) > 2000:
            return None
        self._count(small.generators)
        empty = [
            forbid(scope, self.margins[scope] == 0) for scope in small.generators if not np.all(self.margins[scope])
        ]
        return support.added_rank(problem.shape, problem.basis, small, large, problem.fixed + empty)
