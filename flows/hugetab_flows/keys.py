"""The key under which each part of an analysis is saved. It is made from all that affects that part, and no more."""

from hugetab.controls.options import ToMargins
from hugetab.options import InputOptions, TableOptions
from hugetab.reading.discover import discover
from hugetab.reading.stored import FileSource
from hugetab.reading.tabulate import source_key
from hugetab.saved import key_of
from hugetab_flows.analysis import Analysis, Planned


def _own_files(step: Planned, options: TableOptions) -> list[FileSource]:
    """Such as an offset, or the rows to score."""
    sources = []
    for key, mark in step.options.file_options().items():
        if paths := step.options.paths(key):
            reading = options.input if mark.read_like_input else InputOptions()
            sources += discover(reading.model_copy(update={"path": paths}), list(options.variables or ()))
    for margin in step.options.margins if isinstance(step.options, ToMargins) else ():
        sources += discover(margin, list(options.variables or ()))
    return [source for source in sources if isinstance(source, FileSource)]


class Keys(dict[str, str]):
    """By step name; the table as read has the name `table`."""

    def __init__(self, analysis: Analysis, options: TableOptions, sources: list[FileSource]) -> None:
        self.steps, self.of_sources = analysis.steps, [source_key(source, options) for source in sources]
        self.own_files = {step.name: _own_files(step, options) for step in self.steps}
        self["table"] = key_of(self.of_sources, options.structural_zeros, options.impossible)
        for step in self.steps:
            marks = [source.stored.identity for source in self.own_files[step.name]]
            given = [self[name] for name in (step.table or "table", *step.needs)]
            self[step.name] = key_of(step.kind, step.options.model_dump(mode="json"), given, marks)
