import distributed
import numpy as np
import pandas as pd
import pytest

import hugetab
from hugetab.cluster import connection

VARIABLES = ["sex", "age", "tenure"]


def census(households=1500, seed=0):
    """Persons in 12 zones of 4 tracts of 2 regions, whose tenure and age differ by zone."""
    rng = np.random.default_rng(seed)
    zones, sizes = rng.integers(12, size=households), rng.integers(1, 5, households)
    tenure = np.where(rng.random(households) < 0.2 + zones / 20, "owns", "rents")
    homes = pd.DataFrame({"zone": zones, "tract": zones // 3, "region": zones // 6, "tenure": tenure}).astype(str)
    people = homes.loc[homes.index.repeat(sizes)].rename_axis("home").reset_index()
    is_old = rng.random(len(people)) < 0.15 + 0.3 * (people.tenure == "owns") + people.zone.astype(int) / 50
    sex = rng.choice(["f", "m"], len(people))
    return people.assign(sex=sex, age=np.where(is_old, "old", "young"), cars=rng.integers(3, size=len(people)))


PEOPLE = census()
SAMPLE = PEOPLE[PEOPLE.home % 5 == 0].drop(columns=["zone", "tract"]).reset_index(names="person")
AREAS = PEOPLE[["zone", "tract"]].drop_duplicates()


def counts(rows, *names):
    return rows.value_counts(list(names)).sort_index().reset_index()


def codes(result):
    return {notice.code: notice for notice in result.notices}


@pytest.mark.parametrize("batch", [64, 2])
def test_persons_meet_controls_at_three_levels(batch, monkeypatch):
    monkeypatch.setattr("hugetab.controls.populate.BATCH_AREAS", batch)
    scopes = [("zone", "sex"), ("tract", "age"), ("tenure",)]
    cars = {"path": PEOPLE.groupby("zone").cars.sum().rename("count").reset_index(), "of": "cars"}
    known = [*(counts(PEOPLE, *scope) for scope in scopes), cars]
    result = hugetab.populate(hugetab.tabulate(SAMPLE, VARIABLES), known, areas=AREAS)
    rows = result.population.to_pandas()
    assert result.met and not result.notices and (result.rows, result.total_miss) == (len(PEOPLE), 0)
    for scope in scopes:
        assert counts(rows, *scope).equals(counts(PEOPLE, *scope))
    assert rows.groupby("zone").cars.sum().equals(PEOPLE.groupby("zone").cars.sum())
    assert (SAMPLE.set_index("person").loc[rows.person, "home"].to_numpy() == rows.home).all()


def test_households_are_copied_whole_from_their_own_region():
    homes = PEOPLE.drop_duplicates("home")
    known = [{"path": counts(homes, "zone", "tenure"), "per": "household"}, counts(PEOPLE, "zone", "age")]
    table = hugetab.tabulate(SAMPLE, [*VARIABLES, "region"], household="home")
    result = hugetab.populate(table, known, areas=PEOPLE[["zone", "region"]])
    rows = result.population.to_pandas()
    made = rows.drop_duplicates("synthetic_household").set_index("synthetic_household")
    assert result.met and result.households == len(homes) == len(made)
    assert counts(made, "zone", "tenure").equals(known[0]["path"]) and counts(rows, "zone", "age").equals(known[1])
    assert (rows.groupby("synthetic_household").size().to_numpy() == SAMPLE.home.value_counts()[made.home]).all()
    assert (homes.set_index("home").region[made.home].to_numpy() == made.region).all()


def test_copies_stay_near_the_raked_weights_and_one_seed_gives_one_population():
    sample = SAMPLE.assign(weight=1 + SAMPLE.person % 4)
    table = hugetab.tabulate(sample, VARIABLES, weight="weight")
    known = [counts(PEOPLE, name).eval("count = `count` * 20") for name in VARIABLES]
    weights = hugetab.calibrate(table, known).weights.to_pandas().set_index("person").calibrated_weight
    first, again, other = (hugetab.populate(table, known, seed=seed).population.to_pandas() for seed in (1, 1, 2))
    assert (first.person.value_counts() - weights).abs().max() < 1.5
    assert first.equals(again) and not first.equals(other)


def test_a_tract_s_control_is_shared_among_its_zones_as_raking_would():
    known = [counts(PEOPLE, "zone", "age"), counts(PEOPLE, "tract", "tenure")]
    known = [margin.eval("count = `count` * 50") for margin in known]
    rows = hugetab.populate(hugetab.tabulate(SAMPLE, VARIABLES), known, areas=AREAS).population.to_pandas()
    crossed = AREAS.merge(counts(SAMPLE, "age", "tenure"), how="cross")
    raked = hugetab.calibrate(hugetab.tabulate(crossed, count="count"), known).weights.to_pandas()
    expected = raked.eval("`count` * calibrated_weight").groupby([raked.zone, raked.age, raked.tenure]).sum()
    assert (rows.value_counts(["zone", "age", "tenure"]) - expected).abs().max() < 4


def test_an_area_keeps_its_total_when_its_margins_disagree_and_they_are_named():
    age = counts(PEOPLE, "tract", "age")
    age.loc[0, "count"] += 30
    result = hugetab.populate(hugetab.tabulate(SAMPLE, VARIABLES), [counts(PEOPLE, "zone", "sex"), age], areas=AREAS)
    assert not result.met and result.total_miss == 30
    assert counts(result.population.to_pandas(), "zone").equals(counts(PEOPLE, "zone"))
    fields = codes(result)["margins-disagree"].fields
    assert (fields["shared"], fields["change"]) == (["tract"], 30)


def test_noisy_counts_are_met_within_their_errors_and_come_nearer_to_the_truth():
    rng, truth = np.random.default_rng(0), [counts(PEOPLE, "zone", name) for name in VARIABLES]
    noisy = [margin.assign(count=margin["count"] + rng.normal(0, 8, len(margin)).round(), se=8) for margin in truth]
    result = hugetab.populate(hugetab.tabulate(SAMPLE, VARIABLES), noisy)
    true = pd.concat(truth)["count"].to_numpy()
    assert result.met and np.std(result.margins.after - true) < 0.9 * np.std(result.margins.target - true)


def test_an_area_that_is_misspelt_or_lies_in_two_is_named():
    table, sex = hugetab.tabulate(SAMPLE, VARIABLES), counts(PEOPLE, "zone", "sex")
    result = hugetab.populate(table, [sex.replace({"zone": {"11": "11x"}})], areas=AREAS)
    assert not result.met and "'11x': Did you mean '11'?" in codes(result)["labels-not-in-data"].message
    assert codes(result)["areas-without-controls"].fields["areas"] == ["11"]
    with pytest.raises(hugetab.InputError, match="zone = 0 lies in more than one"):
        hugetab.populate(table, [sex], areas=pd.concat([AREAS, pd.DataFrame({"zone": ["0"], "tract": ["3"]})]))
    with pytest.raises(hugetab.InputError, match="Say in `areas` which lies in which"):
        hugetab.populate(table, [sex, counts(PEOPLE, "tract", "age")])
    with pytest.raises(hugetab.InputError, match="No margin is by zone"):
        hugetab.populate(table, [counts(PEOPLE, "tract", "age")], areas=AREAS)


def test_a_cluster_gives_the_same_weights_errors_and_population():
    def made():
        table = hugetab.tabulate(SAMPLE, VARIABLES, household="home")
        calibrated = hugetab.calibrate(table, [counts(PEOPLE, "age")])
        known = [counts(PEOPLE, "zone", "sex"), counts(PEOPLE, "tract", "age")]
        population = hugetab.populate(calibrated.table, known, areas=AREAS).population
        errors = hugetab.fit(calibrated.table, "tenure").coefficients
        return calibrated.weights.to_pandas(), errors, population.to_pandas()

    here = made()
    with distributed.Client(n_workers=2, threads_per_worker=1, processes=False, **connection.LOOPBACK):
        assert all(ours.equals(theirs) for ours, theirs in zip(here, made(), strict=True))


def test_households_by_size_and_persons_by_age_are_met_together():
    rng, homes = np.random.default_rng(0), 3000
    zone = rng.integers(12, size=homes)
    size = 1 + np.minimum(rng.poisson(0.5 + zone % 5 * 0.4), 4)
    households = pd.DataFrame({"zone": zone, "home": np.arange(homes), "size": size})
    persons = households.loc[households.index.repeat(size)]
    persons = persons.assign(age=rng.choice(["young", "middle", "old"], len(persons)))
    table = hugetab.tabulate(persons[persons.home < 600].drop(columns="zone"), ["size", "age"], household="home")
    sizes, ages = households.value_counts(["zone", "size"]), persons.value_counts(["zone", "age"])
    made = hugetab.populate(table, [{"path": sizes.reset_index(), "per": "household"}, ages.reset_index()])
    assert made.met and made.total_miss == 0


def test_a_region_of_the_areas_that_the_sample_lacks_is_named_with_its_match():
    table = hugetab.tabulate(pd.DataFrame({"region": ["north", "south"] * 2, "A": [0, 0, 1, 1]}))
    areas = pd.DataFrame({"zone": list("abc"), "region": ["north", "north", "suoth"]})
    made = hugetab.populate(table, [areas[["zone"]].assign(count=4)], areas=areas)
    (notice,) = (notice for notice in made.notices if notice.code == "regions-not-in-data")
    assert not made.met and "'suoth': Did you mean 'south'?" in notice.message
