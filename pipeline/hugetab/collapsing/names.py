"""Readable names for merged levels, and the recoding in a form that another analysis can use."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

from hugetab.options import VariableOptions
from hugetab.plain import Json
from hugetab.tables.columns import free_name
from hugetab.tables.table import Table

LONGEST = 60
_NUMBER = r"\d+(?:\.\d+)?"
_BAND = re.compile(
    rf"<(?P<below>{_NUMBER})|(?P<low>{_NUMBER})(?:(?P<open>\+)|\s*[-–]\s*(?P<short><)?(?P<high>{_NUMBER}))?"
)


def _range(labels: Sequence[str]) -> str | None:
    """The name of bands or whole numbers that follow one another with no gap."""
    bands = [_BAND.fullmatch(label) for label in labels]
    ordered = sorted(filter(None, bands), key=lambda band: float(band["low"] or "-inf"))
    if len(ordered) < len(labels):
        return None
    for first, second in pairwise(ordered):
        end = first["below"] or first["high"] or first["low"]
        if (
            first["open"]
            or not second["low"]
            or float(end) + (not (first["below"] or first["short"])) != float(second["low"])
        ):
            return None
    first, last = ordered[0], ordered[-1]
    high = last["high"] or last["low"]
    if last["open"]:
        return "all" if first["below"] else f"{first['low']}+"
    if first["below"]:
        return f"<{high}" if last["short"] else f"<{float(high) + 1:.15g}"
    return f"{first['low']}-{last['short'] or ''}{high}"


def merged_names(groups: Sequence[Sequence[str]]) -> list[str]:
    taken, names = {group[0] for group in groups if len(group) == 1}, []
    for group in groups:
        name = group[0]
        if len(group) > 1:
            name = _range(group) or " + ".join(group)
            name = free_name(
                name if len(name) <= LONGEST else f"{group[0]} + {len(group) - 1} more", taken | set(group)
            )
            taken.add(name)
        names.append(name)
    return names


def variables_block(table: Table, renaming: Mapping[str, Mapping[str, str]]) -> dict[str, Json]:
    """The `variables` setting that reads the same input straight into the collapsed levels."""
    records, block = table.records, {}
    declarations = (records.options.variables if records else None) or {}
    for variable in table.domain.variables:
        declared = declarations.get(variable.name) or VariableOptions()
        steps = [settings.get(variable.name, {}) for settings in (*(records.renamed if records else ()), renaming)]
        recode: dict[str, list[str]] = {}
        for label in steps[0] or variable.levels:
            new = label
            for step in steps:
                new = step.get(new, new)
            # A label that a recode made may also stand in the data as it is.
            recode.setdefault(new, []).extend(declared.recode.get(label, []))
            if not any(label in olds for olds in declared.recode.values()):
                recode[new].append(label)
        settings = declared.model_dump(include={"bins", "missing", "ordinal", "group"}, exclude_defaults=True)
        changed = {new: olds for new, olds in recode.items() if olds != [new]}
        block[variable.name] = settings | ({"recode": changed} if changed else {}) | {"levels": list(recode)}
    return block
