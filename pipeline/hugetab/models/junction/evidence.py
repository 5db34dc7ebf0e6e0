"""What a calibrated model says of records with missing, coarse or latent values."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import numpy as np

from hugetab.kernels import Array
from hugetab.models.design import Features, symmetric
from hugetab.models.junction import messages
from hugetab.models.junction.beliefs import Beliefs, links
from hugetab.models.junction.messages import FlatTree, Meanings
from hugetab.models.junction.tree import JunctionTree
from hugetab.tables.domain import Domain
from hugetab.tables.margins import Stack, join, size

FEATURE_ENTRIES = 1 << 27
_UNUSED = np.random.default_rng(0)  # for kernels that are told not to draw
MOMENTS_COST = 1e11


@lru_cache(maxsize=4)
def _flatten(tree: JunctionTree) -> FlatTree:
    """The maps are as large as the tree, so each process builds its own."""
    slots = Stack(tree.shape, tree.separators).offsets
    up = [below.indices() + slots[c] for c, (below, _) in enumerate(links(tree))]
    down = [
        above.indices()[: None if tree.parents[c] >= 0 else 0] + slots[c] for c, (_, above) in enumerate(links(tree))
    ]
    return FlatTree(
        *Stack(tree.shape, tree.cliques).arrays,
        np.cumsum([0, *map(len, tree.children)]),
        np.array(list(chain(*tree.children)), np.int64),
        np.concatenate(up).astype(np.uint32),
        np.cumsum([0, *map(len, down)]),
        np.concatenate(down).astype(np.uint32),
        slots,
    )


def _answers(meanings: Sequence[Sequence[Sequence[int]]]) -> Meanings:
    codes = list(chain(*meanings))
    return Meanings(
        np.cumsum([0, *map(len, meanings)]),
        np.cumsum([0, *map(len, codes)]),
        np.array(list(chain(*codes)), np.int64),
    )


@lru_cache(maxsize=8)
def _answers_of(domain: Domain) -> Meanings:
    return _answers([variable.meanings for variable in domain.variables])


class TreeFeatures:
    """Features on the cliques' cells, renumbered so that those of a subtree are adjacent."""

    def __init__(self, tree: JunctionTree, features: Features) -> None:
        homes = [tree.home(term) for term in features.stack.scopes]
        owner = np.repeat(homes, features.term_sizes)
        self.size, self.place = features.size, np.argsort(np.argsort(owner, kind="stable"))
        bounds = np.searchsorted(np.sort(owner), np.arange(len(tree.cliques) + 1))
        self.spans = np.column_stack([bounds[:-1], bounds[1:]])
        for c, parent in reversed(list(enumerate(tree.parents))):
            if parent >= 0:
                self.spans[parent, 1] = max(self.spans[parent, 1], self.spans[c, 1])
        rows = features.on(tree.cliques, homes)
        self.arrays = rows.indptr.astype(np.int64), self.place[rows.indices].astype(np.int32), rows.data


def moments_cost(tree: JunctionTree, features: Features) -> float:
    """Roughly the multiplications in one covariance without evidence; infinite if it would not fit in memory."""
    at_home, terms = [0] * len(tree.cliques), [0] * len(tree.cliques)
    for term, count in zip(features.stack.scopes, features.term_sizes.tolist(), strict=True):
        at_home[tree.home(term)] += count
        terms[tree.home(term)] += 1
    below, cost = list(at_home), 0.0
    for c in reversed(range(len(at_home))):
        below[c] += sum(below[child] for child in tree.children[c])
        cost += tree.sizes[c] * (terms[c] ** 2 + 3 * below[c] * len(tree.children[c]))
        sizes = [size(tree.shape, tree.separators[k]) for k in [c, *tree.children[c]]]
        if sum(sizes) * below[c] > FEATURE_ENTRIES:
            return np.inf
        cost += sum(n * below[k] * (below[c] - below[k]) for n, k in zip(sizes[1:], tree.children[c], strict=True))
    return cost if sum(n * k for n, k in zip(tree.sizes, terms, strict=True)) <= FEATURE_ENTRIES else np.inf


class Evidence:
    """Codes are variables x records, and may be any of the domain's, coarse ones included."""

    def __init__(self, beliefs: Beliefs, domain: Domain | None) -> None:
        """With no domain, each variable has one code, which says nothing, and records cannot be completed."""
        self.tree, self.conditionals = beliefs.tree, join(beliefs.conditionals())
        self.answers = _answers_of(domain) if domain else _answers([[range(levels)] for levels in self.tree.shape])

    @property
    def _model(self) -> tuple[Array, FlatTree, Meanings]:
        return self.conditionals, _flatten(self.tree), self.answers

    def apportion(self, codes: Array, units: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        """The cliques' counts, flat, as expected or, with `rng`, as drawn; and each record's log probability."""
        margins, logs = messages.apportion(
            _records(codes), units.astype(float), *self._model, rng is not None, rng or _UNUSED
        )
        return margins, logs

    def log_probability(self, codes: Array) -> Array:
        return self.apportion(codes, np.zeros(codes.shape[1]))[1]

    def complete(self, codes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A draw of each record's true codes, and its log probability. An impossible record is left as it was."""
        records = _records(codes)
        logs = messages.complete(records, *self._model, rng)
        return np.ascontiguousarray(records.T), logs

    def means(self, codes: Array, features: TreeFeatures) -> tuple[Array, Array]:
        """E(features | record), records x features, and each record's log probability."""
        expected, logs = messages.means(_records(codes), *self._model, features.arrays, features.size, False, _UNUSED)
        return expected[:, features.place], logs

    def covariance(self, codes: Array, units: Array, features: TreeFeatures) -> Array:
        """Σ units Cov(features | record)."""
        arguments = *self._model, features.arrays, features.spans, False, _UNUSED
        upper = messages.covariance(_records(codes), units.astype(float), *arguments)
        return symmetric(upper)[np.ix_(features.place, features.place)]


def _records(codes: Array) -> Array:
    return np.array(codes.T, np.int32, order="C")


def second_moments(beliefs: Beliefs, features: TreeFeatures) -> Array:
    """E(f f') under the model, which times the total is the Poisson information."""
    evidence, blank = Evidence(beliefs, None), np.zeros((len(beliefs.tree.shape), 1), np.int32)
    mean = evidence.means(blank, features)[0][0]
    return evidence.covariance(blank, np.ones(1), features) + np.outer(mean, mean)


def has_moments(tree: JunctionTree, design: Features) -> bool:
    return moments_cost(tree, design) <= MOMENTS_COST
