"""The survey's design, from the analysis's settings and what was counted of the rows."""

from collections.abc import Mapping

import numpy as np

from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.options import InputOptions
from hugetab.reading import notices
from hugetab.tables.table import Survey

PLAUSIBLE_SPREAD = 0.6, 2.0  # under the right scale, Σ scale × (replicate ÷ weight − 1)² is about 1 for a record


def _replicate_scale(given: InputOptions) -> float | tuple[float, ...]:
    """As in R's survey package."""
    count, scale = len(given.replicates), given.replicate_scale
    if isinstance(scale, list):
        if len(scale) != count:
            raise InputError(f"input.replicate_scale lists {len(scale)} scales for {count} replicates. Give one each.")
        return tuple(scale)
    scales = {
        "sdr": 4 / count,
        "jk1": (count - 1) / count,
        "brr": 1 / count,
        "fay": 1 / count / (1 - (given.fay_rho or 0)) ** 2,
        "bootstrap": 1 / max(count - 1, 1),
    }
    return scale or scales[given.replicate_type or "sdr"]


def _fractions(column: str, tally: Mapping[str, float], strata: Array, sampled: Array) -> tuple[float, ...]:
    """Of each stratum. The column holds population sizes, unless none of its values exceeds 1."""
    stated: dict[str, float] = {}
    for _, stratum, value in (key.split("\0") for key in tally if key.startswith("fpc\0")):
        if stated.setdefault(stratum, float(value)) != float(value):
            raise InputError(f"input.fpc: {column} has several values in stratum {stratum!r}. Give each stratum one.")
    sizes = np.array([stated[stratum] for stratum in strata])
    fractions = sizes if sizes.max() <= 1 else sampled / np.maximum(sizes, 1e-300)
    if (fractions > 1 + 1e-9).any():
        k = int(np.argmax(fractions))
        raise InputError(
            f"input.fpc: {column} gives a population of {sizes[k]:g} for the {sampled[k]:g} units sampled in stratum "
            f"{str(strata[k])!r}. It must hold population sizes throughout, or sampling fractions."
        )
    return tuple(np.minimum(fractions, 1.0).tolist())


def survey_of(
    given: InputOptions, sizes: Mapping[str, float], tally: Mapping[str, float], unit: float, doubts: list[Notice]
) -> Survey:
    """`sizes` holds the records of each stratum and PSU, and `unit` is the mean weight."""
    if given.replicates:
        if flags := [name for name in given.replicates if tally[f"flag\0{name}"] == tally["replicate_batches"]]:
            doubts.append(notices.replicates_like_flags(flags))
        spread = 4 * tally["replicate_squares"] / tally["replicate_records"]
        if not (given.replicate_type or given.replicate_scale or PLAUSIBLE_SPREAD[0] < spread < PLAUSIBLE_SPREAD[1]):
            doubts.append(notices.replicate_scale_assumed(spread**0.5))
        return Survey(len(given.replicates), _replicate_scale(given), df=given.design_df, unit=unit)
    if not sizes:
        return Survey(df=given.design_df, unit=unit, sampled=tally["units"])
    labels = sorted(sizes)
    names, strata, psus = np.unique([x.partition("\0")[0] for x in labels], return_inverse=True, return_counts=True)
    records = tuple(sizes[label] for label in labels)
    fractions = _fractions(given.fpc, tally, names, psus if given.psu else np.array(records)) if given.fpc else ()
    if not given.psu:
        return Survey(sizes=records, fractions=fractions, df=given.design_df, unit=unit)
    if len(strata) == len(names):
        raise InputError(f"Every stratum has one PSU in {given.psu}, so variances cannot be had. Check input.psu.")
    if (is_lonely := (psus == 1) & (np.array(fractions or 0) < 1)).any():
        doubts.append(notices.lonely_psus(names[is_lonely].tolist()))
    return Survey(strata=tuple(strata.tolist()), fractions=fractions, df=given.design_df, unit=unit)
