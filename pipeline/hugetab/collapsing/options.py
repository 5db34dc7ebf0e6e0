"""The options of `collapse`."""

from typing import Literal

from pydantic import Field

from hugetab.options import Label, Labels, StepOptions


class CollapseOptions(StepOptions):
    max_loss: float | None = Field(None, ge=0, le=1, description="Lose at most this share of the information.")
    max_cells: int | None = Field(None, ge=1, description="Stop once the table has no more cells than this.")
    min_count: float | None = Field(None, gt=0, description="Stop once every occupied cell holds this many units.")
    merges: int | None = Field(None, ge=0, description="Stop after this many merges.")
    fixed: Labels = Field([], description="Variables left alone.")
    apart: dict[Label, list[Label | list[Label]]] = Field(
        {}, description="For a variable, levels no two of which may be joined, or several such lists."
    )
    nested_in: dict[Label, Label] = Field(
        {}, description="For a variable, another within whose levels alone its own may merge: `{county: state}`."
    )
    method: Literal["greedy", "exhaustive"] = Field("greedy", description="`exhaustive` tries every partition.")
    within: Literal["table", "neighbours"] = Field(
        "table", description="Score a variable on the whole table, or on its neighbours in a fit's graph."
    )
    fit: str | None = Field(None, description="The fit that gives the neighbours. Default: the latest.")

    @property
    def has_rule(self) -> bool:
        """Without one, the whole path is reported and the table goes on unchanged."""
        return any(rule is not None for rule in (self.max_loss, self.max_cells, self.min_count, self.merges))
