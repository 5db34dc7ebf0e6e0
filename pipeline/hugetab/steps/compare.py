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


def finding(result: Comparison) -> str:
    sentences = []
    for test in result.tests:
        (small, large), p = test["fits"], test["p_value"]
        change = f"change {brief(test['change'])} on {brief(test['df'])} df"
        if p is None:
            sentences.append(f"{large} cannot be tested against {small} ({change}).")
        else:
            verdict = "fits" if p < 0.05 else "does not fit"
            sentences.append(f"{large} {verdict} clearly better than {small} ({change}, {p_value(p)}).")
    return " ".join(sentences)


STEP: Step[CompareOptions, Comparison] = Step(
    kind="compare",
    options=CompareOptions,
    run=run,
    result="hugetab.queries.results:Comparison",
    finding=finding,
    allows_suppressed=True,
    arguments=arguments,
    not_in_python=["name", "seed"],
    sources=lambda options: Sources(options.fits),
)
