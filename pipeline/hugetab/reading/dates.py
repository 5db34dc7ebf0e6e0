"""Putting labels that are dates or durations in the order of time."""

import re
from collections.abc import Collection
from datetime import datetime

from hugetab.wording import usual_form

Time = tuple[float, ...]
MONTHS = {
    name: number
    for number, names in enumerate(
        (
            "jan january januar janvier enero", "feb february februar février febrero", "mar march märz mars marzo",
            "apr april avril abril", "may mai mayo", "jun june juni juin junio", "jul july juli juillet julio",
            "aug august août agosto", "sep sept september septembre septiembre",
            "oct october okt oktober octobre octubre",
            "nov november novembre noviembre", "dec december dez dezember décembre diciembre",
        ),
        1,
    )
    for name in names.split()
}  # fmt: skip
CLOCK = r"(?P<hours>\d{1,9}):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
DURATION = re.compile(rf"(?P<sign>-?){CLOCK}")
WITH_CLOCK = re.compile(rf"(?P<date>.{{4,40}}?)(?:[ t:,]+{CLOCK}z?)?")
_MONTH, _DAY, _YEAR = r"(?P<month>[^\W\d]{3,10})\.?", r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<year>\d{4}|\d\d)"
FORMS = [
    re.compile(form)
    for form in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?:(?P=mark)(?P<day>\d\d?))?",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?:(?P<day>\d\d?)日)?",
        # With a short year, dots or dashes could as well be a code of some classification.
        r"(?P<one>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)(?P=mark) ?(?P<year>\d{4}|(?<=/)\d\d)",
        r"(?P<month>\d\d?)/(?P<year>\d{4})",
        rf"(?:[^\W\d]+,? )?{_DAY}[-/ ]?{_MONTH}[-/, ]*{_YEAR}",
        rf"(?:[^\W\d]+,? )?{_MONTH} {_DAY},? {_YEAR}",
        rf"{_MONTH}[-/ ]?(?P<year>\d{{4}})",
    )
]
CENTURY_TURNS = 69  # a short year from this one on is of the 1900s, as in POSIX


def _seconds(clock: re.Match[str]) -> float:
    hours = int(clock["hours"] or 0)
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"] == "pm")
    return 3600 * hours + 60 * int(clock["minutes"] or 0) + float(clock["seconds"] or 0)


def _time(label: str, is_day_first: bool) -> Time | None:
    text = usual_form(label).strip().lower()
    if duration := DURATION.fullmatch(text):
        return (-_seconds(duration) if duration["sign"] else _seconds(duration),)
    whole = WITH_CLOCK.fullmatch(text)
    date = whole and next(filter(None, (form.fullmatch(whole["date"]) for form in FORMS)), None)
    if not (whole and date):
        return None
    parts = date.groupdict()
    if "one" in parts:
        parts["day"], parts["month"] = date.group("one", "other") if is_day_first else date.group("other", "one")
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= CENTURY_TURNS else 2000
    try:
        day = datetime(year, MONTHS.get(parts["month"]) or int(parts["month"]), int(parts.get("day") or 1))
    except ValueError:
        return None
    return day.toordinal(), _seconds(whole)


def in_time_order(labels: Collection[str], order: str | None) -> tuple[list[str] | None, bool]:
    """None unless most are dates; any others come last. And whether day-first and month-first both fit, and differ."""
    if 2 * sum(bool(re.search(r"\d[-/.:, 年]+\d|[^\W\d].?\d\d", label)) for label in labels) <= len(labels):
        return None, False
    readings = []
    for is_day_first in {"day-first": [True], "month-first": [False]}.get(order or "", [True, False]):
        times = {label: time for label in labels if (time := _time(label, is_day_first))}
        readings.append(sorted(times, key=lambda label: (times[label], label)))
    best = max(readings, key=len)
    if 2 * len(best) <= len(labels):
        return None, False
    is_open = any(len(other) == len(best) and other != best for other in readings)
    return best + sorted(set(labels) - set(best)), is_open and any("." not in label[:3] for label in best)
