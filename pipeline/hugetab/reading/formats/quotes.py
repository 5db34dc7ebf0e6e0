"""Following quotes through delimited text, so that it is never cut inside a field."""

from hugetab.kernels import Array, kernel

QUOTE, SPACE, LF, CR = 34, 32, 10, 13


@kernel
def scan(data: Array, delimiter: int) -> tuple[int, int]:
    """The end of the last whole record, and where an unclosed quote opens (or -1).

    A quote opens a field only at its start, so the one in `5" pipe` is plain text.
    """
    end, opened, at_start, i = 0, -1, True, 0
    while i < len(data):
        byte = data[i]
        if opened >= 0:
            if byte == QUOTE:
                if i + 1 < len(data) and data[i + 1] == QUOTE:
                    i += 1
                else:
                    opened = -1
        elif byte == LF or (byte == CR and i + 1 < len(data) and data[i + 1] != LF):
            end, at_start = i + 1, True
        elif byte == delimiter:
            at_start = True
        elif byte != SPACE:
            if byte == QUOTE and at_start:
                opened = i
            at_start = False
        i += 1
    return end, opened
