"""Population size from lists, on the hepatitis outbreak in Chao, Tsay, Lin, Shau and Chao (2001)."""

import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import PUBLISHED, published, said

LISTS = "serum + hospital + survey"
NOWHERE = [{"serum": "no", "hospital": "no", "survey": "no"}]


def size(table, model, of=LISTS, **options):
    return hugetab.estimate(hugetab.fit(table, model, **options), of, unseen=True)


@pytest.mark.parametrize("engine", ["exact", "irwls"])
@pytest.mark.parametrize(("model", "people", "se"), [(".", 388.5, 21.5), (".^2", 1313, 520)])
def test_the_published_estimates(model, people, se, engine):
    found = size(published("hepatitis_lists", structural_zeros=NOWHERE), model, engine=engine)
    assert (found.population_size, found.population_size_se) == pytest.approx((people, se), rel=0.005)
    assert 271 < found.population_size_lower < people < found.population_size_upper


def test_two_lists_give_petersens_estimate_in_each_stratum():
    counts = np.array([[[0, 73], [86, 49]], [[0, 10], [30, 5]]])
    table = hugetab.tabulate(counts, ["town", "a", "b"], structural_zeros=[{"a": 0, "b": 0}])
    found = size(table, "town*(a + b)", "a + b | town")
    only_b, only_a, both = counts[:, 0, 1], counts[:, 1, 0], counts[:, 1, 1]
    variances = (only_a + both) * (only_b + both) * only_a * only_b / both**3  # Sekar and Deming (1949)
    assert found.unseen["unseen"].to_numpy() == pytest.approx(only_a * only_b / both, rel=1e-5)
    assert found.unseen["se"].to_numpy() ** 2 == pytest.approx(variances, rel=1e-5)
    assert found.population_size_se**2 == pytest.approx(variances.sum(), rel=1e-5)


def test_what_the_data_cannot_tell_is_left_empty():
    apart = hugetab.tabulate(np.array([[0, 7], [9, 0]]), ["a", "b"], structural_zeros=[{"a": 0, "b": 0}])
    saturated = published("hepatitis_lists", structural_zeros=NOWHERE)
    for found in (size(apart, "a + b", "a + b"), size(saturated, ".^3")):
        assert found.population_size is None and found.unseen["unseen"].isna().all()
        assert said(found, "does not determine")


def test_what_it_does_not_go_with_is_refused():
    rows = pd.read_csv(PUBLISHED / "hepatitis_lists.csv").assign(w=2.0)
    table = published("hepatitis_lists", structural_zeros=NOWHERE)
    for call, words in (
        (lambda: size(published("hepatitis_lists"), "."), "Declare it"),
        (lambda: size(table, ".", "serum + survey"), "Add hospital"),
        (lambda: size(table, ".", ridge=1), "a prior"),
        (lambda: size(hugetab.tabulate(rows, count="count", weight="w", structural_zeros=NOWHERE), "."), "weights"),
    ):
        with pytest.raises(hugetab.InputError, match=words):
            call()
