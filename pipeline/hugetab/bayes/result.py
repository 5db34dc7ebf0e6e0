"""What posterior simulation returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.results import Key, Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Posterior(Result):
    """Draws of a fit's parameters, their summaries, and how well the chains mixed."""

    kind = "posterior"
    fit: Fit
    betas: Array  # chains x draws x the design's coefficients
    samples: Mapping[str, Array]
    """For `coefficients` and `probabilities`: chains x draws x the rows of that frame."""

    method = Key[str]()
    chains = Key[int]()
    draws = Key[int]()
    acceptance_rate = Key[float | None]()
    rhat = Key[float | None]()
    """The worst of any quantity."""
    ess = Key[float | None]()
    """The least effective sample size."""
    coefficients = Key[pd.DataFrame]()
    probabilities = Key[pd.DataFrame]()
