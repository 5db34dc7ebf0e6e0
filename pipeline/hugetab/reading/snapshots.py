"""Tables kept by Delta Lake, Iceberg or Hudi, whose folders still hold the files that were replaced."""

import io
import json
import posixpath
import re
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

from hugetab import files
from hugetab.errors import InputError, StorageError, redact
from hugetab.plain import Json

LOG = "_delta_log"
COMMIT = re.compile(r"(\d{20})\.json")
CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
OTHER_KINDS = {"Iceberg": re.compile(r"(^|/)metadata/[^/]+\.metadata\.json$"), "Hudi": re.compile(r"(^|/)\.hoodie/")}
HARMLESS_FEATURES = {"timestampNtz", "deletionVectors", "columnMapping", "vacuumProtocolCheck"}  # unless in use
CURE = "Export the table to plain Parquet, or pass it from Python as a frame."


def _refusal(table: str, why: str) -> InputError:
    return InputError(f"{redact(table)} is a Delta table that {why}. {CURE}")


def _actions(table: str) -> Iterator[dict[str, Json]]:
    """From the last whole checkpoint on."""
    log = files.join(table, LOG)
    names = files.listing(log)
    checkpoints: dict[tuple[int, int], list[str]] = {}
    for found in filter(None, map(CHECKPOINT.fullmatch, names)):
        checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(found[0])
    version, parts = max((key for key, found in checkpoints.items() if len(found) == key[1]), default=(-1, 0))
    commits = sorted(int(found[1]) for found in map(COMMIT.fullmatch, names) if found and int(found[1]) > version)
    if commits != list(range(version + 1, version + 1 + len(commits))) or not (commits or parts):
        raise _refusal(table, "lacks part of its log")
    for name in checkpoints.get((version, parts), ()):
        import pyarrow.parquet as pq

        rows = pq.read_table(io.BytesIO(files.read(files.join(log, name))))
        yield from rows.drop_columns({"remove"} & set(rows.column_names)).to_pylist()
    for commit in commits:
        lines = files.read(files.join(log, f"{commit:020}.json")).splitlines()
        # A file may be removed and added again in one commit.
        yield from sorted(map(json.loads, filter(bytes.strip, lines)), key=lambda action: "remove" not in action)


def _live_files(table: str) -> dict[str, dict[str, str]]:
    """Each with what it holds in the columns that it lacks: its partition's value, or nothing in a later column."""
    has_deletions: dict[str, bool] = {}
    partitions: dict[str, dict[str, str]] = {}
    columns: list[str] = []
    settings, features = dict[str, str](), set[str]()
    try:
        for action in _actions(table):
            if added := action.get("add"):
                has_deletions[unquote(added["path"])] = bool(added.get("deletionVector"))
                stated = dict(added.get("partitionValues") or ())
                partitions[unquote(added["path"])] = {name: value or "" for name, value in stated.items()}
            if removed := action.get("remove"):
                has_deletions.pop(unquote(removed["path"]), None)
            if action.get("metaData"):
                settings = dict(action["metaData"].get("configuration") or ())
                schema = json.loads(action["metaData"].get("schemaString") or "{}")
                columns = [column["name"] for column in schema.get("fields", ())]
            if action.get("protocol"):
                features = set(action["protocol"].get("readerFeatures") or ())
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise _refusal(table, "has a damaged log") from None
    unread = sorted(features - HARMLESS_FEATURES)
    unread += ["deletion vectors"] * any(has_deletions.values())
    unread += ["column mapping"] * (settings.get("delta.columnMapping.mode", "none") != "none")
    if unread:
        raise _refusal(table, f"uses {unread[0]}")
    if absent := has_deletions.keys() - set(files.listing(table)):
        raise _refusal(table, f"lists the file {redact(min(absent))}, which is not in its folder")
    return {files.join(table, name): dict.fromkeys(columns, "") | partitions[name] for name in has_deletions}


def _has_log(folder: str) -> bool:
    try:
        return files.exists(files.join(folder, LOG))
    except StorageError as error:  # the folder may lie above what the user is allowed to see
        if isinstance(error.__cause__, PermissionError):
            return False
        raise


def current(root: str, names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Of the files below a folder, those that no table's log has replaced, and the columns that the log gives them."""
    for kind, mark in OTHER_KINDS.items():
        if any(map(mark.search, names)):
            raise InputError(f"{redact(root)} is kept by {kind}, and may hold files that were replaced. {CURE}")
    paths = {name: files.join(root, name) for name in names}
    folders = {posixpath.dirname(path) for path in paths.values() if path.endswith(".parquet")}
    tables = {re.sub(r"(/[^/=]+=[^/]*)*$", "", folder) for folder in folders}
    tables |= {posixpath.dirname(folder) for folder in tables if folder.startswith(f"{root}/")}  # a random prefix
    tables |= {path.partition(f"/{LOG}/")[0] for path in paths.values() if f"/{LOG}/" in path}
    live: dict[str, dict[str, str]] = {}
    for table in sorted(tables):
        if _has_log(table):
            live |= _live_files(table)
            paths = {name: path for name, path in paths.items() if path in live or not path.startswith(f"{table}/")}
    return {name: live.get(path, {}) for name, path in paths.items()}
