"""Every option, declared once for the analysis file, the Python API, the JSON Schema and the reference."""

import os
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from hugetab.errors import InputError, suggest


def _label(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return str(value) if hasattr(value, "__float__") else value


def _listed(value: Any) -> Any:
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, str | dict) else [value]


Label = Annotated[str, BeforeValidator(_label)]
Labels = Annotated[list[Label], BeforeValidator(_listed, json_schema_input_type=list[str | float] | str | float)]
Edge = Annotated[list[Label], Field(min_length=2, max_length=2)]
ModelText = str | list[Labels]
Block = Annotated[dict[Label, Labels], Field(min_length=1)]
Missing = Literal["level", "drop", "model"]
Format = Literal["delimited", "fixed", "parquet", "arrow", "spss", "stata", "sas", "excel"]


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if given is None:
            return {}
        if not isinstance(given, dict):
            return given
        for key in given:
            if key not in cls.model_fields:
                raise UnknownKey(str(key), suggest(str(key), cls.model_fields))
        return {key: value for key, value in given.items() if value is not None}


class UnknownKey(ValueError):
    def __init__(self, key: str, hint: str) -> None:
        super().__init__(f"{key!r} is not a setting here. {hint}")
        self.key = key


def faults(error: ValidationError) -> list[tuple[tuple[str | int, ...], str]]:
    """The place and the plain wording of each fault."""
    found: dict[tuple[str | int, ...], str] = {}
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
        found.setdefault(place, text)
    return list(found.items())


Chosen = TypeVar("Chosen", bound=Options)


def parse(kind: type[Chosen], given: dict[str, Any]) -> Chosen:
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        lines = [f"{'.'.join(map(str, place))}: {text}" if place else text for place, text in faults(error)]
        raise InputError("\n".join(lines)) from None


class InputOptions(Options):
    path: Labels = Field([], description="File, folder, glob, fsspec URL, or a list of them.")
    count: Label | None = Field(None, description="Column of frequencies, for grouped data.")
    weight: Label | None = Field(None, description="Column of survey weights. They are rescaled to a mean of 1.")
    strata: Label | None = Field(None, description="Column of sampling strata.")
    psu: Label | None = Field(None, description="Column of primary sampling units, numbered within strata or across.")
    replicates: Labels = Field([], description="Replicate-weight columns, or a pattern such as `PWGTP?*`.")
    replicate_scale: float | None = Field(
        None,
        gt=0,
        description="Multiplier of the replicates' sum of squares. Default: 4 / their number, as in the ACS.",
    )
    where: dict[Label, Labels] = Field({}, description="Keep only rows whose column holds one of these labels.")
    missing: Labels = Field([], description="Texts that mean missing, beside the empty field.")
    exact_labels: bool = Field(False, description="Keep apart labels that differ in case, padding, form or `.0`.")
    format: Format | None = Field(None, description="Default: from the file's name and first bytes.")
    delimiter: str | None = Field(None, pattern=r"^([\x00-\x7f]|tab|\\t)$", description="Default: guessed.")
    encoding: str | None = Field(None, description="Default: from the byte-order mark, else UTF-8, else cp1252.")
    skip: int | None = Field(None, ge=0, description="Lines above the header. Default: guessed.")
    columns: Labels = Field([], description="Column names, for a file without a header.")
    blank_rows: Literal["skip", "keep"] | None = Field(
        None, description="Rows of empty fields: spacing, or records with no answer. Default: guessed."
    )
    decimal: Literal[".", ","] | None = Field(None, description="Decimal mark; the other mark groups thousands.")
    codebook: Label | None = Field(None, description="The IPUMS DDI file that describes fixed-width data.")
    positions: dict[Label, tuple[int, int]] = Field({}, description="Fixed width: first and last position, from 1.")
    record_type: Label | None = Field(None, description="Hierarchical data: the records to count. Default: persons.")
    sheet: Label | None = Field(None, description="Excel: the sheet, when several hold data.")
    value_labels: bool = Field(True, description="Use the value labels of SPSS, Stata and IPUMS files, not codes.")

    @model_validator(mode="after")
    def _one_design(self) -> Self:
        if self.replicates and (not self.weight or self.strata or self.psu):
            raise ValueError("replicates need `weight`, and take the place of `strata` and `psu`.")
        if any(not 1 <= first <= last for first, last in self.positions.values()):
            raise ValueError("positions are [first, last], counted from 1.")
        return self


class VariableOptions(Options):
    levels: Labels | None = Field(None, description="The levels in order. Any other label in the data is an error.")
    ordinal: bool = Field(False, description="Only neighbouring levels may be merged.")
    missing: Labels = Field([], description="Labels that mean missing for this variable.")
    recode: dict[Label, Labels] = Field({}, description="New label to the labels it replaces; after `bins`, to bands.")
    bins: list[float] | None = Field(None, min_length=1, description="Cut points; each opens a band on its left.")
    coarse: dict[Label, Labels] = Field({}, description="Labels known only to lie in a set of levels.")
    latent: int | None = Field(None, ge=2, le=1000, description="Number of classes of a variable that is never seen.")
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
        if self.latent and (self.levels or self.recode or self.bins or self.coarse):
            raise ValueError("a latent variable has no labels to declare, recode or bin.")
        return self


def _as_mapping(variables: Any) -> Any:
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
    structural_zeros: list[Block] = Field([], description="Each entry forbids a block of cells.")


class StepOptions(Options):
    name: Label | None = Field(
        None, pattern=r"^\w[\w -]{0,63}$", description="Names the step and its folder. Default: its kind."
    )
    seed: int | None = Field(None, ge=0, description="Default: the analysis's seed.")


class Zeros(Options):
    ratio: float | None = Field(
        None,
        gt=0,
        le=10_000,
        description="Draws per occupied cell. Default: as many as the fit needs; 10 in a search or a paper's recipe.",
    )
    proposal: Literal["adapted", "uniform"] = Field("adapted", description="Where empty cells are drawn from.")

    @property
    def fixed_ratio(self) -> float:
        """For a method that draws one sample."""
        return self.ratio or 10.0


class Nugget(Options):
    where: Block = Field(description="The block of cells.")
    count: float = Field(gt=0, description="Prior observations known to lie in it.")


class EngineOptions(StepOptions):
    engine: Literal["auto", "exact", "irwls", "sampled", "pseudo"] = Field("auto", description="How to fit.")
    zeros: Zeros = Field(default_factory=Zeros, description="How the sampled engine draws empty cells.")
    likelihood: Literal["conditional", "poisson"] | None = Field(
        None,
        description="One of the paper's, on one sample. Default: the whole table's, estimated from the draws; "
        "`conditional` with uniform zeros.",
    )
    coding: Literal["first", "sum"] = Field("first", description="Against the first level, or summing to zero.")
    ridge: float = Field(0, ge=0, description="Subtract ridge / 2 times the squared coefficients, bar the intercept.")
    flatten: float = Field(0, ge=0, description="Prior observations, spread evenly over the cells.")
    nuggets: list[Nugget] = Field([], description="Prior observations in blocks of cells.")
    offset: Label | None = Field(None, description="A file with some variables and an `offset` or `exposure` column.")
    starts: int = Field(10, ge=1, le=10_000, description="Random starts of a model with latent variables.")
    bootstrap: int = Field(
        0, ge=0, le=100_000, description="Resamples: for a fit's standard errors, or for a search's edge stability."
    )

    @property
    def asks_for_recipe(self) -> bool:
        """For one of the paper's likelihoods on one sample, in place of rounds."""
        return self.zeros.proposal == "uniform" or self.likelihood is not None

    @property
    def asks_for_sampling(self) -> bool:
        published = self.zeros.proposal == "uniform" or self.likelihood == "poisson"
        return self.engine == "sampled" or (self.engine == "auto" and published)

    @model_validator(mode="after")
    def _enough_resamples(self) -> Self:
        if self.bootstrap == 1:
            raise ValueError("bootstrap needs at least 2 resamples; 200 is usual.")
        return self


class FitOptions(EngineOptions):
    model: ModelText = Field(description="A formula or a list of generators. Other variables are summed out.")
    warm_start: str | None = Field(None, description="An earlier fit for EM to continue from.")


class SearchOptions(EngineOptions):
    method: Literal["stepwise", "lasso", "pseudo-lasso", "stochastic"] = Field("stepwise", description="How to search.")
    models: Literal["graphical", "decomposable", "pairwise", "hierarchical"] | None = Field(
        None, description="Default: graphical; pairwise for a lasso; decomposable with incomplete data."
    )
    direction: Literal["both", "forward", "backward"] = Field("both", description="Add terms, drop them, or both.")
    criterion: Literal["bic", "aic", "test", "gradient", "cv"] = Field(
        "bic", description="`test` and `gradient` are for stepwise searches, `cv` for the pseudo-lasso."
    )
    alpha: float = Field(0.05, gt=0, lt=1, description="Level of the tests.")
    start: ModelText = Field("auto", description="`auto`, `independence`, `saturated` or a model.")
    keep: list[Edge] = Field([], description="Edges that are always in the model.")
    forbid: list[Edge] = Field([], description="Edges that never are.")
    batch: int | None = Field(None, ge=1, description="Most moves a round; 1 is the textbook search.")
    max_seconds: float | None = Field(
        None, gt=0, description="Stop in time to have fitted the best model so far by then. Replaces the work budget."
    )
    iterations: int = Field(2000, ge=10, description="Stochastic search: jumps a chain, the first half discarded.")
    chains: int = Field(2, ge=1, le=1000, description="Stochastic search: chains.")

    @model_validator(mode="after")
    def _suits_method(self) -> Self:
        allowed = {"stepwise": ("test", "gradient"), "pseudo-lasso": ("cv",)}.get(self.method, ())
        if self.criterion not in ("aic", "bic", *allowed):
            raise ValueError(f"criterion {self.criterion} does not go with method {self.method}. Use bic or aic.")
        classes = ("pairwise", "graphical") if self.method == "stochastic" else ("pairwise",)
        if self.method != "stepwise" and self.models not in (None, *classes):
            raise ValueError(f"method {self.method} finds {' or '.join(classes)} models. Leave `models` out.")
        if self.method != "stepwise" and (self.start != "auto" or self.direction != "both" or self.batch):
            raise ValueError("start, direction and batch belong to method stepwise. Leave them out.")
        if both := {frozenset(edge) for edge in self.keep} & {frozenset(edge) for edge in self.forbid}:
            raise ValueError(f"the edge {sorted(both.pop())} is in both keep and forbid. Choose one.")
        return self


class CollapseOptions(StepOptions):
    max_loss: float | None = Field(None, ge=0, le=1, description="Lose at most this share of the information.")
    max_cells: int | None = Field(None, ge=1, description="Stop once the table has no more cells than this.")
    min_count: float | None = Field(None, gt=0, description="Stop once every occupied cell holds this many units.")
    merges: int | None = Field(None, ge=0, description="Stop after this many merges.")
    fixed: Labels = Field([], description="Variables left alone.")
    apart: dict[Label, list[Label | list[Label]]] = Field(
        {}, description="For a variable, levels no two of which may be joined, or several such lists."
    )
    method: Literal["greedy", "exhaustive"] = Field("greedy", description="`exhaustive` tries every partition.")
    within: Literal["table", "neighbours"] = Field(
        "table", description="Score a variable on the whole table, or on its neighbours in a fit's graph."
    )
    fit: str | None = Field(None, description="The fit that gives the neighbours. Default: the latest.")


class CompareOptions(StepOptions):
    fits: Labels = Field(min_length=2, description="Nested fits, smallest first.")


class FromFit(StepOptions):
    fit: str | None = Field(None, description="A `fit`, `search` or `posterior` step. Default: the latest fit.")


class EstimateOptions(FromFit):
    of: str = Field(description="`A + B | C`: the joint probabilities of A and B, given C.")
    level: float = Field(0.95, gt=0, lt=1, description="Coverage of the intervals.")


class PredictOptions(FromFit):
    of: str | Labels = Field(description="`A + B` for their joint distribution, or a list for each on its own.")
    data: Labels = Field([], description="Files of rows to predict for. Default: the input.")


class ScoreOptions(FromFit):
    fit: str | None = Field(None, description="A `fit` or `search` step. Default: the latest fit.")
    data: Labels = Field([], description="Files of rows to score, such as held-out ones. Default: the input.")


class ImputeOptions(FromFit):
    method: Literal["model", "chained"] | None = Field(None, description="Default: `model` if there is a fit.")
    copies: int = Field(1, ge=1, le=1000, description="Completed data sets, each from its own parameter draw.")


class SynthesizeOptions(FromFit):
    rows: int | None = Field(None, ge=1, description="Default: as many as were fitted.")
    parameters: Literal["estimate", "posterior"] = Field("estimate", description="`posterior`: draw them first.")


class PosteriorOptions(FromFit):
    method: Literal["normal", "augmentation", "random-walk"] = Field("augmentation", description="How to draw.")
    draws: int = Field(1000, ge=4, description="Draws kept from each chain.")
    chains: int = Field(4, ge=1, le=1000, description="Chains, run in parallel.")
    burn_in: int = Field(500, ge=0, description="Draws discarded first, while the step size is tuned.")
    thin: int | None = Field(None, ge=1, description="Iterations a draw. Default: 1; more for the random walk.")
    of: Labels = Field([], description="Probabilities to draw too, each as in `estimate`.")


STEP_OPTIONS: dict[str, type[StepOptions]] = {
    "fit": FitOptions,
    "search": SearchOptions,
    "collapse": CollapseOptions,
    "compare": CompareOptions,
    "estimate": EstimateOptions,
    "predict": PredictOptions,
    "score": ScoreOptions,
    "impute": ImputeOptions,
    "synthesize": SynthesizeOptions,
    "posterior": PosteriorOptions,
}
