"""Saved progress, under keys made from all that affects it. Whatever is damaged is noticed and done again."""

import hashlib
import json
import logging
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any

from hugetab import files
from hugetab.errors import InputError
from hugetab.journal import SHORTAGE
from hugetab.version import VERSION

log = logging.getLogger("hugetab")
SEAL = ".complete.json"


def key_of(*facts: Any) -> str:
    return hashlib.sha256(json.dumps([VERSION, *facts]).encode()).hexdigest()[:32]


def checksum(path: str) -> str:
    """Object stores keep their own."""
    if files.is_url(path) and (tag := files.system(path).info(path).get("ETag")):
        return str(tag)
    with files.open_binary(path) as file:
        digest = hashlib.sha256()
        while block := file.read(1 << 22):
            digest.update(block)
    return digest.hexdigest()[:32]


class Rounds:
    """The journal of one step."""

    def __init__(self, folder: str) -> None:
        self.folder, self.announced = folder, False

    def read(self, name: str) -> Any:
        with suppress(FileNotFoundError, InputError, KeyError):
            saved = files.read_json(files.join(self.folder, f"{name}.json"))
            if saved["checksum"] == key_of(saved["state"]):
                return saved["state"]
        return None

    def recall(self, name: str) -> Any:
        if (state := self.read(name)) is not None and not self.announced:
            log.info("Going on from the saved rounds")
            self.announced = True
        return state

    def record(self, name: str, state: Any) -> None:
        files.write_json(
            files.join(self.folder, f"{name}.json"), {"state": state, "checksum": key_of(state)}, indent=None
        )


class Progress:
    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.counts = files.join(folder, "files")

    def step(self, key: str) -> str:
        return files.join(self.folder, "steps", key)

    def rounds(self, key: str) -> Rounds:
        return Rounds(files.join(self.folder, "rounds", key))

    def has(self, key: str) -> bool:
        return files.exists(files.join(self.step(key), SEAL))

    def shortage(self, key: str) -> int | None:
        """The limit on parameters that held a saved step or its rounds back, if any did."""
        limit = self.rounds(key).read(SHORTAGE)
        with suppress(FileNotFoundError, InputError):
            limit = files.read_json(files.join(self.step(key), SEAL)).get(SHORTAGE)
        return limit if isinstance(limit, int) else None

    def forget(self, key: str) -> None:
        files.remove(files.join(self.step(key), SEAL))
        files.remove(self.rounds(key).folder)

    def contents(self, key: str) -> dict[str, str] | None:
        """The files of a saved step with their checksums, if all are there and whole."""
        folder = self.step(key)
        if not self.has(key):
            return None
        with suppress(FileNotFoundError, InputError, KeyError, AttributeError):
            sealed = files.read_json(files.join(folder, SEAL))
            listed = sealed["files"]
            if sealed["checksum"] == key_of(listed) and all(
                checksum(files.below(folder, n)) == x for n, x in listed.items()
            ):
                return dict(listed)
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
        shortage = self.rounds(key).read(SHORTAGE)
        files.write_json(files.join(folder, SEAL), {"files": listed, "checksum": key_of(listed), SHORTAGE: shortage})
        files.remove(self.rounds(key).folder)
        return listed

    def keep_only(self, keys: Collection[str]) -> None:
        for kind in ("files", "steps", "rounds"):
            folder = files.join(self.folder, kind)
            for name in {name.partition("/")[0] for name in files.listing(folder)}:
                if re.fullmatch(r"[0-9a-f]{32}", name) and name not in keys:
                    files.remove(files.join(folder, name))
