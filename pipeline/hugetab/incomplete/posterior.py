"""Posterior simulation: the draws, their summaries, and whether to trust them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hugetab.cluster import tasks
from hugetab.errors import InputError, some
from hugetab.fitting import coefficients
from hugetab.fitting.curvature import require_room
from hugetab.fitting.result import Fit, Fitted
from hugetab.incomplete.chains import Plan, is_conjugate, run_chain
from hugetab.incomplete.fit import without_blanks
from hugetab.kernels import Array
from hugetab.models import formula
from hugetab.models.beliefs import calibrate, require_exact
from hugetab.models.coding import Coding
from hugetab.models.factor import ratio
from hugetab.options import PosteriorOptions
from hugetab.results import Result, grid
from hugetab.tables.cells import Cells
from hugetab.tables.sampling import generator

MOST_VALUES = 1 << 27
WORST_RHAT, FEWEST_EFFECTIVE = 1.05, 100
IMPUTATION_BURN_IN = 100


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Posterior(Result):
    """`samples` maps `coefficients` and `probabilities` to arrays of chains x draws x the rows of those frames."""

    fit: Fit
    betas: Array  # chains x draws x the design's coefficients
    samples: Mapping[str, Array]


def _covariance_root(fit: Fit) -> Array:
    if fit.covariance is None:
        raise InputError(
            "This fit is too large to have a covariance, which the method needs. Use method: augmentation."
        )
    values, vectors = np.linalg.eigh(fit.covariance.matrix)
    kept = (values > 1e-14 * values.max()) & (values < 1e4)
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return (vectors[:, kept] * np.sqrt(values[kept])) @ vectors[:, kept].T  # symmetric, so unique


def _default_prior(fit: Fit, warnings: list[str]) -> float:
    """A flat prior on the coefficients can be improper when a margin may be empty; then flatten a little."""
    fitted, options = fit.fitted, fit.fitted.options
    if options.flatten or options.ridge:
        return options.flatten
    beliefs = calibrate(fitted.tree, fitted.factors)
    margins = [fitted.total * beliefs.margin(scope) for scope in fitted.model.generators]
    if fitted.domain.complete or min(n[n > 0].min() for n in margins) >= 5:
        return 0.0
    flatten = min(0.5 * max(np.count_nonzero(n) for n in margins), max(0.01 * fitted.total, 1.0))
    warnings.append(
        f"Some margins are small, so the chains use flatten: {flatten:g} to keep the posterior proper. "
        "Set a prior in the fit to choose."
    )
    return float(flatten)


def _fractional(cells: Cells) -> int:
    return int(np.count_nonzero(cells.counts % 1))


def _draw(fit: Fit, options: PosteriorOptions, warnings: list[str]) -> tuple[Array, float | None]:
    fitted, seed = fit.fitted, options.seed or 0
    if "copies" in fit.summary:
        raise InputError("A pooled fit has no posterior of its own. Use the fit to the data with its gaps.")
    size = fitted.model.parameters(fitted.domain.shape) + 1
    if size * options.chains * options.draws > MOST_VALUES:
        raise InputError(
            f"{options.chains * options.draws:,} draws of {size:,} parameters are past the limit of "
            f"{MOST_VALUES:,} values. Lower `draws`."
        )
    if options.method == "normal":
        centre = fitted.design.beta(fitted.effects)
        return centre + generator(seed).normal(size=(options.chains, options.draws, len(centre))) @ _covariance_root(
            fit
        ), None
    require_exact(fitted.tree, f"method {options.method}", "Use method: normal.")
    table = without_blanks(fit.data("A posterior"))
    if table.survey or table.reduce(_fractional) or any(nugget.count % 1 for nugget in fitted.options.nuggets):
        raise InputError(
            "A Markov chain needs whole counts and nuggets, and would ignore a survey's design. Use method: normal."
        )
    if not is_conjugate(fitted):
        require_room(size, f"Method {options.method}")
    walk = options.method == "random-walk"
    thin = options.thin or (min(size, 25) if walk else 1)
    root = _covariance_root(fit) if walk else None
    plan = Plan(fitted, options.method, options.draws, options.burn_in, thin, _default_prior(fit, warnings), seed, root)
    betas, accepted = zip(*table.each(partial(run_chain, plan), range(options.chains)), strict=True)
    return np.array(betas), float(np.mean(accepted))


def with_beta(fitted: Fitted, beta: Array) -> Fitted:
    return replace(fitted, effects=fitted.design.factors(beta))


def parameter_draws(source: Fit | Posterior, count: int, seed: int, warnings: list[str]) -> list[Fitted]:
    """Nearly independent draws: spread over a posterior's chains, or else each from a short chain of its own."""
    if isinstance(source, Posterior):
        betas = source.betas.reshape(-1, source.betas.shape[-1])
        if count > len(betas):
            raise InputError(f"{count} copies need as many posterior draws, and there are {len(betas)}. Raise `draws`.")
        return [with_beta(source.fit.fitted, betas[k]) for k in (np.arange(1, count + 1) * len(betas)) // count - 1]
    table = source.table
    by_chain = (
        table is not None and not table.survey and not table.reduce(_fractional) and source.engine in ("exact", "irwls")
    )
    by_chain &= not any(nugget.count % 1 for nugget in source.fitted.options.nuggets)
    method = "augmentation" if by_chain else "normal"
    options = PosteriorOptions(method=method, chains=count, draws=4, burn_in=IMPUTATION_BURN_IN, seed=seed)
    return [with_beta(source.fitted, chain[-1]) for chain in _draw(source, options, warnings)[0]]


def _probability_draws(fitted: Fitted, queries: list[tuple[tuple[int, ...], tuple[int, ...]]], betas: Array) -> Array:
    scopes = [tuple(sorted(asked + given)) for asked, given in queries]
    tree, design, rows = fitted.beliefs("posterior probabilities", "Use `estimate`.", scopes).tree, fitted.design, []
    for beta in betas:
        beliefs, row = calibrate(tree, design.factors(beta) + fitted.known + fitted.zeros), []
        for (asked, given), scope in zip(queries, scopes, strict=True):
            joint = beliefs.margin(scope).transpose([scope.index(v) for v in given + asked])
            totals = joint.sum(axis=tuple(range(len(given), joint.ndim)), keepdims=True)
            row.append(np.where(totals > 0, ratio(joint, totals), np.nan).ravel())
        rows.append(np.concatenate(row))
    return np.array(rows)


def _summarise(draws: Array, names: Array) -> pd.DataFrame:
    from arviz_stats.base import array_stats

    flat = draws.reshape(-1, draws.shape[-1])
    lower, upper = np.quantile(flat, [0.025, 0.975], axis=0)
    mean, sd = flat.mean(axis=0), flat.std(axis=0, ddof=1)
    rhat, ess, varying = np.full(len(sd), np.nan), np.full(len(sd), np.nan), sd > 1e-12
    if varying.any():
        series = np.moveaxis(draws[..., varying], -1, 0)
        # R-hat compares chains, so a single one stands in as its two halves.
        halves = series[..., : series.shape[2] // 2 * 2].reshape(len(series), 2, -1) if len(draws) == 1 else series
        rhat[varying], ess[varying] = array_stats.rhat(halves), array_stats.ess(series, method="bulk")
    return coefficients.frame(names, mean, sd).assign(lower=lower, upper=upper, rhat=rhat, ess=ess)


def posterior(fit: Fit, options: PosteriorOptions) -> Posterior:
    fitted, domain, warnings = fit.fitted, fit.fitted.domain, list[str]()
    queries = [formula.parse_query(text, domain.names) for text in options.of]
    if queries:
        fitted.beliefs("posterior probabilities", "Use `estimate`.", [tuple(sorted(a + g)) for a, g in queries])
    if not len(fit.coefficients):
        raise InputError("The model has too many coefficients to draw. Fit a smaller one.")
    betas, accepted = _draw(fit, options, warnings)
    design = fitted.design
    coding = Coding(fitted.options.coding, domain.shape, fitted.model, design.basis)
    rows = coding.matrix(design)[np.flatnonzero(coding.listed)]
    values = (betas.reshape(-1, design.size) @ rows.T).reshape(*betas.shape[:2], -1)
    samples = {"coefficients": np.where(fit.coefficients["estimate"].notna().to_numpy(), values, np.nan)}
    frames = {"coefficients": _summarise(samples["coefficients"], fit.coefficients["term"].to_numpy())}
    if queries:
        samples["probabilities"] = np.array(
            tasks.run(partial(_probability_draws, fitted, queries, chain) for chain in betas)
        )
        names = [
            " | ".join(
                filter(
                    None,
                    (
                        domain.describe(asked, cell[len(given) :])[1:-1],
                        domain.describe(given, cell[: len(given)])[1:-1],
                    ),
                )
            )
            for asked, given in queries
            for cell in grid(tuple(domain.shape[v] for v in given + asked)).T
        ]
        found = _summarise(samples["probabilities"], np.array(names, object))
        frames["probabilities"] = found.drop(columns=["z", "p_value"]).rename(columns={"estimate": "probability"})
    every = pd.concat(frames.values())
    rhat, ess = every["rhat"].max(), every["ess"].min()
    if rhat > WORST_RHAT or ess < FEWEST_EFFECTIVE:
        poor = every["term"][(every["rhat"] > WORST_RHAT) | (every["ess"] < FEWEST_EFFECTIVE)]
        warnings.append(
            f"The chains mixed poorly (R-hat up to {rhat:.2f}, effective sample size down to {ess:.0f}) "
            f"for {some(poor, 3)}. "
            "Raise `draws` or `thin`, or give the fit a prior."
        )
    if accepted is not None and accepted < 0.1:
        warnings.append(
            f"Only {accepted:.0%} of the proposals were accepted. Raise `burn_in`, or give the fit a prior."
        )
    if fit.mle_exists is False:
        warnings.append(
            "The fit is on the boundary, and the draws keep its zeros. "
            "Set `flatten` or `ridge` in the fit to free them."
        )
    summary: dict[str, object] = {"method": options.method, "chains": options.chains, "draws": options.draws}
    summary |= {"acceptance_rate": accepted, "rhat": rhat, "ess": ess}
    return Posterior(
        kind="posterior",
        summary=summary,
        frames=frames,
        warnings=tuple(warnings),
        fit=fit,
        betas=betas,
        samples=samples,
    )
