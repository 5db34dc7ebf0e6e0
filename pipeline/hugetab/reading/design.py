"""The survey's design, from the analysis's settings and what was counted of the rows."""

from collections.abc import Mapping, Sequence

import numpy as np

from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice, notice
from hugetab.options import InputOptions
from hugetab.reading import notices
from hugetab.tables.table import Survey
from hugetab.wording import some

PLAUSIBLE_SPREAD = 0.6, 2.0  # under the right scale, Σ scale × (replicate ÷ weight − 1)² is about 1 for a record
PLAUSIBLE_LEVEL = 2 / 3, 3 / 2  # the replicates' mean total over the weight's
STRAY = 20  # median deviations of the replicates' totals, beyond which one does not belong with the others
LEAST_SHIFT = 0.005  # of the total, which rounding the replicates could explain
MILLION = 10**6  # tallies are whole numbers, so that the order of adding them changes nothing


def replicate_tally(weights: Array, units: Array, replicates: Array) -> dict[str, int]:
    """What `survey_of` needs of some rows to judge their replicates, which are replicates x rows."""
    means = replicates.mean(axis=0)
    sums = {
        "replicated_weight": weights.sum(),
        "replicated_units": units.sum(),
        "replicates_from_weight": np.abs(means - weights).sum(),
        "replicates_from_one": np.abs(means - units).sum(),
        **{f"replicate\0{k}": total for k, total in enumerate(replicates.sum(axis=1))},
    }
    return {key: round(total * MILLION) for key, total in sums.items()}


@notice("serious")
def replicates_stray(columns: Sequence[str]) -> str:
    return (
        f"The total of {some(columns)} is far from that of the other replicate weights, and decides the errors. Check "
        "that each is a whole weight on their scale. If so, one PSU holds most of the weight, and no error is reliable."
    )


def _strays(names: Sequence[str], ratios: Array) -> list[str]:
    """A jackknife moves its totals very unevenly, but by half only if it drops half of the weight."""
    deviations = np.abs(ratios - np.median(ratios))
    limit = max(STRAY * float(np.median(deviations)), 0.5)
    return [name for name, deviation in zip(names, deviations, strict=True) if deviation > limit]


def _check_level(given: InputOptions, tally: Mapping[str, float], doubts: list[Notice]) -> None:
    """Under any scheme, a record's replicates average to about its weight."""
    weight = tally["replicated_weight"] or 1
    ratios = np.array([tally[f"replicate\0{k}"] / weight for k in range(len(given.replicates))])
    spread = float(ratios.std())
    error = spread / len(ratios) ** 0.5  # of their mean, which matters in a domain of few PSUs
    from_one = tally["replicates_from_one"]
    if from_one < min(tally["replicates_from_weight"], tally["replicated_units"]) / 2 and len(ratios) > 1:
        raise InputError(
            f"input.replicates: they average 1, and not {given.weight}, so they seem to be multipliers. Each replicate "
            f"must be a whole weight. Multiply those columns by {given.weight}."
        )
    if not PLAUSIBLE_LEVEL[0] - 3 * error < ratios.mean() < PLAUSIBLE_LEVEL[1] + 3 * error:
        raise InputError(
            f"input.replicates: they add up to {ratios.mean():.3g} times {given.weight or 'the number of records'}. "
            "Each must be a whole weight on the scale of input.weight. Name the weight that they replicate, or rescale."
        )
    if strays := _strays(given.replicates, ratios):
        doubts.append(replicates_stray(strays))
    elif abs(ratios.mean() - 1) > max(spread, 4 * error, LEAST_SHIFT):  # a shift of one spread doubles the variance
        doubts.append(notices.replicates_off_centre(float(ratios.mean())))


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
        else:
            _check_level(given, tally, doubts)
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
