"""What `risk` returns."""

from dataclasses import dataclass

import pandas as pd

from hugetab.results import Key, Result
from hugetab.tables.dataset import Dataset


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Risk(Result):
    """The risk that records are recognised by their key variables."""

    kind = "risk"

    keys = Key[list[str]]()
    model = Key[list[list[str]]]()
    """With `choose`, its terms are fitted only in part."""
    records = Key[int]()
    population = Key[float]()
    sample_uniques = Key[int]()
    tau1 = Key[float]()
    """How many sample uniques are expected to be unique in the population."""
    tau2 = Key[float]()
    """The expected correct matches among the sample uniques."""
    tau1_upper = Key[float]()
    """Only with `choose`: a bound that the true count seldom exceeds."""
    tau2_upper = Key[float]()
    tau1_bias_z = Key[float]()
    """Above 2 the model underfits and overstates `tau1`; below −2 it overfits and understates it."""
    tau2_bias_z = Key[float]()
    bands = Key[pd.DataFrame]()
    """The sample uniques, by their chance of a correct match."""
    path = Key[pd.DataFrame]()
    """Only with `choose`."""
    risks = Key[Dataset]()
    """The input's rows, each with its risk. They are confidential."""
