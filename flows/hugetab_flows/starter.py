"""What `hugetab init` prints: an analysis file that runs as it is, with its reasons and its questions."""

import math
import os
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from string import ascii_lowercase
from typing import NamedTuple

from hugetab import files
from hugetab.errors import InputError, redact
from hugetab.plain import Json
from hugetab.reading.paths import ARCHIVES, data_name
from hugetab.reading.profiling.profile import Profile, profile
from hugetab.reading.profiling.proposal import IN_USE, Proposal, Setting
from hugetab.wording import counted, magnitude, some
from hugetab_flows.yaml_text import written

CODEBOOKS = (".xml", ".dct", ".sps")
DESCRIBED = (".dat", ".csv", ".raw", ".txt")  # the data that a codebook of the same name goes with
WIDTH = 110


class Starter(NamedTuple):
    text: str
    questions: list[str]  # as lines
    ending: str


def _comment(text: str) -> str:
    """A name in it must not end the line."""
    return "# " + "".join(x if x.isprintable() else " " for x in text)


def _beside(stem: str, suffixes: Iterable[str]) -> str | None:
    names = (stem + spelt for suffix in suffixes for spelt in (suffix, suffix.upper()))
    return next((name for name in names if files.exists(files.absolute(name))), None)


def _with_codebook(path: str, codebook: str | None) -> tuple[str, str | None]:
    """An extract comes with a codebook of the same name, and either may be given."""
    if path.lower().endswith(CODEBOOKS):
        data = _beside(path[:-4], (suffix + packed for suffix in DESCRIBED for packed in (".gz", "")))
        if not data:
            raise InputError(
                f"{redact(path)} is a codebook, and no .dat file lies beside it. Give the data, with --codebook."
            )
        return data, codebook or path
    if codebook or not data_name(path).endswith(DESCRIBED):
        return path, codebook
    stem = (os.path.splitext(path)[0] if path.lower().endswith(ARCHIVES) else path)[:-4]
    beside = _beside(stem, CODEBOOKS)
    is_foreign = beside and beside.lower().endswith(".xml") and b"dataDscr" not in files.read(files.absolute(beside))
    return path, None if is_foreign else beside


def _search(found: Profile) -> str:
    """In a table with more cells than units, some margin is nearly sure to be empty."""
    cells = math.prod(role.levels for role in found.proposal.roles.values() if role.is_variable)
    if found.headcount.tally["suppressed"]:
        return "{}  # a decomposable model would have to hold the suppressed cells' whole margin"
    if cells > found.headcount.people:
        return f"{{smooth: auto}}  # the table has {magnitude(cells)} cells, most of them empty"
    return "{models: decomposable}  # quick and exact; graphical, the default, also allows cycles"


def _line(setting: Setting) -> str:
    return f"{written(setting.key, is_name=True)}: {written(setting.value, is_name=True)}"


def _marks(proposal: Proposal) -> dict[str, list[Setting]]:
    """The lines of each answer, by a mark such as 2a."""
    return {
        f"{number}{letter}": list(answer.settings)
        for number, question in enumerate(proposal.questions, 1)
        for letter, answer in zip(ascii_lowercase, question.answers, strict=False)
    }


def _questions(proposal: Proposal) -> Iterator[str]:
    if proposal.questions:
        yield f"{counted(len(proposal.questions), 'question')}. To answer, uncomment the lines with the mark."
    for number, question in enumerate(proposal.questions, 1):
        yield from textwrap.wrap(f"{number}. {question.text}", WIDTH, subsequent_indent="   ")
        for letter, answer in zip(ascii_lowercase, question.answers, strict=False):
            lines = [
                {"exclude": "exclude ", "where": "where "}.get(one.section, "") + _line(one) for one in answer.settings
            ]
            shown = textwrap.shorten("; ".join(lines), WIDTH // 2, placeholder=" ...")
            yield f"   [{number}{letter}] {answer.meaning} ({shown}) {answer.outcome}"


def _offered(marks: Mapping[str, list[Setting]], section: str, variable: str = "") -> Iterator[tuple[Setting, str]]:
    return (
        (one, f"[{mark}]")
        for mark in marks
        for one in marks[mark]
        if (one.section, one.variable) == (section, variable)
    )


def _selection(section: str, given: Mapping[str, Json], proposal: Proposal) -> Iterator[str]:
    """`exclude` or `where`. A column that stands twice has a line for each label, so that any can be uncommented."""
    entries = [(name, labels, "", "as given") for name, labels in given.get(section, {}).items()]
    entries += [(one.key, one.value, "", proof) for one, proof in proposal.settings if one.section == section]
    offered = list(_offered(_marks(proposal), section))
    sure = {name for name, *_ in entries}
    entries += [(one.key, one.value, "# ", mark) for one, mark in offered]
    if entries:
        yield f"  {section}:" if sure else f"  # {section}:  # {' '.join(mark for _, mark in offered)}"
    for name in dict.fromkeys(name for name, *_ in entries):
        own = [entry for entry in entries if entry[0] == name]
        if len(own) == 1 or name not in sure:
            yield from (f"    {off}{written(name, is_name=True)}: {written(x)}  # {note}" for _, x, off, note in own)
        else:
            yield f"    {written(name, is_name=True)}:"
            yield from (f"      {off}- {written(label)}  # {note}" for _, labels, off, note in own for label in labels)


def _input(given: Mapping[str, Json], proposal: Proposal) -> Iterator[str]:
    proved = {one.key: (one, proof) for one, proof in proposal.settings if one.section == "input"}
    for key, value in given.items():
        if key in ("path", "codebook"):
            yield f"  {key}: {written(redact(files.absolute(value).replace(os.sep, '/')))}"
        elif key not in ("exclude", "where", *proved):
            yield f"  {key}: {written(value)}"
    yield from (f"  {_line(one)}  {_comment(proof)}" for one, proof in proved.values())
    yield from (f"  # {_line(one)}  # {mark}" for one, mark in _offered(_marks(proposal), "input"))
    yield from _selection("where", given, proposal)
    yield from _selection("exclude", given, proposal)


def _variables(proposal: Proposal) -> Iterator[str]:
    marks = _marks(proposal)
    offered = {one.key: mark for one, mark in _offered(marks, "variables")}
    for (reason, options), run in groupby(
        proposal.roles, lambda name: (proposal.roles[name].reason, proposal.roles[name].options)
    ):
        names = list(run) if reason != IN_USE else []
        if options is None and len(names) > 3 and not offered.keys() & names:
            yield f"  {_comment(f'{some(names, 2)}: left out, as each {reason}')}"
            continue
        for name in names:
            key, asked = written(name, is_name=True), list(_offered(marks, "variable", name))
            if options is None:
                yield f"  # {key}: {{}}  {_comment(f'left out: it {reason} {offered.pop(name, str())}'.rstrip())}"
            elif asked:
                yield f"  {key}:  {_comment('it ' + reason)}"
                yield from (f"    {option}: {written(value)}" for option, value in options.items())
                yield from (f"    # {_line(one)}  # {mark}" for one, mark in asked)
            else:
                yield f"  {key}: {written(options)}  {_comment('it ' + reason)}"
    yield from (f"  # {written(name, is_name=True)}: {{}}  # {mark}" for name, mark in offered.items())


def starter(path: str, options: Mapping[str, Json]) -> Starter:
    """`options` are settings of `input`."""
    path, codebook = _with_codebook(path, options.get("codebook"))
    given = {"path": path, **options, **({"codebook": codebook} if codebook else {})}
    found = profile(given)
    proposal, looked = found.proposal, found.looked
    questions = [*_questions(proposal), *proposal.remarks]
    ending = f"As it stands, this analysis counts {found.headcount}."
    rows = f"{'all' if looked.is_whole else 'the first'} {looked.rows:,} rows"
    lines = [
        f"# A first analysis, from {rows}. Save it, check it, then: hugetab run FILE",
        *map(_comment, questions),
        *(_comment(notice.message) for notice in found.notices),
        "input:",
        *_input(given, proposal),
        "variables:",
        *_variables(proposal),
        "missing: level  # or drop, or model",
        "steps:",
        f"  - search: {_search(found)}",
        "output: results",
        _comment(ending),
    ]
    return Starter("\n".join(lines) + "\n", questions, ending)
