"""Geography: the smallest areas, and the larger ones that each lies in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hugetab.controls import notices
from hugetab.controls.diagnosis import Nesting
from hugetab.controls.known import Listing, likely_match
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.tables.domain import Domain, Variable
from hugetab.wording import some


@dataclass(frozen=True)
class Areas:
    labels: pd.DataFrame  # a row for each smallest area, a column for each level; with no geography, one empty row
    smallest: str | None

    @staticmethod
    def of(labels: pd.DataFrame, source: str) -> "Areas":
        """The areas of a larger one are brought together."""
        labels = labels.drop_duplicates()
        by_size = sorted(labels, key=lambda name: -labels[name].nunique())
        if (is_repeated := labels[by_size[0]].duplicated()).any():
            raise InputError(
                f"{source}: {by_size[0]} = {labels[by_size[0]][is_repeated].iloc[0]} lies in more than one larger area "
                f"({some(by_size[1:])}). Give each of the smallest areas a label of its own. If one of those columns "
                "is no area, add it to `variables`."
            )
        order = np.lexsort([pd.factorize(labels[name])[0] for name in by_size])
        return Areas(labels.iloc[order].reset_index(drop=True), str(by_size[0]))

    @staticmethod
    def implied(listings: Sequence[Listing], seed: Domain) -> "Areas":
        """The variables that the seed lacks; or else one that several margins all share."""
        names = list(dict.fromkeys(name for one in listings for name in one.labels if name not in seed.names))
        if not names and len(listings) > 1:
            shared = [name for name in listings[0].labels if all(name in one.labels for one in listings)]
            names = shared[:1]
        if not names:
            return Areas(pd.DataFrame(index=[0]), None)
        whole = [one for one in listings if set(names) <= set(one.labels)]
        if not whole:
            raise InputError(
                f"The table has none of {some(names)}, so they are taken for areas. Say in `areas` which lies in "
                "which; or, if one is no area, add it to `variables`."
            )
        return Areas.of(pd.concat([one.labels[names] for one in whole]), whole[0].source)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.labels]

    def beside(self, seed: Domain) -> Domain:
        """The seed's variables, and then the levels of geography that it lacks."""
        new = [Variable(name, tuple(self.labels[name].unique())) for name in self.names if name not in seed.names]
        return Domain((*seed.variables, *new))

    def determines(self, finer: str, coarser: str) -> bool:
        return finer != coarser and not self.labels[[finer, coarser]].drop_duplicates()[finer].duplicated().any()

    def without_larger(self, listing: Listing) -> Listing:
        """A margin by zone and by the zone's tract is a margin by zone."""
        labels = listing.labels
        for coarser in [name for name in reversed(self.names) if name in labels and name != self.smallest]:
            finer = next((x for x in self.names if x in labels and self.determines(x, coarser)), None)
            if finer is None:
                continue
            within = labels[finer].map(self.labels.drop_duplicates(finer).set_index(finer)[coarser])
            if (differs := within.notna() & (within != labels[coarser])).any():
                row = labels[differs].iloc[0]
                raise InputError(
                    f"{listing.source} puts {finer} = {row[finer]} in {coarser} = {row[coarser]}, but `areas` puts it "
                    f"in {within[differs].iloc[0]}. Correct one."
                )
            labels = labels.drop(columns=coarser)
        return replace(listing, labels=labels)

    def codes(self, variable: Variable) -> Array:
        """Of each smallest area; −1 for a label that is no level."""
        return pd.Index(variable.levels).get_indexer(self.labels[variable.name])

    def unknown_regions(self, seed: Domain) -> Iterator[Notice]:
        """An area in a region that the sample lacks has no records to draw on."""
        for variable in (variable for variable in seed.variables if variable.name in self.names):
            listed = self.labels[variable.name].unique().tolist()
            if lacking := [label for label in listed if label not in variable.levels]:
                unclaimed = [level for level in variable.levels if level not in listed]
                matches = [likely_match(label, unclaimed or variable.levels) for label in lacking[:5]]
                yield notices.regions_not_in_data(variable.name, lacking, matches)

    def nesting(self, domain: Domain) -> Nesting:
        levels = {v: self.codes(variable) for v, variable in enumerate(domain.variables) if variable.name in self.names}
        nesting: dict[int, dict[int, Array]] = {v: {} for v in levels}
        for v, own in levels.items():
            for u, theirs in levels.items():
                if v not in nesting[u] and self.determines(domain.names[v], domain.names[u]):
                    nesting[v][u] = np.zeros(domain.shape[v], int)
                    nesting[v][u][own] = theirs
        return nesting
