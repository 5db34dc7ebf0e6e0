"""Saved progress, under keys made from all that affects it. Whatever is damaged is noticed and done again."""

import hashlib
import logging
import re
from collections.abc import Callable, Collection
from contextlib import suppress

from hugetab import files
from hugetab.errors import InputError
from hugetab.saved import Saved

log = logging.getLogger("hugetab")
SEAL = ".complete"  # the entry, among a step's files, that lists them


def checksum(path: str) -> str:
    """Object stores keep their own."""
    if files.is_url(path) and (tag := files.system(path).info(path).get("ETag")):
        return str(tag)
    with files.open_binary(path) as file:
        digest = hashlib.sha256()
        while block := file.read(1 << 22):
            digest.update(block)
    return digest.hexdigest()[:32]


class Progress:
    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.counts = files.join(folder, "files")

    def step(self, key: str) -> str:
        return files.join(self.folder, "steps", key)

    def rounds(self, key: str) -> Saved:
        return Saved(files.join(self.folder, "rounds", key))

    def has(self, key: str) -> bool:
        return files.exists(Saved(self.step(key)).path(SEAL))

    def contents(self, key: str) -> dict[str, str] | None:
        """The files of a saved step with their checksums, if all are there and whole."""
        folder = self.step(key)
        if not self.has(key):
            return None
        seal = Saved(folder).read(SEAL)
        with suppress(FileNotFoundError, InputError):
            if seal and all(checksum(files.below(folder, name)) == digest for name, digest in seal["files"].items()):
                return dict(seal["files"])
        log.warning("A saved step is damaged, and will be done again")
        return None

    def save(self, key: str, write: Callable[[str], None]) -> dict[str, str]:
        """The step counts as saved only once its seal is written, which comes last."""
        folder = self.step(key)
        files.remove(folder)
        write(folder)
        listed = {
            name: checksum(files.join(folder, name)) for name in files.listing(folder) if not name.endswith(".partial")
        }
        Saved(folder).record(SEAL, {"files": listed})
        files.remove(self.rounds(key).folder)
        return listed

    def keep_only(self, keys: Collection[str]) -> None:
        for kind in ("files", "steps", "rounds"):
            folder = files.join(self.folder, kind)
            for name in {name.partition("/")[0] for name in files.listing(folder)}:
                if re.fullmatch(r"[0-9a-f]{32}", name) and name not in keys:
                    files.remove(files.join(folder, name))
