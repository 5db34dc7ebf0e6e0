"""How options are declared and checked, and those of the input. Each step's own are with that step."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal, Self, TypeVar, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PositiveFloat,
    Tag,
    ValidationError,
    model_validator,
)

from hugetab.errors import InputError, suggest


def _label(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return str(value) if hasattr(value, "__float__") else value


def _listed(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | dict) else [value]


@dataclass(frozen=True)
class Accepts:
    """Marks a type that takes more than it keeps. `alias` is the name of that in `api.types`."""

    alias: str


@dataclass(frozen=True)
class InFiles:
    """Marks an option that names files. A run finds them beside the analysis file, and notices when they change.
    In Python a frame may stand in their place."""

    read_like_input: bool


Label = Annotated[str, BeforeValidator(_label), Accepts("Label")]
Labels = Annotated[
    list[Label], BeforeValidator(_listed, json_schema_input_type=list[str | float] | str | float), Accepts("Labels")
]
OneFile = Annotated[Label, InFiles(read_like_input=False), Accepts("Data")]
RowFiles = Annotated[Labels, InFiles(read_like_input=True), Accepts("Data")]
Edge = Annotated[list[Label], Field(min_length=2, max_length=2)]
ModelText = str | list[Labels]
Range = Annotated[dict[Literal["from", "below"], float], Field(min_length=1)]
LevelsOrRange = Annotated[
    Annotated[Labels, Tag("[levels]")] | Annotated[Range, Tag("[range]")],
    Discriminator(lambda given: "[range]" if isinstance(given, dict) else "[levels]"),
]
Block = Annotated[dict[Label, Labels], Field(min_length=1)]
Rule = Annotated[dict[Label, LevelsOrRange], Field(min_length=1)]
Missing = Literal["level", "drop", "model"]
Format = Literal["delimited", "fixed", "parquet", "arrow", "spss", "stata", "sas", "excel", "px", "jsonstat"]


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: object) -> object:
        if given is None:
            return {}
        if not isinstance(given, dict):
            return given
        for key in given:
            if key not in cls.model_fields:
                raise UnknownKey(str(key), suggest(str(key), cls.model_fields))
        return {key: value for key, value in given.items() if value is not None}

    @classmethod
    def file_options(cls) -> dict[str, InFiles]:
        return {
            key: mark
            for key, field in cls.model_fields.items()
            for mark in [*field.metadata, *(part for member in get_args(field.annotation) for part in get_args(member))]
            if isinstance(mark, InFiles)
        }

    def paths(self, key: str) -> list[str]:
        """Of one of the `file_options`."""
        value = getattr(self, key)
        return [value] if isinstance(value, str) else list(value or ())


class UnknownKey(ValueError):
    def __init__(self, key: str, hint: str) -> None:
        super().__init__(f"{key!r} is not a setting here. {hint}")
        self.key = key


def faults(error: ValidationError) -> list[tuple[tuple[str | int, ...], str]]:
    """The place and the plain wording of each fault."""
    worded: dict[tuple[str | int, ...], str] = {}
    for fault in error.errors():
        # Pydantic names the members of a union in the place; the user wrote none of those.
        place = tuple(part for part in fault["loc"] if not (part in ("str", "int") or "[" in str(part)))
        cause, given = fault.get("ctx", {}).get("error"), fault["input"]
        if isinstance(cause, UnknownKey):
            place = (*place, cause.key)
        if cause is not None:
            text = str(cause)
        elif fault["type"] == "missing":
            text = "this setting is required. Add it."
        elif fault["type"] == "literal_error":
            text = f"{given!r} is not allowed. {suggest(str(given), fault['ctx']['expected'].split(chr(39))[1::2])}"
        elif fault["type"] in ("model_type", "dict_type"):
            text = f"write this as a mapping, {{key: value}}, not as {str(given)[:60]!r}."
        else:
            text = f"{fault['msg'].replace('Input should', 'it should')}, not {str(given)[:60]!r}."
        worded.setdefault(place, text)
    return list(worded.items())


Chosen = TypeVar("Chosen", bound=Options)


def parse(kind: type[Chosen], given: Mapping[str, object]) -> Chosen:
    try:
        return kind.model_validate(dict(given))
    except ValidationError as error:
        lines = [f"{'.'.join(map(str, place))}: {text}" if place else text for place, text in faults(error)]
        raise InputError("\n".join(lines)) from None


class Wide(Options):
    name: Label = Field(description="Of the variable whose levels head the columns.")
    columns: Labels = Field(min_length=1, description="Each holds the counts of the level that it is named after.")
    outer: Labels = Field(
        [], description="For a header of several rows: the variables of the upper ones. A column is then `Men | Car`."
    )

    @property
    def count(self) -> str:
        """The column of counts that takes their place."""
        return f"count of {self.name}"


class InputOptions(Options):
    path: Labels = Field([], description="File, folder, glob, fsspec URL, or a list of them.")
    count: Label | None = Field(None, description="Column of frequencies, for grouped data.")
    weight: Label | None = Field(None, description="Column of survey weights. They are rescaled to a mean of 1.")
    strata: Label | None = Field(None, description="Column of sampling strata.")
    psu: Label | None = Field(None, description="Column of primary sampling units, numbered within strata or across.")
    household: Label | None = Field(
        None, description="Column that joins records into households, which then share a weight and are copied whole."
    )
    replicates: Labels = Field([], description="Replicate-weight columns, or a pattern such as `PWGTP?*`.")
    replicate_type: Literal["sdr", "jk1", "jkn", "brr", "fay", "bootstrap"] | None = Field(
        None, description="How the replicates were made, which sets their scale. Default: `sdr`, as in the ACS."
    )
    fay_rho: float | None = Field(None, ge=0, lt=1, description="Fay's coefficient, for `replicate_type: fay`.")
    replicate_scale: PositiveFloat | list[PositiveFloat] | None = Field(
        None, description="Multiplier of each replicate's squared deviation, or a list of them. Default: the type's."
    )
    fpc: Label | None = Field(None, description="Column with each stratum's population of PSUs, or sampling fraction.")
    design_df: float | None = Field(
        None, gt=0, description="The design's degrees of freedom, if the agency states them."
    )
    where: dict[Label, Labels] = Field({}, description="Keep only rows whose column holds one of these labels.")
    exclude: dict[Label, Labels] = Field({}, description="Rows with any of these labels are totals, not records.")
    fill_down: Labels = Field([], description="Columns whose blanks repeat the label above.")
    wide: Wide | None = Field(None, description="For a table with a column of counts for each level of one variable.")
    missing: Labels = Field(
        [], description="Texts that mean missing, beside the empty field. In a count they mean suppressed."
    )
    exact_labels: bool = Field(False, description="Keep apart labels that differ in case, padding, form or `.0`.")
    format: Format | None = Field(None, description="Default: from the file's name and first bytes.")
    delimiter: str | None = Field(None, pattern=r"^([\x00-\x7f]|tab|\\t)$", description="Default: guessed.")
    encoding: str | None = Field(None, description="Default: from the byte-order mark, else UTF-8, else cp1252.")
    skip: int | None = Field(None, ge=0, description="Lines above the header. Default: guessed.")
    header_rows: int | None = Field(None, ge=1, le=4, description="Rows of headings. Default: guessed.")
    table: int | None = Field(
        None, ge=1, description="Of several tables in one file or sheet, the one to read. Default: all, if alike."
    )
    description_rows: int | None = Field(
        None, ge=0, le=100, description="Rows under the header that describe the columns. Default: guessed."
    )
    footer_rows: int | None = Field(
        None, ge=0, le=500, description="Rows of notes at the end, blank ones not counted. Default: guessed."
    )
    columns: Labels = Field([], description="Column names, for a file without a header.")
    blank_rows: Literal["skip", "keep"] | None = Field(
        None, description="Rows of empty fields: spacing, or records with no answer. Default: guessed."
    )
    decimal: Literal[".", ","] | None = Field(None, description="Decimal mark; the other mark groups thousands.")
    codebook: Annotated[Label, Accepts("Path")] | None = Field(
        None, description="A DDI file, a Stata dictionary, an SPSS set-up file, or a data dictionary in CSV or JSON."
    )
    positions: dict[Label, tuple[int, int]] = Field({}, description="Fixed width: first and last position, from 1.")
    record_type: Label | None = Field(None, description="Hierarchical data: the records to count. Default: persons.")
    sheet: Label | None = Field(None, description="The sheet, or the data set of a SAS or JSON-stat file, if several.")
    value_labels: bool = Field(True, description="Use the value labels of SPSS, Stata and IPUMS files, not codes.")

    @property
    def has_clusters(self) -> bool:
        """Whether rows are counted by stratum and PSU. A finite population is at least one stratum."""
        return bool(self.strata or self.psu or self.fpc)

    @property
    def is_survey(self) -> bool:
        return bool(self.weight) or self.has_clusters

    @model_validator(mode="after")
    def _one_count(self) -> Self:
        if self.wide and self.count not in (None, self.wide.count):
            raise ValueError("`wide` names the columns of counts already. Leave out `count`.")
        return self

    @model_validator(mode="after")
    def _one_design(self) -> Self:
        if self.replicates and (not self.weight or self.has_clusters):
            raise ValueError("replicates need `weight`, and take the place of `strata`, `psu` and `fpc`.")
        if self.fpc and not self.weight:
            raise ValueError("fpc corrects variances only, and needs `weight`: the inverse of each row's chance.")
        if self.replicate_type and not self.replicates:
            raise ValueError("replicate_type describes `replicates`. Name those columns, or leave it out.")
        if (self.replicate_type == "fay") != (self.fay_rho is not None):
            raise ValueError("replicate_type: fay and fay_rho go together. Give both or neither.")
        if self.replicate_type == "jkn" and not self.replicate_scale:
            raise ValueError("jkn needs replicate_scale: for each replicate (m - 1) / m, m being its stratum's PSUs.")
        if self.design_df and not self.is_survey:
            raise ValueError("design_df belongs to a survey. Give `weight`, `strata` or `psu` too.")
        if any(not 1 <= first <= last for first, last in self.positions.values()):
            raise ValueError("positions are [first, last], counted from 1.")
        return self


class VariableOptions(Options):
    levels: Labels | None = Field(None, description="The levels in order. Any other label in the data is an error.")
    order: Literal["natural", "day-first", "month-first"] | None = Field(
        None,
        description="Where the file gives no order: put 2 before 10 even inside words, or say how dates are written.",
    )
    ordinal: bool = Field(False, description="Only neighbouring levels may be merged, and `smooth` ties them together.")
    missing: Labels = Field([], description="Labels that mean missing for this variable.")
    recode: dict[Label, Labels] = Field({}, description="New label to the labels it replaces; after `bins`, to bands.")
    bins: list[float] | None = Field(None, min_length=1, description="Cut points; each opens a band on its left.")
    coarse: dict[Label, Labels] = Field({}, description="Labels known only to lie in a set of levels.")
    latent: int | None = Field(None, ge=2, le=1000, description="Number of classes of a variable that is never seen.")
    label: Label | None = Field(None, description="What the report calls it. Default: the file's label, or its name.")
    labels: dict[Label, Label] = Field({}, description="What the report calls its levels. Files keep the levels.")
    group: Label | None = Field(None, description="Colours the variable in the report's graph.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.bins and any(low >= high for low, high in pairwise(self.bins)):
            raise ValueError("bins must increase.")
        olds = [old for group in self.recode.values() for old in group]
        for name, labels in (("levels", self.levels or []), ("recode", olds)):
            if len(set(labels)) < len(labels):
                twice = next(label for label in labels if labels.count(label) > 1)
                raise ValueError(f"{twice!r} stands twice in {name}. Keep one.")
        if self.order and self.levels:
            raise ValueError("`levels` is an order already. Leave out `order`.")
        if self.latent and (self.levels or self.recode or self.bins or self.coarse or self.order):
            raise ValueError("a latent variable has no labels to declare, recode or bin.")
        return self


def _as_mapping(variables: object) -> object:
    if variables is None or isinstance(variables, dict):
        return variables
    mapping = {}
    for entry in _listed(variables):
        for name, options in (entry if isinstance(entry, dict) else {entry: None}).items():
            if name in mapping:
                raise ValueError(f"{name!r} is listed twice. Keep one.")
            mapping[name] = options
    return mapping


class TableOptions(Options):
    input: InputOptions = Field(description="Where the data is and how to read it.")
    variables: Annotated[
        dict[Label, VariableOptions] | None,
        BeforeValidator(_as_mapping, json_schema_input_type=dict[str, VariableOptions | None] | list[str]),
    ] = Field(None, min_length=1, description="Names, or names with options. Default: every other column.")
    missing: Missing = Field("level", description="A level `(missing)`; drop the row; or model the gap by EM.")
    structural_zeros: list[Rule] = Field(
        [], description="Edit rules. Each forbids a block of cells, by levels or by a range: `{from: 15, below: 65}`."
    )
    impossible: Literal["error", "drop", "blank"] = Field(
        "error", description="For a record that breaks one: stop; leave it out; or blank the fewest of its answers."
    )


class StepOptions(Options):
    name: Label | None = Field(
        None,
        pattern=r"^\w[\w -]{0,63}$",
        description="In an analysis file, names the step and its folder. Default: its kind.",
    )
    seed: int | None = Field(None, ge=0, description="Default: the analysis's seed; in Python, 0.")


class FromFit(StepOptions):
    fit: str | None = Field(None, description="A `fit`, `search` or `posterior` step. Default: the latest fit.")
