"""Putting results in the output folder. It holds the last good run until this one is whole, and the user's files
stay."""

import os
import posixpath
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress

from hugetab import files
from hugetab.errors import InputError, redact
from hugetab_flows.progress import checksum

LINKED_BYTES = 1 << 24  # larger files are linked rather than copied, where the disk allows
STAGED = ".staged.partial"


def _ours(folder: str) -> dict[str, str | None]:
    mark = files.join(folder, files.RUN_MARK)
    return dict(files.read_json(mark)["files"]) if files.exists(mark) else {}


def claim(folder: str, names: Iterable[str] = ()) -> dict[str, str | None]:
    """Mark the folder as a run's, and refuse if writing these names would replace a file that no run wrote."""
    ours = _ours(folder)
    for name in names:
        if name not in ours and files.exists(path := files.join(folder, name)):
            raise InputError(
                f"{redact(path)} is in the way, and hugetab did not write it. Move it, or choose another --output."
            )
    if not ours:
        files.write_json(files.join(folder, files.RUN_MARK), {"files": {}})
    return ours


def _copy(source: str, target: str) -> None:
    if files.is_url(source):
        files.system(source).copy(source, target)
        return
    os.makedirs(os.path.dirname(target), exist_ok=True)
    files.remove(target)
    if os.path.getsize(source) > LINKED_BYTES:
        with suppress(OSError):
            return os.link(source, target)
    shutil.copyfile(source, target)


def publish(folder: str, sources: Mapping[str, tuple[str, str]]) -> None:
    """`sources` maps each name to a saved file and its checksum. All are staged first, then renamed in order."""
    ours, system, mark = claim(folder, sources), files.system(folder), files.join(folder, files.RUN_MARK)
    targets = {name: files.join(folder, name) for name in sources}
    changed = [
        name
        for name, (_, digest) in sources.items()
        if not (files.exists(targets[name]) and checksum(targets[name]) == digest)
    ]
    try:
        for name in changed:
            _copy(sources[name][0], targets[name] + STAGED)
        files.write_json(mark, {"files": dict.fromkeys(sources) | ours})
        for name in changed:
            (system.mv if files.is_url(folder) else os.replace)(targets[name] + STAGED, targets[name])
    finally:
        for name in changed:
            files.remove(targets[name] + STAGED)
    for name in ours.keys() - sources.keys():
        path = files.below(folder, name)
        if files.exists(path) and ours[name] in (None, checksum(path)):  # a file that was edited since is the user's
            files.remove(path)
            if not files.is_url(path):
                with suppress(OSError):
                    os.removedirs(posixpath.dirname(path))
    files.write_json(
        mark,
        {"files": {name: checksum(path) if files.is_url(path) else sources[name][1] for name, path in targets.items()}},
    )


def point_to_latest(root: str, name: str) -> None:
    files.write_json(files.join(root, "latest.json"), {"folder": name})
    link = files.join(root, "latest")
    if not files.is_url(root) and (os.path.islink(link) or not os.path.exists(link)):
        with suppress(OSError):  # not every file system has links
            os.symlink(name, link + STAGED)
            os.replace(link + STAGED, link)
