"""What a reader of a collapse should know."""

from collections.abc import Sequence

from hugetab.notices import notice
from hugetab.wording import some


def _why(stopped_by: str) -> str:
    return "no allowed merge is left" if stopped_by == "end of path" else f"{stopped_by} stopped the collapse first"


@notice("caution")
def blind_loss(share_alone: float) -> str:
    return (
        f"{share_alone:.0%} of the records have a cell to themselves, so the loss is blind: it reflects "
        "the sizes of levels, not their likeness. Run a `search` first and set `within: "
        "neighbours`, or use fewer variables."
    )


@notice("serious")
def min_count_not_met(min_count: float, cells: int, stopped_by: str) -> str:
    return (
        f"min_count: {min_count:g} cannot be met: {cells:,} cell(s) still hold fewer units, and {_why(stopped_by)}. "
        "Do not publish the table as it is; relax `fixed`, `apart`, `ordinal` or the other rules."
    )


@notice("caution")
def max_cells_not_met(max_cells: int, stopped_by: str) -> str:
    return f"max_cells: {max_cells:,} is not met, as {_why(stopped_by)}. Relax `fixed`, `apart` or the other rules."


@notice("note")
def no_neighbours(variables: Sequence[str]) -> str:
    return f"{some(variables)} has no neighbour in the graph, so nothing tells its levels apart; it was left alone."


@notice("note")
def merges_blur_zeros(variables: Sequence[str]) -> str:
    return (
        f"Some merges of {some(variables)} join levels whose impossible cells differ. Blurring that line counts as "
        "loss, though it is no information, so the share lost is an upper bound."
    )


@notice("caution", confidential="detail")
def tie_counts_as_information(detail: str, share: float) -> str:
    return (
        f"A tie that seems to hold by definition{f' ({detail})' if detail else ''} is {share:.0%} of the information, "
        "so real losses look smaller than they are. Declare it with `nested_in` or structural_zeros, or leave one of "
        "its variables out."
    )
