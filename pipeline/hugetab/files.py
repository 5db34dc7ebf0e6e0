"""Paths that may be local or fsspec URLs, and writing that is all or nothing."""

import io
import json
import os
import posixpath
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import IO, Any, cast

import fsspec

from hugetab.errors import InputError, StorageError, redact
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


@contextmanager
def asking(path: str) -> Iterator[None]:
    """Each store's client has errors of its own. Any but "not found" is the store's fault."""
    try:
        yield
    except (FileNotFoundError, InputError, StorageError, MemoryError):
        raise
    except Exception as error:
        if not is_url(path):
            raise
        raise StorageError(redact(f"The storage of {path} failed ({type(error).__name__}: {error})")) from error


def info(path: str) -> dict[str, Json] | None:
    """None if there is nothing there. fsspec's own tests say the same of a store that does not answer."""
    try:
        with asking(path):
            return dict(system(path).info(path))
    except (FileNotFoundError, NotADirectoryError):
        return None


def exists(path: str) -> bool:
    if not is_url(path):
        return os.path.exists(path)
    return info(path) is not None


class RemoteFile(io.RawIOBase):
    """It remembers a fault of the store, which a reader may swallow, or take for the end of the file."""

    fault: StorageError | None = None

    def __init__(self, path: str) -> None:
        self.path = path
        with asking(path):
            self.file = system(path).open(path, "rb")

    def read(self, size: int | None = -1) -> bytes:
        try:
            with asking(self.path):
                return bytes(self.file.read(-1 if size is None else size))
        except StorageError as error:
            self.fault = error
            raise

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        self.file.seek(offset, whence)
        return self.tell()

    def tell(self) -> int:
        return int(self.file.tell())

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


@contextmanager
def open_binary(path: str) -> Iterator[IO[bytes]]:
    if not is_url(path):
        with open(path, "rb") as file:
            yield file
        return
    remote = RemoteFile(path)
    try:
        with remote.file:
            yield cast(IO[bytes], remote)
    finally:
        if remote.fault:
            raise remote.fault


def read(path: str) -> bytes:
    with open_binary(path) as file:
        return file.read()


def without_markers(names: Iterable[str]) -> list[str]:
    """Object stores have no folders, so tools mark them by empty objects."""
    names = sorted({name for name in names if not name.endswith(("/", "_$folder$"))})
    folders = {
        str(folder) for name in set(map(posixpath.dirname, names)) for folder in PurePosixPath(name, "x").parents
    }
    return [name for name in names if name not in folders]


def listing(folder: str) -> list[str]:
    """Every file below the folder, relative to it."""
    storage = system(folder)
    root = storage._strip_protocol(folder).rstrip("/")
    try:
        with asking(folder):
            names = storage.find(folder, **{} if storage.async_impl else {"on_error": _unless_gone})
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [posixpath.relpath(name, root) for name in without_markers(names) if name != root]


def _unless_gone(error: OSError) -> None:
    """A folder that cannot be listed is not an empty one."""
    if not isinstance(error, FileNotFoundError | NotADirectoryError):
        raise error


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
