"""Proposing how to read some files. What changes the people counted is proved, or asked."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hugetab.errors import InputError
from hugetab.notices import Notice
from hugetab.options import InputOptions, TableOptions, parse
from hugetab.plain import Json
from hugetab.reading import head, labels, roles
from hugetab.reading.coder import rules_of
from hugetab.reading.discover import discover
from hugetab.reading.formats.header import by_place
from hugetab.reading.parts import split_files
from hugetab.reading.profiling import vocabulary
from hugetab.reading.profiling.bands import BANDS
from hugetab.reading.profiling.cells import Shape, rows_of_percentages, table_shape
from hugetab.reading.profiling.columns import CONSTANT, judge
from hugetab.reading.profiling.headcount import Headcount, headcount
from hugetab.reading.profiling.looking import Looked, look, some_parts
from hugetab.reading.profiling.measures import Measure
from hugetab.reading.profiling.proposal import Answer, Proposal, Role
from hugetab.reading.profiling.published import propose_table
from hugetab.reading.profiling.repeats import functions_of
from hugetab.reading.profiling.weights import propose_design
from hugetab.reading.source import Source
from hugetab.reading.sums.names import interval
from hugetab.tables.domain import MISSING

UNNAMED = [by_place(k) for k in range(head.STUB_COLUMNS)]
MOST_DECLARED = 500  # levels
COUNTING = ("count", "wide", "weight", "missing")  # the settings of `input` that may change the number of people


class Profile(NamedTuple):
    proposal: Proposal
    looked: Looked
    headcount: Headcount  # of all the rows
    notices: list[Notice]


def _without_repeats(proposal: Proposal, looked: Looked) -> None:
    """Of two categories the finer is kept, or the first. An amount gives way to the file's own bands of it."""
    found = proposal.roles
    names = [name for name in looked.texts if found[name].is_variable]
    distinct = {name: len(looked.texts[name].counted) for name in names}
    determined = functions_of(np.array([looked.hashes[name] for name in names])) if names else []
    for k in sorted(range(len(names)), key=lambda k: (not found[names[k]].is_amount, -distinct[names[k]], k)):
        for fine, coarse in ((names[k], names[j]) for j in sorted(determined[k])):
            if not (found[fine].is_variable and found[coarse].is_variable):
                continue
            if found[fine].is_amount and not found[coarse].is_amount and distinct[coarse] >= BANDS:
                found[fine] = Role(f"is already grouped in {coarse}")
            elif found[fine].is_amount == found[coarse].is_amount and distinct[fine] == distinct[coarse]:
                found[coarse] = Role(f"repeats {fine} under other labels")
            elif not (found[fine].is_amount or found[coarse].is_amount):
                found[coarse] = Role(f"only joins levels of {fine}")
    proposal.questions[:] = [
        question
        for question in proposal.questions
        if all(not one.variable or found[one.variable].is_variable for x in question.answers for one in x.settings)
    ]


def _looked_at(given: Mapping[str, Json], proposal: Proposal) -> tuple[Looked, Shape | None, dict[str, Measure]]:
    """With its outer labels filled down, if the blanks are not rows of percentages and it then is a table."""
    options = parse(InputOptions, given)
    sources = discover(options, UNNAMED)
    looked = look(sources, options)
    shape, measures = table_shape(looked)
    stubs = head.stubs(looked.first)
    if not stubs or rows_of_percentages(looked.first, measures).any():
        return looked, shape, measures
    options = options.model_copy(update={"fill_down": stubs})
    filled = look(discover(options, UNNAMED), options)
    proposal.set("fill_down", stubs, "each label is printed once, and left blank below")
    return filled, *table_shape(filled)


def _opened(given: Mapping[str, Json], variables: Mapping[str, Json]) -> tuple[list[Source], TableOptions]:
    options = parse(TableOptions, {"input": given, "variables": variables})
    sources = discover(options.input, roles.named_columns(options))
    return sources, roles.resolve(options, sources)


def _outcome(answer: Answer, given: Mapping[str, Json], proposal: Proposal, is_whole: bool) -> str:
    if not any(
        one.section in ("exclude", "where") or (one.section == "input" and one.key in COUNTING)
        for one in answer.settings
    ):
        return "counts the same people"
    try:
        sources, options = _opened(proposal.input(given, answer.settings), proposal.variables)
        people = headcount(some_parts(sources)[0], options.model_copy(update={"variables": {}}))
    except InputError as error:
        return f"needs more settings: {error}"
    return f"counts {people}" + ("" if is_whole else ", in the rows looked at")


def _declare_levels(proposal: Proposal, found: Headcount, options: TableOptions, looked: Looked) -> None:
    """Except where next month's file is meant to bring new ones, or an answer would leave some empty."""
    answers = [answer for question in proposal.questions for answer in question.answers]
    asked = {one.key for answer in answers for one in answer.settings if one.section in ("exclude", "where")}
    for name, rules in rules_of(options).items():
        role, seen = proposal.roles[name], found.seen[name]
        if role.is_amount or role.options is None or not seen.units.keys() - {MISSING}:
            continue
        levels = [level for level in labels.settle(rules, seen, "level", [])[0].levels if level != MISSING]
        role.reason = role.reason.replace(f"has {role.levels} ", f"has {len(levels)} ")
        role.levels = len(levels) + (MISSING in seen.units)
        if name in asked or vocabulary.is_named(name, "time") or "dates" in role.reason or len(levels) > MOST_DECLARED:
            continue
        is_numbers = name in looked.texts and looked.texts[name].is_numeric
        if not seen.ranks and 2 * sum(bool(interval(level)) for level in levels) > len(levels) and not is_numbers:
            levels.sort(key=lambda level: interval(level) or (math.inf,))
        elif proposal.is_table and not seen.ranks and not is_numbers:
            places = {label: place for place, label in enumerate(looked.first[name].labels)}
            levels.sort(key=lambda level: places.get(level, len(places)))
        role.options = {"levels": levels}


def _count(given: Mapping[str, Json], proposal: Proposal, looked: Looked) -> tuple[Headcount, list[Notice]]:
    """Over all the rows. A column that had one value in those looked at is a variable if it has more."""
    constants = [name for name, role in proposal.roles.items() if role.reason == CONSTANT and not looked.is_whole]
    sources, options = _opened(proposal.input(given), proposal.variables | {name: {} for name in constants})
    found = headcount(split_files(sources), options)
    for name in constants:
        if (levels := len(found.seen[name].units)) > 1:
            proposal.roles[name] = Role(f"has {levels} labels", {}, levels)
    _declare_levels(proposal, found, options, looked)
    return found, [notice for notice in sources[0].notices if notice.code != "unnamed-column"]


def profile(given: Mapping[str, Json]) -> Profile:
    """`given` holds the settings of `input` that the user gave."""
    proposal = Proposal()
    looked, shape, measures = _looked_at(given, proposal)
    if shape:
        propose_table(looked, shape, measures, proposal)
    if not proposal.is_table:
        propose_design(looked, proposal)
    for name, texts in looked.texts.items():
        if name not in proposal.roles:
            proposal.roles[name] = judge(texts, proposal)
    if not proposal.is_table:
        _without_repeats(proposal, looked)
    unreadable = dict.fromkeys(looked.hashes, Role("holds neither labels nor numbers"))
    proposal.roles = unreadable | proposal.roles
    if not proposal.variables:
        raise InputError(
            f"{looked.source.name} has no column that looks like a categorical variable. Write the analysis by hand."
        )
    found, notices = _count(given, proposal, looked)
    for question in proposal.questions:
        for answer in question.answers:
            answer.outcome = _outcome(answer, given, proposal, looked.is_whole)
    return Profile(proposal, looked, found, notices)
