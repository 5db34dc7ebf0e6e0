"""For scheduled runs: the newest of the input's files, and how far a table has moved since the last good run."""

import glob
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from urllib.parse import unquote

import numpy as np
from scipy.special import chdtrc

from hugetab import files
from hugetab.errors import InputError
from hugetab.groups import notices
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.reading.discover import discover
from hugetab.reading.stored import FileSource
from hugetab.tables.table import Table, kish_effect
from hugetab_flows.analysis import Analysis

MARGINS = "_margins.json"  # in the folder of the table
TIME_KEYS = ("mtime", "LastModified", "last_modified", "updated", "created")  # by which stores say when
CHANCE = 0.001  # of a false alarm in one run, were both tables simple samples of one population


def _changed_at(path: str) -> float:
    info = files.info(path) or {}
    when = next((info[key] for key in TIME_KEYS if info.get(key) is not None), None)
    if when is None:
        raise InputError("schedule.newest: the storage of the input does not say when its files were changed.")
    when = datetime.fromisoformat(when) if isinstance(when, str) else when
    return when.timestamp() if isinstance(when, datetime) else float(when)


def _path_to(source: FileSource) -> str:
    """A path that reads this source alone, and as it was read among the others."""
    folders, keys = source.stored.path.split("/"), tuple(f"{key}=" for key in source.partition)
    keyed = [k for k, folder in enumerate(folders[:-1]) if unquote(folder).startswith(keys)]
    if keyed:  # folders such as year=2019 are columns only from where a pattern begins
        pattern = glob.escape("/".join(folders[keyed[0] :])).replace("=", "[=]", 1)
        return "/".join([*folders[: keyed[0]], pattern])
    return "/".join(filter(None, [source.stored.path, source.stored.member]))


def as_scheduled(analysis: Analysis) -> Analysis:
    """With `schedule.newest`, the input is the file that was changed last; among equals, the last by name."""
    settings = analysis.settings
    if not (settings.schedule and settings.schedule.newest):
        return analysis
    found = discover(settings.input, list(settings.variables or ()))
    sources = [source for source in found if isinstance(source, FileSource)]
    newest = max({source.stored.path for source in sources}, key=lambda path: (_changed_at(path), path))
    paths = [_path_to(source) for source in sources if source.stored.path == newest]
    given = settings.input.model_copy(update={"path": paths})
    return replace(analysis, settings=settings.model_copy(update={"input": given}))


def margins_of(table: Table) -> dict[str, Json]:
    """For each variable and label that occurs, its effective number of records."""
    effect = kish_effect(table) if table.survey else 1.0
    return {
        "margins": {
            variable.name: {label: n / effect for label, n in zip(variable.labels, counts.tolist(), strict=True) if n}
            for variable, counts in zip(table.domain.variables, table.one_way, strict=True)
        }
    }


def last_margins(root: str) -> tuple[str, Mapping[str, Mapping[str, float]]] | None:
    """The folder of the last good run, and its margins."""
    with suppress(FileNotFoundError, InputError):  # there was none, or it has been cleared away
        name = files.read_json(files.join(root, "latest.json"))["folder"]
        return name, files.read_json(files.below(root, f"{name}/table/{MARGINS}"))["margins"]
    return None


def drift(
    before: Mapping[str, Mapping[str, float]], now: Mapping[str, Mapping[str, float]], run: str, far: float
) -> list[Notice]:
    """A margin has moved if its total variation is `far`, and more than sampling would explain."""
    doubts, chance = [], CHANCE / len(now)
    for name in (name for name in now if name in before):
        labels = list({**before[name], **now[name]})
        counts = np.array([[side[name].get(label, 0.0) for label in labels] for side in (before, now)])
        shares = counts / counts.sum(axis=1, keepdims=True)
        new = [label for label in now[name] if label not in before[name]]
        chances_of_none = np.exp(-shares[0] * counts[1].sum())
        gone = [
            label
            for label, none in zip(labels, chances_of_none, strict=True)
            if label not in now[name] and none < chance
        ]
        if new or gone:
            doubts.append(notices.levels_changed(name, new, gone, run))
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        pearson = ((counts - expected) ** 2 / expected).sum()
        distance = float(np.abs(shares[1] - shares[0]).sum() / 2)
        if distance >= far and chdtrc(len(labels) - 1, pearson) < chance:
            doubts.append(notices.margin_moved(name, distance, run))
    return doubts
