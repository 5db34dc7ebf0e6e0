"""The settings of a table of counts: which numbers count people, its totals, and what its symbols mean."""

from collections.abc import Sequence

import numpy as np

from hugetab.kernels import Array
from hugetab.reading.profiling import vocabulary
from hugetab.reading.profiling.cells import COUNT_NAMES, Shape
from hugetab.reading.profiling.columns import category
from hugetab.reading.profiling.long_table import Long, labelled, long_table
from hugetab.reading.profiling.looking import Looked
from hugetab.reading.profiling.measures import Measure
from hugetab.reading.profiling.overlaps import ask_of_levels
from hugetab.reading.profiling.proposal import IN_USE, MOST_ANSWERS, Answer, Proposal, Role, Setting
from hugetab.reading.sums.keys import determine, groups
from hugetab.reading.sums.totals import Totals, totals_in
from hugetab.tables.domain import MISSING
from hugetab.wording import some

DASHES = ("-", "–", "—", "−", "--")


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
        called = labelled(looked, name, column.labels) if len(column.labels) <= 1000 else []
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


def _stated_units(table: Long, looked: Looked) -> list[str]:
    """What the file says of all its numbers."""
    named = [name for name, column in table.columns.items() if len(column.labels) == 1 and name in looked.texts]
    units = [name for name in named if vocabulary.is_named(name, "measure") or name in looked.source.measures]
    units += [name for name in named if name.upper() == "SCALAR_FACTOR"]
    stated = [looked.source.unit, *(labelled(looked, name, table.columns[name].labels)[0] for name in units)]
    stated += [looked.source.units.get(name, {}).get(table.columns[name].labels[0], "") for name in units]
    powers = [texts for name, texts in looked.texts.items() if name.upper().startswith("UNIT_MULT")]
    return stated + ["thousands"] * any(text[0] in "123456789" for texts in powers for text in texts.counted)


def _ask_for_counts(looked: Looked, shape: Shape, measures: dict[str, Measure], proposal: Proposal) -> None:
    answers = []
    for choice in shape.choices[:MOST_ANSWERS]:
        table = long_table(looked, shape, measures, choice)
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
        tried, table = Proposal(), long_table(looked, shape, measures, choice)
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
        proposal.exclude(name, labelled(looked, name, texts), f"{shown_by} that other levels count the same people")
    _propose_symbols(table, zeros, looked, proposal)
    ask_of_levels(table, labels, totals, looked, proposal)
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
