"""The report: one page that needs no network. Its script only filters and finds, so all of it reads without."""

import base64
import hashlib
import json
import posixpath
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
from hugetab.reporting import disclosure, findings
from hugetab.reporting.graph_view import graph_view
from hugetab.reporting.jobs import job_tables
from hugetab.reporting.labels import Labels
from hugetab.reporting.overview import overview
from hugetab.reporting.pairs import MOST_CELLS, Pair
from hugetab.reporting.tables import Shown, account_of, statistics_of, tables_of
from hugetab.results import Result
from hugetab.wording import counted, some

CAPTIONS = {
    "path": "The criterion along the search. The ring marks the model chosen.",
    "profiles": "Each latent class's answers, with 95% intervals.",
    "loss": "Information lost as the table shrinks.",
    "trees": "The order in which levels merge. Merges past the dashed line were not made.",
    "probabilities": "Estimates with their intervals.",
    "traces": "The draws of the coefficients that mixed most slowly, a colour for each chain. They should overlap.",
    "risk": "The sample uniques, by the chance that a match on their keys is the right person.",
    "risk_path": "The estimate falls as the model nears the data. It is read off where its bias statistic is zero.",
    "scores": "Each fit's score of a row; further right is better. Compare only scores of the same rows and variables.",
}
SEVERITIES = ("serious", "caution", "note")


class Chapter(NamedTuple):
    name: str
    result: Result
    finding: str
    pairs: Sequence[Pair] = ()
    tables: Sequence[Shown] = ()  # made by `render`, before the result is censored and relabelled


@dataclass(frozen=True)
class Page:
    summary: Mapping[str, Json]
    chapters: Sequence[Chapter]
    notices: Sequence[Placed]
    labels: Labels
    command: str  # empty for results that were made in Python, and have no files
    title: str | None = None
    description: str | None = None
    min_count: int = 0  # hides the cells with fewer units


def _has_figures(result: Result) -> bool:
    """Matplotlib takes a third of a small run's time, so it is loaded only if it has something to draw."""
    return result.kind in ("posterior", "collapse", "estimate", "risk") or bool(
        {"path", "profiles"} & set(result.frames)
    )


def _figures(number: int, chapter: Chapter, chapters: Sequence[Chapter]) -> list[tuple[str, str]]:
    scores = {other.name: other.result for other in chapters if other.result.kind == "score"}
    is_first_score = chapter.name == next(iter(scores), None)
    if not (_has_figures(chapter.result) or is_first_score):
        return []
    from hugetab.reporting.canvas import svg
    from hugetab.reporting.figures import figures_of, scores_figures

    drawn = scores_figures(scores) if is_first_score else figures_of(chapter.result, with_graph=False)
    return [(svg(figure, f"s{number}{key}"), CAPTIONS[key]) for key, figure in drawn.items()]


def _ties(chapter: Chapter) -> list[str]:
    """Worded again from the tables where those are whole, so that they have the labels."""
    fit, sentences = chapter.result, []
    if not isinstance(fit, Fit) or "definitions" not in fit.frames:
        return []
    domain, pairs = fit.fitted.domain, {pair.edge: pair for pair in chapter.pairs}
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


def _section(number: int, chapter: Chapter, page: Page, is_leading: bool) -> dict[str, Json]:
    name, result, finding, pairs, _ = chapter
    graph = None
    if isinstance(result, Fit | Gaussian) and result.edges:
        graph = graph_view(result, pairs, page.min_count, MOST_CELLS // (1 if is_leading else len(page.chapters)))
    return {
        "name": name,
        "kind": result.kind,
        "finding": finding,
        "graph": graph,
        "ties": _ties(chapter),
        "facts": statistics_of(result),
        "figures": _figures(number, chapter, page.chapters),
        "tables": [*chapter.tables, *tables_of(result, name)],
        "files": [f"{name}/{key}.csv" for key in result.frames] + [f"{name}/{key}/" for key in result.datasets],
    }


def _leading(chapters: Sequence[Chapter]) -> Chapter | None:
    """The last search; or else the last of the fits with most edges."""
    graphs = [chapter for chapter in chapters if isinstance(chapter.result, Fit | Gaussian)][::-1]
    graphs = [chapter for chapter in graphs if chapter.result.kind != "update"]
    searches = [chapter for chapter in graphs if chapter.result.kind == "search"]
    return (
        searches[0] if searches else max(graphs, key=lambda chapter: len(chapter.result.summary["edges"]), default=None)
    )


def _findings(leading: Chapter | None, least: int) -> list[findings.Finding]:
    if leading and isinstance(leading.result, Fit):
        return findings.of_fit(leading.result, leading.pairs, least)
    return findings.of_gaussian(leading.result) if leading and isinstance(leading.result, Gaussian) else []


def _heading(page: Page) -> dict[str, str]:
    table, paths = page.summary["table"], [file["name"] for file in page.summary["run"]["inputs"]]
    source = posixpath.basename(posixpath.commonpath(paths) if len({p[:1] for p in paths}) == 1 else "") or "the data"
    subject = counted(len(table["levels"]), "variable") if table else "the numeric columns"
    about = f"The data is {some(map(posixpath.basename, paths), 2)}." if paths else ""
    if table:
        weight = page.summary["run"]["settings"]["input"].get("weight")
        about += f" {overview(table)}" + f" Shares are weighted by {weight}." * bool(weight)
    title = f"What goes with what: {subject} of {source}" if paths else "Results"
    return {"title": page.title or title, "about": about}


def _text(name: str) -> str:
    return resources.files("hugetab.reporting").joinpath(name).read_text(encoding="utf-8")


def render(page: Page) -> str:
    least, run, table = page.min_count, page.summary["run"], page.summary["table"]
    shown = [
        chapter._replace(
            result=page.labels.apply(disclosure.censor(chapter.result, least) if least else chapter.result),
            tables=job_tables(chapter.result, page.labels, least),
        )
        for chapter in page.chapters
    ]
    page, leading, script = replace(page, chapters=shown), _leading(shown), _text("page.js")
    notices = {
        severity: [placed.text(is_censored=least > 0) for placed in page.notices if placed.notice.severity == severity]
        for severity in SEVERITIES
    }
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_text),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html.jinja").render(
        **_heading(page),
        description=page.description,
        findings=_findings(leading, least),
        leading=leading and leading.name,
        notices=notices,
        least=least,
        data=table and account_of(table, page.labels, least),
        sections=[_section(number, chapter, page, chapter is leading) for number, chapter in enumerate(shown)],
        command=page.command,
        run=run,
        settings=json.dumps(run["settings"], indent=1, ensure_ascii=False),
        style=_text("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
