"""One run of an analysis: tabulate, take each step or reuse its saved result, and publish."""

import logging
import os
import shlex
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property, partial, reduce
from typing import cast

from hugetab import files, journal, notices
from hugetab.bayes.result import Posterior
from hugetab.cluster.threads import blas_threads
from hugetab.collapsing.result import Collapse
from hugetab.errors import InputError, redact
from hugetab.fitting.result import Fit
from hugetab.imputation.result import Imputation
from hugetab.notices import Notice, Placed
from hugetab.plain import Json, plain
from hugetab.reading.discover import discover
from hugetab.reading.records import Records
from hugetab.reading.stored import FileSource
from hugetab.reading.tabulate import tabulate_files
from hugetab.reading.templates import template_of
from hugetab.reporting.cautions import merged
from hugetab.reporting.labels import Labels, labels_of
from hugetab.reporting.pairs import Pair, pairs_of
from hugetab.results import Result
from hugetab.saved import key_of
from hugetab.steps.catalogue import result_class
from hugetab.steps.given import Given, Input
from hugetab.storage import results as stored_results
from hugetab.storage import tables as stored_tables
from hugetab.synthesis.result import Synthesis
from hugetab.tables.dataset import column_names
from hugetab.tables.export import SUFFIXES
from hugetab.tables.table import Table
from hugetab.tables.template import Template
from hugetab_flows import analysis as analyses
from hugetab_flows import drift, locking, publishing
from hugetab_flows.analysis import Analysis, Planned
from hugetab_flows.keys import Keys
from hugetab_flows.progress import Progress, checksum
from hugetab_flows.provenance import provenance
from hugetab_flows.request import Request, start_cluster
from hugetab_flows.validation import Checked, validate

log = logging.getLogger("hugetab")
FACTS, PAIRS, RECORD = "_summary.json", "_pairs.json", "_run.json"
ROW_FILES = ("data", "given")  # options that name the rows which a step hands back


@dataclass
class Run:
    request: Request
    analysis: Analysis
    input: Checked
    started: datetime = field(default_factory=lambda: datetime.now(UTC))

    def __post_init__(self) -> None:
        self.root = self.folder = self.analysis.settings.output
        self.progress = Progress(files.join(self.root, ".progress"))
        self.steps = {step.name: step for step in self.analysis.steps}
        self.sources = [source for source in self.input.sources if isinstance(source, FileSource)]
        self.keys = Keys(self.analysis, self.input.options, self.sources)
        self.results: dict[str, Result] = {}
        self.tables: dict[str | None, Table] = {}
        self.saved: dict[str, dict[str, str]] = {}
        self.seconds: dict[str, float] = {}
        self.reused: list[str] = []
        self.summary: dict[str, Json] = {}
        self.warnings: list[str] = []  # as people read them
        self.cluster: ExitStack | None = None
        self.unfinished = False  # a step has begun and not ended

    @contextmanager
    def opened(self) -> Iterator["Run"]:
        with ExitStack() as resources:
            try:
                publishing.require_suitable(self.root)
                if self.request.dated:  # runs of a schedule would pile up if they waited for each other
                    resources.enter_context(locking.holding(files.join(self.progress.folder, "scheduled"), waits=False))
                self.confirm_lock = resources.enter_context(locking.holding(files.join(self.progress.folder, "lock")))
                publishing.claim(self.root, [] if self.request.dated else ["summary.json", "report.html"])
                if self.request.dated:
                    publishing.claim_latest(self.root)
            except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
                raise InputError(
                    f"The output folder {redact(self.root)} cannot be written ({redact(str(error))}). Choose another."
                ) from None
            if self.request.dated:
                stamp = self.started.strftime("%Y-%m-%dT%H-%M-%SZ")
                names = (files.join(self.root, stamp + f"-{k}" * (k > 1)) for k in range(1, 1000))
                self.folder = next(name for name in names if not files.exists(name))
            if self.request.fresh:
                self.progress.keep_only(())
            resources.callback(self._leave_cluster)
            yield self

    def _join_cluster(self) -> None:
        """Only when there is work: a run that reuses everything starts no workers."""
        if self.cluster is None:
            seen = {"input": self.sources[0].stored.path, "output folder": files.join(self.root, files.RUN_MARK)}
            with ExitStack() as stack:
                stack.enter_context(start_cluster(self.request, self.analysis.settings.cluster, seen))
                self.cluster = stack.pop_all()

    def _leave_cluster(self) -> None:
        cluster, self.cluster = self.cluster, None
        if cluster:
            cluster.close()

    def _start_over(self) -> None:
        """Before a step is tried again. Its fault may have been the cluster's, or have spoilt the cells there."""
        self.tables.clear()
        self._leave_cluster()
        self.results = {name: self._saved_result(name) for name in self.results if name in self.saved}

    def _saved_result(self, name: str) -> Result:
        return stored_results.load(self.progress.step(self.keys[name]), result_class, with_table=False)

    def table(self, after: str | None = None) -> Table:
        """The table as read, or as a step handed it on."""
        if after not in self.tables:
            self._join_cluster()
            if after is None:
                self.tables[None] = tabulate_files(self.sources, self.input.options, self.progress.counts)
            else:
                step, folder = self.steps[after], self.progress.step(self.keys[after])
                assert step.record.hands_on
                self.tables[after] = step.record.hands_on(self.results[after], folder, self.table(step.table))
        return self.tables[after]

    @cached_property
    def _provenance(self) -> dict[str, Json]:
        others = [source for sources in self.keys.own_files.values() for source in sources]
        return provenance(self.analysis, self.input.options, self.sources, others, self.started)

    def _once(self, name: str, work: Callable[[], Callable[[str], None]]) -> bool:
        """Do the work and save what it returns, unless that has been done. True if it had."""

        def do(folder: str) -> None:
            write = work()
            self.confirm_lock()
            write(folder)
            for source in self.keys.own_files.get(name, ()):
                source.check_unchanged()
            seconds = round(time.monotonic() - start, 3)
            files.write_json(files.join(folder, RECORD), self._provenance | {"seconds": seconds})

        if self.unfinished:
            self._start_over()
        self.unfinished, start = True, time.monotonic()
        contents = self.progress.contents(self.keys[name])
        log.info("%s: %s", name, "started" if contents is None else "unchanged, so its saved result is used")
        if contents is not None and name not in self.saved:
            self.reused.append(name)
        self.saved[name] = self.progress.save(self.keys[name], do) if contents is None else contents
        self.seconds[name], self.unfinished = round(time.monotonic() - start, 3), False
        return contents is not None

    def tabulate(self) -> None:
        def write(table: Table, folder: str) -> None:
            stored_tables.save(table, folder)
            facts = {"summary": table.summary, **notices.to_json(table.notices)}
            files.write_json(files.join(folder, FACTS), plain(facts))
            files.write_json(files.join(folder, drift.MARGINS), drift.margins_of(table), indent=None)

        if self.input.has_table and "table" not in self.saved:
            self._once("table", lambda: partial(write, self.table()))

    def _with_data(self, name: str) -> Fit | Posterior:
        """A result that was loaded gets its table back."""
        result, step = self.results[name], self.steps[name]
        if isinstance(result, Posterior):
            return replace(result, fit=replace(result.fit, table=self.table(self.steps[step.needs[0]].table)))
        assert isinstance(result, Fit)
        return result if result.table is not None else replace(result, table=self.table(step.table))

    def handed_over(self, name: str) -> Result:
        """With its table, whether or not the step was reused."""
        if isinstance(self.results[name], Fit | Posterior):
            return self._with_data(name)
        result = self.results[name]
        if name in self.reused:  # saved progress may be cleared away by a later run
            result = stored_results.load(files.join(self.folder, name), result_class, with_table=False)
        return replace(result, table=self.table(name)) if self.steps[name].record.hands_on else result

    @contextmanager
    def _blaming(self, step: Planned) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(self.analysis.fault(step.place, f"step {step.name}: {error}")) from None

    def _refuse_later_steps(self, step: Planned) -> None:
        """A step that is too large for this table is refused now, not after the steps before it."""
        for later in self.analysis.steps[self.analysis.steps.index(step) + 1 :]:
            refuse = later.record.refuse_early
            if refuse and later.table == step.table and not self.progress.has(self.keys[later.name]):
                with self._blaming(later):
                    refuse(self.table(step.table), later.options)

    def _given(self, step: Planned) -> Given:
        if step.record.own_columns:
            self._join_cluster()
            return Given(input=Input(self.input.as_given.input.path, self.input.as_given))
        given = Given(self.table(step.table), {name: self._with_data(name) for name in step.needs})
        self._refuse_later_steps(step)
        return given

    def take(self, step: Planned) -> None:
        def work() -> Callable[[str], None]:
            given = self._given(step)
            with self._blaming(step), journal.keeping(self.progress.rounds(self.keys[step.name])):
                result = self.results[step.name] = step.record.take(given, step.options)
            if step.record.hands_on:
                self.tables[step.name] = result.table
            return partial(write, result)

        def write(result: Result, folder: str) -> None:
            stored_results.save(result, folder)
            if isinstance(result, Fit):  # while the table is at hand, which it is not when the step is reused
                with blas_threads(1):
                    files.write_json(files.join(folder, PAIRS), plain({"pairs": pairs_of(result)}), indent=None)

        if self._once(step.name, work):
            self.results[step.name] = self._saved_result(step.name)

    @cached_property
    def labels(self) -> Labels:
        """Once every step is done."""
        numeric = [
            name for result in self.results.values() if result.kind == "gaussian" for name in result.summary["of"]
        ]
        labels = labels_of(self.sources[0], self.input.options, numeric)
        return reduce(Labels.after, (x for x in self.results.values() if isinstance(x, Collapse)), labels)

    @property
    def findings(self) -> dict[str, str]:
        return {name: self.steps[name].record.finding(self.labels.apply(x)) for name, x in self.results.items()}

    def _pairs(self, name: str) -> list[Pair]:
        """An outcome is no part of a step's key, so its findings are made afresh."""
        outcomes, result = self.analysis.settings.report.outcome, self.results[name]
        if isinstance(result, Fit) and set(outcomes) & set(result.fitted.domain.names):
            with blas_threads(1):
                return pairs_of(cast(Fit, self._with_data(name)), outcomes)
        path = files.join(self.progress.step(self.keys[name]), PAIRS)
        return [Pair.from_json(pair) for pair in files.read_json(path)["pairs"]] if files.exists(path) else []

    def _drift(self) -> list[Notice]:
        schedule, saved = (
            self.analysis.settings.schedule,
            files.join(self.progress.step(self.keys["table"]), drift.MARGINS),
        )
        if not (schedule and self.request.dated and files.exists(saved) and (last := drift.last_margins(self.root))):
            return []
        name, before = last
        return drift.drift(before, files.read_json(saved)["margins"], name, schedule.drift)

    def _template(self, name: str, levels: Mapping[str, Sequence[str]]) -> Template:
        """Saved rows have lost the order of their levels, and their labels."""
        result, step, options = self.results[name], self.steps[name], self.input.options
        template = fitted = template_of(self.sources, options)
        if paths := [
            path for key in ROW_FILES if key in step.options.file_options() for path in step.options.paths(key)
        ]:
            own = discover(options.input.model_copy(update={"path": paths}), list(options.variables or ()))
            template = template_of(own, options)  # other files may have other codes
        written = list(levels) if isinstance(result, Synthesis) else []
        if isinstance(result, Imputation):  # which may be of only some variables
            columns = column_names(result.completed[0])
            written = [variable for variable in levels if f"{variable}_imputed" in columns]
        template = template.after_labelling(written, Records((), options).derived, fitted)
        return template.with_columns({one: replace(template[one], levels=own) for one, own in levels.items()})

    def _export(self, levels: Mapping[str, Sequence[str]]) -> dict[str, tuple[str, str]]:
        """Write each step's rows in the format asked for. Returns each file's key and checksum, by its name."""
        kind, exported = self.analysis.settings.export, dict[str, tuple[str, str]]()
        if kind is None:
            return exported
        for name in (name for name, result in self.results.items() if result.datasets):
            template = self._template(name, levels)
            key = key_of("export", kind, self.keys[name], repr(template))
            write = partial(_write_rows, self._saved_result(name), template, SUFFIXES[kind])
            contents = self.progress.contents(key) or self.progress.save(key, write)
            exported |= {f"{name}/{file}": (key, digest) for file, digest in contents.items()}
        return exported

    def finish(self) -> None:
        from hugetab.reporting.page import Chapter, Page, render

        for source in self.sources:
            source.check_unchanged()
        facts: dict[str, Json] = {"summary": None, "notices": []}
        if self.input.has_table:
            facts = files.read_json(files.join(self.progress.step(self.keys["table"]), FACTS))
        # What was found beside the input is today's, even if the table is not.
        placed = [Placed(None, one) for one in notices.distinct([*notices.from_json(facts), *self.sources[0].notices])]
        placed += [Placed(None, one) for one in self._drift()]
        placed += [Placed(name, one) for name, result in self.results.items() for one in result.notices]
        steps = {name: result.summary for name, result in self.results.items()}
        timings = {"seconds": self.seconds, "reused": self.reused}
        record = self._provenance | timings
        summary = {
            "warnings": [one.text() for one in placed],
            "notices": [one.to_json() for one in placed],
            "table": facts["summary"],
            "steps": steps,
            "run": record,
        }
        report, name = self.analysis.settings.report, os.path.basename(self.request.analysis)
        command = shlex.join(
            ["hugetab", "run", name, *(part for path in self.request.inputs for part in ("--input", redact(path)))]
        )
        last = self.progress.step(key_of("summary"))
        findings = self.findings
        chapters = [Chapter(name, result, findings[name], self._pairs(name)) for name, result in self.results.items()]
        page = render(Page(summary, chapters, placed, self.labels, command, **report.model_dump()))
        files.write(files.join(last, "report.html"), page)
        files.write_json(files.join(last, "summary.json"), summary)
        sources = {
            f"{step}/{name}": (files.join(self.progress.step(self.keys[step]), name), digest)
            for step, contents in self.saved.items()
            for name, digest in contents.items()
            if name not in (FACTS, PAIRS)
        }
        exported = self._export(facts["summary"]["levels"] if facts["summary"] else {})
        sources |= {
            name: (files.join(self.progress.step(key), name.partition("/")[2]), digest)
            for name, (key, digest) in exported.items()
        }
        sources |= {
            name: (path, checksum(path))
            for name in ("report.html", "summary.json")
            for path in [files.join(last, name)]
        }
        self.confirm_lock()
        publishing.publish(self.folder, sources)
        if self.request.dated:
            publishing.point_to_latest(self.root, self.folder.rpartition("/")[2])
        self.progress.keep_only({*self.keys.values(), *self.keys.of_sources, *(key for key, _ in exported.values())})
        self.summary, self.warnings = summary, [one.text() for one in merged(placed)]


def _write_rows(result: Result, template: Template, suffix: str, folder: str) -> None:
    for name, rows in result.datasets.items():
        replace(rows, template=template).write(files.join(folder, name + suffix))


def direct(run: Run) -> None:
    run.tabulate()
    for step in run.analysis.steps:
        run.take(step)
    run.finish()


def run_file(path: str) -> dict[str, Result]:
    """For `hugetab.run`. A cluster ends with the run, so what was made on one is read back from its files."""
    analysis = analyses.read(path)
    with Run(Request(path, direct=True), analysis, validate(analysis)).opened() as run:
        direct(run)
        for text in run.warnings:
            log.warning(text)
        if analysis.settings.cluster:
            return {
                name: stored_results.load(files.join(run.folder, name), result_class, with_table=False)
                for name in run.results
            }
        return {name: run.handed_over(name) for name in run.results}
