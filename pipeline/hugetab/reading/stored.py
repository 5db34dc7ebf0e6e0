"""A stored file: its fingerprint, its compression, and its bytes."""

import bz2
import hashlib
import io
import lzma
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

from isal import igzip, isal_zlib

from hugetab import files
from hugetab.errors import InputError, is_storage_fault, redact
from hugetab.reading.source import Source

SAMPLES, SAMPLE_BYTES = 16, 1 << 16
# What stores say of a file's version.
VERSION_MARKS = ("mtime", "created", "ETag", "etag", "generation", "LastModified", "last_modified", "Content-MD5")
DAMAGE: Any = (EOFError, zlib.error, isal_zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError)
MAGIC = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\x28\xb5\x2f\xfd": "zstd", b"\xfd7zXZ\0": "xz", b"PK\x03\x04": "zip"}
MAGIC |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 9)}
STAND_INS = {
    rb"version https://(git-lfs|hawser)\.": "a Git LFS pointer. Fetch the data with `git lfs pull`",
    rb"[./]*(\.git)?/annex/objects/": "a git-annex pointer. Fetch the data with `git annex get`",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)": "a web page. Download the data again, or save its table as CSV",
}


def refuse_stand_in(name: str, head: bytes) -> None:
    """Of what a failed checkout or download leaves under the data's name."""
    for pattern, text in STAND_INS.items():
        if re.match(pattern, head):
            raise InputError(f"{name} is not the data but {text}.")


class Version(NamedTuple):
    """What tells that a file has changed, short of reading it all."""

    size: int
    marks: tuple[str, ...]  # the store's times or tags
    samples: str = ""  # on a disk: a digest of evenly spaced blocks, which in a small file are all
    # On a disk. It catches a rewrite whose modification time was put back, but it also moves with `links`.
    change_time: int = 0
    links: tuple[int, ...] = ()  # their number; and the mode, owner and group

    @staticmethod
    def of(path: str) -> "Version":
        with files.asking(path):
            info = files.system(path).info(path)
        size = info.get("size") or 0
        if files.is_url(path):
            return Version(size, tuple(f"{key}={info[key]}" for key in VERSION_MARKS if info.get(key) is not None))
        digest = hashlib.sha256()
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            size, last = status.st_size, max(status.st_size - SAMPLE_BYTES, 0)
            for start in sorted({last * k // (SAMPLES - 1) for k in range(SAMPLES if last else 1)}):
                file.seek(start)
                digest.update(file.read(SAMPLE_BYTES))
        links = status.st_nlink, status.st_mode, status.st_uid, status.st_gid
        return Version(size, (f"mtime={status.st_mtime_ns}",), digest.hexdigest(), status.st_ctime_ns, links)

    def still_holds(self, now: "Version") -> bool:
        """A backup by hard links moves the change time and nothing else."""
        if (self.size, self.marks, self.samples) != (now.size, now.marks, now.samples):
            return False
        if self.change_time == now.change_time or self.size <= SAMPLES * SAMPLE_BYTES:
            return True
        return self.links != now.links or now.links[0] > 1


@dataclass(frozen=True)
class Stored:
    path: str
    version: Version
    compression: str | None = None
    member: str | None = None  # within a zip archive
    visit: str | None = None  # new each time, if the store gives no sign of a change, so that nothing is reused

    @staticmethod
    def at(path: str) -> "Stored":
        try:
            with files.open_binary(path) as file:
                head = file.read(64)
        except (PermissionError, IsADirectoryError) as error:
            raise InputError(f"{redact(path)} cannot be read: {error.strerror}. Check its permissions.") from None
        refuse_stand_in(redact(path), head)
        compression = next((name for magic, name in MAGIC.items() if head.startswith(magic)), None)
        version = Version.of(path)
        return Stored(path, version, compression, visit=None if version.marks else uuid.uuid4().hex)

    @property
    def size(self) -> int:
        return self.version.size

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(repr(self.version._replace(links=())).encode()).hexdigest()[:32]

    @property
    def identity(self) -> list[str | None]:
        """All that says which data this is, to be hashed into the key of whatever is made from it."""
        return [self.path, self.member, self.fingerprint, self.visit]

    @property
    def name(self) -> str:
        return redact(self.path) + (f" ({self.member})" if self.member else "")

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The uncompressed bytes."""
        try:
            with ExitStack() as stack:
                yield stack.enter_context(self._uncompress(stack.enter_context(files.open_binary(self.path))))
        except FileNotFoundError:
            raise InputError(
                f"{self.name} cannot be seen from the machine that was to read it. "
                "Keep it in place during the run, on storage that all workers share."
            ) from None
        except DAMAGE as error:
            if not self.compression or is_storage_fault(error):
                raise
            raise InputError(
                f"{self.name}: the {self.compression} archive is truncated or damaged ({error}). Copy it again."
            ) from None

    def _uncompress(self, file: IO[bytes]) -> Any:
        if self.compression == "zip":
            try:
                return zipfile.ZipFile(file).open(self.member) if self.member else file
            except (RuntimeError, NotImplementedError) as error:
                raise InputError(f"{self.name}: {error}. Unzip it first.") from None
        if self.compression == "zstd":
            import pyarrow as pa

            return pa.CompressedInputStream(file, "zstd")
        openers: dict[str | None, Any] = {"gzip": igzip.open, "bz2": bz2.open, "xz": lzma.open}
        return openers[self.compression](file) if self.compression else file

    @contextmanager
    def random_access(self) -> Iterator[Any]:
        """For libraries that seek: a local path if there is one, else a file object."""
        with self.open() as file:
            if self.compression:
                yield io.BytesIO(file.read())
            else:
                yield file if files.is_url(self.path) else self.path


class FileSource(Source):
    def __init__(self, stored: Stored) -> None:
        super().__init__(stored.name)
        self.stored = stored
        self.companions: list[Stored] = []  # other files that say how to read it
        self.partition: dict[str, str] = {}  # the columns that its folders' names give

    def check_unchanged(self) -> None:
        if files.exists(self.stored.path) and not self.stored.version.still_holds(Version.of(self.stored.path)):
            raise InputError(f"{self.name} changed while it was being read. Run again once it is complete.")

    @contextmanager
    def reading(self, kind: str, *errors: type[BaseException]) -> Iterator[Any]:
        """Random access, with the library's errors put in plain words."""
        try:
            with self.stored.random_access() as file:
                yield file
        except (InputError, MemoryError):
            raise
        except errors as error:
            if is_storage_fault(error):
                raise
            self.check_unchanged()
            raise InputError(
                f"{self.name} cannot be read as {kind}: {error}. It may be truncated; "
                "copy it again, or set input.format."
            ) from None
