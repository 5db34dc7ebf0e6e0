"""What a search of one table hands back, before any final fit."""

import math
from dataclasses import dataclass, field

import pandas as pd

from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.models.smoothing import Strengths
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.selection.path import Step


@dataclass
class Selected:
    model: Model
    scoring: str
    steps: list[Step] = field(default_factory=list)
    taken: int = 0  # the steps that lead to the model; a gradient path goes on beyond it
    held: "Selected | None" = None  # the decomposable start, or the user's, which the answer must not be worse than
    warm: list[Factor] | None = None  # estimates for the final fit to start from
    strengths: Strengths = field(default_factory=Strengths)  # the same for a smoothing prior
    fit_operations: float = math.inf  # what the final fit may spend
    has_tried_pairs: bool = False  # whether logits have tried each absent pair's own term
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)
    facts: dict[str, Json] = field(default_factory=dict)
    notices: list[Notice] = field(default_factory=list)
