"""The settings of a table of counts: which numbers count people, its totals, and what its symbols mean."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hugetab.kernels import Array
from hugetab.options import Wide
from hugetab.reading.formats.printed import JOINT, YEAR
from hugetab.reading.profiling import vocabulary
from hugetab.reading.profiling.cells import COUNT_NAMES, Shape
from hugetab.reading.profiling.columns import category
from hugetab.reading.profiling.looking import Looked
from hugetab.reading.profiling.measures import Measure
from hugetab.reading.profiling.proposal import IN_USE, Answer, Proposal, Role, Setting
from hugetab.reading.sums.keys import Column, determine, groups
from hugetab.reading.sums.names import says_total, within_codes
from hugetab.reading.sums.totals import Totals, totals_in
from hugetab.tables.columns import free_name
from hugetab.tables.domain import MISSING
from hugetab.wording import some

DASHES = ("-", "–", "—", "−", "--")
MOST_ANSWERS = 6


@dataclass(frozen=True)
class Long:
    """The table with a row for each cell, as one choice of its counts makes it."""

    setting: Setting
    count: str
    headings: list[str]  # the variables of a wide table's header
    columns: dict[str, Column]  # of labels, and of whatever follows from them
    measure: Measure

    def take(self, rows: Array) -> Self:
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return type(self)(self.setting, self.count, self.headings, columns, self.measure.take(rows))

    @property
    def amounts(self) -> Array:
        return np.where(self.measure.numbers >= 0, self.measure.numbers, np.nan)


def _long(looked: Looked, shape: Shape, measures: dict[str, Measure], counts: Sequence[str]) -> Long:
    kept = [name for name in looked.first if name in shape.labels or (name not in measures and shape.are_cells)]
    columns = {name: looked.first[name] for name in kept}
    if len(counts) == 1:
        return Long(Setting("input", "count", counts[0]), counts[0], [], columns, measures[counts[0]])
    rows, places = np.divmod(np.arange(len(measures[counts[0]].numbers) * len(counts)), len(counts))
    columns = {name: column.take(rows) for name, column in columns.items()}
    parts = [name.split(JOINT) for name in counts]
    depth, headings = max(map(len, parts)), list[str]()
    for k in range(depth):
        labels, codes = np.unique([one[min(k, len(one) - 1)] for one in parts], return_inverse=True)
        name = "year" if all(YEAR.match(label) for label in labels) else "heading" + f" {k + 1}" * (depth > 1)
        headings.append(free_name(name, [*looked.source.columns, *headings]))
        columns[headings[-1]] = Column(codes, labels.tolist()).take(places)
    wide = Wide(name=headings[-1], columns=list(counts), outer=headings[:-1])
    setting = Setting("input", "wide", wide.model_dump(exclude_defaults=True))
    return Long(setting, wide.count, headings, columns, Measure.stacked([measures[name] for name in counts]))


def _called(looked: Looked, name: str, texts: Sequence[str]) -> list[str]:
    """By its value label, unless another code has the same."""
    labels = looked.texts[name].labels if name in looked.texts else {}
    listed = list(labels.values())
    return [labels[text] if text in labels and listed.count(labels[text]) == 1 else text or MISSING for text in texts]


def _add_up_to_100(table: Long, labels: Sequence[str], rows: Array) -> bool:
    """Over one variable or over all, with or without totals among them."""
    numbers = np.nan_to_num(table.amounts[rows])
    varying = [column for name in labels if len((column := table.columns[name].take(rows)).labels) > 1]
    for kept in [[], *([other for other in varying if other is not column] for column in varying)]:
        slices = groups(kept, len(numbers))
        sums, sizes = np.bincount(slices, numbers), np.bincount(slices)
        if numbers.max() <= 100 and any((np.abs(sums - whole) <= sizes / 2).all() for whole in (100, 200, 400)):
            return True
    return False


def _other_units(table: Long, labels: Sequence[str], looked: Looked, proposal: Proposal) -> Long:
    """Without the levels whose numbers are percentages, medians and the like."""
    for name in sorted(table.columns, key=lambda name: len(table.columns[name].labels)):
        column, is_fraction = table.columns[name], table.measure.is_fraction
        fractions = np.bincount(column.codes, is_fraction, len(column.labels))
        called = _called(looked, name, column.labels) if len(column.labels) <= 1000 else []
        found = []
        for level, label in enumerate(called if len(called) > 1 else ()):
            unit = looked.source.units.get(name, {}).get(column.labels[level], "")
            if vocabulary.PERCENT.fullmatch(label) or vocabulary.PERCENT.fullmatch(unit):
                is_proved = fractions[level] or _add_up_to_100(table, labels, column.codes == level)
            else:
                is_named = (
                    label == MISSING or vocabulary.STATISTIC.fullmatch(label) or vocabulary.is_named(name, "measure")
                )
                is_apart = is_named and not fractions.all() and fractions[level] >= column.sizes[level] / 2
                is_proved = is_apart or (fractions[level] and table.measure.is_percent[column.codes == level].all())
            found += [level] if is_proved else []
        if 0 < len(found) < len(called):
            proposal.exclude(name, [called[level] for level in found], "percentages or other statistics, not counts")
            table = table.take(~np.isin(column.codes, found))
    return table


def _totals(table: Long, labels: Sequence[str], looked: Looked) -> tuple[Totals, list[str]]:
    """And the symbols that the totals show to be zeros."""
    columns, amounts, zeros = {name: table.columns[name] for name in labels}, table.amounts, list[str]()
    for symbol in sorted(table.measure.symbols, key=lambda symbol: symbol not in DASHES):
        is_symbol = table.measure.texts.holds([symbol])
        tried = totals_in(columns, np.where(is_symbol, 0, amounts), looked.source.totals, is_symbol)
        # In rounded sums a small suppressed count would pass for zero, so there only a dash does.
        rounding = max(tried.other_gaps, default=0)
        is_exact = tried.marked_gaps and max(tried.marked_gaps) <= rounding and (symbol in DASHES or not rounding)
        if is_exact and symbol not in looked.given.missing:
            amounts = np.where(is_symbol, 0, amounts)
            zeros.append(symbol)
    return totals_in(columns, amounts, looked.source.totals), zeros


def _propose_symbols(table: Long, zeros: Sequence[str], looked: Looked, proposal: Proposal) -> None:
    if zeros and looked.source.count:
        listed = [symbol or MISSING for symbol in zeros]
        proposal.ask(
            f"Does {some(map(repr, listed))} stand for nobody? The totals add up if so, but the format says that such "
            "counts are unknown, so those cells are left out of fits.",
            Answer("yes", [Setting("exclude", table.count, listed)]),
        )
        zeros = []
    if zeros:
        proposal.exclude(
            table.count, [symbol or MISSING for symbol in zeros], "it stands for nobody, as the totals show"
        )
    unknown = [symbol or MISSING for symbol in table.measure.symbols if symbol not in zeros]
    if unknown := [symbol for symbol in unknown if symbol not in looked.given.missing]:
        proposal.set("missing", [*looked.given.missing, *unknown], "counts that are not given: unknown, not zero")
    for symbol in unknown:
        if symbol in (*DASHES, MISSING) and not looked.source.count:
            shown = "an empty count" if symbol == MISSING else repr(symbol)
            proposal.ask(
                f"Does {shown} stand for nobody? No total shows it, so those cells are left out of fits as unknown.",
                Answer("yes", [Setting("exclude", table.count, [symbol])]),
            )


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
    for (label, size), called in zip(left.items(), _called(looked, name, list(left)), strict=True):
        if size > smallest and (says_total(called) or vocabulary.COUNTRIES.fullmatch(called)):
            found.add(label)
    if name in looked.texts and looked.texts[name].is_named("place", "region"):
        found |= _wider_places(left, has_totals=bool(proved))
    return [label for label in left if label in found] if len(found) < len(left) else likely


def _only(table: Long, name: str, level: str, labels: Sequence[str], totals: Totals, looked: Looked) -> Answer:
    """One measure, without the totals that the others hid: percentages and means do not add up."""
    (called,) = _called(looked, name, [level])
    own = table.take(table.columns[name].holds([level]))
    columns = {other: own.columns[other] for other in labels if other != name}
    settings = [Setting("where", name, [called])]
    for other, texts in totals_in(columns, own.amounts, looked.source.totals).proved.items() if columns else ():
        if hidden := [text for text in texts if text not in totals.proved.get(other, ())]:
            settings.append(Setting("exclude", other, _called(looked, other, hidden)))
    return Answer(f"only {called}", settings)


def _latest(name: str, called: Sequence[str]) -> str | None:
    """Of a column of periods, which its name or a year in each of its labels shows."""
    years = [vocabulary.ANY_YEAR.findall(label) for label in called]
    if all(len(found) == 1 for found in years):
        return max(zip(years, called, strict=True))[1]
    return max(called) if vocabulary.is_named(name, "time") else None


def _ask_of_levels(table: Long, labels: Sequence[str], totals: Totals, looked: Looked, proposal: Proposal) -> None:
    """Whether some levels count the same people as others."""
    for name in labels:
        if not (called := _called(looked, name, _perhaps_totals(table, name, totals, looked))):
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
        called = _called(looked, name, levels)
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


def _stated_units(table: Long, looked: Looked) -> list[str]:
    """What the file says of all its numbers."""
    named = [name for name, column in table.columns.items() if len(column.labels) == 1 and name in looked.texts]
    units = [name for name in named if vocabulary.is_named(name, "measure") or name in looked.source.measures]
    units += [name for name in named if name.upper() == "SCALAR_FACTOR"]
    stated = [looked.source.unit, *(_called(looked, name, table.columns[name].labels)[0] for name in units)]
    stated += [looked.source.units.get(name, {}).get(table.columns[name].labels[0], "") for name in units]
    powers = [texts for name, texts in looked.texts.items() if name.upper().startswith("UNIT_MULT")]
    return stated + ["thousands"] * any(text[0] in "123456789" for texts in powers for text in texts.counted)


def _ask_for_counts(looked: Looked, shape: Shape, measures: dict[str, Measure], proposal: Proposal) -> None:
    answers = []
    for choice in shape.choices[:MOST_ANSWERS]:
        table = _long(looked, shape, measures, choice)
        symbols = [symbol or MISSING for symbol in table.measure.symbols]
        settings = [table.setting, *(Setting("variables", name, {}) for name in table.headings)]
        settings += [Setting("input", "missing", symbols)] if symbols and not looked.given.missing else []
        answers.append(
            Answer(choice[0] if len(choice) == 1 else f"{some(choice, 3)} are the levels of a variable", settings)
        )
        proposal.roles |= dict.fromkeys(choice, Role("may hold counts"))
    proposal.roles |= {name: category(looked.texts[name]) for name in shape.labels}
    proposal.ask("Do these columns count people? Until you say so, each row is one person.", *answers)


def propose_table(looked: Looked, shape: Shape, measures: dict[str, Measure], proposal: Proposal) -> None:
    """A choice of counts that is not sure is proved all the same if its totals add up."""
    is_stated = bool(looked.given.count or looked.source.count)
    for choice in shape.choices if shape.are_cells or is_stated else ():
        tried, table = Proposal(), _long(looked, shape, measures, choice)
        labels = [*shape.labels, *table.headings]
        table = _other_units(table, labels, looked, tried)
        totals, zeros = _totals(table, labels, looked)
        units = _stated_units(table, looked)
        is_statistic = any(vocabulary.PERCENT.fullmatch(unit) or vocabulary.STATISTIC.fullmatch(unit) for unit in units)
        is_statistic |= len(table.amounts) > len(shape.labels) > 0 and _is_shares(table, labels)
        is_whole = not table.measure.is_fraction.any() or all(
            vocabulary.is_named(name, *COUNT_NAMES) for name in choice
        )
        is_summed = set(totals.proved) & set(table.headings or labels) and not any(
            vocabulary.is_named(x, "amount") for x in choice
        )
        is_first = choice is shape.choices[0] and shape.is_sure
        is_rivalled = len(choice) == 1 and len(shape.choices) > 1
        if is_stated or (not is_statistic and ((is_first and is_whole) or (is_summed and not is_rivalled))):
            break
    else:
        _ask_for_counts(looked, shape, measures, proposal)
        return
    proof = "each combination of the labels has one row, and these are its numbers"
    proposal.settings += [(table.setting, "as the file or you say" if is_stated else proof), *tried.settings]
    for name, texts in totals.proved.items():
        is_marked = set(texts) & set(looked.source.totals.get(name, ()))
        shown_by = "the file or its sums show" if is_marked else "the sums show"
        proposal.exclude(name, _called(looked, name, texts), f"{shown_by} that other levels count the same people")
    _propose_symbols(table, zeros, looked, proposal)
    _ask_of_levels(table, labels, totals, looked, proposal)
    if is_statistic:
        proposal.remarks.append("These numbers seem to be percentages or other statistics. Tests on them mean nothing.")
    if any(map(vocabulary.THOUSANDS.fullmatch, units)):
        proposal.remarks.append("The file's numbers are in thousands or more, and tests take each for one person.")
    proposal.is_table = shape.are_cells
    _give_roles(table, shape, choice, looked, proposal)


def _is_shares(table: Long, labels: Sequence[str]) -> bool:
    """Whole numbers that add up to 100 may be people."""
    return bool(table.measure.is_fraction.any()) and _add_up_to_100(table, labels, np.arange(len(table.amounts)))


def _give_roles(table: Long, shape: Shape, counts: Sequence[str], looked: Looked, proposal: Proposal) -> None:
    """Every column that says which cell a row is stays a variable, however many its levels."""
    proposal.roles |= {name: Role(reason) for name, reason in shape.others.items()}
    proposal.roles |= dict.fromkeys(counts, Role(IN_USE))
    emptied = [name for name, column in table.columns.items() if name in looked.first and len(column.labels) < 2]
    proposal.roles |= {name: Role("has one value left") for name in emptied if len(looked.first[name].labels) > 1}
    kept: list[str] = []
    for name in [*shape.labels, *table.headings]:
        column = table.columns[name]
        finer = next((other for other in kept if determine([table.columns[other]], column)), None)
        if len(column.labels) < 2 or (finer and len(column.labels) < len(table.columns[finer].labels)):
            proposal.roles[name] = Role(
                f"only joins levels of {finer}" if len(column.labels) > 1 else "has one value left"
            )
        elif name in table.headings:
            proposal.roles[name] = Role(
                "stands for the headings of the counts; rename it if you like", {}, len(column.labels)
            )
        else:
            proposal.roles[name] = category(looked.texts[name])
            kept.append(name)
