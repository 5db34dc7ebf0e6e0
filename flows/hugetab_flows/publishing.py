"""Putting results in the output folder. It holds the last good run until this one is whole, and the user's files
stay."""

import logging
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress

from hugetab import files
from hugetab.errors import InputError, redact
from hugetab_flows.progress import checksum

LINKED_BYTES = 1 << 24  # larger files are linked rather than copied, where the disk allows
STAGED, ASIDE, EDITED = ".staged.partial", ".aside.partial", "_edited"
DATED = re.compile(r"[\d-]+T[\d-]+Z(-\d+)?")
UNSUITABLE = {"ftp", "ftps", "sftp", "ssh", "smb", "http", "https"}
CURE = "Choose a local or mounted folder, or object storage such as S3, and copy the results from there."
log = logging.getLogger("hugetab")


def _ours(folder: str) -> dict[str, str | None]:
    mark = files.join(folder, files.RUN_MARK)
    return dict(files.read_json(mark)["files"]) if files.exists(mark) else {}


def _in_the_way(path: str) -> InputError:
    return InputError(
        f"{redact(path)} is in the way, and hugetab did not write it. Move it, or choose another --output."
    )


def refuse_unsuitable_kind(folder: str) -> None:
    """These can neither copy nor replace a file in one step, so a fault could leave half of each run's results."""
    if kinds := set(re.findall(r"(?:^|::)(\w+)(?=://)", folder.lower())) & UNSUITABLE:
        raise InputError(f"Results cannot be published over {min(kinds).upper()}, which cannot replace files. {CURE}")


def require_suitable(folder: str) -> None:
    """Try out on a store all that publishing will ask of it."""
    if not files.is_url(folder):
        return
    first, second = (files.join(folder, ".progress", f"{uuid.uuid4().hex}.partial") for _ in range(2))
    try:
        files.write(first, "old")
        files.write(first, "new")
        _copy(first, second)
        is_sound = files.read(second) == b"new"
    except (NotImplementedError, FileExistsError, AttributeError):
        is_sound = False
    finally:
        with suppress(OSError, NotImplementedError):
            files.remove(first)
            files.remove(second)
    if not is_sound:
        raise InputError(f"The storage of {redact(folder)} cannot copy and replace files, as publishing needs. {CURE}")


def claim(folder: str, names: Iterable[str] = ()) -> dict[str, str | None]:
    """Mark the folder as a run's, and refuse if writing these names would replace a file that no run wrote."""
    ours = _ours(folder)
    for name in names:
        if name not in ours and files.exists(path := files.join(folder, name)):
            raise _in_the_way(path)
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


def _rename(folder: str, waiting: list[str]) -> None:
    """Each name leaves the list once its file is in place, so that a second call can finish the job."""
    while waiting:
        target = files.join(folder, waiting[0])
        if files.exists(target + STAGED):
            files.rename(target + STAGED, target)
        del waiting[0]


def _require_free(path: str) -> None:
    """Windows will not replace a file that Excel has open. Nor will it move one, which can be tried and undone."""
    if files.is_url(path):
        return
    files.remove(path + ASIDE)
    try:
        os.replace(path, path + ASIDE)
    except PermissionError:
        raise InputError(
            f"{path} cannot be replaced: it may be open in another program, such as Excel. Close it and run again. "
            "The last results are untouched, and this run's work is saved."
        ) from None
    finally:
        if os.path.exists(path + ASIDE):
            os.replace(path + ASIDE, path)


def publish(folder: str, sources: Mapping[str, tuple[str, str]]) -> None:
    """`sources` maps each name to a saved file and its checksum. All are staged first, then renamed in order."""
    ours, mark = claim(folder, sources), files.join(folder, files.RUN_MARK)
    targets = {name: files.join(folder, name) for name in sources}
    present = {name: checksum(path) for name, path in targets.items() if files.exists(path)}
    changed = [name for name, (_, digest) in sources.items() if present.get(name) != digest]
    try:
        for name in changed:
            if name in present and ours[name] not in (None, present[name]):
                kept = files.join(folder, EDITED, re.sub(r"\W", "", present[name])[:8], name)
                _copy(targets[name], kept)
                log.warning("%s was changed after it was written; that version is now %s", name, redact(kept))
            _copy(sources[name][0], targets[name] + STAGED)
        outdated = [files.below(folder, name) for name in ours.keys() - sources.keys()]
        for path in [*(targets[name] for name in changed if name in present), *filter(files.exists, outdated)]:
            _require_free(path)
        files.write_json(mark, {"files": ours | dict.fromkeys(changed)})
    except BaseException:
        for name in changed:
            files.remove(targets[name] + STAGED)
        raise
    try:
        _rename(folder, changed)
    finally:
        _rename(folder, changed)  # after Ctrl-C or a fault, half of each run would be worse than either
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


def claim_latest(root: str) -> None:
    if files.exists(pointer := files.join(root, "latest.json")):
        with suppress(InputError):
            if files.read_json(pointer).keys() == {"folder"}:
                return
        raise _in_the_way(pointer)


def point_to_latest(root: str, name: str) -> None:
    files.write_json(files.join(root, "latest.json"), {"folder": name})
    link = files.join(root, "latest")
    is_ours = DATED.fullmatch(os.readlink(link)) if os.path.islink(link) else not os.path.exists(link)
    if is_ours and not files.is_url(root):
        with suppress(OSError):  # not every file system has links, and Windows lets few users make one
            _link(name, link)


def _link(name: str, link: str) -> None:
    """If no new link can be made, the old one goes all the same: it would lead to outdated results."""
    with suppress(FileNotFoundError):
        os.unlink(link + STAGED)
    try:
        os.symlink(name, link + STAGED, target_is_directory=True)
        os.replace(link + STAGED, link)
    except OSError:  # Windows cannot rename onto a link to a folder
        with suppress(FileNotFoundError):
            os.unlink(link)
        os.rename(link + STAGED, link)
