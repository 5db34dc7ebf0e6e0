"""Options of `fit` and `search` that were set, but that the way in which the step went gave no part."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hugetab.notices import Notice
from hugetab.steps import notices

if TYPE_CHECKING:
    from hugetab.fitting.options import EngineOptions
    from hugetab.fitting.result import Fit


def unused_options(options: EngineOptions, fit: Fit) -> Iterator[Notice]:
    """A notice, and no refusal: which engine serves may be known only once the table is."""
    given = options.model_dump()
    is_sampled = fit.engine == "sampled" or "sampled" in str(fit.summary.get("plan", ""))
    needs = {
        ("zeros", "likelihood"): (is_sampled, "engine: sampled"),
        ("starts",): (fit.fitted.domain.has_latent, "a latent variable"),
        ("alpha",): (given.get("criterion") == "test", "criterion: test"),
        ("iterations", "chains"): (given.get("method") == "stochastic", "method: stochastic"),
    }
    changed = options.model_dump(exclude_defaults=True)
    for keys, (has_part, need) in needs.items():
        yield from (notices.option_unused(key, need) for key in keys if key in changed and not has_part)
