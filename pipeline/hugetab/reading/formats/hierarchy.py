"""Which records of a hierarchical file are counted, and under which others they stand."""

import re
from collections.abc import Sequence

from hugetab.errors import InputError, suggest
from hugetab.reading.formats.codebook import Codebook
from hugetab.wording import some


def _encloses(outer: str, inner: str, parent: str, types: Sequence[str]) -> bool:
    """Going by the order of the records. One that merely comes earlier, as a person's activities come before the
    people that she cares for, is told apart by never coming again after the inner one."""
    letters = {parent: "|", outer: "o", inner: "i"}
    groups = "".join(letters.get(kind, "") for kind in types).split("|")
    if any(group.startswith("i") for group in groups) or not any("oi" in group for group in groups):
        return False
    return any("io" in group for group in groups) or not any("oo" in group for group in groups)


def _persons(book: Codebook, known: Sequence[str], top: str, file: str) -> str:
    named = [kind for kind in known if re.search(r"(?i)\b(person|individual)", book.record_names.get(kind, ""))]
    lower = [kind for kind in known if kind != top] or [top]
    for candidates in ({"P"} & set(known), named, lower):
        if len(candidates) == 1:
            return next(iter(candidates))
    listed = some((f"{kind} {book.record_names.get(kind, '')}".strip() for kind in known), 12)
    raise InputError(f"{file} has records of the types {listed}. Say which to count with input.record_type.")


def lineage(book: Codebook, first_types: Sequence[str], asked: str | None, file: str) -> list[str]:
    """The counted type, then those that it stands under, ending with the households'."""
    known = sorted({kind for field in book.fields.values() for kind in field.record_types})
    top = book.top_type if book.top_type in known else next((kind for kind in first_types if kind in known), known[0])
    unit = asked or _persons(book, known, top, file)
    if unit not in known:
        raise InputError(f"input.record_type: {unit!r} is not in the codebook. {suggest('', known)}")
    line = [top]
    for kind in dict.fromkeys(first_types) if unit != top else ():
        is_above = _encloses(kind, unit, line[0], first_types) if unit in first_types else kind == "P"
        if kind in known and kind not in (top, unit) and is_above:
            line.insert(0, kind)
    return list(dict.fromkeys([unit, *line]))
