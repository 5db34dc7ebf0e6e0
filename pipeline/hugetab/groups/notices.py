"""What a reader should know of a comparison between groups, or between two runs of a schedule."""

from collections.abc import Sequence

from hugetab.notices import notice
from hugetab.wording import some


@notice("caution")
def terms_too_large(terms: Sequence[str], number: int, limit: int) -> str:
    return (
        f"{some(terms, 3, number)} went untested: by group, each has more than {limit:,} cells. "
        "Merge levels to compare them."
    )


@notice("note")
def tables_cut_short(listed: int, terms: int) -> str:
    return f"tables.csv has the tables of the {listed:,} largest of {terms:,} differences."


@notice("caution")
def compared_where_answered(variables: Sequence[str]) -> str:
    return (
        f"Terms of {some(variables)} are compared among the records that answer them, so a difference may be one "
        "of item non-response. Put `impute` first to allow for that."
    )


@notice("caution")
def levels_changed(variable: str, new: Sequence[str], gone: Sequence[str], run: str) -> str:
    changes = [f"{verb} {some(map(repr, labels))}" for verb, labels in (("gained", new), ("lost", gone)) if labels]
    return f"Since the run of {run}, {variable} has {' and '.join(changes)}. Check whether its coding has changed."


@notice("caution")
def margin_moved(variable: str, distance: float, run: str) -> str:
    return (
        f"Since the run of {run}, the shares of {variable} have moved as if {distance:.0%} of the records had changed "
        "their answer. Check that the input is whole and coded as before."
    )
