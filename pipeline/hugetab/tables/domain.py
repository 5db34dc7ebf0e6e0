"""The variables of a table, their levels, and the cells that cannot occur."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from hugetab.errors import InputError, position, suggest
from hugetab.kernels import Array
from hugetab.plain import Json

MISSING = "(missing)"
Scope = tuple[int, ...]  # positions of variables, in increasing order
Block = tuple[tuple[int, tuple[int, ...]], ...]  # a set of cells: for some variables, the levels that it spans


@dataclass(frozen=True)
class Variable:
    """Codes run over the levels and then over `coarse`, the answers known only to lie in a set of levels."""

    name: str
    levels: tuple[str, ...]
    ordinal: bool = False
    coarse: tuple[tuple[str, tuple[int, ...]], ...] = ()
    latent: bool = False
    group: str | None = None

    @property
    def labels(self) -> tuple[str, ...]:
        return self.levels + tuple(label for label, _ in self.coarse)

    @cached_property
    def codes(self) -> dict[str, int]:
        return {label: code for code, label in enumerate(self.labels)}

    @property
    def meanings(self) -> list[tuple[int, ...]]:
        """For each code, the levels that it allows."""
        return [(level,) for level in range(len(self.levels))] + [levels for _, levels in self.coarse]

    def code(self, label: str) -> int:
        if label not in self.levels:
            raise InputError(f"{label!r} is not a level of {self.name}. {suggest(label, self.levels)}")
        return self.levels.index(label)


def key_layout(widths: Sequence[int]) -> Array:
    """For variables with these numbers of codes, the word, shift and mask of each in a packed key."""
    layout, word, used = np.zeros((len(widths), 3), np.uint64), 0, 0
    for v, width in enumerate(widths):
        bits = max(width - 1, 1).bit_length()
        if used + bits > 64:
            word, used = word + 1, 0
        layout[v] = word, used, (1 << bits) - 1
        used += bits
    return layout


@dataclass(frozen=True)
class Domain:
    variables: tuple[Variable, ...]
    zeros: tuple[Block, ...] = ()
    suppressed: int = 0  # how many of those are single cells whose count was withheld

    def __len__(self) -> int:
        return len(self.variables)

    def __getitem__(self, position: int) -> Variable:
        return self.variables[position]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(variable.levels) for variable in self.variables)

    @cached_property
    def widths(self) -> tuple[int, ...]:
        return tuple(len(variable.labels) for variable in self.variables)

    @cached_property
    def layout(self) -> Array:
        return key_layout(self.widths)

    @property
    def words(self) -> int:
        """In a cell's key."""
        return int(self.layout[-1, 0]) + 1

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def complete(self) -> bool:
        return self.shape == self.widths

    @property
    def has_latent(self) -> bool:
        return any(variable.latent for variable in self.variables)

    @property
    def levels(self) -> dict[str, list[str]]:
        return {variable.name: list(variable.levels) for variable in self.variables}

    def index(self, name: str) -> int:
        return position(name, self.names)

    def scope(self, names: Iterable[str]) -> Scope:
        return tuple(sorted({self.index(name) for name in names}))

    def named(self, scope: Iterable[int]) -> list[str]:
        return [self.names[v] for v in scope]

    def block(self, labels: Mapping[str, Sequence[str]]) -> Block:
        positions = {self.index(name): chosen for name, chosen in labels.items()}
        return tuple((v, tuple(sorted({self[v].code(x) for x in positions[v]}))) for v in sorted(positions))

    def describe(self, scope: Iterable[int], codes: Iterable[int]) -> str:
        return "(" + ", ".join(f"{self.names[v]}={self[v].labels[x]}" for v, x in zip(scope, codes, strict=True)) + ")"

    def to_json(self) -> dict[str, Json]:
        content = {"variables": [asdict(variable) for variable in self.variables], "zeros": self.zeros}
        return content | ({"suppressed": self.suppressed} if self.suppressed else {})

    @staticmethod
    def from_json(content: Mapping[str, Json]) -> "Domain":
        variables = tuple(Variable(**{key: _frozen(x) for key, x in v.items()}) for v in content["variables"])
        return Domain(variables, _frozen(content["zeros"]), content.get("suppressed", 0))


def with_gaps(domain: Domain) -> Domain:
    """The domain in which any variable may be unobserved, which its last code then says."""

    def widen(variable: Variable) -> Variable:
        if variable.coarse and variable.coarse[-1][0] == MISSING:
            return variable
        label = "" if MISSING in variable.levels else MISSING
        return replace(variable, coarse=(*variable.coarse, (label, tuple(range(len(variable.levels))))))

    return replace(domain, variables=tuple(map(widen, domain.variables)))


def _frozen(value: Json) -> Json:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def without_gaps(domain: Domain) -> Domain:
    """The domain of the same records once their gaps are filled."""
    return replace(domain, variables=tuple(replace(variable, coarse=()) for variable in domain.variables))
