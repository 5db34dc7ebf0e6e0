"""Progress that is kept in files. Whatever is damaged counts as never saved, and is done again."""

import hashlib
import json
import logging
from contextlib import suppress

from hugetab import files
from hugetab.errors import InputError
from hugetab.plain import Json
from hugetab.version import VERSION

log = logging.getLogger("hugetab")


def key_of(*facts: Json) -> str:
    """It changes with the release, whose code is one of the facts."""
    return hashlib.sha256(json.dumps([VERSION, *facts]).encode()).hexdigest()[:32]


class Saved:
    """A `journal.Journal` in a folder: a JSON file with a checksum for each entry."""

    def __init__(self, folder: str) -> None:
        self.folder, self.announced = folder, False

    def path(self, name: str) -> str:
        return files.join(self.folder, f"{name}.json")

    def read(self, name: str) -> Json:
        with suppress(FileNotFoundError, InputError, KeyError):
            entry = files.read_json(self.path(name))
            if entry["checksum"] == key_of(entry["state"]):
                return entry["state"]
        return None

    def recall(self, name: str) -> Json:
        if (state := self.read(name)) is not None and not self.announced:
            log.info("Going on from the saved rounds")
            self.announced = True
        return state

    def record(self, name: str, state: Json) -> None:
        files.write_json(self.path(name), {"state": state, "checksum": key_of(state)}, indent=None)
