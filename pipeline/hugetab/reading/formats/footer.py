"""Notes below a table. A damaged last record must not pass for one, so a note has to look unlike every record."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from hugetab.options import InputOptions
from hugetab.reading import notices
from hugetab.reading.source import Source, fold

Rows = list[list[str]]
NUMBER = re.compile(r"[-+−]?[\d.,' \u00a0\u202f]*\d([eE][-+]?\d+)?")
OPENING = re.compile(
    r"(?i)(sources?|(foot|end)?notes?|quelle|fuente|fonte|bron|hinweis|legend|symbols?)\s*\d*\s*:|©|copyright\b"
    r"|[#*†]+\s*\w|\(\d[\d,]* rows?( affected)?\)|[-_=]{3}"
    r"|[(（]?(注|資料|出典|出所|備考|资料来源|주|자료)\s*\d*\s*[)）:：.]|※"
)
HEADING = re.compile(r"(?i)sources?|(foot|end)?notes?|legend|symbols?")
SENTENCE_WORDS = 4


def _is_sentence(text: str) -> bool:
    """Chinese and Japanese have no spaces between words, but have a full stop of their own."""
    return len(text.split()) >= SENTENCE_WORDS or "。" in text


@dataclass(frozen=True)
class Footer:
    width: int  # of a record
    amounts: tuple[int, ...]  # the fields that hold a count or weight
    rows: int | None  # as the analysis gives them

    @staticmethod
    def of(names: Sequence[str], options: InputOptions) -> "Footer":
        named = [options.count, options.weight, *(options.wide.columns if options.wide else ())]
        amounts = {fold(name) for name in named if name}
        places = tuple(k for k, name in enumerate(names) if fold(name) in amounts)
        return Footer(len(names), places, options.footer_rows)

    def _could_be_note(self, row: Sequence[str]) -> bool:
        filled = [field for field in row if field]
        if len(row) != self.width or len(filled) <= 1:
            return len(filled) <= 2 or not any(map(NUMBER.fullmatch, filled[1:]))
        if any(NUMBER.fullmatch(row[k]) for k in self.amounts):
            return False
        if OPENING.match(filled[0]) and self.amounts:
            return True
        is_worded = _is_sentence(filled[-1]) or OPENING.match(filled[0])
        return len(filled) == 2 and bool(is_worded) and (self.width > 2 or bool(self.amounts))

    def _opens_notes(self, row: Sequence[str], follows_blank: bool) -> bool:
        text = " ".join(filter(None, row))
        is_record_shaped = len(row) == self.width and not self.amounts
        if OPENING.match(text) or self.width == 1:
            return bool(OPENING.match(text))
        if follows_blank:
            return not is_record_shaped or _is_sentence(text) or bool(HEADING.fullmatch(text))
        return not is_record_shaped and not any(row[1:]) and _is_sentence(text)

    def start(self, rows: Rows) -> int:
        """Where the notes begin among a table's last rows; their number, if there are none."""
        filled = [at for at, row in enumerate(rows) if any(row)]
        if self.rows is not None:
            return filled[-self.rows :][0] if self.rows and filled else len(rows)
        end = len(rows)
        while end and self._could_be_note(rows[end - 1]) and not (self.width == 1 and end < len(rows) - 20):
            end -= 1
        labels = {row[0] for row in rows[:end] if row}
        for at in filled:
            if at < max(end, 1):
                continue
            is_new = not any(label.startswith(rows[at][0]) for label in labels if rows[at][0])
            if is_new and self._opens_notes(rows[at], follows_blank=not any(rows[at - 1])):
                if any(row[0] in labels for row in rows[at:] if row and len(row[0]) > 2):
                    break  # records go on below
                return max((above + 1 for above in filled if above < at), default=at)
            labels.add(rows[at][0])
        return len(rows)

    def report(self, source: Source, notes: Sequence[str]) -> None:
        if notes and self.rows is None and "footer_rows" not in source.guesses:
            source.guesses["footer_rows"] = len(notes)
            source.notices.append(notices.notes_skipped(source.name, len(notes), notes[0]))


def texts(rows: Rows) -> list[str]:
    return [" ".join(filter(None, row))[:60] for row in rows if any(row)]
