"""The options of the steps that fit to known margins."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hugetab.options import FromFit, InputOptions, Label, OneFile, StepOptions

OF_A_SAMPLE = (
    "weight", "strata", "psu", "fpc", "replicates", "replicate_type", "replicate_scale", "design_df", "household",
)  # fmt: skip


class MarginOptions(InputOptions):
    """Those of `input` that describe a file, and what its counts are of."""

    of: Label | None = Field(None, description="The counts are totals of this numeric column of the input.")
    per: Literal["household"] | None = Field(None, description="The counts are of households, not of records.")

    @model_validator(mode="after")
    def _no_design(self) -> Self:
        if given := [key for key in OF_A_SAMPLE if getattr(self, key)]:
            raise ValueError(f"{given[0]} describes a sample, not a margin. Give a margin's errors in a column `se`.")
        return self


def _entries(margins: object) -> object:
    listed = margins if isinstance(margins, list) else [margins]
    return [entry if isinstance(entry, dict) else {"path": entry} for entry in listed]


Margins = Annotated[
    list[MarginOptions], BeforeValidator(_entries, json_schema_input_type=list[MarginOptions | str] | str)
]


class ToMargins(StepOptions):
    margins: Margins = Field([], description="Files, each with a column for some variables, `count`, and perhaps `se`.")


class CalibrateOptions(ToMargins):
    method: Literal["raking", "linear", "logit"] = Field("raking", description="The distance from the old weights.")
    bounds: tuple[float, float] | None = Field(
        None, description="The least and the greatest factor by which a weight may change."
    )

    @model_validator(mode="after")
    def _usable_bounds(self) -> Self:
        if self.bounds and not (self.bounds[0] < self.bounds[1] and self.bounds[1] > 0):
            raise ValueError("bounds are [low, high], with high above low and above 0.")
        if self.method == "logit" and not (self.bounds and self.bounds[0] < 1 < self.bounds[1]):
            raise ValueError("method: logit needs bounds on either side of 1, such as [0.5, 2].")
        return self


class PopulateOptions(ToMargins):
    areas: OneFile | None = Field(
        None, description="A row for each of the smallest areas, and a column for each level of geography."
    )


class UpdateOptions(ToMargins, FromFit):
    fit: str | None = Field(None, description="A `fit`, `search` or `update` step. Default: the latest.")
