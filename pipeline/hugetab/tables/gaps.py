"""Tables with missing answers."""

from dataclasses import replace
from functools import partial

import numpy as np

from hugetab.errors import InputError
from hugetab.tables.cells import Cells
from hugetab.tables.domain import MISSING, Domain
from hugetab.tables.table import Table


def _answered(domain: Domain, cells: Cells) -> Cells:
    blank = np.ones(len(cells), bool)
    for v, variable in enumerate(domain.variables):
        blank &= cells.codes([v])[0] == len(variable.labels) - 1
    return cells.take(~blank)


def without_blanks(table: Table) -> Table:
    """Leave out the records that answer nothing: they say nothing of the model."""
    if not all(variable.coarse and variable.coarse[-1][0] == MISSING for variable in table.domain.variables):
        return table
    answered = table.map(partial(_answered, table.domain))
    if not answered.occupied:
        raise InputError("No record answers any variable of the model. Name at least one observed variable.")
    return answered


def open_gaps(table: Table) -> Table:
    """The table with the level `(missing)` turned into a gap."""
    variables, maps, renumber = [], [], []
    for v, variable in enumerate(table.domain.variables):
        levels = tuple(label for label in variable.levels if label != MISSING)
        new = {variable.codes[label]: code for code, label in enumerate(levels)}
        if MISSING in variable.levels:
            coarse = [(label, tuple(new[x] for x in inside if x in new)) for label, inside in variable.coarse]
            variable = replace(variable, levels=levels, coarse=(*coarse, (MISSING, tuple(range(len(levels))))))
        variables.append(variable)
        maps.append((v, np.array([variable.codes[label] for label in table.domain[v].labels])))
        renumber.append(new)
    if tuple(variables) == table.domain.variables:
        return table
    blocks = [
        tuple((v, tuple(renumber[v][x] for x in xs if x in renumber[v])) for v, xs in block)
        for block in table.domain.zeros
    ]
    zeros = tuple(block for block in blocks if all(levels for _, levels in block))
    return replace(table.recode(Domain(tuple(variables), zeros), maps), records=table.records)
