"""From the paths that the user wrote to sources, each with the reader for its format."""

import fnmatch
import glob
import posixpath
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import unquote

from hugetab import files
from hugetab.errors import InputError, redact
from hugetab.notices import Notice
from hugetab.options import InputOptions
from hugetab.reading import notices
from hugetab.reading.source import Source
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
MAGIC = {b"PAR1": "parquet", b"ARROW1": "arrow", b"$FL2": "spss", b"$FL3": "spss", b"<stata_dta>": "stata"}
ARCHIVES = (".gz", ".bz2", ".zst", ".zstd", ".xz", ".zip")
DOCUMENTS = (".xml", ".pdf", ".md", ".json", ".yaml", ".yml", ".html", ".crc", ".cbk", ".log", ".docx", ".partial")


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
    system, written, outputs = files.system(root), set[str](), []
    for folder in sorted(folder for folder in folders if _is_data(folder) and "=" not in folder.rpartition("/")[2]):
        if system.exists(mark := files.join(root, folder, files.RUN_MARK)):
            written.update(files.join(folder, name) for name in [*files.read_json(mark)["files"], "latest"])
            written.update(fnmatch.filter(names, files.join(glob.escape(folder), "failed/*/error.txt")))
            outputs += [f"{folder}/"] * bool(folder)
    others = [name for name in names if name not in written]
    inside = {name for name in others if name.startswith(tuple(outputs))}
    if strays := sorted(filter(_is_data, inside)):
        doubts.append(notices.files_among_results(strays))
    return [name for name in others if name not in inside]


def _expand(path: str, passed_over: list[str], doubts: list[Notice]) -> list[tuple[str, str]]:
    """Each file, with the part of its path below what the user named."""
    system = files.system(path)
    if system.isfile(path):
        return [(path, "")]
    if system.isdir(path):
        root, names = path, files.listing(path)
    elif glob.has_magic(path):
        parts = path.split("/")
        root = "/".join(parts[: next(i for i, part in enumerate(parts) if glob.has_magic(part))]) or "/"
        matches = [name for match in system.glob(path) for name in system.find(match)]
        names = sorted({posixpath.relpath(name, system._strip_protocol(root)) for name in matches})
    else:
        raise InputError(f"{redact(path)} does not exist. Check input.path, which is relative to the analysis file.")
    names = _without_results(root, names, doubts)
    passed_over += [name for name in names if not _is_data(name)]
    if not any(map(_is_data, names)):
        raise InputError(f"{redact(path)} matches no data file. Check input.path.")
    return [(files.join(root, name), name) for name in names if _is_data(name)]


def _members(stored: Stored, options: InputOptions, passed_over: list[str]) -> list[Stored]:
    if stored.compression != "zip":
        return [stored]
    if stored.path.lower().endswith(SUFFIXES["excel"]) or options.format == "excel":
        return [replace(stored, compression=None)]
    with stored.open() as file:
        names = sorted(name for name in zipfile.ZipFile(file).namelist() if not name.endswith("/"))
    passed_over += [name for name in names if not _is_data(name)]
    if not any(map(_is_data, names)):
        raise InputError(f"{stored.name} holds no data file, only {some(names) or 'nothing'}. Check input.path.")
    return [replace(stored, member=name) for name in names if _is_data(name)]


def _format(stored: Stored, options: InputOptions) -> str:
    if options.format:
        return options.format
    if options.codebook or options.positions:
        return "fixed"
    name = data_name(stored.member or stored.path)
    kind = next((kind for kind, suffixes in SUFFIXES.items() if name.endswith(suffixes)), None)
    if kind:
        return kind
    with stored.open() as file:
        head = file.read(16)
    return next((kind for magic, kind in MAGIC.items() if head.startswith(magic)), "delimited")


def _open(stored: Stored, relative: str, options: InputOptions, wanted: Sequence[str]) -> Source:
    if not stored.size and not files.is_url(stored.path):
        raise InputError(f"{stored.name} is empty. Remove it from the input, or copy it again.")
    # Each reader is imported when needed: `hugetab check` should not wait for the others' libraries.
    kind = _format(stored, options)
    if kind == "delimited":
        from hugetab.reading.formats.delimited import Delimited

        return Delimited(stored, options, wanted)
    if kind == "fixed":
        from hugetab.reading.formats.fixed_width import FixedWidth

        return FixedWidth(stored, options)
    if kind == "excel":
        from hugetab.reading.formats.excel import Excel

        return Excel(stored, options, wanted)
    if kind in ("parquet", "arrow"):
        from hugetab.reading.formats.columnar import Arrow, Parquet

        folders = [part.partition("=") for part in relative.split("/")[:-1] if "=" in part]
        partition = {unquote(key): unquote(value) for key, _, value in folders}
        return (Parquet if kind == "parquet" else Arrow)(stored, partition)
    from hugetab.reading.formats.labelled import Labelled

    return Labelled(stored, options, kind, data_name(stored.member or stored.path))


def discover(options: InputOptions, wanted: Sequence[str] = ()) -> list[Source]:
    """Open the head of every input file. `wanted` holds column names that help to find the header."""
    if not options.path:
        raise InputError("input.path is missing. Name the data there, or pass --input.")
    passed_over: list[str] = []
    doubts: list[Notice] = []
    roots = dict(pair for path in options.path for pair in _expand(files.absolute(path), passed_over, doubts))
    sources = [
        _open(stored, relative, options, wanted)
        for path, relative in roots.items()
        for stored in _members(Stored.at(path), options, passed_over)
    ]
    if passed_over:
        sources[0].guesses["not_data"] = passed_over[:100]
    sources[0].notices += doubts
    return sources
