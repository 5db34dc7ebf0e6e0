"""What a step is handed beside its options."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from hugetab.options import Options, TableOptions

if TYPE_CHECKING:
    from hugetab.bayes.result import Posterior
    from hugetab.fitting.result import Fit
    from hugetab.tables.domain import Domain
    from hugetab.tables.rows import RowSource
    from hugetab.tables.table import Table


class Input(NamedTuple):
    """For a step that reads the rows itself."""

    data: object  # files, or a frame
    options: TableOptions


@dataclass(frozen=True)
class Given:
    current: Table | None = None
    earlier: Mapping[str, Fit | Posterior] = field(default_factory=dict)  # by name, as the step's `sources` asked
    frames: Mapping[str, object] = field(default_factory=dict)  # from Python, in place of an option's files
    input: Input | None = None

    @property
    def table(self) -> Table:
        assert self.current is not None
        return self.current

    @property
    def fit_or_posterior(self) -> Fit | Posterior:
        return next(iter(self.earlier.values()))

    @property
    def fits(self) -> dict[str, Fit]:
        """A posterior stands for the fit that it was drawn for."""
        from hugetab.bayes.result import Posterior

        return {name: one.fit if isinstance(one, Posterior) else one for name, one in self.earlier.items()}

    @property
    def fit(self) -> Fit:
        return next(iter(self.fits.values()))

    @property
    def domains(self) -> list[Domain]:
        return [*([self.current.domain] if self.current else []), *(fit.fitted.domain for fit in self.fits.values())]

    @property
    def is_posterior(self) -> bool:
        return self.fit_or_posterior is not self.fit

    @property
    def reading(self) -> RowSource | None:
        """The rules by which the table was read."""
        return self.table.records.rules() if self.table.records else None

    def rows(self, options: Options, key: str) -> object:
        """Of an option that names files: the frame in their place, or their paths, or None."""
        return self.frames[key] if key in self.frames else options.paths(key) or None
