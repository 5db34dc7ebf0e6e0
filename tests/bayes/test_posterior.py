import warnings

import numpy as np
import pytest
from scipy import special

import hugetab
from helpers import from_counts, published, said, terms
from hugetab import InputError


@pytest.fixture(scope="module")
def crime():
    return hugetab.fit(published("crime", missing="model"), "V1*V2", coding="sum")


@pytest.mark.parametrize("method", ["normal", "augmentation", "random-walk"])
def test_the_vignettes_change_in_victimisation(crime, method):
    found = hugetab.posterior(crime, method=method, of="V1 + V2", draws=1000, chains=2)
    change = found.samples["probabilities"][..., 1] - found.samples["probabilities"][..., 2]
    assert (change.mean(), change.std()) == pytest.approx((-0.038, 0.020), abs=0.003)
    assert (terms(found)["V1[no]:V2[no]"], terms(found, "se")["V1[no]:V2[no]"]) == pytest.approx(
        (0.319, 0.0628), abs=0.009
    )
    assert found.rhat < 1.05
    assert not found.warnings
    assert method != "random-walk" or 0.15 < found.acceptance_rate < 0.4


def test_the_metropolis_hastings_step_has_the_exact_posterior():
    """With a ridge too slight to matter, the log odds ratio is a contrast of log-gamma variables."""
    counts = np.array([[3, 9], [14, 4]])
    found = hugetab.posterior(hugetab.fit(from_counts(counts), "A*B", ridge=1e-6), draws=2500, chains=2)
    assert terms(found)["A[1]:B[1]"] == pytest.approx((special.digamma(counts) * [[1, -1], [-1, 1]]).sum(), abs=0.07)
    assert terms(found, "se")["A[1]:B[1]"] == pytest.approx(np.sqrt(special.polygamma(1, counts).sum()), rel=0.06)
    assert 0.6 < found.acceptance_rate < 0.95


def test_poor_mixing_and_weights_are_flagged(crime):
    assert said(hugetab.posterior(crime, method="random-walk", draws=30, thin=1, burn_in=0), "mixed poorly")
    with pytest.raises(InputError, match="method: normal"):
        hugetab.posterior(hugetab.fit(from_counts([[1.5, 2], [3, 4]]), "A*B"))


def test_arviz_opens_the_draws(crime, tmp_path):
    found = hugetab.posterior(crime, of="V1", draws=50, chains=3, burn_in=10)
    hugetab.save(found, tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    posterior = arviz.from_netcdf(tmp_path / "draws.nc").posterior
    assert posterior["coefficients"].sel(term="V1[no]").shape == (3, 50)
    assert float(posterior["probabilities"].sel(cell="V1=no").mean()) == pytest.approx(
        found.probabilities["probability"][0]
    )
