"""DDI codebooks, as IPUMS and the data archives write them."""

import math
import re
from collections.abc import Sequence
from xml.etree.ElementTree import Element

from defusedxml import ElementTree

from hugetab.errors import InputError
from hugetab.reading.formats.codebook import Codebook, Field, number_text

INSTRUCTION = re.compile(r"(?m)^(?:Codes)?[ \t]*(-?\d{1,20}(?:\.\d{1,9})?)[ \t]*[=:][ \t]*(\S.*)$")


def parse_ddi(data: bytes, name: str) -> dict[str, Codebook]:
    """One for each data file that it describes, by that file's name."""
    try:
        root = ElementTree.fromstring(data)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{name} is not a DDI codebook ({error}). Give the .xml file of the extract.") from None
    variables = root.findall(".//{*}dataDscr/{*}var")
    if not variables or not all(var.get("name") or var.get("ID") for var in variables):
        raise InputError(f"{name} is not a DDI codebook. Give the .xml file that came with the extract.")
    described = {file.get("ID") or "": file for file in root.iterfind(".//{*}fileDscr")}
    keys = dict.fromkeys(key for var in variables for key in _files(var))
    if len(keys) < 2:
        return {"": _book(described.get(next(iter(keys), ""), root), variables, "", name)}
    books = {}
    for key in keys:
        file = described.get(key, Element("fileDscr"))
        own = [var for var in variables if key in (_files(var) or [key])]
        called = (file.findtext(".//{*}fileName") or "").strip()
        books[key if not called or called in books else called] = _book(file, own, key, name)
    return books


def _files(var: Element) -> list[str]:
    places = (place.get("fileid") for place in var.iterfind("{*}location"))
    return (var.get("files") or "").split() or list(filter(None, places))


def _book(root: Element, variables: Sequence[Element], file: str, name: str) -> Codebook:
    named = {var.get("name") or var.get("ID") or "": var for var in variables}
    fields = {key: _field(var, file, f"{name}, variable {key}") for key, var in named.items()}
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


def _range(bounds: Element, where: str) -> tuple[float, float]:
    def end(key: str, outward: float) -> float:
        if (excluded := bounds.get(f"{key}Exclusive")) is not None:
            return math.nextafter(float(excluded), -outward)
        return float(bounds.get(key, outward))

    try:
        return end("min", -math.inf), end("max", math.inf)
    except ValueError:
        raise InputError(
            f"{where}: a range of missing values is not in numbers. Download the codebook again."
        ) from None


def _field(var: Element, file: str, where: str) -> Field:
    places = var.findall("{*}location")
    place = next((one for one in places if one.get("fileid") == file), places[0] if places else None)
    form = var.find("{*}varFormat")
    numeric, decimals = form is None or form.get("type") != "character", _whole_number(var.get("dcml"), where, 2)
    first, last, width = (
        0 if place is None else _whole_number(place.get(key), where, 7) for key in ("StartPos", "EndPos", "width")
    )
    start = max(first - 1, 0)
    stop = max(last or start + width, start) if first else start

    def value(written: str | None) -> str:
        """Decimals are implied only in a code that is written as the record holds it."""
        code = (written or "").strip()
        return number_text(code, decimals if len(code) == stop - start else 0) if numeric else code

    labels, missing = {}, [value(item.get("VALUE")) for item in var.iterfind("{*}invalrng/{*}item")]
    for category in var.iterfind("{*}catgry"):
        code = value(category.findtext("{*}catValu"))
        if label := category.findtext("{*}labl"):
            labels[code] = label.strip()
        if category.get("missing") == "Y":
            missing.append(code)
    ranges = [_range(bounds, where) for bounds in var.iterfind("{*}invalrng/{*}range")]
    # The instructions may give a code with its implied decimals or without them.
    instructions = INSTRUCTION.findall(var.findtext("{*}codInstr") or "")
    special = {number_text(code, places): text.strip() for code, text in instructions for places in {0, decimals}}
    types, title = tuple((var.get("rectype") or "").split()), (var.findtext("{*}labl") or "").strip()
    return Field(
        start, stop, numeric, decimals, types, labels, special, title, missing, ranges, var.get("wgt") == "wgt"
    )
