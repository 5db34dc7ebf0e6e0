"""The options that are mappings. `make reference` writes this file; do not edit it."""

from collections.abc import Mapping, Sequence
from typing import Literal, Required, TypedDict

from hugetab.api.types import Label, Labels


class Nugget(TypedDict, total=False):
    where: Required[Mapping[str, Labels]]
    """The block of cells."""
    count: Required[float]
    """Prior observations known to lie in it."""


class VariableOptions(TypedDict, total=False):
    levels: Labels | None
    """The levels in order. Any other label in the data is an error."""
    order: Literal["natural", "day-first", "month-first"] | None
    """Where the file gives no order: put 2 before 10 even inside words, or say how dates are written."""
    ordinal: bool
    """Only neighbouring levels may be merged, and `smooth` ties them together."""
    missing: Labels
    """Labels that mean missing for this variable."""
    recode: Mapping[str, Labels]
    """New label to the labels it replaces; after `bins`, to bands."""
    bins: Sequence[float] | None
    """Cut points; each opens a band on its left."""
    coarse: Mapping[str, Labels]
    """Labels known only to lie in a set of levels."""
    latent: int | None
    """Number of classes of a variable that is never seen."""
    label: Label | None
    """What the report calls it. Default: the file's label, or its name."""
    labels: Mapping[str, Label]
    """What the report calls its levels. Files keep the levels."""
    group: Label | None
    """Colours the variable in the report's graph."""


class Wide(TypedDict, total=False):
    name: Required[Label]
    """Of the variable whose levels head the columns."""
    columns: Required[Labels]
    """Each holds the counts of the level that it is named after."""
    outer: Labels
    """For a header of several rows: the variables of the upper ones. A column is then `Men | Car`."""


class Zeros(TypedDict, total=False):
    ratio: float | None
    """Draws per occupied cell. Default: as many as the fit needs; 10 in a search or a paper's recipe."""
    proposal: Literal["adapted", "uniform"]
    """Where empty cells are drawn from."""
