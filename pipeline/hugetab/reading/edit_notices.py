"""What a reader should know of edited records."""

from collections.abc import Mapping, Sequence

from hugetab.notices import notice
from hugetab.wording import counted, some

LISTED = "They are listed in table/_failures.csv or, in Python, in `table.failures`."


@notice("note")
def outside_ranges(variable: str, levels: Sequence[str]) -> str:
    return f"The levels of {variable} that are not numbers ({some(levels)}) lie in no range of structural_zeros."


@notice("caution", confidential="records")
def records_dropped(records: float) -> str:
    return (
        f"{counted(records, 'record') if records else 'Some records'} broke an edit rule, and went uncounted. {LISTED}"
    )


@notice("caution", confidential="answers")
def answers_blanked(answers: Mapping[str, float]) -> str:
    listed = f" ({some(f'{number:,.0f} of {name}' for name, number in answers.items())})" if answers else ""
    return f"In records that broke an edit rule, the fewest answers were blanked{listed}. {LISTED}"
