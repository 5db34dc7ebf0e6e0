"""What a design does to totals, domains, searches and resamples, against textbook formulas and R's survey package."""

import numpy as np
import pandas as pd
import pytest

import hugetab
from helpers import EXTERNAL, needs_shared
from hugetab.errors import InputError
from hugetab.models.model import Model
from hugetab.surveys.effects import pair_effects
from hugetab.surveys.rao_scott import rao_scott
from hugetab.tables.sampling import resample

PSUS = 40


def clustered(seed=0, size=30):
    """A and B are clustered and independent; C and D are neither."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(PSUS), size)
    rows = pd.DataFrame({name: 1 * (1.5 * rng.normal(size=PSUS)[psu] + rng.normal(size=len(psu)) > 0) for name in "AB"})
    rows["C"] = rng.integers(3, size=len(psu))
    rows["D"] = np.where(rng.random(len(psu)) < 0.2, rows["C"], rng.integers(3, size=len(psu)))
    rows = rows.assign(psu=psu, stratum=psu % 2, w=rng.uniform(5, 15, PSUS)[psu], size=100)
    return rows.assign(**{f"r{k}": rows["w"] * (psu != k) * PSUS / (PSUS - 1) for k in range(PSUS)})


def first_cell(rows, smooth=None, engine="auto", **design):
    table = hugetab.tabulate(rows, ["A", "C"], weight="w", **design)
    return hugetab.estimate(hugetab.fit(table, "A*C", smooth=smooth, engine=engine), "A").probabilities.iloc[0]


@needs_shared
def test_totals_and_the_finite_population_are_those_of_r():
    table = hugetab.tabulate(EXTERNAL / "api_clusters.csv", ["stype"], weight="pw", psu="dnum", fpc="fpc")
    cell = hugetab.estimate(hugetab.fit(table, "stype"), "stype").probabilities.iloc[0]
    found = cell[["se", "total", "total_se", "records", "design_effect"]].tolist()
    assert found == pytest.approx([0.0463366, 4873.97, 1333.32, 144, 2.4012], rel=1e-4)


@pytest.mark.parametrize("fit", [{}, {"engine": "irwls"}, {"engine": "pseudo"}, {"smooth": "auto"}])
@pytest.mark.parametrize("design", [{}, {"strata": "stratum"}, {"strata": "stratum", "psu": "psu", "fpc": "size"}])
def test_a_total_has_the_textbook_variance_also_in_a_domain(design, fit):
    rows = clustered().assign(record=lambda rows: rows.index)
    values = rows["w"] * (rows["A"] == 0) * (rows["B"] == 1)
    totals = values.groupby([rows["stratum"] * ("strata" in design), rows[design.get("psu", "record")]]).sum()
    variance = totals.groupby(level=0).agg(lambda t: len(t) * t.var() * (1 - len(t) / 100 * ("fpc" in design))).sum()
    cell = first_cell(rows, **fit, where={"B": [1]}, **design)
    assert [cell["total"], cell["total_se"]] == pytest.approx([values.sum(), variance**0.5], rel=0.02 if fit else 1e-6)
    assert cell["records"] == np.count_nonzero(values)


@pytest.mark.parametrize(
    ("settings", "scale"),
    [
        ({"replicate_type": "jk1"}, (PSUS - 1) / PSUS),
        ({"replicate_type": "brr"}, 1 / PSUS),
        ({"replicate_type": "fay", "fay_rho": 0.3}, 1 / PSUS / 0.49),
        ({"replicate_type": "bootstrap"}, 1 / (PSUS - 1)),
        ({"replicate_type": "jkn", "replicate_scale": [0.5, 0.9] * 20}, np.array([0.5, 0.9] * 20)),
    ],
)
def test_each_kind_of_replicate_has_its_scale(settings, scale):
    rows = clustered()
    totals = rows[rows["A"] == 0].sum()
    variance = (scale * (totals.filter(regex=r"^r\d") - totals["w"]) ** 2).sum()
    assert first_cell(rows, replicates="r*", **settings)["total_se"] == pytest.approx(variance**0.5)


def test_totals_count_those_who_give_no_answer():
    rows = clustered().assign(C=lambda rows: rows["C"].astype(str).mask(rows.index % 4 == 0))
    table = hugetab.tabulate(rows, ["A", "C"], weight="w", psu="psu", missing="model")
    alone, both = (hugetab.estimate(hugetab.fit(table, model), "C").probabilities for model in ("C", "A + C"))
    assert alone["total"].sum() == pytest.approx(rows["w"].sum())
    assert alone["total_se"].to_numpy() == pytest.approx(both["total_se"], rel=0.1)


def test_only_weights_unlike_the_acs_draw_a_warning():
    rows, rng = clustered(), np.random.default_rng(0)
    assert hugetab.tabulate(rows, ["A"], weight="w", replicates="r*").notices[0].code == "replicate-scale-assumed"
    for k in range(PSUS):
        rows[f"r{k}"] = rows["w"] * rng.choice([0.29, 1, 1, 1.71], len(rows))
    assert not hugetab.tabulate(rows, ["A"], weight="w", replicates="r*").notices


def test_a_domain_has_its_own_df_and_needs_two_psus():
    def df(psus, **more):
        table = hugetab.tabulate(clustered(), ["C"], strata="stratum", psu="psu", where={"psu": psus}, **more)
        return hugetab.fit(table, "C").design_df

    assert (df([0, 1, 2, 3, 4, 5]), df([0, 2, 4]), df([0, 2, 4], design_df=50)) == (4, 2, 50)
    with pytest.raises(InputError, match="one PSU"):
        df([3])


@pytest.mark.parametrize(
    ("size", "words"), [(10, "population of 10"), (lambda rows: rows["psu"] + 50, "several values")]
)
def test_an_impossible_population_is_refused(size, words):
    with pytest.raises(InputError, match=words):
        hugetab.tabulate(clustered().assign(size=size), ["A"], weight="w", psu="psu", fpc="size")


DESIGNS = [{"psu": "psu"}, {"replicates": "r*", "replicate_type": "jk1"}]


@pytest.mark.parametrize("design", [{}, *DESIGNS])
def test_a_pairs_effect_is_the_generalised_one_where_it_is_independent(design):
    table = hugetab.tabulate(clustered(1), ["A", "C"], weight="w", **design)
    exact = rao_scott(table, Model.of(2), Model.of(2, [(0, 1)]))
    assert pair_effects(table)[0, 1].mean == pytest.approx(exact.mean, rel=0.06)


@pytest.mark.parametrize("design", DESIGNS)
def test_clustering_makes_no_edge_and_hides_none_whatever_the_names(design):
    false_edges = 0
    for seed in range(12):
        found = hugetab.search(hugetab.tabulate(clustered(seed), list("ABCD"), weight="w", **design))
        assert ["C", "D"] in found.edges
        false_edges += len(found.edges) - 1
    assert false_edges <= 1
    renamed = clustered(seed).rename(columns={"B": "Z"})
    other = hugetab.search(hugetab.tabulate(renamed, list("DZCA"), weight="w", **design))
    assert other.bic == pytest.approx(found.bic)


@pytest.mark.parametrize("design", DESIGNS)
def test_resamples_vary_as_the_design_does(design):
    table = hugetab.tabulate(clustered(), ["A", "C"], weight="w", **design)
    shares = [(counts := resample(table, 0, k).one_way[0])[0] / counts.sum() for k in range(150)]
    assert np.std(shares) == pytest.approx(first_cell(clustered(), **design)["se"], rel=0.2)
