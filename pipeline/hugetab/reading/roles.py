"""Which columns are variables, counts, weights and design, checked against every file's header."""

import fnmatch
import glob
import re
from collections.abc import Sequence

from hugetab.errors import InputError, suggest
from hugetab.options import InputOptions, TableOptions, VariableOptions
from hugetab.reading import notices
from hugetab.reading.source import Source, fold


def special_columns(options: TableOptions) -> list[str]:
    given = options.input
    design = (given.weight, given.strata, given.psu, given.fpc, given.household, *given.replicates)
    return [name for name in (given.count, *design) if name]


def named_columns(options: TableOptions) -> list[str]:
    observed = [name for name, variable in (options.variables or {}).items() if not variable.latent]
    given = options.input
    return list(dict.fromkeys([*observed, *special_columns(options), *given.where, *given.exclude, *given.fill_down]))


def _numbered_alike(pattern: str, matches: list[str], source: Source) -> list[str]:
    """Replicates differ only in their numbers. A flag or another weight that the pattern also matches stands alone."""
    families: dict[str, list[str]] = {}
    for name in matches:
        families.setdefault(re.sub(r"\d+", "#", fold(name)), []).append(name)
    series = [family for family in families.values() if len(family) > 1]
    if len(series) > 1:
        source.notices.append(notices.replicates_mixed(pattern, [family[0] for family in series]))
    kept = [name for family in series for name in family]
    if 2 * len(kept) <= len(matches):
        return matches
    if others := [name for name in matches if name not in kept]:
        source.notices.append(notices.not_replicates(pattern, others))
    return kept


def _replicates(patterns: Sequence[str], weight: str | None, source: Source) -> tuple[list[str], list[str]]:
    """The replicates, and all the columns that the patterns match."""
    columns, matched = [], []
    for pattern in patterns:
        if not glob.has_magic(pattern) or source.find(pattern):
            columns.append(pattern)
            continue
        matches = [
            c for c in source.columns if fnmatch.fnmatchcase(fold(c), fold(pattern)) and fold(c) != fold(weight or "")
        ]
        if not matches:
            raise InputError(f"{source.name}: no column matches {pattern!r}. {suggest(pattern, source.columns)}")
        matched += matches
        alike = _numbered_alike(pattern, matches, source)
        columns += sorted(alike, key=lambda name: (len(re.sub(r"\D", "", name)), name))
    return list(dict.fromkeys(columns)), matched


def with_own_count(given: InputOptions, source: Source) -> InputOptions:
    """PC-Axis and JSON-stat say themselves where their counts are, and which are unknown."""
    if not source.count or fold(given.count or given.weight or source.count) != fold(source.count):
        return given
    missing = list(dict.fromkeys([*given.missing, *source.unknown_counts]))
    return given.model_copy(update={"count": None if given.weight else source.count, "missing": missing})


def resolve(options: TableOptions, sources: Sequence[Source]) -> TableOptions:
    """The options with every variable, replicate and count column spelt out."""
    given = options.input
    replicates, matched = _replicates(given.replicates, given.weight, sources[0])
    given = given.model_copy(update={"replicates": replicates})
    if sources[0].count not in (options.variables or ()):
        given = with_own_count(given, sources[0])
    if wide := given.wide:
        given = given.model_copy(update={"count": wide.count})
        for source in sources:
            source.column(wide.count if source.find(wide.count) else wide.columns[0])
    options = options.model_copy(update={"input": given})
    special = set(map(fold, [*special_columns(options), *matched]))
    if options.variables is None:
        names = list(sources[0].columns)
        for source in sources[1:]:
            known = set(map(fold, names))
            names += [column for column in source.columns if fold(column) not in known]
        variables = {name: VariableOptions() for name in names if fold(name) not in special}
        options = options.model_copy(update={"variables": variables})
    for name, variable in (options.variables or {}).items():
        if fold(name) in map(fold, filter(None, (given.count, given.weight))):
            raise InputError(f"{name} is both a variable and the count or weight. Leave it out of `variables`.")
        if variable.latent and sources[0].find(name):
            raise InputError(
                f"{name} is declared latent, but {sources[0].name} has such a column. Rename the variable."
            )
    if all(variable.latent for variable in (options.variables or {}).values()):
        raise InputError(
            f"{sources[0].name} has no column left to be a variable. Check input.delimiter and `variables`."
        )
    for source in sources:
        for name in named_columns(options):
            source.column(name)
    return options
