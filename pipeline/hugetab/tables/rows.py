"""Batches of rows in their order, for steps that answer row by row."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, Self, TypeVar

import pyarrow as pa

from hugetab.cluster.threads import Handle
from hugetab.kernels import Array
from hugetab.options import TableOptions
from hugetab.tables.domain import Domain

if TYPE_CHECKING:
    from hugetab.tables.template import Template

NEW_LABEL = -1


@dataclass(frozen=True)
class Rows:
    table: pa.Table  # every column of the input, under the analysis's spelling of its name
    codes: Array  # variables x rows
    values: Array  # see tables.cells; not rescaled
    clusters: Array | None
    count: str | None  # the column of frequencies
    fault: Callable[[int, str], Exception]
    numbers: Callable[[str], Array] | None = None  # a column as numbers, with NaN for anything else
    positions: Array | None = None  # among the rows of the part, from 0, counting those that were left out


Made = TypeVar("Made")
Job = Callable[[int, Iterator[Rows]], Made]  # of the number of a part of the rows, and its batches


class Submit(Protocol):
    def __call__(self, job: Job[Made], /) -> list[Handle[Made]]:
        """Run the job on each part of some rows, which are coded for the domain that the job expects."""


class RowSource(Protocol):
    """Where the rows behind a table can be had again."""

    @property
    def options(self) -> TableOptions:
        """By which they are read."""

    @property
    def renamed(self) -> Sequence[Mapping[str, Mapping[str, str]]]:
        """By each collapse since: for each variable, the new label of each old one."""

    @property
    def scale(self) -> float:
        """What brings the weights to a mean of 1."""

    @property
    def derived(self) -> frozenset[str]:
        """The variables whose column holds something finer than their level."""

    @property
    def template(self) -> "Template":
        """Their types and labels in the source."""

    @property
    def has_rows(self) -> bool:
        """If not, only the rules for reading them are known, as after loading."""

    def rules(self) -> Self:
        """Without the rows."""

    def submit(self, domain: Domain, job: Job[Made]) -> list[Handle[Made]]:
        """Run the job on each part, with the rows coded for the domain."""

    def renaming(self, labels: Mapping[str, Mapping[str, str]]) -> Self:
        """The same rows after one more collapse."""
