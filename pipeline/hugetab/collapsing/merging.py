"""A table with its levels merged."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hugetab.collapsing.names import merged_names
from hugetab.tables.table import Table


def apply(table: Table, groups: Mapping[str, Sequence[Sequence[str]]]) -> Table:
    """The table with its levels merged into the groups, and named."""
    if all(len(group) == 1 for grouping in groups.values() for group in grouping):
        return table
    names = {name: merged_names(grouping) for name, grouping in groups.items()}
    codes = [[[v.codes[label] for label in group] for group in groups[v.name]] for v in table.domain.variables]
    records = table.records.renaming(renaming_of(groups)) if table.records else None
    return replace(table.merge_levels(codes, [names[name] for name in table.domain.names]), records=records)


def renaming_of(groups: Mapping[str, Sequence[Sequence[str]]]) -> dict[str, dict[str, str]]:
    return {
        name: {label: new for group, new in zip(grouping, merged_names(grouping), strict=True) for label in group}
        for name, grouping in groups.items()
    }
