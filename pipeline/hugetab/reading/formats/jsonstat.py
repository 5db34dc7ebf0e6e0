"""JSON-stat: a data set of version 2, or one of a bundle or collection."""

import json
import math

import numpy as np
import pyarrow as pa

from hugetab.errors import InputError, suggest
from hugetab.kernels import Array
from hugetab.options import InputOptions
from hugetab.plain import Json
from hugetab.reading.formats.cube import Cube, Dimension
from hugetab.reading.formats.text import named_encoding
from hugetab.reading.stored import Stored
from hugetab.tables.domain import MISSING
from hugetab.wording import some

DAMAGE = (KeyError, TypeError, AttributeError, ValueError, IndexError, OverflowError, RecursionError)


def _is_data_set(node: Json) -> bool:
    return isinstance(node, dict) and "dimension" in node and "value" in node


def _data_sets(root: Json) -> dict[str, Json]:
    if _is_data_set(root):
        return {"": root}
    if not isinstance(root, dict):
        return {}
    if root.get("class") == "collection":
        items = enumerate(root["link"]["item"], 1)
        return {item.get("label") or str(k): item for k, item in items if _is_data_set(item)}
    return {name: node for name, node in root.items() if _is_data_set(node)}


def _unit(node: Json) -> str:
    """Offices put it under any of these keys."""
    if not isinstance(node, dict):
        return ""
    return str(node.get("label") or node.get("base") or node.get("symbol") or "")


def _dimension(name: str, node: Json, is_measure: bool) -> Dimension:
    category = node["category"]
    labels = category.get("label") or {}
    index = category.get("index") or list(labels)  # a single category needs none
    codes = [str(code) for code in (sorted(index, key=index.__getitem__) if isinstance(index, dict) else index)]
    parents = [code for code, children in (category.get("child") or {}).items() if set(children) & set(codes)]
    named = [str(labels.get(code) or code).strip() for code in codes]
    totals = [code for code in parents if code in codes]
    units = [_unit((category.get("unit") or {}).get(code)) for code in codes]
    return Dimension(name, codes, named, node.get("label") or "", totals, is_measure, units)


class JsonStat(Cube):
    unknown_counts = (MISSING,)

    def __init__(self, stored: Stored, options: InputOptions) -> None:
        super().__init__(stored)
        self.sheet, self.encoding = options.sheet, named_encoding(options.encoding)
        data = self._data_set()
        try:
            layout = data if "id" in data else data["dimension"]  # version 1 keeps it among the dimensions
            metrics = (layout.get("role") or {}).get("metric") or ()
            self.set_dimensions([_dimension(name, data["dimension"][name], name in metrics) for name in layout["id"]])
            sizes = tuple(map(int, layout["size"]))
        except InputError:
            raise
        except DAMAGE as error:
            raise self._damaged(repr(error)) from None
        if sizes != self.shape:
            raise self._damaged(f"its size is {list(sizes)}, but it lists {list(self.shape)} categories")

    def _damaged(self, why: str) -> InputError:
        return InputError(f"{self.name} cannot be read as JSON-stat: {why}. Download it again, or as CSV.")

    def _data_set(self) -> Json:
        with self.stored.open() as file:
            data = file.read()
        try:
            found = _data_sets(json.loads(data.decode(self.encoding).lstrip("\ufeff") if self.encoding else data))
        except UnicodeError:
            raise InputError(f"{self.name} is not valid {self.encoding or 'UTF-8'}. Set input.encoding.") from None
        except DAMAGE as error:
            raise self._damaged(str(error)) from None
        if not found:
            raise InputError(f"{self.name} is JSON, but no JSON-stat table. Save the data as CSV or Parquet.")
        if self.sheet and self.sheet not in found:
            raise InputError(f"{self.name} has no data set {self.sheet!r}. {suggest(self.sheet, found)}")
        if not self.sheet and len(found) > 1:
            raise InputError(f"{self.name} holds the data sets {some(found)}. Choose one with input.sheet.")
        return found[self.sheet] if self.sheet else next(iter(found.values()))

    def cells(self) -> tuple[Array, pa.Array]:
        """A cell that is null, or left out of the sparse form, is unknown."""
        given = self._data_set()["value"]
        try:
            if not isinstance(given, dict):
                return self.every_cell(_column(given))
            rows = np.full(math.prod(self.shape), -1)
            rows[np.array(list(given), np.uint64)] = np.arange(len(given))
            return self.every_cell(_column(list(given.values())).take(pa.array(rows, mask=rows < 0)))
        except InputError:
            raise
        except DAMAGE as error:
            raise self._damaged(f"its values do not fit its cells ({error})") from None


def _column(values: list[Json]) -> pa.Array:
    try:
        return pa.array(values, pa.float64())
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # numbers in quotes, or symbols
        return pa.array([None if value is None else str(value) for value in values], pa.string())
