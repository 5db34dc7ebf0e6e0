"""What all figures share. Labels are users' text, so none is ever parsed as mathematics."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hugetab.wording import printable

BLUE, ORANGE, GREY = "#2b6ca3", "#c8551b", "#6b7280"
STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-12, 15),
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "hugetab",
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, with its own fonts
        yield


def short(text: object, width: int = 22) -> str:
    flat = " ".join(printable(text).split())
    return flat if len(flat) <= width else flat[: width - 1] + "…"


def panels(count: int, columns: int, height: float, width: float = 9.0) -> tuple[Figure, list[Axes]]:
    rows = -(-count // columns)
    figure = Figure(figsize=(width * min(count, columns) / columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, min(count, columns), k + 1) for k in range(count)]


def svg(figure: Figure, prefix: str) -> str:
    """For use inside a page: without the XML prologue, and with ids of its own."""
    buffer = io.StringIO()
    with styled():
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    text = buffer.getvalue()
    renamed = re.sub(
        r"<[^>]+>",
        lambda tag: re.sub(r'(\bid="|url\(#|href="#)', rf"\g<1>{prefix}-", tag[0]),
        text[text.index("<svg") :],
    )
    return renamed.replace(
        "'DejaVu Sans', 'Bitstream Vera Sans', 'Computer Modern Sans Serif', 'Lucida Grande', ", "'DejaVu Sans', "
    )
