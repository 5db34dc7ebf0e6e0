"""What a DDI codebook or a Stata dictionary says of a file's columns."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from hugetab.reading import notices
from hugetab.reading.source import Source


@dataclass(frozen=True)
class Field:
    start: int
    stop: int  # equal to `start` if the codebook gives no position
    numeric: bool = False
    decimals: int = 0  # implied
    record_types: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    special_codes: Mapping[str, str] = field(default_factory=dict)
    title: str = ""
    missing: Sequence[str] = ()
    missing_ranges: Sequence[tuple[float, float]] = ()  # with their ends
    is_weight: bool = False

    def value(self, text: str) -> str:
        """Of a text whose decimals are written out, but which may have leading zeros. Empty if it means missing."""
        code = number_text(text.strip(), 0) if self.numeric else text
        is_ranged = self.missing_ranges and re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", code)
        if code.strip() in self.missing or (is_ranged and any(a <= float(code) <= b for a, b in self.missing_ranges)):
            return ""
        return code


@dataclass(frozen=True)
class Codebook:
    fields: Mapping[str, Field]
    encoding: str | None = None
    type_field: str | None = None  # of a hierarchical file
    record_names: Mapping[str, str] = field(default_factory=dict)  # what each of its types is called
    top_type: str | None = None  # the households, if the codebook tells
    is_whole: bool = False  # it describes every character of a record
    skip: int = 0  # lines above the first record
    in_bytes: bool = False  # its positions count bytes, not characters
    record_length: int | None = None  # in bytes, so that the records need no line ends
    not_obeyed: Sequence[str] = ()  # the places of commands that change the data

    def describe(self, source: Source) -> None:
        """Lend the source whatever labels it lacks."""
        for name, described in self.fields.items():
            if column := source.find(name):
                source.value_labels[column] = source.value_labels.get(column) or described.labels
                source.special_codes[column] = described.special_codes
                source.titles.setdefault(column, described.title)
        weights = [name for name, described in self.fields.items() if described.is_weight and source.find(name)]
        source.weight = source.find(weights[0]) if len(weights) == 1 else None
        if self.not_obeyed:
            source.notices.append(notices.commands_not_obeyed(self.not_obeyed))

    def rewriters(self, source: Source, is_padded: bool) -> dict[str, Callable[[str], str]]:
        """For the columns that have missing codes or, in a source that `is_padded`, leading zeros."""
        return {
            column: described.value
            for name, described in self.fields.items()
            if described.missing or described.missing_ranges or (is_padded and described.numeric)
            if (column := source.find(name))
        }


def number_text(code: str, decimals: int) -> str:
    """A zero-padded code as the number that it stands for."""
    if written_out := re.fullmatch(r"(-?[0-9]+)\.0*", code):
        code, decimals = written_out[1], 0
    number = re.fullmatch(r"(-?)([0-9]+)", code)
    if not number:
        return "" if code == "." else code
    digits = number[2].rjust(decimals + 1, "0")
    whole, fraction = digits[: len(digits) - decimals], digits[len(digits) - decimals :].rstrip("0")
    return number[1] + (whole.lstrip("0") or "0") + (f".{fraction}" if fraction else "")
