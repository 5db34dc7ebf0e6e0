"""The data sets of a SAS transport file. ReadStat takes all that follows the first one's header for its rows."""

import re
from typing import NamedTuple

from hugetab.errors import InputError, suggest
from hugetab.reading.stored import Stored
from hugetab.wording import some

CARD = 80  # bytes; the file is a whole number of these
LIBRARY_BYTES = 3 * CARD
SCANNED_BYTES = CARD << 17
HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMBER |MEMBV8 |OBS    |OBSV8  ) HEADER RECORD!{7}")


class Member(NamedTuple):
    start: int
    first_row: int
    stop: int
    is_alone: bool


def _headers(stored: Stored) -> tuple[list[int], list[int], int]:
    """Where the data sets begin, where their rows do, and the size of the file."""
    starts, first_rows, size = list[int](), list[int](), 0
    with stored.open() as file:
        while block := file.read(SCANNED_BYTES):
            for header in HEADER.finditer(block):
                if (at := size + header.start()) % CARD == 0:
                    starts += [at] * header[1].startswith(b"MEMB")
                    first_rows += [at + CARD] * header[1].startswith(b"OBS")
            size += len(block)
    return starts, first_rows, size


def _bytes(stored: Stored, start: int, stop: int) -> bytes:
    with stored.random_access() as source, open(source, "rb") if isinstance(source, str) else source as file:
        file.seek(start)
        return bytes(file.read(stop - start))


def _name(stored: Stored, start: int) -> str:
    cards = _bytes(stored, start, start + 3 * CARD)
    return cards[2 * CARD + 8 :][: 32 if b"MEMBV8" in cards[:CARD] else 8].decode("latin-1").strip()


def _cut_short(stored: Stored) -> InputError:
    return InputError(f"{stored.name} ends within a record, so it is truncated. Copy it again.")


def find_member(stored: Stored, asked: str | None) -> Member:
    starts, first_rows, size = _headers(stored)
    if not starts:
        raise InputError(f"{stored.name} is truncated, or no SAS transport file. One from PROC CPORT needs SAS itself.")
    if size % CARD or len(first_rows) != len(starts):
        raise _cut_short(stored)
    names = [_name(stored, start) for start in starts] if asked or len(starts) > 1 else [""]
    if len(names) > 1 and not asked:
        raise InputError(f"{stored.name} holds the data sets {some(names, 12)}. Choose one with input.sheet.")
    chosen = [k for k, name in enumerate(names) if name.lower() == (asked or "").lower()]
    if not chosen:
        raise InputError(f"{stored.name} has no data set {asked!r}. {suggest(asked or '', names)}")
    return Member(starts[chosen[0]], first_rows[chosen[0]], [*starts[1:], size][chosen[0]], len(starts) == 1)


def require_whole(stored: Stored, member: Member, row_bytes: int) -> None:
    """Only blanks may follow the last row, and less than a card of them."""
    over = (member.stop - member.first_row) % max(row_bytes, 1)
    if over >= CARD or _bytes(stored, member.stop - over, member.stop).strip(b" \0"):
        raise _cut_short(stored)


def on_its_own(stored: Stored, member: Member) -> bytes:
    return _bytes(stored, 0, LIBRARY_BYTES) + _bytes(stored, member.start, member.stop)
