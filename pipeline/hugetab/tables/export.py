"""Rows as one CSV, Stata or SPSS file, with their labels."""

import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from hugetab import sizes
from hugetab.errors import InputError
from hugetab.tables.domain import MISSING
from hugetab.tables.matching import Matcher, canonical
from hugetab.tables.spreadsheet import csv_text
from hugetab.tables.template import Column, Template

SUFFIXES = {"csv": ".csv", "stata": ".dta", "spss": ".sav"}
BATCH_ROWS = 1 << 17
FIELD_BYTES = 100  # in memory, while pyreadstat writes it
NUMBER = r"-?(0|[1-9]\d{0,14})(\.\d+)?"  # text that loses nothing as a number, unlike 007
WHOLE = r"-?(0|[1-9]\d{0,8})"  # a code that can have a value label


class Dialect(NamedTuple):
    name: str
    writer: str  # in pyreadstat
    name_bytes: int
    title_bytes: int
    label_bytes: int
    reserved: str  # a pattern


STATA = Dialect(
    "Stata",
    "write_dta",
    32,
    80,
    32_000,
    r"byte|double|float|if|in|int|long|str(\d+|l)|using|with|_(all|b|coef|cons|n|pi|pred|rc|skip)",
)
SPSS = Dialect("SPSS", "write_sav", 64, 255, 120, "all|and|by|eq|ge|gt|le|lt|ne|not|or|to|with")


def _flat(parts: Iterator[pa.Table]) -> Iterator[pa.Table]:
    for part in parts:
        if nested := [column.name for column in part.schema if pa.types.is_nested(column.type)]:
            raise InputError(f"The column {nested[0]} holds lists or records, which only Parquet can. Write that.")
        yield part


def _text(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _factorized(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's number among the distinct texts, which is -1 for a null."""
    numbers, distinct = pd.factorize(column)
    return numbers, list(map(_text, distinct))


def _decoded(column: pd.Series, about: Column) -> pd.Series:
    if about.holds_levels or not (about.is_decoded and about.labels):
        return column
    numbers, texts = _factorized(column)
    return pd.Series(np.array([*(about.labels.get(text, text) for text in texts), None], object)[numbers])


def write_csv(parts: Iterator[pa.Table], template: Template, file: IO[bytes]) -> None:
    names: list[str] = []
    for part in _flat(parts):
        if names and set(part.column_names) != set(names):
            raise InputError("The input's files have different columns, so their rows make no one CSV. Write Parquet.")
        is_first, names = not names, names or part.column_names
        for first in range(0, max(len(part), 1), BATCH_ROWS):
            frame = part.slice(first, BATCH_ROWS).to_pandas(integer_object_nulls=True)
            frame = pd.DataFrame({name: _decoded(frame[name], template[name]) for name in names})
            file.write(csv_text(frame, header=is_first and not first).encode())


def _value_labels(about: Column) -> dict[int, str]:
    return {int(code): label for code, label in about.labels.items() if re.fullmatch(WHOLE, code)}


def _codes(texts: list[str], about: Column) -> tuple[Mapping[str, float], Mapping[int, str]] | None:
    """A number for each text, and the labels of the numbers. None if the column is to stay text."""
    labels = _value_labels(about)
    own = {text: float(text) for text in texts if re.fullmatch(NUMBER, text)}
    are_labels = about.is_decoded and about.holds_levels  # even those that look like codes
    if are_labels:
        meant = {label: code for code, label in labels.items()}
        meant |= {f"{label} ({code})": code for code, label in labels.items()}  # where two codes share a label
        matcher = Matcher(meant, exact=False)
        own |= {text: meant[label] for text in texts if (label := matcher.find(text))}
    if len(set(own.values())) == len(texts):
        return own, labels
    if not about.levels:
        return None
    levels = [level for level in dict.fromkeys([*about.levels, *texts]) if level != MISSING]
    called = {} if are_labels else {canonical(code): label for code, label in about.labels.items()}
    codes = {level: code for code, level in enumerate(levels, 1)}
    return codes, {code: called.get(canonical(level), level) for level, code in codes.items()}


def _coded(column: pd.Series, about: Column) -> tuple[pd.Series, Mapping[int, str]]:
    """As the column is stored, and its value labels. A variable's text becomes codes in the order of its levels."""
    if pd.api.types.infer_dtype(column) == "boolean":
        return column.astype(float), {0: "false", 1: "true"}
    if pd.api.types.infer_dtype(column) not in ("string", "mixed", "mixed-integer", "empty"):
        is_exact = column.dtype.kind not in "iu" or column.abs().max() < 2**53
        return (column, _value_labels(about)) if is_exact else (column.astype(str).astype(object), {})
    numbers, texts = _factorized(column)
    if found := _codes([text for text in texts if text.strip() and text != MISSING], about):
        codes, labels = found
        return pd.Series(np.array([*(codes.get(text, np.nan) for text in texts), np.nan], float)[numbers]), labels
    return pd.Series(np.array([*texts, ""], object)[numbers], dtype=object), {}


def _cut(text: str, size: int) -> str:
    return text.encode()[:size].decode(errors="ignore")


def _names(names: Iterable[str], dialect: Dialect) -> list[str]:
    """Of letters, digits and underscores, and distinct whatever their case."""
    taken: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
        if not stem[:1].isalpha() or re.fullmatch(dialect.reserved, stem.lower()):
            stem = f"v_{stem}".rstrip("_")
        candidate, number = stem[: dialect.name_bytes], 1
        while candidate.lower() in taken:
            number += 1
            candidate = f"{stem[: dialect.name_bytes - len(str(number)) - 1]}_{number}"
        taken[candidate.lower()] = candidate
    return list(taken.values())


def _in_memory(parts: Iterator[pa.Table], dialect: Dialect) -> pd.DataFrame:
    frames, fields, limit = [], 0, sizes.memory() // (2 * FIELD_BYTES)
    for part in _flat(parts):
        fields += part.num_rows * part.num_columns
        if fields > limit:
            raise InputError(
                f"A {dialect.name} file is made in memory, and this machine has room for {limit:,} fields. "
                "Write CSV or Parquet, which have no limit."
            )
        frames.append(part.to_pandas())
    return pd.concat(frames, ignore_index=True)


def write_labelled(dialect: Dialect, parts: Iterator[pa.Table], template: Template, file: IO[bytes]) -> None:
    import pyreadstat

    frame = _in_memory(parts, dialect)
    columns, titles, value_labels = {}, {}, {}
    for name, stored in zip(frame, _names(frame, dialect), strict=True):
        columns[stored], labels = _coded(frame[name], template[name])
        if title := template[name].title or (name if name != stored else None):
            titles[stored] = _cut(title, dialect.title_bytes)
        if labels:
            value_labels[stored] = {code: _cut(label, dialect.label_bytes) for code, label in labels.items()}
    with tempfile.TemporaryDirectory() as folder:  # pyreadstat writes only to a local path
        path, write = os.path.join(folder, "rows"), getattr(pyreadstat, dialect.writer)
        try:
            write(pd.DataFrame(columns), path, column_labels=titles, variable_value_labels=value_labels)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            raise InputError(f"These rows cannot be a {dialect.name} file ({error}). Write CSV or Parquet.") from None
        with open(path, "rb") as made:
            shutil.copyfileobj(made, file)


WRITERS: dict[str, Callable[[Iterator[pa.Table], Template, IO[bytes]], None]] = {
    ".csv": write_csv,
    ".dta": partial(write_labelled, STATA),
    ".sav": partial(write_labelled, SPSS),
}
