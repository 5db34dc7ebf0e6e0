"""Paths that may be local or fsspec URLs, and writing that is all or nothing."""

import json
import os
import posixpath
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import fsspec

from hugetab.errors import InputError, redact
from hugetab.plain import Json
from hugetab.version import FORMAT

RUN_MARK = ".hugetab.json"  # in an output folder: the list of the files that runs wrote there


def is_url(path: str) -> bool:
    return "://" in path


def absolute(path: str | os.PathLike[str], base: str = "") -> str:
    """Workers have their own working folders, so every path that reaches them is absolute."""
    text = os.fspath(path).removeprefix("file://")
    if is_url(text):
        return text
    return os.path.abspath(os.path.join(base, os.path.expanduser(text))).replace(os.sep, "/")


def join(folder: str, *names: str) -> str:
    return posixpath.join(folder, *names)


def below(folder: str, name: str) -> str:
    """A path that a stored list of files names. Such a list may not point outside its folder."""
    if posixpath.isabs(name) or ".." in name.replace("\\", "/").split("/") or ":" in name:
        raise InputError(f"{redact(folder)} lists the file {name!r}, which lies outside it. Run the analysis again.")
    return join(folder, name)


def system(path: str) -> Any:
    """The fsspec file system of a path. Listings are not cached: other processes write there too."""
    if not is_url(path):
        return fsspec.filesystem("file")
    try:
        storage = fsspec.core.url_to_fs(path)[0]
    except (ImportError, ValueError) as error:
        raise InputError(f"{redact(path)}: {error}. Install the fsspec package for this kind of URL.") from None
    storage.invalidate_cache()
    return storage


def exists(path: str) -> bool:
    return bool(system(path).exists(path))


def open_binary(path: str) -> IO[bytes]:
    return system(path).open(path, "rb") if is_url(path) else open(path, "rb")


def read(path: str) -> bytes:
    with open_binary(path) as file:
        return file.read()


def listing(folder: str) -> list[str]:
    """Every file below the folder, relative to it."""
    storage = system(folder)
    root = storage._strip_protocol(folder).rstrip("/")
    return sorted(posixpath.relpath(name, root) for name in storage.find(folder))


def remove(path: str) -> None:
    with suppress(FileNotFoundError):
        system(path).rm(path, recursive=True)


def rename(source: str, target: str) -> None:
    """Replace the target in one step."""
    (system(target).mv if is_url(target) else os.replace)(source, target)


@contextmanager
def replacing(path: str) -> Iterator[IO[bytes]]:
    """Open a file that appears, whole, only if the block succeeds."""
    temporary = f"{path}.{uuid.uuid4().hex}.partial"
    storage = system(path)
    if not storage.async_impl:  # object stores have no folders, and makedirs would try to create the bucket
        storage.makedirs(posixpath.dirname(path), exist_ok=True)
    try:
        with storage.open(temporary, "wb") if is_url(path) else open(temporary, "wb") as file:
            yield file
        rename(temporary, path)
    except BaseException:
        with suppress(OSError):
            storage.rm_file(temporary)
        raise


def write(path: str, data: bytes | str) -> None:
    with replacing(path) as file:
        file.write(data.encode() if isinstance(data, str) else data)


def write_json(path: str, content: dict[str, Json], indent: int | None = 1) -> None:
    write(path, json.dumps({"format": FORMAT, **content}, allow_nan=False, ensure_ascii=False, indent=indent) + "\n")


def read_json(path: str) -> dict[str, Json]:
    try:
        content = json.loads(read(path))
        version = int(content.pop("format"))
    except (ValueError, KeyError, AttributeError, TypeError):
        raise InputError(f"{redact(path)} is damaged or was not written by hugetab. Run the analysis again.") from None
    if version > FORMAT:
        raise InputError(f"{redact(path)} has format {version}; this release reads up to {FORMAT}. Upgrade hugetab.")
    return dict(content)
