"""The report: one page that needs no network. Its script only filters and finds, so all of it reads without."""

import base64
import hashlib
import json
import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import resources
from typing import NamedTuple

import jinja2
import numpy as np

from hugetab.continuous.result import Gaussian
from hugetab.fitting.inference.definitions import find_tie
from hugetab.fitting.result import Fit
from hugetab.notices import Placed
from hugetab.plain import Json
from hugetab.queries.results import Estimate
from hugetab.reporting import cautions, findings
from hugetab.reporting.account import account_of
from hugetab.reporting.disclosure import CheckedPair, Disclosure
from hugetab.reporting.estimates import probabilities_table
from hugetab.reporting.graph_view import graph_view
from hugetab.reporting.jobs import job_tables
from hugetab.reporting.labels import Labels
from hugetab.reporting.numbers import without_exponents
from hugetab.reporting.overview import is_weighted, overview
from hugetab.reporting.pairs import MOST_CELLS, Pair
from hugetab.reporting.tables import Shown, statistics_of, tables_of
from hugetab.results import Result
from hugetab.wording import some

CAPTIONS = {
    "path": "The criterion along the search. The ring marks the model chosen.",
    "profiles": "Each latent class's answers, with 95% intervals.",
    "loss": "Information lost as the table shrinks.",
    "trees": "The order in which levels merge. Merges past the dashed line were not made.",
    "traces": "The draws of the coefficients that mixed most slowly, a colour for each chain. They should overlap.",
    "risk": "The sample uniques, by the chance that a match on their keys is the right person.",
    "risk_path": "The estimate falls as the model nears the data. It is read off where its bias statistic is zero.",
    "scores": "Each fit's score of a row; further right is better. Compare only scores of the same rows and variables.",
}
JOBS = {  # a run with one of these steps is for that step
    "impute": "Imputation",
    "calibrate": "Calibrated weights",
    "synthesize": "Synthetic records",
    "populate": "Synthetic population",
    "update": "Updated table",
    "risk": "Disclosure risk",
    "differences": "Differences between groups",
}
QUESTIONS = {  # and otherwise for these, unless a model is fitted after them
    "estimate": "Estimates",
    "compare": "Comparison of models",
    "predict": "Predictions",
    "score": "Scores",
    "collapse": "Merged levels",
}
# The findings take the place of this sentence of a fit's, whose pairs may be evident ones.
STRONGEST = re.compile(
    r" The strongest dependence is between .*?\.(?= It links | Ties that | With a | It is | It did |$)"
)


class Chapter(NamedTuple):
    name: str
    result: Result
    finding: str
    pairs: Sequence[Pair] = ()


class Prepared(NamedTuple):
    """A chapter that is safe to show."""

    name: str
    result: Result  # with the labels
    finding: str
    pairs: Sequence[CheckedPair]
    tables: Sequence[Shown]


@dataclass(frozen=True)
class Page:
    summary: Mapping[str, Json]
    chapters: Sequence[Chapter]
    notices: Sequence[Placed]
    labels: Labels
    command: str  # empty for results that were made in Python, and have no files
    title: str | None = None
    description: str | None = None
    min_count: int = 0  # hides the cells with fewer records
    outcome: Sequence[str] = ()  # the variables that the findings are about


def _has_figures(result: Result) -> bool:
    """Matplotlib takes a third of a small run's time, so it is loaded only if it has something to draw."""
    return result.kind in ("posterior", "collapse", "risk") or bool({"path", "profiles"} & set(result.frames))


def _figures(number: int, chapter: Prepared, chapters: Sequence[Prepared]) -> list[tuple[str, str]]:
    scores = {other.name: other.result for other in chapters if other.result.kind == "score"}
    is_first_score = chapter.name == next(iter(scores), None)
    if not (_has_figures(chapter.result) or is_first_score):
        return []
    from hugetab.reporting.canvas import svg
    from hugetab.reporting.figures import figures_of, scores_figures

    drawn = scores_figures(scores) if is_first_score else figures_of(chapter.result, with_graph=False)
    return [(svg(figure, f"s{number}{key}"), CAPTIONS[key]) for key, figure in drawn.items()]


def _ties(chapter: Prepared) -> list[str]:
    """Worded again from the tables where those are whole, so that they have the labels."""
    fit, sentences = chapter.result, []
    if not isinstance(fit, Fit) or "definitions" not in fit.frames:
        return []
    domain, pairs = fit.fitted.domain, {one.pair.edge: one.pair for one in chapter.pairs}
    for first, second, detail in fit.definitions[["from", "to", "detail"]].itertuples(index=False):
        pair, tie = pairs.get(domain.scope([first, second])), None
        if pair and np.shape(pair.records) == tuple(map(len, pair.levels)):
            ends = [
                replace(domain[v], levels=tuple(domain[v].levels[k] for k in codes))
                for v, codes in zip(pair.edge, pair.levels, strict=True)
            ]
            tie = find_tie(np.array(pair.records), *ends)
        sentences.append(f"{tie.detail if tie else detail}.")
    return sentences


def _prepared(chapter: Chapter, called: Labels, disclosure: Disclosure) -> Prepared:
    name, result = chapter.name, disclosure.censor(chapter.result)
    tables = job_tables(result, called, disclosure.least)
    if isinstance(result, Estimate):
        tables = [probabilities_table(result, called, disclosure, f"{name}/probabilities.csv")]
    pairs = [disclosure.pair(result.fitted.domain, pair) for pair in chapter.pairs] if isinstance(result, Fit) else []
    result = called.apply(result)
    finding = without_exponents(disclosure.sentence(STRONGEST.sub("", chapter.finding) if pairs else chapter.finding))
    return Prepared(name, result, finding, pairs, [*tables, *tables_of(result, name)])


def _section(number: int, chapters: Sequence[Prepared], outcomes: Sequence[str], is_leading: bool) -> dict[str, Json]:
    name, result, finding, pairs, tables = chapter = chapters[number]
    graph = None
    if isinstance(result, Fit | Gaussian) and result.edges:
        graph = graph_view(result, pairs, outcomes, MOST_CELLS // (1 if is_leading else len(chapters)))
    return {
        "number": number + 1,
        "name": name,
        "kind": result.kind,
        "finding": finding,
        "graph": graph,
        "ties": _ties(chapter),
        "facts": statistics_of(result),
        "figures": _figures(number, chapter, chapters),
        "tables": tables,
        "files": [f"{name}/{key}.csv" for key in result.frames] + [f"{name}/{key}/" for key in result.datasets],
    }


def _leading(chapters: Sequence[Prepared], outcomes: Sequence[str]) -> Prepared | None:
    """Of those that have an outcome, if any is named: the last search, or else the last of the fits with most edges."""
    graphs = [
        chapter
        for chapter in chapters[::-1]
        if isinstance(chapter.result, Fit | Gaussian) and chapter.result.kind != "update"
        if not outcomes or any(node.name in outcomes for node in chapter.result.nodes)
    ]
    searches = [chapter for chapter in graphs if chapter.result.kind == "search"]
    return (
        searches[0] if searches else max(graphs, key=lambda chapter: len(chapter.result.summary["edges"]), default=None)
    )


def _findings(leading: Prepared | None, least: int, outcomes: Sequence[str]) -> findings.Findings:
    if leading and isinstance(leading.result, Fit):
        return findings.of_fit(leading.result, leading.pairs, least, outcomes)
    if leading and isinstance(leading.result, Gaussian):
        return findings.of_gaussian(leading.result, outcomes)
    return findings.Findings()


def _purposes(page: Page) -> list[Chapter]:
    """The steps that the run was for, unless it was for a model. An outcome puts findings before questions."""
    last_model = max((k for k, one in enumerate(page.chapters) if one.result.kind in ("fit", "search")), default=-1)
    jobs = [one for one in page.chapters if one.result.kind in JOBS]
    questions = [one for one in page.chapters[last_model + 1 :] if one.result.kind in QUESTIONS]
    return jobs if page.outcome else jobs + questions


def _uncoded(page: Page) -> str:
    """Advice, if the levels of some variables are bare codes."""
    table = page.summary["table"]
    coded = [name for name, levels in table["levels"].items() if page.labels.are_codes(name, levels)] if table else []
    if not coded:
        return ""
    return (
        f"The levels of {some(page.labels.name(coded), 3)} are numbers without labels. If they are codes, name a data "
        "dictionary in `input.codebook`, or give each variable `labels`."
    )


def _heading(page: Page, purposes: Sequence[Chapter]) -> dict[str, str]:
    table, paths = page.summary["table"], [file["name"] for file in page.summary["run"]["inputs"]]
    source = posixpath.basename(posixpath.commonpath(paths) if len({p[:1] for p in paths}) == 1 else "") or "the data"
    about = [f"The data is {some(map(posixpath.basename, paths), 2)}."] * bool(paths)
    if table:
        weight = page.summary["run"]["settings"]["input"].get("weight")
        about.append(f"It has {overview(table, page.min_count, weight).replace('Fewer', 'fewer', 1)}")
        about += ["Shares are weighted, and numbers of records are not."] * bool(weight or is_weighted(table))
    about += [
        f"Steps after “{one.name}” use its calibrated weights."
        for one in page.chapters[:-1]
        if one.result.kind == "calibrate"
    ]
    subject = f"What goes with {' and '.join(page.labels.name(list(page.outcome))) or 'what'}"
    subject = (JOBS | QUESTIONS)[purposes[0].result.kind] if purposes else subject
    return {"title": page.title or (f"{subject}: {source}" if paths else subject), "about": " ".join(about)}


def _text(name: str) -> str:
    return resources.files("hugetab.reporting").joinpath(name).read_text(encoding="utf-8")


def render(page: Page) -> str:
    least, run, table = page.min_count, page.summary["run"], page.summary["table"]
    disclosure = Disclosure([(chapter.result, chapter.pairs) for chapter in page.chapters], table, least)
    chapters = [_prepared(chapter, page.labels, disclosure) for chapter in page.chapters]
    outcomes, purposes, script = page.labels.name(list(page.outcome)), _purposes(page), _text("page.js")
    leading = _leading(chapters, outcomes)
    sections = {one.name: _section(k, chapters, outcomes, one is leading) for k, one in enumerate(chapters)}
    first = [chapter.name for chapter in purposes]
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_text),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["safe_to_say"] = lambda text: without_exponents(disclosure.sentence(text))
    return environment.get_template("page.html.jinja").render(
        **_heading(page, purposes),
        description=page.description,
        uncoded=_uncoded(page),
        findings=_findings(leading, least, outcomes),
        outcomes=outcomes,
        leading=leading and sections[leading.name],
        alerts=[(sections[name], text) for name, text in cautions.alerts(page.notices).items()],
        notices=cautions.by_step(page.notices, is_censored=least > 0),
        least=least,
        data=table and account_of(table, page.labels, disclosure),
        purposes=[sections[name] for name in first],
        others=[section for name, section in sections.items() if name not in first],
        command=page.command,
        run=run,
        settings=json.dumps(run["settings"], indent=1, ensure_ascii=False),
        style=_text("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
