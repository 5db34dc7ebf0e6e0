"""Test nested fits against one another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from pydantic import Field

from hugetab.errors import InputError
from hugetab.options import Labels, StepOptions
from hugetab.steps.given import Given
from hugetab.steps.step import Sources, Step
from hugetab.wording import brief, p_value

if TYPE_CHECKING:
    from hugetab.fitting.result import Fit
    from hugetab.queries.results import Comparison


class CompareOptions(StepOptions):
    fits: Labels = Field(min_length=2, description="Nested fits, smallest first.")


def arguments(fits: Fit | Sequence[Fit] | Mapping[str, Fit], *more: Fit | Sequence[Fit] | Mapping[str, Fit]) -> Given:
    """Test each of some nested fits against the next, by the likelihood ratio.

    Parameters
    ----------
    fits, *more
        Fits to one table, smallest first. A mapping names them; the others are named by their place, as ``fit 2``.

    Returns
    -------
    Comparison
        The tests, and the analysis of deviance.

    References
    ----------
    Gauraha (2016), Graphical log-linear models: fundamental concepts and applications.
    Rao and Scott (1984) for surveys, and Chan and Meng (2022) for imputed copies.

    Examples
    --------
    {dayton}
    >>> (test,) = hugetab.compare(hugetab.fit(table, "."), hugetab.fit(table, ".^2")).tests
    >>> round(test["change"], 1), test["df"]
    (1285.6, 3)
    """
    named: dict[str, Fit] = {}
    for group in (fits, *more):
        if not isinstance(group, Mapping):
            listed = group if isinstance(group, Sequence) else [group]
            group = {f"fit {place}": fit for place, fit in enumerate(listed, len(named) + 1)}
        if twice := named.keys() & group.keys():
            raise InputError(f"compare: two fits are named {min(twice)!r}. Give each a name of its own.")
        named |= group
    return Given(earlier=named)


def run(given: Given, options: CompareOptions) -> Comparison:
    from hugetab.queries.compare import compare

    return compare(list(given.fits.values()), options.fits)


def worded_test(df: int | None, expected: float | None, p: float, has_design: bool) -> str:
    """What follows a deviance in a sentence. A corrected p-value does not follow from the df, so its basis is given."""
    if expected is None:
        return f"on {brief(df)} df ({p_value(p)})"
    cause = "under this design" if has_design else "in such a table"
    return f"on {brief(df)} df, where chance {cause} would give about {brief(expected)} (corrected {p_value(p)})"


def finding(result: Comparison) -> str:
    sentences = []
    for test in result.tests:
        (small, large), p, change = test["fits"], test["p_value"], brief(test["change"])
        if p is None:
            sentences.append(f"{large} cannot be tested against {small} (change {change} on {brief(test['df'])} df).")
        else:
            verdict = "fits" if p < 0.05 else "does not fit"
            basis = worded_test(test["df"], test.get("expected_change"), p, "design_effect" in test)
            sentences.append(f"{large} {verdict} clearly better than {small}, with a change of {change} {basis}.")
    return " ".join(sentences)


STEP: Step[CompareOptions, Comparison] = Step(
    kind="compare",
    options=CompareOptions,
    run=run,
    result="hugetab.queries.results:Comparison",
    finding=finding,
    allows_suppressed=True,
    allows_updated=False,
    arguments=arguments,
    not_in_python=["name", "seed"],
    sources=lambda options: Sources(options.fits),
)
