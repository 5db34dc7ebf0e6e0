"""The options of `posterior`."""

from typing import Literal

from pydantic import Field

from hugetab.options import FromFit, Labels


class PosteriorOptions(FromFit):
    method: Literal["normal", "augmentation", "random-walk"] = Field("augmentation", description="How to draw.")
    draws: int = Field(1000, ge=4, description="Draws kept from each chain.")
    chains: int = Field(4, ge=1, le=1000, description="Chains, run in parallel.")
    burn_in: int = Field(500, ge=0, description="Draws discarded first, while the step size is tuned.")
    thin: int | None = Field(None, ge=1, description="Iterations a draw. Default: 1; more for the random walk.")
    of: Labels = Field([], description="Probabilities to draw too, each as in `estimate`.")
