"""A column of any type as its distinct texts, or as numbers."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hugetab.errors import InputError
from hugetab.kernels import Array

_SPACES = "[ \u00a0\u202f\u2009'\u2019]"
_PLAIN = r"[+-]?(\d+{0}?\d*|{0}\d+)([eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(({1}\d{{2,3}})*{1}\d{{3}}|(" + _SPACES + r"\d{{3}})+)({0}\d*)?"
_NUMBER = {d: f"^({_PLAIN}|{_GROUPED})$".format(f"[{d}]", f"[{t}]") for d, t in (".,", ",.")}
_FLAG = "[bcdefinprsuz]{1,3}"  # not k or m, which may be thousands and millions
_FLAGGED = rf"(\d|^\s*:)(?:\s+{_FLAG}|\s*\({_FLAG}\)|\s*\[{_FLAG}\]|\s*[E*†]\**|\s+[a-z]*@[A-Z])\s*$"


@dataclass(frozen=True)
class Encoded:
    """Row i holds distinct[indices[i]]. A null is the empty text."""

    indices: Array
    distinct: pa.Array
    ordered: bool = False


class Unreadable(InputError):
    """A column holds neither labels nor numbers."""


def encode(column: pa.ChunkedArray | pa.Array, about: str = "A column") -> Encoded:
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    try:
        coded = _as_dictionary(column)
        distinct, indices = _texts(coded.dictionary), coded.indices.cast(pa.int32())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid, pa.ArrowTypeError):
        if pa.types.is_nested(column.type):
            raise Unreadable(f"{about} holds lists or records. Leave it out of `variables`.") from None
        raise Unreadable(
            f"{about} holds bytes that are not text. Leave it out of `variables`, or set input.encoding."
        ) from None
    if indices.null_count:
        indices, distinct = indices.fill_null(len(distinct)), pa.concat_arrays([distinct, pa.array([""])])
    return Encoded(indices.to_numpy(), distinct, coded.type.ordered)


def _as_dictionary(column: pa.Array) -> pa.DictionaryArray:
    if pa.types.is_dictionary(column.type):
        return column
    if isinstance(column.type, pa.BaseExtensionType):  # such as pandas's periods and intervals
        indices, distinct = column.to_pandas().factorize(sort=True)
        return pa.DictionaryArray.from_arrays(indices, [str(value) for value in distinct], mask=indices < 0)
    if pa.types.is_string_view(column.type) or pa.types.is_binary_view(column.type):
        column = column.cast(pa.string())
    return column.dictionary_encode()


def _texts(values: pa.Array) -> pa.Array:
    if isinstance(values.type, pa.BaseExtensionType):
        values = _as_dictionary(values)
    elif pa.types.is_floating(values.type):
        wide = values.cast(pa.float64())
        whole = pc.and_(pc.equal(wide, pc.floor(wide)), pc.less(pc.abs(wide), 2.0**63))
        integers = pc.if_else(whole, wide, 0.0).cast(pa.int64(), safe=False).cast(pa.string())
        values = pc.if_else(pc.is_nan(wide), "", pc.if_else(whole, integers, values.cast(pa.string())))
    elif pa.types.is_decimal(values.type):
        values = pc.replace_substring_regex(values.cast(pa.string()), r"^(0)E[-+]\d+$|\.0+$", r"\1")
    elif pa.types.is_timestamp(values.type):
        # The unit's trailing zeros are no part of the instant.
        values = pc.replace_substring_regex(values.cast(pa.string()), r"(?:\.0+|(\.\d*[1-9])0*)(Z|[-+]\d+)?$", r"\1\2")
        values = pc.replace_substring_regex(values, " 00:00:00$", "")
    return values.cast(pa.string()).fill_null("")


def is_blank(texts: pa.Array) -> Array:
    return pc.equal(pc.utf8_trim_whitespace(texts), "").to_numpy(zero_copy_only=False)


def is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def blank_rows(table: pa.Table) -> Array | None:
    """Which rows have nothing in any column, or None if no row is so."""
    blank = None
    for column in map(encode, table.columns):
        empty = is_blank(column.distinct)
        if not empty.any():
            return None
        blank = empty[column.indices] if blank is None else blank & empty[column.indices]
    return blank if blank is not None and blank.any() else None


def parse_numbers(texts: pa.Array, decimal: str) -> Array:
    """The texts as numbers with this decimal mark, the other mark or a space grouping thousands; else NaN."""
    texts = pc.replace_substring(pc.utf8_trim_whitespace(texts), "\u2212", "-")
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        is_wide = pc.match_substring_regex(texts, "^[\uff0b-\uff19 -~]+$")
        texts = pc.if_else(is_wide, pc.utf8_normalize(texts, "NFKC"), texts)
    valid = pc.match_substring_regex(texts, _NUMBER[decimal])
    bare = pc.replace_substring_regex(texts, f"{_SPACES}|[{',' if decimal == '.' else '.'}]|^[+]", "")
    numbers = pc.if_else(valid, pc.replace_substring(bare, ",", "."), None).cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False)


def without_flags(texts: pa.Array) -> pa.Array:
    """Counts without the marks that offices put after them, as in `1234 p`, `56 (e)`, `78*` and `: c`."""
    return pc.replace_substring_regex(texts, _FLAGGED, r"\1")


def decimal_mark(texts: pa.Array, delimiter: str | None, whole: bool) -> tuple[str | None, int]:
    """The decimal mark of a column, and the position of a text that reads differently under the other.

    The mark is "" if no text does, and None if it cannot be told, as in a column of `1.234` and `20`.
    """
    point, comma = parse_numbers(texts, "."), parse_numbers(texts, ",")
    only_point, only_comma = np.isnan(comma) & ~np.isnan(point), np.isnan(point) & ~np.isnan(comma)
    if only_point.any() or only_comma.any():
        mark = "." if only_point.sum() >= only_comma.sum() else ","
        return mark, int(np.argmax(only_point if mark == "." else only_comma))
    differ = ~np.isnan(point) & (point != comma)
    if not differ.any():
        return "", 0
    at = int(np.argmax(differ))
    seen = "." if "." in texts[at].as_py() else ","
    # Semicolons separate fields where the comma is the decimal mark, and counts are whole numbers.
    if delimiter == ";":
        return ("," if whole == (seen == ".") else None), at
    if delimiter in (",", None):
        # A program that writes 1.000 for one also writes 12.000 for twelve, so beside a plain 12 it may be a thousand.
        padded = differ & pc.match_substring_regex(texts, r"\.\d\d0$").to_numpy(zero_copy_only=False).astype(bool)
        return (None, int(np.argmax(padded))) if whole and padded.any() and (point == comma).any() else (".", at)
    return ("." if whole == (seen == ",") else None), at
