"""What a fit returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hugetab.errors import InputError
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.problem import CLOSED_FORM, Problem
from hugetab.kernels import Array
from hugetab.models.curvature import has_room
from hugetab.models.standard_errors import Covariance, Errors
from hugetab.results import Key, Result
from hugetab.tables.domain import Variable
from hugetab.tables.rows import RowSource
from hugetab.tables.table import Table

if TYPE_CHECKING:
    import sparse

POOLED_COEFFICIENTS = 500  # up to which a pooled fit keeps their covariance: each copy sends its own


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """A fitted log-linear model. docs/results.md defines each attribute."""

    kind = "fit"
    fitted: Fitted
    stored_errors: Errors | None = None  # unless they follow from `fitted`
    pooled_covariance: Array | None = None  # of the listed coefficients, by Rubin's rules
    reading: RowSource | None = None  # the rules by which its input was read, and by which new rows will be

    model = Key[list[list[str]]]()
    """The generators."""
    edges = Key[list[list[str]]]()
    model_class = Key[str]()
    engine = Key[str]()
    algorithm = Key[str]()
    engine_reason = Key[str]()
    converged = Key[bool]()
    iterations = Key[int]()
    mle_exists = Key[bool | None]()
    """False on the boundary; None if that is unknown, or with a prior."""
    total = Key[float]()
    loglik = Key[float]()
    """Σ n log p."""
    deviance = Key[float | None]()
    pearson = Key[float | None]()
    df = Key[int | None]()
    df_nominal = Key[int]()
    p_value = Key[float | None]()
    expected_deviance = Key[float]()
    """Under a true model. Only if `p_value` allows for a design or a sparse table, and so is not χ² on `df`."""
    parameters = Key[int]()
    """The nominal count, without the intercept."""
    free_parameters = Key[float]()
    """Without those that unused levels and structural zeros remove, or under `smooth` the effective number. AIC and BIC
    charge these."""
    aic = Key[float]()
    bic = Key[float]()
    coding = Key[str]()
    coefficients = Key[pd.DataFrame]()
    dependences = Key[pd.DataFrame]()
    independences = Key[pd.DataFrame]()
    residuals = Key[pd.DataFrame]()
    zero_cells = Key[pd.DataFrame]()
    """Only on the boundary."""
    definitions = Key[pd.DataFrame]()
    """Only if some pair of neighbours is tied by definition."""
    empty_blocks = Key[pd.DataFrame]()
    """Only if some large block of a two-way margin is empty."""

    # Of a smoothed fit
    smoothing = Key[pd.DataFrame]()
    error_draws = Key[int]()
    """Only if the model is too large for a covariance."""

    # Of a conditional model
    given = Key[list[str]]()
    logistic = Key[pd.DataFrame]()

    # Of the sampled and pseudo-likelihood engines
    loglik_se = Key[float]()
    sampled_zeros = Key[int]()
    sampling_deviance = Key[float]()
    pseudo_loglik = Key[float]()

    # Of a survey
    design_effect = Key[float]()
    effective_total = Key[float]()
    design_df = Key[float]()
    population = Key[float | None]()
    """The sum of the weights as given."""

    # With gaps or latent variables
    no_answer = Key[float]()
    identified = Key[bool]()
    starts = Key[int]()
    starts_at_best = Key[int]()
    classes = Key[pd.DataFrame]()
    profiles = Key[pd.DataFrame]()
    membership = Key[pd.DataFrame]()
    local_dependence = Key[pd.DataFrame]()

    # Pooled over imputed copies
    copies = Key[int]()
    loglik_copies = Key[float]()

    @cached_property
    def errors(self) -> Errors | None:
        if self.stored_errors or self.algorithm != CLOSED_FORM or "design_effect" in self.summary:
            return self.stored_errors
        return self.fitted.closed_form_covariance()

    @property
    def nodes(self) -> tuple[Variable, ...]:
        return self.fitted.domain.variables

    @property
    def covariance(self) -> pd.DataFrame:
        """Its rows and columns are the terms of `coefficients`, and are empty for a term with no standard error."""
        terms, has_error = self.coefficients["term"], self.coefficients["se"].notna().to_numpy()
        matrix = self.pooled_covariance
        if "copies" in self.summary and matrix is None:
            raise InputError(
                f"This pooled fit has no covariance, which is kept for up to {POOLED_COEFFICIENTS:,} coefficients. "
                "Fit the model again, or a smaller one."
            )
        if matrix is None:
            if not (len(terms) and has_room(len(terms)) and isinstance(self.errors, Covariance)):
                raise InputError("This fit is too large to have a covariance matrix. Fit a smaller model.")
            rows = self.fitted.listed_rows
            matrix = rows @ (rows @ self.errors.matrix).T
        return pd.DataFrame(np.where(np.outer(has_error, has_error), matrix, np.nan), index=terms, columns=terms)

    def data(self, task: str) -> Table:
        """The table over the model's variables."""
        if self.table is None:
            raise InputError(f"{task} needs the fit's data. Load the fit with hugetab.load(folder, table=...).")
        return self.table.project(self.table.domain.scope(self.fitted.domain.names))

    def problem(self, task: str) -> Problem:
        return Problem(
            self.data(task),
            self.fitted.model,
            self.fitted.options,
            self.fitted.known,
            largest_tree=self.fitted.largest_tree,
        )

    def independent(self, a: str | Sequence[str], b: str | Sequence[str], given: str | Sequence[str] = ()) -> bool:
        """Whether the model implies that a and b are independent given the others named."""
        fitted = self.fitted
        first, second, rest = (fitted.domain.scope([x] if isinstance(x, str) else x) for x in (a, b, given))
        if len({*first, *second, *rest}) < len(first + second + rest) or not (first and second):
            raise InputError("Name at least one variable on each side, and none twice.")
        return fitted.model.add(factor.scope for factor in fitted.known + fitted.zeros).separates(first, second, rest)

    def margin(self, variables: str | Sequence[str]) -> "sparse.COO":
        """The fitted counts over some variables as a `sparse.COO`, with axes in the order given."""
        import sparse

        order = [self.fitted.domain.index(name) for name in ([variables] if isinstance(variables, str) else variables)]
        scope = tuple(sorted(set(order)))
        beliefs = self.fitted.beliefs("an exact margin", "Use `estimate`.", [scope])
        counts = beliefs.margin(scope) * math.exp(beliefs.log_total)
        return sparse.COO.from_numpy(np.transpose(counts, [scope.index(v) for v in order]))


def findings_of(fit: Fit) -> pd.DataFrame:
    """The dependences. A pair that is tied by definition counts only for what the rest of its table shows."""
    edges, ties = fit.dependences, fit.frames.get("definitions")
    if ties is None:
        return edges
    # Earlier releases stored only the tie's share.
    rest = ties["rest"] if "rest" in ties else np.where(ties["share"] > 0.5, 0.0, np.inf)
    most = edges.merge(ties.assign(rest=rest), "left", ["from", "to"])["rest"].fillna(np.inf).to_numpy()
    kept = edges.assign(strength=np.minimum(edges["strength"], most))[most > 0]
    return kept.sort_values("strength", ascending=False, kind="stable", key=lambda x: x.round(12))
