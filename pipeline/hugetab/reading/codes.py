"""Numbers that stand for no amount, such as 9999999 for "not in universe"."""

import re

NO_ANSWER = re.compile(
    r"(?i)\b(n\.?i\.?u\b|not in (the )?universe|n/a|na|iap|dk|missing|unknown|refus\w+|blank|illegible|skipped"
    r"|(not |in)applicable|not (stated|asked|known|reported|ascertained|available|identifiable)|no (answer|response)"
    r"|don'?t know|do not know|out of (scope|universe)|suppressed)\b"
)
NINES = re.compile(r"-?(9+[6-9]|99+\d)(\.9*\d)?")
AMOUNT = re.compile(r"(?i)\d|\b(top|bottom)|or (more|less|over|older)|and (over|up)")


def is_no_amount(code: str, meaning: str) -> bool:
    """Going by what the codebook says that the code means."""
    if NO_ANSWER.search(meaning):
        return True
    return len(code) > 2 and bool(NINES.fullmatch(code)) and not AMOUNT.search(meaning)
