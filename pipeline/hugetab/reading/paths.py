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
}
ARCHIVES = (".gz", ".bz2", ".zst", ".zstd", ".xz", ".zip")
DOCUMENTS = (
    ".xml", ".xsd", ".pdf", ".md", ".json", ".yaml", ".yml", ".html", ".htm", ".docx", ".doc", ".rtf", ".png", ".jpg",
    ".crc", ".md5", ".sha256", ".log", ".partial", ".cbk", ".dct", ".do", ".sps", ".sas", ".sas7bcat", ".sts", ".r",
)  # fmt: skip


def data_name(name: str) -> str:
    """The file's name in lower case, without the suffix of its compression."""
    stem, suffix = posixpath.splitext(name.lower().partition("?")[0] if files.is_url(name) else name.lower())
    return stem if suffix in ARCHIVES else stem + suffix


def _is_data(relative: str) -> bool:
    hidden = any(part.startswith((".", "_", "~$")) and "=" not in part for part in relative.split("/"))
    name = posixpath.basename(relative).lower()
    return not (hidden or name.endswith(DOCUMENTS) or name.startswith(("readme", "license", "licence")))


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


class Found(NamedTuple):
    stored: Stored
    relative: str  # the part of its path below what the user named, that within an archive included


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
            for name, relative in self._expand(path):
                for one in self._members(Stored.at(name), relative, members):
                    found[one.stored.path, one.stored.member] = one
        return list(found.values())

    def _data_among(self, names: Sequence[str]) -> list[str]:
        self.passed_over += [name for name in names if not _is_data(name)]
        return list(filter(_is_data, names))

    def _expand(self, path: str) -> list[tuple[str, str]]:
        system, found = files.system(path), files.info(path)
        is_marker = found and files.is_url(path) and found.get("size") == 0 and files.listing(path)
        if found and found["type"] != "directory" and not is_marker:
            return [(path, "")]
        if found:
            root, names = path, files.listing(path)
        elif glob.has_magic(path):
            parts = path.split("/")
            root = "/".join(parts[: next(i for i, part in enumerate(parts) if glob.has_magic(part))]) or "/"
            with files.asking(path):
                matches = files.without_markers(name for match in system.glob(path) for name in system.find(match))
            names = [posixpath.relpath(name, system._strip_protocol(root)) for name in matches]
        else:
            raise InputError(
                f"{redact(path)} does not exist. Check input.path, which is relative to the analysis file."
            )
        names = self._data_among(_without_results(root, snapshots.current(root, names), self.doubts))
        if not names:
            raise InputError(f"{redact(path)} matches no data file. Check input.path.")
        return [(files.join(root, name), name) for name in names]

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
        if not (data := self._data_among(chosen)):
            raise InputError(f"{stored.name} holds no data file, only {some(names) or 'nothing'}. Check input.path.")
        return [Found(replace(stored, member=name), files.join(relative, name)) for name in data]
