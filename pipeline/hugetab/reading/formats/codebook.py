"""What a DDI codebook or a Stata dictionary says of a file's columns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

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


@dataclass(frozen=True)
class Codebook:
    fields: Mapping[str, Field]
    encoding: str | None = None
    type_field: str | None = None  # of a hierarchical file
    record_names: Mapping[str, str] = field(default_factory=dict)  # what each of its types is called
    top_type: str | None = None  # the households, if the codebook tells
    is_whole: bool = False  # it describes every character of a record
    skip: int = 0  # lines above the first record

    def describe(self, source: Source) -> None:
        """Lend the source whatever labels it lacks."""
        for name, described in self.fields.items():
            if column := source.find(name):
                source.value_labels[column] = source.value_labels.get(column) or described.labels
                source.special_codes[column] = described.special_codes
                source.titles.setdefault(column, described.title)

    def unpadders(self, source: Source) -> dict[str, partial[str]]:
        """For text that is delimited, in which decimals are written out but codes may still have leading zeros."""
        numeric = (source.find(name) for name, described in self.fields.items() if described.numeric)
        return dict.fromkeys(filter(None, numeric), partial(number_text, decimals=0))


def number_text(code: str, decimals: int) -> str:
    """A zero-padded code as the number that it stands for."""
    number = re.fullmatch(r"(-?)([0-9]+)", code)
    if not number:
        return "" if code == "." else code
    digits = number[2].rjust(decimals + 1, "0")
    whole, fraction = digits[: len(digits) - decimals], digits[len(digits) - decimals :].rstrip("0")
    return number[1] + (whole.lstrip("0") or "0") + (f".{fraction}" if fraction else "")
