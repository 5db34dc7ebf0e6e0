"""What a run shows: progress on standard error, and a short result on standard output."""

import logging
import re
import shutil
import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hugetab.errors import redact


def safe(text: str) -> str:
    """Labels must not steer the terminal, nor credentials appear on it."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", redact(text))


class _Progress(logging.Handler):
    def __init__(self, status: Any) -> None:
        super().__init__()
        self.status, self.start = status, time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        text = safe(record.getMessage())
        if self.status and record.levelno < logging.WARNING:
            from rich.text import Text

            self.status.update(Text(text))
        else:
            print(f"[{time.monotonic() - self.start:6.1f} s] {text}", file=sys.stderr, flush=True)


@contextmanager
def showing_progress() -> Iterator[None]:
    """A spinner on a terminal, and plain lines in a log."""
    status = None
    if sys.stderr.isatty():
        from rich.console import Console

        status = Console(stderr=True).status("Starting")
        status.start()
    logger, handler = logging.getLogger("hugetab"), _Progress(status)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    propagate, logger.propagate = logger.propagate, False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate
        if status:
            status.stop()


def paragraph(label: str, text: str) -> str:
    width = min(shutil.get_terminal_size().columns, 110)
    return textwrap.fill(
        safe(f"{label:<10} {text}"), width, subsequent_indent=" " * 11, break_long_words=False, break_on_hyphens=False
    )
