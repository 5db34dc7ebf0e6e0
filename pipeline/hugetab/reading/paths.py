"""From the paths that the user wrote to the files that hold data."""

import fnmatch
import glob
import posixpath
import re
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hugetab import files
from hugetab.errors import InputError, redact
from hugetab.notices import Notice
from hugetab.reading import notices, snapshots
from hugetab.reading.stored import Stored
from hugetab.wording import some

SUFFIXES = {
    "delimited": (".csv", ".tsv", ".tab", ".psv", ".txt", ".dat"),
    "parquet": (".parquet", ".pq", ".parq"),
    "arrow": (".arrow", ".feather", ".ipc", ".arrows"),
    "spss": (".sav", ".zsav", ".por"),
    "stata": (".dta",),
    "sas": (".sas7bdat", ".xpt"),
    "excel": (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"),
    "px": (".px",),
    "jsonstat": (".json", ".jsonstat", ".json-stat"),
}
ARCHIVES = (".gz", ".bz2", ".zst", ".zstd", ".xz", ".zip")
DOCUMENTS = (
    ".xml", ".xsd", ".pdf", ".md", ".json", ".yaml", ".yml", ".html", ".htm", ".docx", ".doc", ".rtf", ".png", ".jpg",
    ".crc", ".md5", ".sha256", ".log", ".partial", ".cbk", ".dct", ".do", ".sps", ".sas", ".sas7bcat", ".sts", ".r",
)  # fmt: skip
SYSTEM_FILES = ("desktop.ini", "thumbs.db", "ehthumbs.db", "icon\r")  # hidden, though they have no leading dot


def data_name(name: str) -> str:
    """The file's name in lower case, without the suffix of its compression."""
    stem, suffix = posixpath.splitext(name.lower().partition("?")[0] if files.is_url(name) else name.lower())
    return stem if suffix in ARCHIVES else stem + suffix


def _is_data(relative: str) -> bool:
    hidden = any(part.startswith((".", "_", "~$")) and "=" not in part for part in relative.split("/"))
    name = posixpath.basename(relative).lower()
    return not (
        hidden or name.endswith(DOCUMENTS) or name.startswith(("readme", "license", "licence")) or name in SYSTEM_FILES
    )


def _without_results(root: str, names: list[str], doubts: list[Notice]) -> list[str]:
    """An earlier run may have put its results below the input, or beside it."""
    folders = {"/".join(parts[:k]) for name in names for parts in [name.split("/")] for k in range(len(parts))}
    written, outputs = set[str](), []
    for folder in sorted(folder for folder in folders if _is_data(folder) and "=" not in folder.rpartition("/")[2]):
        if files.exists(mark := files.join(root, folder, files.RUN_MARK)):
            written.update(files.join(folder, name) for name in [*files.read_json(mark)["files"], "latest"])
            written.update(fnmatch.filter(names, files.join(glob.escape(folder), "failed/*/error.txt")))
            outputs += [f"{folder}/"] * bool(folder)
    others = [name for name in names if name not in written]
    inside = {name for name in others if name.startswith(tuple(outputs))}
    if strays := sorted(filter(_is_data, inside)):
        doubts.append(notices.files_among_results(strays))
    return [name for name in others if name not in inside]


def _split_pattern(path: str) -> tuple[str, str]:
    """The folder that a pattern starts from, and the rest. The name of a folder that exists is no pattern."""
    parts = path.split("/")
    first = next(
        k
        for k, part in enumerate(parts, 1)
        if k == len(parts) or (glob.has_magic(part) and not files.exists("/".join(parts[:k])))
    )
    return "/".join(parts[: first - 1]) or "/", "/".join(parts[first - 1 :])


class Found(NamedTuple):
    stored: Stored
    relative: str  # the part of its path below what the user named, that within an archive included
    logged: tuple[tuple[str, str], ...] = ()  # columns and their values, by a table's log


@dataclass
class Search:
    is_excel: bool  # whatever the names say
    passed_over: list[str] = field(default_factory=list)
    doubts: list[Notice] = field(default_factory=list)

    def files(self, paths: Sequence[str]) -> list[Found]:
        found: dict[tuple[str, str | None], Found] = {}
        for path in map(files.absolute, paths):
            inside = re.fullmatch(r"(?i)(.+?\.zip)/(.+)", path)
            is_inside = inside and (files.info(inside[1]) or {}).get("type") == "file"
            path, members = inside.groups() if inside and is_inside else (path, "*")
            for name, relative, logged in self._expand(path):
                for one in self._members(Stored.at(name), relative, members):
                    found[one.stored.path, one.stored.member] = one._replace(logged=tuple(logged.items()))
        return list(found.values())

    def _data_among(self, names: Sequence[str], pattern: str) -> list[str]:
        """A JSON file is a document, unless the pattern asks for such."""
        suffix = ".json" if pattern.lower().endswith(".json") else ""
        data = {name: None for name in names if _is_data(name.removesuffix(suffix))}
        self.passed_over += [name for name in names if name not in data]
        return list(data)

    def _expand(self, path: str) -> list[tuple[str, str, dict[str, str]]]:
        system, found = files.system(path), files.info(path)
        is_marker = found and files.is_url(path) and found.get("size") == 0 and files.listing(path)
        if found and found["type"] != "directory" and not is_marker:
            return [(path, "", {})]
        if found:
            root, names = path, files.listing(path)
        elif glob.has_magic(path):
            root, pattern = _split_pattern(path)
            with files.asking(path):
                matched = system.glob(files.join(glob.escape(root) if "[" in root else root, pattern))
                matches = files.without_markers(name for match in matched for name in system.find(match))
            names = [posixpath.relpath(name, system._strip_protocol(root)) for name in matches]
        else:
            raise InputError(
                f"{redact(path)} does not exist. Check input.path, which is relative to the analysis file."
            )
        logged = snapshots.current(root, names)
        names = self._data_among(_without_results(root, list(logged), self.doubts), path)
        if not names:
            raise InputError(f"{redact(path)} matches no data file. Check input.path.")
        return [(files.join(root, name), name, logged[name]) for name in names]

    def _members(self, stored: Stored, relative: str, pattern: str) -> list[Found]:
        if stored.compression != "zip":
            return [Found(stored, relative)]
        if stored.path.lower().endswith(SUFFIXES["excel"]) or self.is_excel:
            return [Found(replace(stored, compression=None), relative)]
        with stored.open() as file:
            names = sorted(name for name in zipfile.ZipFile(file).namelist() if not name.endswith("/"))
        if any(f"/{snapshots.LOG}/" in f"/{name}" for name in names):
            raise InputError(f"{stored.name} holds a Delta table, whose log is read only from a folder. Unzip it.")
        chosen = [name for name in names if name == pattern or fnmatch.fnmatchcase(name, pattern)]
        if not (data := self._data_among(chosen, pattern)):
            raise InputError(f"{stored.name} holds no data file, only {some(names) or 'nothing'}. Check input.path.")
        return [Found(replace(stored, member=name), files.join(relative, name)) for name in data]
