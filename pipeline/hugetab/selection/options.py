"""The options of `search`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hugetab.fitting.options import EngineOptions
from hugetab.options import Edge, ModelText


class SearchOptions(EngineOptions):
    method: Literal["stepwise", "lasso", "pseudo-lasso", "stochastic"] = Field("stepwise", description="How to search.")
    models: Literal["graphical", "decomposable", "pairwise", "hierarchical"] | None = Field(
        None,
        description="Default: graphical in a small table, with any absent pair that clearly pays; hierarchical in a "
        "large one; pairwise for a lasso; decomposable with incomplete data.",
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
