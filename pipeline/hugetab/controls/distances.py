"""The factor F(η) by which a weight changes, for each distance of Deville and Särndal (1992)."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit

from hugetab.kernels import Array

Method = Literal["raking", "linear", "logit"]


@dataclass(frozen=True)
class Distance:
    """F(0) = F'(0) = 1. Raking and linear factors are cut off at the bounds, and logit factors tend to them."""

    method: Method = "raking"
    low: float = -math.inf
    high: float = math.inf

    @property
    def _steepness(self) -> float:
        return (self.high - self.low) / ((1 - self.low) * (self.high - 1))

    def factors(self, eta: Array) -> Array:
        if self.method == "logit":
            shares = expit(self._steepness * eta + math.log((1 - self.low) / (self.high - 1)))
            return self.low + (self.high - self.low) * shares
        with np.errstate(over="ignore"):
            return np.clip(np.exp(eta) if self.method == "raking" else 1 + eta, self.low, self.high)

    def slopes(self, eta: Array) -> Array:
        factors = self.factors(eta)
        if self.method == "logit":
            return self._steepness * (factors - self.low) * (self.high - factors) / (self.high - self.low)
        is_inside = (self.low < factors) & (factors < self.high)
        return is_inside * (factors if self.method == "raking" else 1.0)
