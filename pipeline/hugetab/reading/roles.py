"""Which columns are variables, counts, weights and design, checked against every file's header."""

import fnmatch
import glob
import re
from collections.abc import Sequence

from hugetab.errors import InputError, suggest
from hugetab.options import TableOptions, VariableOptions
from hugetab.reading.source import Source, fold


def special_columns(options: TableOptions) -> list[str]:
    given = options.input
    return [name for name in (given.count, given.weight, given.strata, given.psu, given.fpc, *given.replicates) if name]


def named_columns(options: TableOptions) -> list[str]:
    observed = [name for name, variable in (options.variables or {}).items() if not variable.latent]
    return list(dict.fromkeys([*observed, *special_columns(options), *options.input.where]))


def _replicates(patterns: Sequence[str], weight: str | None, source: Source) -> list[str]:
    columns = []
    for pattern in patterns:
        if not glob.has_magic(pattern) or source.find(pattern):
            columns.append(pattern)
            continue
        matches = [
            c for c in source.columns if fnmatch.fnmatchcase(fold(c), fold(pattern)) and fold(c) != fold(weight or "")
        ]
        if not matches:
            raise InputError(f"{source.name}: no column matches {pattern!r}. {suggest(pattern, source.columns)}")
        columns += sorted(matches, key=lambda name: (len(re.sub(r"\D", "", name)), name))
    return list(dict.fromkeys(columns))


def resolve(options: TableOptions, sources: Sequence[Source]) -> TableOptions:
    """The options with every variable and replicate column spelt out."""
    given = options.input
    given = given.model_copy(update={"replicates": _replicates(given.replicates, given.weight, sources[0])})
    options = options.model_copy(update={"input": given})
    special = set(map(fold, special_columns(options)))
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
