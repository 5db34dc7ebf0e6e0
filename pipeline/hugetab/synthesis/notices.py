"""What a reader of synthetic rows should know."""

from collections.abc import Sequence

from hugetab.notices import notice
from hugetab.wording import counted, some


@notice("caution")
def rows_not_judged() -> str:
    return (
        "The fit was updated, or loaded without `table`. So the rows were not compared with any data, and keep only "
        "the ties that the model holds or lists as empty blocks."
    )


@notice("caution")
def ties_not_in_model(pairs: Sequence[str]) -> str:
    return (
        f"The data ties {some(pairs, 3)} by definition, but the model does not, so many rows break that. "
        "Add the pair's term to the model."
    )


@notice("caution")
def rows_break_ties(rows: int) -> str:
    return (
        f"In {counted(rows, 'row')}, no draw kept every tie of the fitted data. "
        "Check whether the answers that were given for them can occur together."
    )


@notice("note")
def pairs_not_judged(pairs: int, limit: int) -> str:
    return f"The distances leave out {counted(pairs, 'two-way table')} of more than {limit:,} cells."


@notice("note")
def given_passed_on(columns: Sequence[str]) -> str:
    return (
        f"The fit does not have {some(columns)}. Those columns of `given` are copied as they are, and affect no draw."
    )
