"""`tabulate`, which comes before any step. As with those, `verbs.py` adds the keywords of its options."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from hugetab.api.calling import announce, as_paths
from hugetab.notices import Notice
from hugetab.options import TableOptions, parse
from hugetab.reading import roles
from hugetab.reading import tabulate as reading
from hugetab.reading.discover import discover
from hugetab.reading.formats import frames, grouped
from hugetab.reading.parts import open_rows
from hugetab.tables.table import Table

if TYPE_CHECKING:
    from hugetab.api.settings import VariableOptions
    from hugetab.api.types import Counts, Data, Label, Labels


def tabulate(
    data: Data | Counts,
    variables: Iterable[Label | Mapping[str, VariableOptions | None]]
    | Mapping[str, VariableOptions | None]
    | None = None,
    *,
    missing: Literal["level", "drop", "model"] | list[str] | tuple[str, ...] = "level",
    missing_labels: Sequence[Label] = (),
    structural_zeros: Sequence[Mapping[str, Labels | Mapping[str, float]]] = (),
    impossible: Literal["error", "drop", "blank"] = "error",
    **input_options: object,
) -> Table:
    """Count rows into a sparse table, whose cells stay on the workers.

    Parameters
    ----------
    data
        A file, folder, glob or fsspec URL, or a list of them; a pandas, Polars, Arrow or Dask frame; a pandas
        crosstab or grouped series; or an array of counts.
    variables
        Names, or names with their options. Default: every column that has no other role.
    missing
        What a gap becomes: the level ``(missing)``; a reason to drop the row; or something for EM to model.
    missing_labels
        Texts that mean missing, beside the empty field.
    structural_zeros
        Edit rules. Each forbids a block of cells, by levels or by a range: ``{"from": 15, "below": 65}``.
    impossible
        For a record that breaks one: stop; leave it out; or blank the fewest of its answers.

    Returns
    -------
    Table
        The occupied cells, the levels, and the account of the rows read.

    References
    ----------
    Vinciotti and Wit (2026), Loglinear modelling of huge contingency tables.

    Examples
    --------
    >>> import hugetab, pandas as pd
    >>> rows = pd.DataFrame({"age": [17, 30, 45, 70], "works": ["no", "yes", "yes", "no"]})
    >>> hugetab.tabulate(rows, {"age": {"bins": [18, 65]}, "works": None}).levels
    {'age': ['<18', '18-64', '65+'], 'works': ['no', 'yes']}
    """
    if not isinstance(missing, str):
        missing, missing_labels = "level", [*missing, *missing_labels]
    paths = as_paths(data)
    given = input_options | {"missing": missing_labels, "path": paths}
    settings = {"input": given, "variables": variables, "missing": missing, "structural_zeros": structural_zeros}
    options = parse(TableOptions, settings | {"impossible": impossible})
    if paths is not None:
        sources = discover(options.input, roles.named_columns(options))
        table = reading.tabulate_files(sources, roles.resolve(options, sources))
    else:
        doubts: list[Notice] = []
        is_array = frames.is_array(data)
        rows, options = frames.from_array(data, options) if is_array else grouped.as_rows(data, options, doubts)
        sources, parts = open_rows(rows, options.input, roles.named_columns(options))
        sources[0].notices += doubts
        table = reading.tabulate(sources, parts, roles.resolve(options, sources), are_cells=is_array, frame=rows)
    announce(table.notices)
    return table
