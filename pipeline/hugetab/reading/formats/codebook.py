"""The layout of fixed-width records, declared or from an IPUMS DDI codebook."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from defusedxml import ElementTree

from hugetab import files
from hugetab.errors import InputError, redact


@dataclass(frozen=True)
class Field:
    start: int
    stop: int
    numeric: bool = False
    decimals: int = 0  # implied
    record_types: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Codebook:
    fields: Mapping[str, Field]
    encoding: str | None = None
    type_field: str | None = None  # of a hierarchical file
    top_type: str | None = None  # the households


def read_ddi(path: str) -> Codebook:
    try:
        root = ElementTree.fromstring(files.read(path))
        fields = {var.get("name") or var.get("ID"): _field(var) for var in root.iterfind(".//{*}dataDscr/{*}var")}
    except FileNotFoundError:
        raise InputError(f"The codebook {redact(path)} does not exist. Check input.codebook.") from None
    except (ElementTree.ParseError, ValueError, AttributeError, TypeError):
        fields = {}
    if not fields:
        raise InputError(f"{redact(path)} is not a DDI codebook. Give the .xml file that came with the extract.")
    kind = root.find(".//{*}fileType")
    encoding = None if kind is None else kind.get("charset")
    groups = root.findall(".//{*}fileStrc[@type='hierarchical']/{*}recGrp")
    if not groups:
        return Codebook(fields, encoding)
    top = next((group for group in groups if not group.get("keyvar")), groups[-1])
    return Codebook(fields, encoding, top.get("recidvar"), top.get("rectype"))


def _field(var: Any) -> Field:
    place, form = var.find("{*}location"), var.find("{*}varFormat")
    numeric, decimals = form is None or form.get("type") != "character", int(var.get("dcml") or 0)
    labels = {}
    for category in var.iterfind("{*}catgry"):
        code, label = category.findtext("{*}catValu").strip(), category.findtext("{*}labl")
        if label:
            labels[number_text(code, decimals) if numeric else code] = label.strip()
    types = tuple((var.get("rectype") or "").split())
    return Field(int(place.get("StartPos")) - 1, int(place.get("EndPos")), numeric, decimals, types, labels)


def number_text(code: str, decimals: int) -> str:
    """A zero-padded code as the number that it stands for."""
    sign, digits = ("-", code[1:]) if code.startswith("-") else ("", code)
    if not digits.isdecimal():
        return code
    whole, fraction = divmod(int(digits), 10**decimals)
    return sign + (f"{whole}.{fraction:0{decimals}}".rstrip("0") if fraction else str(whole))
