"""The public functions that are not steps."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hugetab import files
from hugetab.api.calling import expect
from hugetab.api.types import Frame, Path
from hugetab.errors import InputError
from hugetab.fitting.inference.pooling import rubin
from hugetab.results import Result
from hugetab.steps.catalogue import result_class
from hugetab.storage import results as stored_results
from hugetab.storage import tables as stored_tables
from hugetab.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def pool(estimates: Frame | ArrayLike, standard_errors: Frame | ArrayLike, df: float | None = None) -> pd.DataFrame:
    """Combine estimates that were made on each imputed copy.

    Parameters
    ----------
    estimates, standard_errors
        A row for each copy, and a column for each quantity.
    df
        The degrees of freedom that complete data would have had. Default: very many.

    Returns
    -------
    pandas.DataFrame
        A row for each quantity, with its error, its df and its share of missing information.

    References
    ----------
    Rubin (1987), Multiple imputation for nonresponse in surveys. Barnard and Rubin (1999) for the df.

    Examples
    --------
    >>> import hugetab
    >>> hugetab.pool([[1.0], [1.2], [1.4]], [[0.5], [0.5], [0.5]])[["estimate", "se"]].round(3).values.tolist()
    [[1.2, 0.551]]
    """
    try:
        values, errors = pd.DataFrame(estimates), pd.DataFrame(standard_errors)
        errors = errors[values.columns] if set(errors.columns) == set(values.columns) else errors
        arrays = values.to_numpy(float), errors.to_numpy(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"pool takes tables of numbers: {error}.") from None
    if values.shape != errors.shape or len(values) < 2 or (arrays[1] < 0).any() or (df is not None and df <= 0):
        raise InputError(
            "pool needs, from two or more copies, estimates and standard errors (not negative) of the "
            "same shape, and a df above 0."
        )
    return rubin(*arrays, df).frame(np.array(values.columns))


def save(what: Table | Result, folder: Path) -> None:
    """Write a table or a result to a folder, as a run does.

    Parameters
    ----------
    what
        A table, or the result of any step.
    folder
        A path or an fsspec URL. docs/results.md describes what is written.

    Examples
    --------
    >>> import hugetab, numpy as np, os, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hugetab.save(hugetab.fit(hugetab.tabulate(np.array([[5, 2], [3, 9]])), "V1*V2"), folder)
    ...     "coefficients.csv" in os.listdir(folder)
    True
    """
    expect(what, (Table, Result), "save", "a table or a result")
    if isinstance(what, Table):
        stored_tables.save(what, files.absolute(folder))
    else:
        stored_results.save(what, files.absolute(folder))


def load(folder: Path, table: Table | None = None) -> Table | Result:
    """Open a table or a step that this release or an earlier one saved.

    Parameters
    ----------
    folder
        Such as ``results/table`` or ``results/fit``.
    table
        The table that a fit was made from. Only steps that go back to the data need it.

    Returns
    -------
    Table or Result
        Of the class that was saved; `isinstance` tells a type checker which.

    Examples
    --------
    >>> import hugetab, numpy as np, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hugetab.save(hugetab.tabulate(np.array([[5, 2], [3, 9]])), folder)
    ...     hugetab.load(folder).total
    19.0
    """
    path = files.absolute(folder).removesuffix("/model.json")
    if files.exists(files.join(path, stored_tables.MANIFEST)):
        return stored_tables.load(path)
    return stored_results.load(path, result_class, table)


def figures(result: Result) -> "dict[str, Figure]":
    """Draw the figures of one result.

    Parameters
    ----------
    result
        Of any step.

    Returns
    -------
    dict
        Matplotlib figures, by name.

    Examples
    --------
    >>> import hugetab, numpy as np
    >>> sorted(hugetab.figures(hugetab.fit(hugetab.tabulate(np.array([[5, 2], [3, 9]])), "V1*V2")))
    ['effects', 'graph']
    """
    from hugetab.reporting.figures import figures_of

    expect(result, Result, "figures", "the result of a step")
    return figures_of(result)
