"""Posterior simulation: the draws, their summaries, and whether to trust them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hugetab.bayes import notices
from hugetab.bayes.chains import Plan, is_conjugate, run_chain
from hugetab.bayes.options import PosteriorOptions
from hugetab.bayes.result import Posterior
from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting.fit import smoothed_draw
from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference import coefficients
from hugetab.fitting.result import Fit
from hugetab.kernels import Array
from hugetab.models.curvature import require_room
from hugetab.models.factor import ratio
from hugetab.models.formula import Query
from hugetab.models.junction.beliefs import calibrate, require_exact
from hugetab.models.standard_errors import Covariance
from hugetab.notices import Notice
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Domain
from hugetab.tables.frames import grid
from hugetab.tables.gaps import without_blanks
from hugetab.tables.sampling import generator

MOST_VALUES = 1 << 27
WORST_RHAT, FEWEST_EFFECTIVE = 1.05, 100
IMPUTATION_BURN_IN = 100


def _covariance_root(fit: Fit) -> Array:
    if not isinstance(fit.errors, Covariance):
        raise InputError(
            "This fit is too large to have a covariance, which the method needs. Use method: augmentation."
        )
    return fit.errors.root()


def _default_prior(fit: Fit, doubts: list[Notice]) -> float:
    """A flat prior on the coefficients can be improper when a margin may be empty; then flatten a little."""
    fitted, options = fit.fitted, fit.fitted.options
    if options.flatten or options.ridge:
        return options.flatten
    beliefs = calibrate(fitted.tree, fitted.factors)
    margins = [fitted.total * beliefs.margin(scope) for scope in fitted.model.generators]
    if fitted.domain.complete or min(n[n > 0].min() for n in margins) >= 5:
        return 0.0
    flatten = min(0.5 * max(np.count_nonzero(n) for n in margins), max(0.01 * fitted.total, 1.0))
    doubts.append(notices.default_prior(flatten))
    return float(flatten)


def _fractional(cells: Cells) -> int:
    return int(np.count_nonzero(cells.counts % 1))


def _draw(fit: Fit, options: PosteriorOptions, doubts: list[Notice]) -> tuple[Array, float | None]:
    fitted, seed = fit.fitted, options.seed or 0
    if fit.kind == "update":
        raise InputError("An updated fit has no data, so its parameters cannot be drawn. Use its estimates.")
    if "copies" in fit.summary:
        raise InputError("A pooled fit has no posterior of its own. Use the fit to the data with its gaps.")
    if fitted.strengths and (options.method != "normal" or not isinstance(fit.errors, Covariance)):
        raise InputError(
            "Under smooth, `posterior` has only method: normal, for a model small enough to have a covariance. "
            "The fit's own errors, and those of `estimate`, already allow for the prior."
        )
    size = fit.parameters + 1
    if size * options.chains * options.draws > MOST_VALUES:
        raise InputError(
            f"{options.chains * options.draws:,} draws of {size:,} parameters are past the limit of "
            f"{MOST_VALUES:,} values. Lower `draws`."
        )
    is_identified = fit.summary.get("identified") is not False
    if not is_identified and options.method != "augmentation":
        raise InputError(
            "The fit is not identified, so normal draws would make certain what the data cannot tell. "
            "Drop the terms that it leaves empty, or set `ridge` in the fit."
        )
    if not is_identified:
        doubts.append(notices.drawn_unidentified())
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
    plan = Plan(fitted, options.method, options.draws, options.burn_in, thin, _default_prior(fit, doubts), seed, root)
    betas, accepted = zip(*table.each(partial(run_chain, plan), range(options.chains)), strict=True)
    return np.array(betas), float(np.mean(accepted))


def parameter_draws(source: Fit | Posterior, count: int, seed: int, doubts: list[Notice]) -> list[Fitted]:
    """Nearly independent draws: spread over a posterior's chains, or else each from a short chain of its own."""
    if isinstance(source, Posterior):
        betas = source.betas.reshape(-1, source.betas.shape[-1])
        if count > len(betas):
            raise InputError(f"{count} copies need as many posterior draws, and there are {len(betas)}. Raise `draws`.")
        return [source.fit.fitted.with_beta(betas[k]) for k in (np.arange(1, count + 1) * len(betas)) // count - 1]
    if source.fitted.strengths and "copies" not in source.summary:
        draw = partial(smoothed_draw, source.fitted, seed)
        return source.data("A draw of a smoothed fit's parameters").each(draw, range(count))
    table = source.table
    by_chain = (
        table is not None and not table.survey and not table.reduce(_fractional) and source.engine in ("exact", "irwls")
    )
    by_chain &= not any(nugget.count % 1 for nugget in source.fitted.options.nuggets)
    method = "augmentation" if by_chain else "normal"
    options = PosteriorOptions(method=method, chains=count, draws=4, burn_in=IMPUTATION_BURN_IN, seed=seed)
    return [source.fitted.with_beta(chain[-1]) for chain in _draw(source, options, doubts)[0]]


def _probability_draws(fitted: Fitted, queries: Sequence[Query], betas: Array) -> Array:
    scopes = [query.scope for query in queries]
    tree, design, rows = (
        fitted.beliefs("posterior probabilities", "Use `estimate` on the fit itself.", scopes).tree,
        fitted.design,
        [],
    )
    for beta in betas:
        beliefs, row = calibrate(tree, design.factors(beta) + fitted.known + fitted.zeros), []
        for (asked, given), scope in zip(queries, scopes, strict=True):
            joint = beliefs.margin(scope).transpose([scope.index(v) for v in given + asked])
            totals = joint.sum(axis=tuple(range(len(given), joint.ndim)), keepdims=True)
            row.append(np.where(totals > 0, ratio(joint, totals), np.nan).ravel())
        rows.append(np.concatenate(row))
    return np.array(rows)


def margin_draws(posterior: Posterior, query: Query) -> Array:
    """Draws x the cells of the query's variables, those that are given first."""
    joint = [Query(query.given + query.asked, ())]
    return np.vstack(
        tasks.run(partial(_probability_draws, posterior.fit.fitted, joint, chain) for chain in posterior.betas)
    )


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


def posterior(fit: Fit, options: PosteriorOptions, queries: Sequence[Query]) -> Posterior:
    fitted, doubts = fit.fitted, list[Notice]()
    betas, accepted = _draw(fit, options, doubts)
    values = (betas.reshape(-1, betas.shape[-1]) @ fitted.listed_rows.T).reshape(*betas.shape[:2], -1)
    samples = {"coefficients": np.where(fit.coefficients["estimate"].notna().to_numpy(), values, np.nan)}
    frames = {"coefficients": _summarise(samples["coefficients"], fit.coefficients["term"].to_numpy())}
    if queries:
        by_chain = tasks.run(partial(_probability_draws, fitted, queries, chain) for chain in betas)
        samples["probabilities"] = np.array(by_chain)
        names = np.array([name for query in queries for name in _cell_names(fitted.domain, query)], object)
        probabilities = _summarise(samples["probabilities"], names).drop(columns=["z", "p_value"])
        frames["probabilities"] = probabilities.rename(columns={"estimate": "probability"})
    every = pd.concat(frames.values())
    rhat, ess = every["rhat"].max(), every["ess"].min()
    if len(poor := every["term"][(every["rhat"] > WORST_RHAT) | (every["ess"] < FEWEST_EFFECTIVE)]):
        doubts.append(notices.poor_mixing(rhat, ess, len(poor), poor.head(3).tolist()))
    if accepted is not None and accepted < 0.1:
        doubts.append(notices.few_accepted(accepted))
    if fit.mle_exists is False:
        doubts.append(notices.draws_keep_zeros())
    summary: dict[str, object] = {"method": options.method, "chains": options.chains, "draws": options.draws}
    summary |= {"acceptance_rate": accepted, "rhat": rhat, "ess": ess}
    return Posterior(summary=summary, frames=frames, notices=tuple(doubts), fit=fit, betas=betas, samples=samples)


def _cell_names(domain: Domain, query: Query) -> list[str]:
    """Such as `A=x | B=y`, in the order of `_probability_draws`."""
    asked, given = query
    names = []
    for cell in grid(tuple(domain.shape[v] for v in given + asked)).T:
        outcome, condition = domain.describe(asked, cell[len(given) :]), domain.describe(given, cell[: len(given)])
        names.append(f"{outcome[1:-1]} | {condition[1:-1]}" if given else outcome[1:-1])
    return names


def any_draw(posterior: Posterior, seed: int) -> Fitted:
    betas = posterior.betas.reshape(-1, posterior.betas.shape[-1])
    return posterior.fit.fitted.with_beta(generator(seed).choice(betas))
