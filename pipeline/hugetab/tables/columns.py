"""Cells and rows as labelled Arrow columns."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from hugetab.kernels import Array
from hugetab.tables.domain import Domain


def labelled(domain: Domain, codes: Array, scope: Iterable[int] | None = None) -> dict[str, pa.Array]:
    """One dictionary column for each variable of the scope; `codes` has a row for each."""
    variables = domain.variables if scope is None else [domain[v] for v in scope]
    return {
        variable.name: pa.DictionaryArray.from_arrays(np.asarray(row, np.int32), pa.array(variable.labels, pa.string()))
        for variable, row in zip(variables, codes, strict=True)
    }


def free_name(name: str, taken: Iterable[str]) -> str:
    """A name for a column of ours that no variable of the user's has."""
    names = set(taken)
    while name in names:
        name += "_"
    return name
