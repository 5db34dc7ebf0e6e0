"""Warnings as records. Each kind is declared once, as a function from its fields to its sentence."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import wraps
from typing import Literal, NamedTuple, ParamSpec

from hugetab.plain import Json, plain

Severity = Literal["serious", "caution", "note"]
Fields = ParamSpec("Fields")


@dataclass(frozen=True)
class Notice:
    """Something that a reader of a result should know. Programs go by `code` and `fields`, since wording may change."""

    code: str
    severity: Severity
    """`serious`: do not use the result as it is. `caution`: part of it may mislead. `note`: how it was made."""
    message: str
    fields: Mapping[str, Json] = field(default_factory=dict, compare=False)
    censored: str | None = field(default=None, repr=False)
    """If the message names cells: the same without them, for a report that hides small counts."""


class Placed(NamedTuple):
    """A notice in a run."""

    step: str | None  # None for the table as read
    notice: Notice

    def text(self, is_censored: bool = False) -> str:
        message = (self.notice.censored if is_censored else None) or self.notice.message
        return message if self.step is None else f"{self.step}: {message}"

    def to_json(self) -> dict[str, Json]:
        notice = self.notice
        record = {"code": notice.code, "severity": notice.severity, "step": self.step or "table"}
        return record | {"message": notice.message, "fields": notice.fields}


class Kind(NamedTuple):
    severity: Severity
    fields: tuple[str, ...]


KINDS: dict[str, Kind] = {}  # by code, of the modules that have been imported


def notice(
    severity: Severity, confidential: str | None = None
) -> Callable[[Callable[Fields, str]], Callable[Fields, Notice]]:
    """The function's name is the code. `confidential` is a field that lists cells; the sentence must do without it."""

    def declare(sentence: Callable[Fields, str]) -> Callable[Fields, Notice]:
        code, signature = sentence.__name__.replace("_", "-"), inspect.signature(sentence)
        assert code not in KINDS, f"two notices have the code {code}"
        KINDS[code] = Kind(severity, tuple(signature.parameters))
        worded: Callable[..., str] = sentence

        @wraps(sentence)
        def make(*arguments: Fields.args, **keywords: Fields.kwargs) -> Notice:
            fields = signature.bind(*arguments, **keywords).arguments
            censored = worded(**fields | {confidential: ()}) if confidential else None
            return Notice(code, severity, worded(**fields), plain(fields), censored)

        return make

    return declare


def distinct(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    return tuple(dict.fromkeys(notices))


def to_json(notices: Iterable[Notice]) -> dict[str, Json]:
    """Their part of a manifest. `warnings` is all that the first release reads."""
    records = [asdict(one) for one in notices]
    return {"warnings": [record["message"] for record in records], "notices": records}


def from_json(manifest: Mapping[str, Json]) -> tuple[Notice, ...]:
    if "notices" in manifest:
        return tuple(Notice(**record) for record in manifest["notices"])
    withheld = "A warning is left out of this page, since it may name small cells."
    return tuple(Notice("unclassified", "caution", text, censored=withheld) for text in manifest["warnings"])
