"""The options that `fit` and `search` share."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hugetab.options import Block, OneFile, Options, StepOptions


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
    smooth: Literal["auto"] | None = Field(
        None, description="A normal prior for each term, its strength estimated from the data. Default: none."
    )
    ridge: float = Field(0, ge=0, description="Subtract ridge / 2 times the squared coefficients, bar the intercept.")
    flatten: float = Field(0, ge=0, description="Prior observations, spread evenly over the cells.")
    nuggets: list[Nugget] = Field([], description="Prior observations in blocks of cells.")
    offset: OneFile | None = Field(None, description="A file with some variables and an `offset` or `exposure` column.")
    starts: int = Field(10, ge=1, le=10_000, description="Random starts of a model with latent variables.")
    bootstrap: int = Field(
        0, ge=0, le=100_000, description="Resamples: for a fit's standard errors, or for a search's edge stability."
    )

    @property
    def has_proper_prior(self) -> bool:
        """One that keeps every coefficient finite, however slight it is."""
        return bool(self.ridge or self.flatten or self.smooth)

    @property
    def asks_for_recipe(self) -> bool:
        """For one of the paper's likelihoods on one sample, in place of rounds."""
        return self.zeros.proposal == "uniform" or self.likelihood is not None

    @property
    def asks_for_sampling(self) -> bool:
        published = self.zeros.proposal == "uniform" or self.likelihood == "poisson"
        return self.engine == "sampled" or (self.engine == "auto" and published)

    @model_validator(mode="after")
    def _one_prior(self) -> Self:
        if self.smooth and (self.ridge or self.flatten or self.nuggets):
            raise ValueError("smooth is a prior of its own. Leave out `ridge`, `flatten` and `nuggets`.")
        if self.smooth and (self.engine in ("irwls", "sampled") or self.zeros != Zeros() or self.likelihood):
            raise ValueError("smooth goes with engine auto, exact or pseudo, and samples no `zeros`. Leave those out.")
        return self

    @model_validator(mode="after")
    def _enough_resamples(self) -> Self:
        if self.bootstrap == 1:
            raise ValueError("bootstrap needs at least 2 resamples; 200 is usual.")
        return self
