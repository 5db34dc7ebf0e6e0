"""Questions about levels that may count the same people: totals without all their parts, measures and periods."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from hugetab.reading.profiling import vocabulary
from hugetab.reading.profiling.long_table import Long, labelled
from hugetab.reading.profiling.looking import Looked
from hugetab.reading.profiling.proposal import MOST_ANSWERS, Answer, Proposal, Setting
from hugetab.reading.sums.names import says_total, within_codes
from hugetab.reading.sums.totals import Totals, totals_in
from hugetab.wording import some


def _wider_places(sizes: Mapping[str, float], has_totals: bool) -> set[str]:
    """DE beside DE1; and one that outweighs all others, unless it is known to be a part."""
    codes, everybody = list(sizes), sum(sizes.values())
    found = {code for code in codes if 2 * sizes[code] > everybody and len(codes) > 2 and not has_totals}
    for whole, parts in within_codes(codes).items():
        is_largest = sizes[codes[whole]] >= max(sizes[codes[part]] for part in parts)
        if is_largest and re.fullmatch(r"[A-Z]{2}[A-Z\d]{0,2}", codes[whole]):
            found.add(codes[whole])
    return found


def _perhaps_totals(table: Long, name: str, totals: Totals, looked: Looked) -> list[str]:
    """Those that the sums suggest; and, as a download seldom has all their parts, those that names or sizes do."""
    column, proved = table.columns[name], totals.proved.get(name, ())
    sums = np.bincount(column.codes, np.nan_to_num(table.amounts), len(column.labels))
    left = {label: float(size) for label, size in zip(column.labels, sums, strict=True) if label not in proved}
    if len(left) < 2:
        return []
    smallest = min(left.values())
    likely = totals.likely.get(name, [])
    found = set(likely)
    for (label, size), called in zip(left.items(), labelled(looked, name, list(left)), strict=True):
        if size > smallest and (says_total(called) or vocabulary.COUNTRIES.fullmatch(called)):
            found.add(label)
    if name in looked.texts and looked.texts[name].is_named("place", "region"):
        found |= _wider_places(left, has_totals=bool(proved))
    return [label for label in left if label in found] if len(found) < len(left) else likely


def _only(table: Long, name: str, level: str, labels: Sequence[str], totals: Totals, looked: Looked) -> Answer:
    """One measure, without the totals that the others hid: percentages and means do not add up."""
    (called,) = labelled(looked, name, [level])
    own = table.take(table.columns[name].holds([level]))
    columns = {other: own.columns[other] for other in labels if other != name}
    settings = [Setting("where", name, [called])]
    for other, texts in totals_in(columns, own.amounts, looked.source.totals).proved.items() if columns else ():
        if hidden := [text for text in texts if text not in totals.proved.get(other, ())]:
            settings.append(Setting("exclude", other, labelled(looked, other, hidden)))
    return Answer(f"only {called}", settings)


def _latest(name: str, called: Sequence[str]) -> str | None:
    """Of a column of periods, which its name or a year in each of its labels shows."""
    years = [vocabulary.ANY_YEAR.findall(label) for label in called]
    if all(len(found) == 1 for found in years):
        return max(zip(years, called, strict=True))[1]
    return max(called) if vocabulary.is_named(name, "time") else None


def ask_of_levels(table: Long, labels: Sequence[str], totals: Totals, looked: Looked, proposal: Proposal) -> None:
    """Whether some levels count the same people as others."""
    for name in labels:
        if not (called := labelled(looked, name, _perhaps_totals(table, name, totals, looked))):
            continue
        answers = [Answer("yes: leave it out", [Setting("exclude", name, called)])]
        if len(called) == 1:
            answers.append(
                Answer("its parts overlap or are incomplete: keep it alone", [Setting("where", name, called)])
            )
        shown = some(map(repr, called))
        proposal.ask(f"In {name}, does {shown} count the people of other levels again? No sum proves it.", *answers)
    for name in labels:
        levels = table.columns[name].labels
        called = labelled(looked, name, levels)
        if len(called) < 2 or name in totals.proved:
            continue
        is_percent = any(map(vocabulary.PERCENT.fullmatch, called))
        if vocabulary.is_named(name, "measure") or name in looked.source.measures or is_percent:
            answers = [_only(table, name, level, labels, totals, looked) for level in levels[:MOST_ANSWERS]]
            proposal.ask(
                f"Which level of {name} counts the people? Its levels seem to measure different things.", *answers
            )
        elif latest := _latest(name, called):
            answer = Answer(f"yes: keep {latest} alone", [Setting("where", name, [latest])])
            proposal.ask(f"Does each {name} count the same people again?", answer)
