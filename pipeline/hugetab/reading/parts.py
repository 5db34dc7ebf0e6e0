"""Opening files or a frame as parts that workers can read on their own."""

import logging
from collections.abc import Sequence
from functools import partial

from hugetab.cluster import tasks
from hugetab.options import InputOptions
from hugetab.plain import Json
from hugetab.reading.discover import discover
from hugetab.reading.formats import frames
from hugetab.reading.layouts import add_asked_layouts
from hugetab.reading.pieces import Part
from hugetab.reading.source import Source, Spec
from hugetab.saved import Saved

log = logging.getLogger("hugetab")


def _plan(source: Source, folder: str | None) -> dict[str, Json]:
    if folder and (plan := Saved(folder).read("plan")):
        return plan
    log.info("Reading %s", source.name)
    plan = source.plan()
    source.check_unchanged()
    if folder:
        Saved(folder).record("plan", plan)
    return plan


def split_files(sources: Sequence[Source], folders: Sequence[str | None] | None = None) -> list[Part]:
    plans = tasks.run(
        partial(_plan, s, folder) for s, folder in zip(sources, folders or [None] * len(sources), strict=True)
    )
    for source, plan in zip(sources, plans, strict=True):
        source.adopt(plan)
    return [part for source, plan in zip(sources, plans, strict=True) for part in _parts(source, plan["parts"])]


def _parts(source: Source, specs: Sequence[Spec], data: Sequence[tasks.Handle[object]] = ()) -> list[Part]:
    step = max(len(specs), 1) if source.is_sequential else 1
    return [Part(source, specs[k : k + step], data[k : k + step]) for k in range(0, len(specs), step)]


def open_rows(data: object, options: InputOptions, columns: Sequence[str]) -> tuple[list[Source], list[Part]]:
    """The sources and the parts of a list of files, which are read by the options, or of a frame."""
    if isinstance(data, list) and all(isinstance(path, str) for path in data):
        sources = discover(options.model_copy(update={"path": data}), columns)
        return sources, split_files(sources)
    source, specs, handles = frames.open_frame(data, columns)
    add_asked_layouts(source, options)
    return [source], _parts(source, specs, handles)
