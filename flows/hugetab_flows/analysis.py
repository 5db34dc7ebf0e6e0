"""The analysis file: its settings, and which earlier step each step needs."""

import os
import re
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, create_model, model_validator

from hugetab import files
from hugetab.controls.options import ToMargins
from hugetab.errors import InputError, redact, suggest
from hugetab.options import Chosen, Labels, Options, StepOptions, TableOptions, faults
from hugetab.steps.catalogue import STEPS
from hugetab.steps.step import Sources, Step
from hugetab_flows import yaml_text
from hugetab_flows.yaml_text import Document, Place

RESERVED = ("table", "latest")


class Tls(Options):
    ca_file: str = Field(description="The certificate authority.")
    cert: str = Field(description="This client's certificate.")
    key: str | None = Field(None, description="Its key, if not in the same file.")


class Cluster(Options):
    workers: int | None = Field(None, ge=1, le=100_000, description="Worker processes. Default: one a core.")
    memory: str | None = Field(
        None, pattern=r"^[\d.]+ ?[kKMGT]?i?B?$", description="Limit for each local worker, such as `2GiB`."
    )
    address: str | None = Field(None, description="Of a running Dask scheduler.")
    tls: Tls | None = Field(None, description="Files for a `tls://` address. Default: Dask's own configuration.")
    manager: str | None = Field(None, description="A cluster class, such as `dask_jobqueue.SLURMCluster`.")
    options: dict[str, Any] = Field({}, description="The arguments of that class.")

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.address and (self.workers or self.memory or self.manager):
            raise ValueError("a running scheduler has its own workers. Give `address` alone.")
        if (self.options and not self.manager) or (self.tls and not self.address):
            raise ValueError("`options` goes with `manager`, and `tls` with `address`.")
        return self


class Schedule(Options):
    cron: str = Field(pattern=r"^\s*(@\w+|\S+(\s+\S+){4,5})\s*$", description="Five fields; a sixth is seconds.")
    timezone: str = Field("UTC", description="Such as `Europe/Berlin`.")
    name: str | None = Field(
        None, pattern=r"^[\w.-]{1,100}$", description="Of the deployment. Default: made from the analysis file's path."
    )
    newest: bool = Field(False, description="A scheduled run reads only the input file that was changed last.")
    drift: float = Field(
        0.1, gt=0, le=1, description="Warn if this share of a variable's records has moved since the last good run."
    )


class Report(Options):
    title: str | None = Field(None, description="Default: made from the input's name.")
    description: str | None = Field(None, description="A sentence or two on what the data is.")
    min_count: int = Field(0, ge=0, description="Leave cells with fewer records than this out of the page.")
    outcome: Labels = Field([], description="The variable, or variables, that the findings are about.")


def _one_step(entry: object) -> dict[str, object]:
    entry = {entry: None} if isinstance(entry, str) else entry
    if not isinstance(entry, dict) or len(entry) != 1:
        raise ValueError(
            "a step is one kind with its options, such as `- fit: {model: A*B}`. Indent the options below the kind."
        )
    return {kind: {} if options is None else options for kind, options in entry.items()}


_kinds: dict[str, Any] = {kind: (step.options | None, None) for kind, step in STEPS.items()}
StepEntry: Any = create_model("Step", __base__=Options, **_kinds)


class Settings(TableOptions):
    steps: list[Annotated[StepEntry, BeforeValidator(_one_step)]] = Field([], description="Run in order.")
    cluster: Cluster | None = Field(None, description="Default: worker processes on this machine.")
    schedule: Schedule | None = Field(None, description="For `hugetab schedule`.")
    report: Report = Field(default_factory=Report, description="The page.")
    export: Literal["csv", "stata", "spss"] | None = Field(
        None, description="Also write the rows that steps make in this format, with their labels."
    )
    seed: int = Field(0, ge=0, description="One seed gives one result, on any cluster.")
    output: str = Field("results", description="A folder, or the URL of one in object storage.")

    @model_validator(mode="before")
    @classmethod
    def _input_may_come_later(cls, given: object) -> object:
        if isinstance(given, dict) and not isinstance(given.get("input"), dict):
            return {**given, "input": {"path": given.get("input")}}
        return given


@dataclass(frozen=True)
class Planned:
    """A step as the file asks for it."""

    kind: str
    name: str
    options: StepOptions
    needs: tuple[str, ...]  # the earlier steps whose results it takes
    table: str | None  # the step that handed on its table, if any did
    place: Place

    @property
    def record(self) -> Step[Any, Any]:
        return STEPS[self.kind]


@dataclass(frozen=True)
class Analysis:
    document: Document
    settings: Settings
    steps: list[Planned]

    def fault(self, place: Place, text: object) -> str:
        return f"{self.document.at(place)}: {text}"


def _needs(kind: str, sources: Sources, earlier: list[Planned]) -> tuple[str, ...]:
    fits = [step.name for step in earlier if step.record.provides == "fit"]
    posteriors = {step.name: step.needs for step in earlier if step.record.provides == "posterior"}
    named = [name for name in sources.named if name]
    for name in named:
        if name not in fits and (sources.posterior == "refused" or name not in posteriors):
            raise InputError(f"{kind}: no earlier fit or search is named {name!r}. {suggest(name, fits)}")
    if len(set(named)) < len(named):
        raise InputError(f"{kind}: a fit is listed twice. List different fits, smallest first.")
    if not named and sources.otherwise == "latest fit" and not fits:
        raise InputError(f"{kind} needs a model. Put a `fit` or a `search` before it.")
    if not named and sources.otherwise != "none":
        named = fits[-1:]
    if sources.posterior == "preferred":
        named = [name for name, drawn_for in posteriors.items() if list(drawn_for) == named][-1:] or named
    return tuple(named)


def _path(path: str, base: str) -> str:
    """Backslashes are taken as a Windows user means them."""
    if os.sep == "/" and "\\" in path and not os.path.exists(os.path.join(base, path)):
        path = path.replace("\\", "/")
    if os.sep == "/" and re.match(r"[A-Za-z]:/(?!/)", path):
        raise InputError(f"{path} is a Windows path, and this machine has no such drive. Give the path as it is here.")
    return files.absolute(path, base)


def _located(options: Chosen, base: str, *keys: str) -> Chosen:
    given = {key: value for key in keys if (value := getattr(options, key, None))}
    return options.model_copy(
        update={k: [_path(p, base) for p in x] if isinstance(x, list) else _path(x, base) for k, x in given.items()}
    )


def read(path: str, inputs: list[str] | None = None, output: str | None = None) -> Analysis:
    """Paths in the file are relative to it; those given here, to the working folder."""
    document, base = yaml_text.read(path), os.path.dirname(os.path.abspath(path))
    try:
        settings = Settings.model_validate(document.content)
    except ValidationError as error:
        lines = [
            f"{document.at(place)}: {'.'.join(p for p in place if isinstance(p, str)) or 'the file'}: {text}"
            for place, text in faults(error)
        ]
        raise InputError(redact("\n".join(lines))) from None
    steps: list[Planned] = []
    place: Place = ("input",)
    try:
        given = (
            settings.input.model_copy(update={"path": [files.absolute(p) for p in inputs]})
            if inputs
            else settings.input
        )
        cluster = settings.cluster
        if cluster and cluster.tls:
            cluster = cluster.model_copy(update={"tls": _located(cluster.tls, base, "ca_file", "cert", "key")})
        folder = files.absolute(output) if output else _path(settings.output, base)
        settings = settings.model_copy(
            update={
                "input": _located(given, base, "path", "codebook"),
                "output": folder.rstrip("/"),
                "cluster": cluster,
            }
        )
        for number, entry in enumerate(settings.steps):
            kind = next(kind for kind in STEPS if getattr(entry, kind) is not None)
            options: StepOptions = _located(getattr(entry, kind), base, *STEPS[kind].options.file_options())
            if isinstance(options, ToMargins):
                margins = [_located(margin, base, "path", "codebook") for margin in options.margins]
                options = options.model_copy(update={"margins": margins})
            place, name = ("steps", number, kind), (options.name or kind).strip()
            if name.casefold() in (*RESERVED, *(step.name.casefold() for step in steps)):
                raise InputError(f"the name {name!r} is taken. Give this step another with `name`.")
            options = options.model_copy(
                update={"name": None, "seed": settings.seed if options.seed is None else options.seed}
            )
            table = next((step.name for step in reversed(steps) if step.record.hands_on), None)
            steps.append(Planned(kind, name, options, _needs(kind, STEPS[kind].sources(options), steps), table, place))
    except InputError as error:
        raise InputError(f"{document.at(place)}: {error}") from None
    return Analysis(document, settings, steps)
