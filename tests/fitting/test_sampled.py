import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import cells, fit_tangled, said, simulated, terms, true_loglik
from hugetab import simulation
from hugetab.fitting.likelihoods import cellwise
from hugetab.fitting.likelihoods.empty_cells import Uniform, draw_sample
from hugetab.models.design import basis_of

BANDED = simulation.banded(13, 3, seed=1)
BAND = [BANDED.domain.named(edge) for edge in BANDED.edges]
TRUTH = pd.Series({
    ":".join(f"{BANDED.domain.names[v]}[{x + 2}]" for v, x in zip(factor.scope, cell, strict=True)): value
    for factor in BANDED.factors
    for cell, value in np.ndenumerate(factor.values[(slice(1, None),) * len(factor.scope)])
})  # fmt: skip


def replicates(count, fit=hugetab.fit, **options):
    tables = (hugetab.tabulate(BANDED.rows(4000, seed)) for seed in range(count))
    return [fit(table, BAND, engine="sampled", seed=seed, **options) for seed, table in enumerate(tables)]


def slope(fits):
    return np.mean([np.polyfit(TRUTH, terms(fit)[TRUTH.index], 1)[0] for fit in fits])


def coverage(fits):
    return np.mean([np.abs(terms(fit)[TRUTH.index] - TRUTH) < 1.96 * terms(fit, "se")[TRUTH.index] for fit in fits])


@pytest.mark.parametrize("proposal", ["uniform", "adapted"])
def test_conditional_estimates_are_unbiased_and_their_intervals_cover(proposal):
    fits = replicates(25, likelihood="conditional", zeros={"proposal": proposal, "ratio": 2})
    assert slope(fits) == pytest.approx(1, abs=0.025)
    assert coverage(fits) == pytest.approx(0.95, abs=0.02)


def test_so_they_do_with_a_chain_of_logits_as_the_proposal():
    fits = replicates(8, fit_tangled, likelihood="conditional", zeros={"ratio": 4})
    assert slope(fits) == pytest.approx(1, abs=0.04)
    assert coverage(fits) == pytest.approx(0.95, abs=0.03)


def test_so_they_do_by_default():
    fits = replicates(20)
    assert slope(fits) == pytest.approx(1, abs=0.025)
    assert coverage(fits) == pytest.approx(0.95, abs=0.02)


def test_the_poisson_approximation_shrinks_and_says_so():
    few, many = (
        replicates(2, likelihood="poisson", zeros={"proposal": "uniform", "ratio": ratio}) for ratio in (1, 20)
    )
    assert slope(few) < 0.6 < 0.8 < slope(many) < 1
    assert said(few[0], "adapted")


def test_the_monte_carlo_errors_are_honest():
    table = hugetab.tabulate(simulated(simulation.census(9), 5000))
    model = (
        "(age + sex + marital + education)^2 + activity*occupation + income*tenure + tenure*household + "
        "income*household"
    )
    best = hugetab.fit(table, model, engine="exact")
    errors, variances, claimed, lost = [], [], [], []
    for seed in range(5):
        fit = fit_tangled(table, model, seed=seed)
        errors.append(fit.loglik - true_loglik(fit))
        variances.append(fit.loglik_se**2)
        claimed.append(fit.sampling_deviance)
        lost.append(2 * (best.loglik - true_loglik(fit)))
    errors = np.array(errors) / np.sqrt(np.mean(variances))  # pooled, as each has only seven degrees of freedom
    assert np.std(errors) > 0.3 and np.abs(errors).max() < 4
    assert np.mean(claimed) == pytest.approx(np.mean(lost), rel=0.4)
    assert np.mean(lost) < best.parameters / 4


def test_uniform_zeros_on_skewed_data_are_flagged():
    table = hugetab.tabulate(simulated(simulation.census(20), 2000))
    fit = hugetab.fit(table, "age*sex + .", zeros={"proposal": "uniform"})
    assert (fit.engine, fit.converged) == ("sampled", False)
    assert said(fit, "Monte Carlo error is large")


@pytest.mark.parametrize("ratio", [0.01, 1, 30])
def test_a_sample_holds_each_cell_once_and_every_count(tiny_chunks, ratio):
    table = hugetab.tabulate(simulation.banded(6).rows(300, 0))
    sample = draw_sample(table, Uniform(basis_of(table.one_way)), [], ratio, cellwise.CONDITIONAL, [0]).cells
    found = cells(sample)
    assert len(found) == sample.occupied
    assert {cell: n for cell, n in found.items() if n} == cells(table)
    assert np.allclose(sample.collect().values[:, 1], np.log(ratio * table.occupied / 3**6))


def test_chunking_changes_nothing(request):
    rows = BANDED.rows(150, 0)
    whole = hugetab.fit(hugetab.tabulate(rows), BAND, engine="sampled", zeros={"ratio": 3})
    request.getfixturevalue("tiny_chunks")
    split = hugetab.fit(hugetab.tabulate(rows.take(np.arange(150)[::-1])), BAND, engine="sampled", zeros={"ratio": 3})
    assert whole.converged
    assert np.allclose(whole.coefficients[["estimate", "se"]], split.coefficients[["estimate", "se"]], atol=1e-3)


def test_draws_that_a_junction_tree_makes_needless_are_not_taken(monkeypatch):
    monkeypatch.setattr("hugetab.fitting.engines.sampled.progress.MANY_DRAWS", 1000)
    table = hugetab.tabulate(simulation.census(6, 4).rows(2000, 0))
    model = "(age + sex + marital)^2 + ."
    fit = hugetab.fit(table, model, engine="sampled")
    assert "exact-is-cheaper" in [notice.code for notice in fit.notices]
    assert (fit.sampled_zeros, fit.loglik) == (0, pytest.approx(hugetab.fit(table, model).loglik))
    assert hugetab.fit(table, model, engine="sampled", zeros={"ratio": 2}).sampled_zeros > 0


@pytest.mark.parametrize("fit", [hugetab.fit, fit_tangled])
def test_past_the_limit_of_a_matrix_the_errors_come_from_solves(fit, monkeypatch):
    """One cell of A and B is empty, and D recodes C, so some coefficients do not exist."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(0, 5, (20_000, 3)), columns=list("ABC")).query("not (A == 1 and B == 2)")
    table, model = hugetab.tabulate(rows.assign(D=rows["C"] % 2)), "(A + B + C)^2 + C*D + A*D"
    best = hugetab.fit(table, model)
    monkeypatch.setattr("hugetab.models.curvature.MOST_PARAMETERS", 10)
    solved = fit(table, model)
    assert solved.converged and solved.error_draws == 128
    assert terms(solved, "se").isna().tolist() == terms(best, "se").isna().tolist()
    assert 10 < terms(best, "se").isna().sum() < len(terms(best)) - 30
    ratios = (terms(solved, "se") / terms(best, "se")).dropna()
    assert ratios.median() == pytest.approx(1, abs=0.1) and ratios.between(0.75, 1.3).all()
    assert ((terms(solved) - terms(best)) / terms(best, "se")).abs().max() < 1
