"""What the steps that fit to known margins return."""

from dataclasses import dataclass

import pandas as pd

from hugetab.results import Key, Result
from hugetab.tables.dataset import Dataset


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Calibration(Result):
    """Weights that meet known margins. Its `table` has those weights."""

    kind = "calibrate"
    met = Key[bool]()
    """True only if every control is."""
    controls = Key[int]()
    controls_missed = Key[int]()
    largest_miss = Key[float]()
    margins = Key[pd.DataFrame]()
    """Each control's `target`, and its total `before` and `after`."""
    method = Key[str]()
    effective_size_before = Key[float]()
    """Kish's, (Σ w)² / Σ w², over records."""
    effective_size_after = Key[float]()
    spread = Key[pd.DataFrame]()
    """Of the weights before and after, and of the factors between them."""
    weights = Key[Dataset]()
    """The input's rows, in order, with `calibrated_weight`."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Population(Result):
    """Whole persons or households for each area."""

    kind = "populate"
    met = Key[bool]()
    """True only if every control is."""
    controls = Key[int]()
    controls_missed = Key[int]()
    largest_miss = Key[float]()
    margins = Key[pd.DataFrame]()
    """Each control's `target`; its total `before`, if every area were like the sample; and its total `after`."""
    areas = Key[int]()
    rows = Key[int]()
    households = Key[int]()
    """Only if the input has `household`."""
    total_miss = Key[float]()
    """The sum of the absolute misses of the exact controls."""
    population = Key[Dataset]()
    """A row for each unit, with its areas and the columns of the record that it copies."""
