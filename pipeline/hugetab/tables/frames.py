"""The cells of a small table, listed."""

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hugetab.kernels import Array
from hugetab.tables.columns import free_name
from hugetab.tables.domain import Domain, Scope


def cell_frame(domain: Domain, scope: Scope, codes: Array, **columns: ArrayLike) -> pd.DataFrame:
    """A row for each cell: its labels, then the columns."""
    labels = {domain.names[v]: np.array(domain[v].labels, object)[row] for v, row in zip(scope, codes, strict=True)}
    figures = {free_name(name, labels): np.ravel(values) for name, values in columns.items()}
    return pd.DataFrame(labels | figures)


def grid(shape: tuple[int, ...]) -> Array:
    """The codes of every cell of a small table, in C order."""
    codes = np.zeros((len(shape), math.prod(shape)), np.int32)
    varying = [v for v, levels in enumerate(shape) if levels != 1]  # NumPy allows only 64 axes
    codes[varying] = np.indices([shape[v] for v in varying], np.int32).reshape(len(varying), codes.shape[1])
    return codes
