"""DDI codebooks, as IPUMS writes them."""

import re
from xml.etree.ElementTree import Element

from defusedxml import ElementTree

from hugetab.errors import InputError
from hugetab.reading.formats.codebook import Codebook, Field, number_text

INSTRUCTION = re.compile(r"(?m)^(?:Codes)?[ \t]*(-?\d{1,20}(?:\.\d{1,9})?)[ \t]*[=:][ \t]*(\S.*)$")


def parse_ddi(data: bytes, name: str) -> Codebook:
    try:
        root = ElementTree.fromstring(data)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{name} is not a DDI codebook ({error}). Give the .xml file of the extract.") from None
    variables = {var.get("name") or var.get("ID") or "": var for var in root.iterfind(".//{*}dataDscr/{*}var")}
    if not variables or "" in variables:
        raise InputError(f"{name} is not a DDI codebook. Give the .xml file that came with the extract.")
    fields = {key: _field(var, f"{name}, variable {key}") for key, var in variables.items()}
    kind = root.find(".//{*}fileType")
    encoding = None if kind is None else kind.get("charset")
    groups = root.findall(".//{*}fileStrc[@type='hierarchical']/{*}recGrp")
    if not groups:
        return Codebook(fields, encoding, is_whole=True)
    type_field = groups[0].get("recidvar")
    if type_field not in fields or not all(field.record_types for field in fields.values()):
        raise InputError(f"{name} is hierarchical, but does not say how its records are told apart. Download it again.")
    names = {group.get("rectype") or "": group.findtext("{*}labl") or "" for group in groups}
    unkeyed = [group.get("rectype") for group in groups if not group.get("keyvar")]
    return Codebook(fields, encoding, type_field, names, unkeyed[0] if len(unkeyed) == 1 else None, is_whole=True)


def _whole_number(text: str | None, where: str, digits: int) -> int:
    if not re.fullmatch(rf"\s*[0-9]{{1,{digits}}}\s*", text or "0"):
        raise InputError(f"{where}: {text!r} is no position or number of decimals. Download the codebook again.")
    return int(text or 0)


def _field(var: Element, where: str) -> Field:
    place, form = var.find("{*}location"), var.find("{*}varFormat")
    numeric, decimals = form is None or form.get("type") != "character", _whole_number(var.get("dcml"), where, 2)
    first, last, width = (
        0 if place is None else _whole_number(place.get(key), where, 7) for key in ("StartPos", "EndPos", "width")
    )
    start = max(first - 1, 0)
    labels = {}
    for category in var.iterfind("{*}catgry"):
        code, label = (category.findtext("{*}catValu") or "").strip(), category.findtext("{*}labl")
        if label:
            labels[number_text(code, decimals) if numeric else code] = label.strip()
    # The instructions may give a code with its implied decimals or without them.
    instructions = INSTRUCTION.findall(var.findtext("{*}codInstr") or "")
    special = {number_text(code, places): text.strip() for code, text in instructions for places in {0, decimals}}
    stop = max(last or start + width, start) if first else start
    types, title = tuple((var.get("rectype") or "").split()), (var.findtext("{*}labl") or "").strip()
    return Field(start, stop, numeric, decimals, types, labels, special, title)
