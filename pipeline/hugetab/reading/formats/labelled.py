"""SPSS, Stata and SAS files, with their value labels and user-defined missing values."""

import datetime
import io
import re
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat

from hugetab.errors import InputError
from hugetab.options import InputOptions
from hugetab.plain import Json
from hugetab.reading.formats import periods, transport
from hugetab.reading.formats.text import named_encoding
from hugetab.reading.source import Batch, Spec, batch_rows, numbered
from hugetab.reading.stored import FileSource, Stored

_one_at_a_time = threading.Lock()  # ReadStat's file-object bridge is not known to be thread-safe
DURATION = re.compile(r"(D?TIME|HHMM)[\d.]*")  # pyreadstat makes these times of day, which wrap at midnight
WITH_TIME = re.compile(r"(?i)TIME|HMS|DT|DN|AMPM|%tc")
CONVERSION_FAULTS = (OverflowError, ValueError)  # of a date outside the calendar, or of bytes that are not text


class _BadValue(Exception):
    """In some column."""


class Labelled(FileSource):
    def __init__(self, stored: Stored, options: InputOptions, kind: str, name: str) -> None:
        super().__init__(stored)
        with stored.open() as file:
            is_transport = name.endswith(".xpt") or file.read(13) == b"HEADER RECORD"
        if options.sheet and not is_transport:
            raise InputError(f"input.sheet: {self.name} holds one data set. Leave it out.")
        usual = {"spss": "read_sav", "stata": "read_dta", "sas": "read_sas7bdat"}[kind]
        self.reader = "read_xport" if is_transport else "read_por" if name.endswith(".por") else usual
        self.member = transport.find_member(stored, options.sheet) if is_transport else None
        if options.encoding and self.reader == "read_por":
            raise InputError(f"input.encoding: {self.name} is a portable file, which states its own. Leave it out.")
        self.kind, self.settings = kind, {"encoding": _iconv_name(options.encoding)} if options.encoding else {}
        try:
            meta = self._read(metadataonly=True)[1]  # the rows come with user-defined missing values already blank
        except _BadValue as error:
            raise InputError(f"{self.name}: its header cannot be read ({error}). Set input.encoding.") from None
        if self.member:
            transport.require_whole(stored, self.member, sum(meta.variable_storage_width.values()))
        self.rows, self.formats = meta.number_rows, meta.original_variable_types
        self.singles = {name for name, stored in meta.readstat_variable_types.items() if stored == "float"}
        self.set_columns(meta.column_names)
        for column in self.columns:
            labels = {_text(code): str(x) for code, x in meta.variable_value_labels.get(column, {}).items()}
            self.value_labels[column] = labels or periods.period_labels(self.formats.get(column) or "")
            self.titles[column] = meta.column_names_to_labels.get(column) or ""

    def _read(self, **settings: Any) -> tuple[Any, Any]:
        errors = pyreadstat.ReadstatError, pyreadstat.PyreadstatError
        with self.reading(self.kind.upper(), *errors) as source, _one_at_a_time:
            if self.member and not self.member.is_alone:
                source = io.BytesIO(transport.on_its_own(self.stored, self.member))
            try:
                return getattr(pyreadstat, self.reader)(source, **self.settings | settings)
            except (*CONVERSION_FAULTS, pyreadstat.ReadstatError) as error:
                if isinstance(error, CONVERSION_FAULTS) or "convert string" in str(error):
                    raise _BadValue(str(error)) from None
                raise

    def plan(self) -> dict[str, Json]:
        """A part is a first row and a number of rows; that is None where the header does not give it."""
        if self.rows is None or self.rows < 0:
            return {"parts": [[0, None]]}
        size = batch_rows(len(self.columns))
        return {"parts": [[first, min(size, self.rows - first)] for first in range(0, self.rows, size)]}

    def _raw(self, columns: Sequence[str], rows: dict[str, int], **settings: str) -> pd.DataFrame:
        try:
            return self._read(usecols=list(columns), disable_datetime_conversion=True, **rows, **settings)[0]
        except _BadValue:
            return self._raw(columns, rows, encoding="latin1") if not settings else pd.DataFrame()

    def _odd_column(self, name: str, rows: dict[str, int]) -> pa.Array:
        """Dates as text, those outside the calendar as their numbers; or bytes, which fail only if they are used."""
        column = self._raw([name], rows).get(name)
        if column is None:
            raise InputError(f"{self.name}: the column {name} cannot be read. Leave it out of `variables`.")
        if not pd.api.types.is_numeric_dtype(column):
            return pa.array(column.str.encode("latin-1"), pa.binary(), from_pandas=True)
        indices, distinct = column.factorize()
        texts = [_date_text(number, self.kind, self.formats[name]) for number in distinct]
        return pa.DictionaryArray.from_arrays(indices, texts, mask=indices < 0)

    def _columns(self, columns: Sequence[str], rows: dict[str, int]) -> dict[str, pa.Array]:
        """One bad value fails the whole call, so the columns are halved until it is found."""
        try:
            frame = self._read(usecols=list(columns), **rows)[0]
        except _BadValue:
            if len(columns) == 1:
                return {columns[0]: self._odd_column(columns[0], rows)}
            return self._columns(columns[::2], rows) | self._columns(columns[1::2], rows)
        for name in columns:
            if name in self.singles and frame[name].dtype == np.float64:
                frame[name] = frame[name].astype(np.float32)  # widened, 0.7 would lie below 0.7
            elif (period := periods.spss_period(self.formats.get(name) or "")) and frame[name].dtype == np.float64:
                frame[name] = periods.spss_starts(frame[name].to_numpy(), period)
        table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
        return {name: table[name] for name in columns}

    def stored_batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        first, count = part
        size = count or batch_rows(len(columns))
        durations = [name for name in columns if DURATION.fullmatch(self.formats.get(name) or "")]
        others = [name for name in columns if name not in durations]
        while True:
            rows = {"row_offset": first, "row_limit": size}
            read = self._columns(others, rows) if others else {}
            if durations:
                read |= {name: _durations(seconds) for name, seconds in self._raw(durations, rows).items()}
            table = pa.table({name: read[name] for name in columns})
            if count and len(table) < count:
                raise InputError(f"{self.name} has fewer rows than its header says, so it is truncated. Copy it again.")
            if len(table):
                yield Batch(table, numbered(first))
            if count or len(table) < size:
                return
            first += size


def _iconv_name(encoding: str) -> str:
    """Python knows many more spellings than iconv, and iconv a few encodings that Python does not."""
    try:
        name = str(named_encoding(encoding))
    except InputError:
        return encoding
    return name.replace("iso8859", "iso-8859").replace("euc_", "euc-").replace("mac-roman", "macintosh").upper()


def _text(code: object) -> str:
    return str(int(code)) if isinstance(code, float) and code.is_integer() else str(code).strip()


def _durations(seconds: pd.Series) -> pa.Array:
    """Written as Arrow writes a time of day, but with as many hours as there are."""
    indices, distinct = seconds.astype(float).where(np.isfinite).round(6).factorize()
    texts = [f"{'-' * (x < 0)}{abs(x) // 3600:02.0f}:{abs(x) // 60 % 60:02.0f}:{abs(x) % 60:09.6f}" for x in distinct]
    return pa.DictionaryArray.from_arrays(indices, pa.array(texts, pa.string()), mask=indices < 0)


def _date_text(number: float, kind: str, form: str) -> str:
    origin = datetime.datetime(1582, 10, 14) if kind == "spss" else datetime.datetime(1960, 1, 1)
    unit = "milliseconds" if kind == "stata" else "seconds"
    if kind != "spss" and not WITH_TIME.search(form):
        unit = "days"
    try:
        return str(origin + datetime.timedelta(**{unit: number})).removesuffix(" 00:00:00")
    except OverflowError:
        return _text(number)
